"""The data structure. Nothing here imports pyspark."""
