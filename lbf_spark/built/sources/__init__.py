"""The tables that a filter was built from: recording them, and keeping up with them."""
