"""In-query filters: getting the plugin into a session, and asking it."""
