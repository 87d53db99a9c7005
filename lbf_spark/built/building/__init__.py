"""Building a filter on a cluster."""
