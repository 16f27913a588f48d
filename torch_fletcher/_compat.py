"""Aliases for modules that have moved, so that pickles from earlier releases still load.

A pickle names each class by its module. If a class that users can pickle moves, add its former
module here. The former names must not be used for anything else.
"""

from __future__ import annotations

import sys

from .closures import misuse
from .constraints import bounds
from .interop import declarations, ranks

_FORMER_NAMES = {
    "constraints.declarations": declarations,
    "constraints.limits": bounds,
    "distributed": ranks,
    "interop.misuse": misuse,
}


def register_former_names() -> None:
    for name, module in _FORMER_NAMES.items():
        sys.modules[f"torch_fletcher.{name}"] = module
