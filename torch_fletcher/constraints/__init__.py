"""The constraints that a user declares, and their values, derivatives and corrections."""
