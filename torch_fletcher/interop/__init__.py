"""Torch's side: parameter groups, declarations, closures, checkpoints and ranks."""
