"""`compare`: the user's own queries, with the plugin off and on."""
