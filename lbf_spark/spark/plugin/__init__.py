"""Compiling, enabling and explaining the optimizer plugin."""
