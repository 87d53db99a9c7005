"""Getting jars, filters and keys to executors and storage."""
