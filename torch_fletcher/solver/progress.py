"""Detecting that a method's steps have stalled, and finding out why."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import ConstraintError, NonFiniteError, StalledError
from ..methods.base import AcceptedStep, Failure
from ..problem.derivative_check import wrong_derivative
from ..problem.problem import Point
from ..results import Status
from ..utils.vectors import gaussian_like, magnitudes, norm

# A norm has set a new low if it is below this share of the old one.
NEW_LOW = 0.9
# A point is far from the feasible set if ‖h‖ is above this fraction of the magnitude of h.
_FAR_SHARE = 1e-3
# There, a step is slow if it leaves more than this fraction of ‖h‖.
_SLOW_SHARE = 0.95
# Recovery begins after more than this many slow steps in a row.
_MAX_SLOW_STEPS = 10
_KINK = (
    "The point is at a kink, where a derivative jumps, as that of ReLU or abs does. It may well "
    "be a minimum, but no certificate applies there."
)


@dataclass(frozen=True)
class Progress:
    """The lows of ‖r‖ and ‖h‖, and counts of the steps that have failed to improve on them."""

    best_grad_norm: float = math.inf
    best_constraint_norm: float = math.inf
    #: The steps in a row that lowered neither g beyond rounding, nor ‖r‖ or ‖h‖.
    stalled_steps: int = 0
    #: The steps in a row that were far from the feasible set, and hardly lowered ‖h‖.
    slow_steps: int = 0

    def after(self, point: Point, move: AcceptedStep) -> Progress:
        # These steps do not aim to lower g, and their number is limited anyway.
        if move.kind in ("restoration", "elastic"):
            return Progress()
        new, size = move.point, move.point.constraint_norm
        decrease = point.merit(move.penalty) - new.merit(move.penalty)
        is_visible = decrease > point.merit_noise(move.penalty)
        lowers_r = is_visible or new.grad_norm < NEW_LOW * self.best_grad_norm
        lowers_h = is_visible or size < NEW_LOW * self.best_constraint_norm
        here = new.constraint
        is_near = here.is_at_rounding or (here.inside and size <= _FAR_SHARE * here.magnitude)
        is_slow = _SLOW_SHARE * point.constraint_norm < size <= point.constraint_norm
        return Progress(
            new.grad_norm if lowers_r else self.best_grad_norm,
            size if lowers_h else self.best_constraint_norm,
            stalled_steps=0 if lowers_r or lowers_h else self.stalled_steps + 1,
            slow_steps=self.slow_steps + 1 if is_slow and not is_near else 0,
        )

    @property
    def nears_feasibility(self) -> bool:
        """False once the steps have long stopped closing in on the feasible set."""
        return self.slow_steps <= _MAX_SLOW_STEPS


def diagnosis(point: Point) -> Failure | None:
    """Return the failure if a stall here comes from a NaN or inf, noise or a wrong derivative."""
    if point.constraint.inside and _is_blocked(point):
        return Failure(StalledError(Status.NON_FINITE))
    if not point.problem.is_repeatable(point):
        return Failure(StalledError(Status.NOISY))
    return Failure(StalledError(Status.WRONG_DERIVATIVE)) if wrong_derivative(point) else None


def unexplained_stall(point: Point) -> Failure:
    """Return the failure for a stall that has no `diagnosis`. A small ‖r‖ points to rounding."""
    if any(_has_kink(point, length) for length in (point.rounding.half, point.rounding.third)):
        return Failure(StalledError(Status.STALLED, _KINK))
    attainable = point.rounding.third * (point.loss.gradient_norm + point.loss.hessian_magnitude)
    status = Status.PRECISION if point.grad_norm <= attainable else Status.STALLED
    return Failure(StalledError(status))


def _has_kink(point: Point, length: float) -> bool:
    """Return whether ∇f − Jᵀλ changes across the point by far more than its derivative explains."""
    step = length * magnitudes(point.x) * gaussian_like(point.x)
    bounds, multipliers = point.problem.constraints.bounds(point.x), point.multipliers
    try:
        a, b = (point.problem.evaluation(bounds.clamp(point.x + s * step)) for s in (1, -1))
        ahead, behind = (at.lagrangian_gradient(multipliers) for at in (a, b))
        predicted = point.hessian(a.x - b.x)
    except (NonFiniteError, ConstraintError):
        return False
    noise = point.rounding.quarter * point.loss.gradient_norm
    return norm(ahead - behind - predicted) > max(norm(predicted), noise)


def _is_blocked(point: Point) -> bool:
    """Return whether the shortest of steps, downhill or towards h = 0, meets a NaN or inf."""
    for direction in -point.tangent_gradient, point.constraint.gauss_newton:
        if length := norm(direction):
            try:
                point.problem.at(point.x + direction * (point.rounding.half * point.size / length))
            except NonFiniteError:
                return True
    return False
