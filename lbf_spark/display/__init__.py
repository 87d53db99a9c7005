"""Cards, pages, drawings and progress bars, for any result."""
