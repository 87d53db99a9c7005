"""`Filter.read_parquet`: Python workers read the files, and Spark gets only the rows that pass."""
