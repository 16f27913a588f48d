"""Judging a trial step by Fletcher's augmented Lagrangian g."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ..errors import NonFiniteError
from ..problem.point import Point
from ..vectors import dot


class Move(NamedTuple):
    """An accepted step. ``length`` and ``penalty`` go into the history."""

    kind: str
    point: Point
    length: float
    penalty: float


class Trials:
    """Trial points around one point. It remembers whether a NaN or inf got in the way."""

    def __init__(self, point: Point) -> None:
        self.point = point
        self.met_non_finite = False

    def corrected(self, step: Tensor) -> Point | None:
        """Return the end of a corrected step, unless the constraint finds it too long."""
        try:
            end = self.point.constraint.land(step)
            return Point(self.point.objective, end) if end else None
        except NonFiniteError:
            self.met_non_finite = True
            return None

    def straight(self, step: Tensor) -> Point | None:
        """Return x + step, if that is in C."""
        try:
            end = self.point.constraint.product.linearize(self.point.x + step)
            return Point(self.point.objective, end) if end.inside else None
        except NonFiniteError:
            self.met_non_finite = True
            return None

    def is_negligible(self, step: Tensor, length: float) -> bool:
        """Return whether a step of this length is lost in the rounding of x, or is NaN."""
        eps, x = self.point.eps, self.point.x
        if not length <= eps * self.point.size:
            return math.isnan(length)
        return bool((step.abs() <= eps * (x.abs() + eps)).all())


def decrease(point: Point, trial: Point, penalty: float) -> float:
    """Return g(x) − g(y). Where rounding hides it, the trapezoid rule on the gradients gives it."""
    measured = point.merit(penalty) - trial.merit(penalty)
    noise = point.merit_noise(penalty)
    if measured > noise:
        return measured
    along = dot(point.tangent_gradient + trial.tangent_gradient, trial.x - point.x)
    across = dot(
        trial.multipliers - point.multipliers, point.constraint.value + trial.constraint.value
    )
    estimate = (across - along) / 2
    if not (point.is_settled and trial.is_settled):
        estimate += penalty * (point.constraint_norm**2 - trial.constraint_norm**2)
    if estimate > 0 and -measured > noise:
        # Where f is a small difference of large terms, only its curvature tells their size.
        noise += 10 * point.eps * point.sample.sensitivity * point.size
    return estimate if max(abs(measured), abs(estimate)) <= noise else measured


def agreement(
    point: Point, trial: Point, normal: Tensor | None, model: float, penalty: float
) -> tuple[float, float]:
    """Return the ratio of g's actual to its predicted decrease, and the β that it used.

    With δ = ‖h‖² − ‖h + Jd‖² and m = model − ⟨λ(y) − λ(x), h + ½Jd⟩, the prediction is βδ − m.
    β rises until that is at least ½βδ.

    Args:
        normal: the step's normal part, or ``None`` if h is small enough as it is.
        model: the change in the Lagrangian that the method expects along the level set.
    """
    if normal is None:
        predicted, actual = -model, decrease(point, trial, 0.0)
        if not point.is_settled:  # The step stays on its level set, so h is measured from there.
            actual -= dot(trial.multipliers - point.multipliers, point.constraint.value)
    else:
        turn = trial.multipliers - point.multipliers
        change = point.constraint.jvp(normal)
        middle = point.constraint.value + change / 2
        delta, m = -2 * dot(change, middle), model - dot(turn, middle)
        if delta > 0 and m > penalty * delta / 2:
            penalty = 3 * m / delta
        predicted, actual = penalty * delta - m, decrease(point, trial, penalty)
    if predicted == 0 and actual == 0 and trial.constraint_norm < point.constraint_norm:
        return 1.0, penalty  # A flat f leaves β at 0, and then only feasibility counts.
    return (actual / predicted if predicted > 0 else -1.0), penalty
