"""What the calls give back, and how each result shows itself."""
