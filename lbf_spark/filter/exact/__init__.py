"""Integer keys stored exactly, where they are dense enough for that to be the smaller."""
