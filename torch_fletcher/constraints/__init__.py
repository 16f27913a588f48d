"""The constraints that a user declares. ``terms/`` applies them to parameters."""
