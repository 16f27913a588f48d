"""Connects the algorithms to torch: parameter groups, declarations, checkpoints and ranks."""
