"""Classic Spark and Spark Connect, behind one interface."""
