"""Finishing a problem whose Jacobian loses rank at the solution.

No multipliers exist there. Newton's iterates zero some entries of h much sooner than others, which
lands them on level sets where λ is so large that rounding swamps r. The elastic problem

    minimise f(x) + ½ρ‖s‖²  subject to  h(x) = κs

has a Jacobian with σ_min ≥ κ, and its multipliers are the paper's regularised λ_γ with γ = 2κ².
Its solution is exactly critical on its own level set, which is the best one at that ‖h‖. So κ is
lowered until that level set is within the tolerance.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..constraints.base import Member
from ..constraints.function import FunctionTerm
from ..constraints.product import Product
from ..errors import FletcherError, StalledError
from ..problem.objective import Objective, Sample
from ..problem.point import Point
from .base import Method
from .merit import Move

_STAGES = [10.0**-power for power in range(3, 11)]
_STEPS_PER_STAGE = 50


def elastic_solution(
    point: Point, new_method: Callable[[], Method], is_done: Callable[[Point], bool]
) -> Point | None:
    """Return the first point on the path of elastic solutions that ``is_done``, if any is."""
    if point.objective.replicas or not (point.sample.loss.requires_grad and point.sample.steepness):
        return None
    outer, size = point.constraint.product, len(point.x)
    slack = torch.zeros_like(point.constraint.value).requires_grad_()
    params, width = [*outer.variables.params, slack], 0.0
    members = [Member(p, "the elastic problem", 0, {"radius": math.inf}) for p in params]
    term = FunctionTerm(lambda: outer.attached_value() - width * slack, members, [])
    product = Product([term], [])
    objective = _Elastic(point.objective, product, point.sample.steepness / point.size)
    x = torch.cat([point.x, slack.detach()])
    for stage in _STAGES:
        width = stage * point.constraint.sensitivity / point.size
        try:
            x = _solve(new_method(), Point(objective, product.linearize(x)))
            candidate = point.at(x[:size].clone())
        except FletcherError:
            return None
        if candidate.constraint.inside and is_done(candidate):
            return candidate
    return None


def _solve(method: Method, point: Point) -> Tensor:
    with contextlib.suppress(StalledError):
        for _ in range(_STEPS_PER_STAGE):
            if not isinstance(outcome := method.advance(point), Move):
                break
            point = outcome.point
    return point.x


class _Elastic(Objective):
    """f(x) + ½ρ‖s‖², where the slack s is the last parameter."""

    def __init__(self, outer: Objective, product: Product, weight: float) -> None:
        super().__init__(lambda: None, product.variables, False, lambda: None)
        self._outer, self._weight = outer, weight

    def evaluate(self, x: Tensor) -> Sample:
        size, slack = self._outer.variables.size, self.variables.params[-1]
        self.variables.load(x)
        inner = self._outer.evaluate(x[:size])
        with torch.enable_grad():
            loss = self._outer.sign * inner.loss + self._weight / 2 * (slack @ slack)
        return Sample(self, x, None, loss, torch.cat([inner.gradient, self._weight * x[size:]]))

    def is_repeatable(self, sample: Sample) -> bool:
        return True
