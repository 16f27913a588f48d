"""Training under a callable, an `Inequality` or a subclass of `Constraint`, by its Jacobian."""
