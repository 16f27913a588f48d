"""Constraints that hold on average over batches: ``lagrangian``, and stochastic callables."""
