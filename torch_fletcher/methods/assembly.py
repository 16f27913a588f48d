"""Putting a method together with what supervises it."""

from __future__ import annotations

from typing import Any

from .rescaling import RescaledLoss, RescaledSpace
from .solver import Settings, Solver
from .supervision import Assisted, Watched


def assemble(kind: type[Solver[Any]], settings: Settings) -> Solver[Any]:
    if kind.traits.assisted:
        return RescaledSpace(Assisted(kind(settings)))
    return RescaledLoss(Watched(kind(settings)))
