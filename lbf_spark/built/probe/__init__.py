"""Putting a filter on a DataFrame."""
