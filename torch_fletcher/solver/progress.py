"""Telling when a solver's steps have stopped getting anywhere, and why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import NonFiniteError, StalledError
from ..methods.base import AcceptedStep, Failure
from ..problem.derivative_check import wrong_derivative
from ..problem.problem import Point
from ..results import Status
from ..utils.vectors import norm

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
    idle_steps: int = 0
    #: Since x was last near the feasible set: the least ‖h‖, and the two counts above.
    least_violation: float = math.inf
    slow_steps: int = 0
    steps_since_least: int = 0

    def after(self, point: Point, move: AcceptedStep) -> Progress:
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
            0 if lowers_r or lowers_h else self.idle_steps + 1,
        )
        here = new.constraint
        if here.is_at_rounding or (here.inside and size <= _FAR * here.magnitude):
            return Progress(*idleness)
        crawls = _CRAWL * point.constraint_norm < size <= point.constraint_norm
        slow_steps = self.slow_steps + 1 if crawls else 0
        if size < _NEW_LOW * self.least_violation:
            return Progress(*idleness, size, slow_steps, 0)
        return Progress(*idleness, self.least_violation, slow_steps, self.steps_since_least + 1)

    @property
    def nears_feasibility(self) -> bool:
        """False once the steps have long stopped closing in on the feasible set."""
        return self.slow_steps <= _MAX_CRAWLING and self.steps_since_least <= _MAX_ADRIFT


def diagnosis(point: Point) -> Failure | None:
    """Return the failure if a stall here comes from a NaN or inf, noise or a wrong derivative."""
    if point.constraint.inside and _is_blocked(point):
        return Failure(StalledError(Status.NON_FINITE))
    if not point.problem.is_repeatable(point):
        return Failure(StalledError(Status.NOISY))
    return Failure(StalledError(Status.WRONG_DERIVATIVE)) if wrong_derivative(point) else None


def unexplained_stall(point: Point) -> Failure:
    """Return the failure for a stall that has no `diagnosis`. A small ‖r‖ points to rounding."""
    attainable = point.rounding.third * (point.loss.gradient_norm + point.loss.hessian_magnitude)
    status = Status.PRECISION if point.grad_norm <= attainable else Status.STALLED
    return Failure(StalledError(status))


def _is_blocked(point: Point) -> bool:
    """Return whether the shortest of steps, downhill or towards h = 0, meets a NaN or inf."""
    for direction in -point.tangent_gradient, point.constraint.gauss_newton:
        if length := norm(direction):
            try:
                point.problem.at(point.x + direction * (point.rounding.half * point.size / length))
            except NonFiniteError:
                return True
    return False
