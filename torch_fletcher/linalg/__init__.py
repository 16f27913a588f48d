"""Linear algebra on real vectors. Nothing here knows of constraints or parameters."""
