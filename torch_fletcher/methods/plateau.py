"""The paper's Algorithm 4: β stays fixed on plateaus that grow longer as β grows."""

from __future__ import annotations

import math
from typing import Any

from ..constraints.base import Group
from ..problem.penalty import thresholds
from ..problem.point import Point
from .solver import Option

OPTIONS = {
    "gamma": Option(2.0, 1, math.inf),
    "initial_penalty": Option(1.0, 0, math.inf),
    "plateau_length": Option(1000, 0, math.inf),
}

# B(x) is needed at every iterate, and the next β clears it by the factor γ.
_ACCURACY = 1e-2
_MAX_GROWTH = 1e6


def first(settings: Group) -> dict[str, Any]:
    """Return the state of plateau 0."""
    return {
        "penalty": float(settings["penalty"] or settings["initial_penalty"]),
        "plateau_length": float(settings["plateau_length"]),
        "plateau_steps": 0,
        "unit": 0.0,
    }


def bound(point: Point, unit: float) -> float:
    """Return B(x) = max(β₁, β₂, β₃) for the loss f/unit, in the units of f."""
    beta1, beta2, beta3 = thresholds(point, _ACCURACY)
    return max(beta1, beta2, unit * beta3)


def update(memo: dict[str, Any], point: Point, gamma: float) -> bool:
    """Start the next plateau if this one ends here. Return False if no finite β will do."""
    beta, least = memo["penalty"], bound(point, memo["unit"])
    if not math.isfinite(least):
        return False
    if least >= beta or memo["plateau_steps"] > memo["plateau_length"]:
        memo["penalty"] = gamma * max(least, beta)
        memo["plateau_length"] *= min(memo["penalty"] / beta, _MAX_GROWTH) ** 4
        memo["plateau_steps"] = 0
    memo["plateau_steps"] += 1
    return True
