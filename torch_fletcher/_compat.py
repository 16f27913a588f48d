"""Whole pickles name classes by module. These are the modules of earlier releases that have moved.

The classes that a user can pickle must stay importable where they are now, or be added here. The
former names must not be used for anything else.
"""

from __future__ import annotations

import sys

from .constraints import bounds
from .interop import declarations, ranks

_FORMER_NAMES = {
    "constraints.declarations": declarations,
    "constraints.limits": bounds,
    "distributed": ranks,
}


def register_former_names() -> None:
    for name, module in _FORMER_NAMES.items():
        sys.modules[f"torch_fletcher.{name}"] = module
