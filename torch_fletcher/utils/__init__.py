"""Helpers that know nothing of constraints: vectors, autograd products, rounding, counters."""
