"""Telling when a solver's steps have stopped getting anywhere. The counters live in its memo."""

from __future__ import annotations

import math
from typing import Any

from ..problem.point import Point
from .merit import Move

COUNTERS = {
    "best_grad_norm": math.inf,
    "best_constraint_norm": math.inf,
    "idle": 0,
    "least_violation": math.inf,
    "crawling": 0,
    "adrift": 0,
}

# Far from the feasible set: steps in a row that barely lower ‖h‖, or that set no new low.
_MAX_CRAWLING, _MAX_ADRIFT = 10, 100


def idle_steps(memo: dict[str, Any], point: Point, move: Move) -> int:
    """Count the steps in a row that lowered neither g beyond rounding, nor ‖r‖ or ‖h‖."""
    new = move.point
    gain = point.merit(move.penalty) - new.merit(move.penalty)
    visible = move.kind == "restoration" or gain > point.merit_noise(move.penalty)
    memo["idle"] += 1
    measures = ("best_grad_norm", new.grad_norm), ("best_constraint_norm", new.constraint_norm)
    for key, value in measures:
        if visible or value < 0.9 * memo[key]:
            memo[key], memo["idle"] = value, 0
    return int(memo["idle"])


def nears_feasibility(memo: dict[str, Any], point: Point, new: Point) -> bool:
    """Return False once the steps have long stopped closing in on the feasible set."""
    size = new.constraint_norm
    if new.is_settled or (new.constraint.inside and size <= 1e-3 * new.constraint.sensitivity):
        memo.update(crawling=0, adrift=0, least_violation=math.inf)
        return True
    crawls = 0.95 * point.constraint_norm < size <= point.constraint_norm
    memo["crawling"] = memo["crawling"] + 1 if crawls else 0
    memo["adrift"] += 1
    if size < 0.9 * memo["least_violation"]:
        memo.update(adrift=0, least_violation=size)
    return bool(memo["crawling"] <= _MAX_CRAWLING and memo["adrift"] <= _MAX_ADRIFT)
