"""Constraints: the abstraction, the closed forms, callables, and their product."""
