"""Cards, plots and progress."""
