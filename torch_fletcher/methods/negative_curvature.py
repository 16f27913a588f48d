"""Leaving a saddle along the tangent direction of most negative curvature."""

from __future__ import annotations

import math
from functools import singledispatch

from ..linalg.lanczos import Eigenpair
from ..problem.certificate import examine, first_order_certificate
from ..problem.problem import Blocked, Point
from ..problem.tolerances import Tolerances
from ..utils.vectors import dot
from .base import AcceptedStep, Termination
from .globalization import TrialStep, TrialSteps, decrease, search


def finish(
    point: Point, tolerances: Tolerances, penalty: float
) -> AcceptedStep | Termination | Blocked:
    """At a first-order point, end the solve, or leave a saddle if eigensteps are on."""
    if not tolerances.second_order:
        return Termination(first_order_certificate(point, tolerances), penalty)
    return leave_saddle(point, tolerances, penalty)


@singledispatch
def leave_saddle(
    point: Point, tolerances: Tolerances, penalty: float
) -> AcceptedStep | Termination | Blocked:
    """Take an eigenstep if the curvature is negative and g decreases. Else end the solve.

    With no ``curvature_tol``, any curvature beyond rounding is tried: a decrease in g confirms it.
    """
    certificate, pair = examine(point, tolerances)
    is_given = tolerances.curvature not in (None, math.inf)
    is_real = not is_given and pair.value < -point.rounding.margin * pair.scale
    is_refuted = certificate.min_curvature < -certificate.curvature_tol
    if certificate.derivatives_agree and (is_refuted or is_real):
        least_decrease = point.merit_noise(penalty) if certificate.is_second_order else 0.0
        if found := search(NegativeCurvatureSteps(point, pair, least_decrease), penalty):
            curvature = certificate.min_curvature
            return found._replace(curvature=curvature) if isinstance(found, AcceptedStep) else found
    return Termination(certificate, penalty, certificate.min_curvature)


class NegativeCurvatureSteps(TrialSteps):
    """Halving steps along an eigenvector, while they must gain more than ``least_decrease``."""

    kind, required = "eigenstep", 0.2

    def __init__(self, point: Point, pair: Eigenpair, least_decrease: float) -> None:
        super().__init__(point)
        direction = pair.vector()
        self.direction = -direction if dot(direction, point.tangent_gradient) > 0 else direction
        self._curvature, self._least_decrease, self._length = pair.value, least_decrease, point.size

    def propose(self) -> TrialStep | None:
        model = self._curvature * self._length**2 / 2
        if not -self.required * model > self._least_decrease:
            return None
        return TrialStep(self._length * self.direction, self._length, None, model, model)

    def reject(self, proposal: TrialStep, ratio: float | None) -> None:
        self._length = proposal.length / 2

    def judge(self, proposal: TrialStep, trial: Point, penalty: float) -> tuple[float, float]:
        return decrease(self.point, trial, penalty) / (-proposal.model or math.inf), penalty
