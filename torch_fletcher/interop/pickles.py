"""Whole pickled models and optimizers name classes by module. These modules have since moved."""

from __future__ import annotations

import sys

from . import declarations, ranks

_FORMER_NAMES = {"constraints.declarations": declarations, "distributed": ranks}


def register_former_names() -> None:
    for name, module in _FORMER_NAMES.items():
        sys.modules[f"torch_fletcher.{name}"] = module
