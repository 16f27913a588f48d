"""Leaving a saddle along the tangent direction of most negative curvature."""

from __future__ import annotations

from ..problem.certificate import Tolerances, examine
from ..problem.point import Point
from ..results import Certificate
from ..vectors import dot
from .merit import Move, Trials, decrease

_SUFFICIENT_DECREASE = 0.1
_MAX_BACKTRACKS = 40


def leave_saddle(point: Point, tolerances: Tolerances, penalty: float) -> Move | Certificate:
    """Take an eigenstep if the curvature is negative and g falls; else return the certificate.

    Under the default ε₂, any curvature beyond rounding is worth a try: a fall in g proves it real.
    """
    certificate, pair = examine(point, tolerances)
    if not pair.value < -tolerances.curvature_at(point, 100 * point.eps * pair.scale):
        return certificate
    direction = pair.vector()
    if dot(direction, point.tangent_gradient) > 0:
        direction = -direction
    least = point.merit_noise(penalty) if certificate.is_second_order else 0.0
    trials, t = Trials(point), point.size
    for _ in range(_MAX_BACKTRACKS):
        if (required := -_SUFFICIENT_DECREASE * t * t * pair.value) < least:
            break
        trial = trials.corrected(t * direction)
        if trial and decrease(point, trial, penalty) >= required:
            return Move("eigenstep", trial, t, penalty)
        t /= 2
    return certificate
