"""Putting a method together with what supervises it."""

from __future__ import annotations

from typing import Any

from .rescaling import Rescaled
from .solver import Settings, Solver
from .supervision import Assisted, Watched


def assemble(kind: type[Solver[Any]], settings: Settings) -> Solver[Any]:
    if kind.traits.assisted:
        return Assisted(kind(settings))
    return Rescaled(Watched(kind(settings)))
