"""Built filters on Spark: building one, keeping it up with its table, and applying it."""
