"""Telling when a solver's steps have stopped getting anywhere, and why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import NonFiniteError, StalledError
from ..problem.consistency import wrong_derivative
from ..problem.point import Point
from ..results import Status
from ..vectors import norm
from .solver import Move

# A norm has set a new low if it is below this share of the old one.
_NEW_LOW = 0.9
# A point is far from the feasible set if ‖h‖ is above this share of the terms of h.
_FAR = 1e-3
# There, a step crawls if it leaves more than this share of ‖h‖.
_CRAWL = 0.95
# The most steps in a row that may crawl, and that may set no new low of ‖h‖.
_MAX_CRAWLING, _MAX_ADRIFT = 10, 100


@dataclass(frozen=True)
class Progress:
    best_grad_norm: float = math.inf
    best_constraint_norm: float = math.inf
    #: The steps in a row that lowered neither g beyond rounding, nor ‖r‖ or ‖h‖.
    idle: int = 0
    #: Since x was last near the feasible set: the least ‖h‖, and the two counts above.
    least_violation: float = math.inf
    crawling: int = 0
    adrift: int = 0

    def after(self, point: Point, move: Move) -> Progress:
        # Neither of these follows g, and both end by themselves.
        if move.kind in ("restoration", "elastic"):
            return Progress()
        new, size = move.point, move.point.constraint_norm
        fall = point.merit(move.penalty) - new.merit(move.penalty)
        is_visible = fall > point.merit_noise(move.penalty)
        lowers_r = is_visible or new.grad_norm < _NEW_LOW * self.best_grad_norm
        lowers_h = is_visible or size < _NEW_LOW * self.best_constraint_norm
        idleness = (
            new.grad_norm if lowers_r else self.best_grad_norm,
            size if lowers_h else self.best_constraint_norm,
            0 if lowers_r or lowers_h else self.idle + 1,
        )
        here = new.constraint
        if here.is_settled or (here.inside and size <= _FAR * here.sensitivity):
            return Progress(*idleness)
        crawls = _CRAWL * point.constraint_norm < size <= point.constraint_norm
        crawling = self.crawling + 1 if crawls else 0
        if size < _NEW_LOW * self.least_violation:
            return Progress(*idleness, size, crawling, 0)
        return Progress(*idleness, self.least_violation, crawling, self.adrift + 1)

    @property
    def nears_feasibility(self) -> bool:
        """False once the steps have long stopped closing in on the feasible set."""
        return self.crawling <= _MAX_CRAWLING and self.adrift <= _MAX_ADRIFT


def require_smooth(point: Point) -> None:
    """Raise `StalledError` if a stall here comes from a NaN or inf in the way, noise or a bug."""
    if point.constraint.inside and _is_blocked(point):
        raise StalledError(Status.NON_FINITE)
    if not point.problem.is_repeatable(point):
        raise StalledError(Status.NOISY)
    if wrong_derivative(point):
        raise StalledError(Status.WRONG_DERIVATIVE)


def plain_stall(point: Point) -> StalledError:
    """Return the error for a stall that has no other cause."""
    reachable = point.rounding.third * (point.sample.steepness + point.sample.sensitivity)
    return StalledError(Status.PRECISION if point.grad_norm <= reachable else Status.STALLED)


def _is_blocked(point: Point) -> bool:
    """Return whether the shortest of steps, downhill or towards h = 0, meets a NaN or inf."""
    for direction in -point.tangent_gradient, point.constraint.gauss_newton:
        if length := norm(direction):
            try:
                point.problem.at(point.x + direction * (point.rounding.half * point.size / length))
            except NonFiniteError:
                return True
    return False
