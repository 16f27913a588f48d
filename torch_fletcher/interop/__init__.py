"""Connects the algorithms to torch: parameter groups, closures, checkpoints and ranks."""
