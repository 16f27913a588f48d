"""Putting a method together with what supervises it."""

from __future__ import annotations

from typing import Any

from .limited import Limited
from .rescaling import RescaledLoss, RescaledSpace
from .solver import Settings, Solver
from .supervision import Assisted, Watched


def assemble(kind: type[Solver[Any]], settings: Settings, has_limits: bool) -> Solver[Any]:
    if kind.traits.assisted:
        solver = RescaledSpace(Assisted(kind(settings)))
        return Limited(solver) if has_limits else solver
    return RescaledLoss(Watched(kind(settings)))
