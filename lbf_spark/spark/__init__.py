"""What all that we make needs of Spark: sessions, DataFrames, files and secrets."""
