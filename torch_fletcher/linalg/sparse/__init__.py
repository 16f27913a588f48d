"""Sparse derivatives: finding them by products, and factorising them on the host."""
