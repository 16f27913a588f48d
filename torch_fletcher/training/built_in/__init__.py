"""Training under the built-in constraints, by formulas and with none of the user's code."""
