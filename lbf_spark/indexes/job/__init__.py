"""Building an index over a table's files, and keeping it up to date."""
