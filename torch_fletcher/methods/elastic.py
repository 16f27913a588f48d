"""Elastic mode, which finishes a problem whose Jacobian loses rank at the solution.

No multipliers exist there. Newton's iterates zero some entries of h much sooner than others, and so
reach level sets where λ is so large that rounding swamps r. The steps then go on with

    minimise f(x) + ½ρ‖s‖²  subject to  h(x) = κs,

and the width κ is lowered in stages until h is within the tolerance. This problem's Jacobian has
σ_min ≥ κ, and its multipliers are the paper's regularised λ_γ with γ = 2κ²/ρ. At its solution, x is
exactly critical on its own level set, which is the best one at that ‖h‖.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.sparse.matrix import Block, SparseMatrix, assembled, diagonal
from ..problem.objective import LossEvaluation
from ..problem.problem import Point, Problem
from ..problem.product import Product, ProductLinearization
from ..problem.scaled import ScaledLinearization, ScaledTerm
from ..problem.tolerances import Tolerances
from ..terms.jacobian import Derivatives, JacobianLinearization, JacobianTerm
from ..terms.term import Linearization
from ..utils.rounding import Rounding
from ..utils.vectors import Operator, dot, identity_like, norm
from .base import AcceptedStep
from .globalization import relaxed
from .trust_region import newton_step

# κ in each stage, relative to the size of J.
_WIDTHS = [10.0**-power for power in range(3, 11)]
# A stage that is still unsolved after this many Newton steps gives way to the next.
_STEPS_PER_STAGE = 50
# The multipliers have blown up once the magnitude of Jᵀλ exceeds ‖∇f‖ by eps to this power.
_BLOW_UP_POWER = -0.45
_TOLERANCES = Tolerances(second_order=False, converges_fast=True)


@dataclass(frozen=True)
class ElasticState:
    """The slack s, ρ, the size of J, and how far the stages and their Newton steps have come."""

    slack: Tensor
    weight: float = 0.0
    scale: float = 0.0
    stage: int = 0
    steps: int = 0
    trust_radius: float = 0.0
    penalty: float = 0.0


def multipliers_blow_up(point: Point) -> bool:
    """Return whether the point is nearly feasible and its multipliers are huge."""
    here, rounding = point.constraint, point.rounding
    is_near = here.inside and point.constraint_norm <= rounding.quarter * here.magnitude
    return is_near and point.cancellation > rounding.eps**_BLOW_UP_POWER


def elastic_step(
    point: Point, state: ElasticState | None, first_radius: float
) -> tuple[AcceptedStep | None, ElasticState]:
    """Take one Newton step of the first unfinished stage. A state of ``None`` begins the mode."""
    state = state or ElasticState(
        torch.zeros_like(point.constraint.value),
        point.loss.gradient_norm / point.size,
        point.constraint.magnitude / point.size,
    )
    while state.stage < len(_WIDTHS):
        width, slack = _WIDTHS[state.stage] * state.scale, state.slack
        problem = ElasticProblem(point.problem, len(slack), width, state.weight)
        start = problem.enter(point, slack.to(point.x))
        if state.steps < _STEPS_PER_STAGE and not _is_solved(start):
            trust_radius, penalty = state.trust_radius or first_radius, relaxed(state.penalty)
            move, trust_radius = newton_step(start, _TOLERANCES, trust_radius, penalty)
            if isinstance(move, AcceptedStep):
                end, slack = problem.leave(move.point)
                state = replace(state, slack=slack, trust_radius=trust_radius, penalty=move.penalty)
                taken = AcceptedStep("elastic", end, norm(end.x - point.x), 0.0)
                return taken, replace(state, steps=state.steps + 1)
        state = ElasticState(slack, state.weight, state.scale, state.stage + 1)
    return None, state


def _is_solved(point: Point) -> bool:
    if point.constraint_norm > _TOLERANCES.expected_feasibility(point):
        return False
    return point.grad_norm <= _TOLERANCES.expected_gradient(point, with_rounding=True)


class ElasticProblem(Problem):
    """Its variable is x followed by the slack s. ``width`` is κ, and ``weight`` is ρ."""

    def __init__(self, original: Problem, equations: int, width: float, weight: float) -> None:
        self._term = _ElasticTerm(original.constraints, equations, width, original.rounding)
        super().__init__(Product([self._term], 0), original.rounding)
        self.original, self.weight = original, weight

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return _ElasticLoss(self, self.original.evaluate(x[: self.original.constraints.size]), x)

    def enter(self, point: Point, slack: Tensor) -> Point:
        """Return a point of the original problem, with this slack, as a point of this one."""
        x = torch.cat([point.x, slack])
        here = self._term.linearized(_ElasticDerivatives(point.constraint, x, self._term.width))
        constraint = self.constraints.assemble([here], ())
        return Point(self, constraint, _ElasticLoss(self, point.loss, x))

    def leave(self, point: Point) -> tuple[Point, Tensor]:
        """Return the point of the original problem, and the slack."""
        (here,) = cast(list[JacobianLinearization[_ElasticDerivatives]], point.constraint.per_term)
        loss = cast(_ElasticLoss, point.loss).original
        return Point(self.original, here.derivatives.original, loss), point.x[len(loss.x) :]


class _ElasticLoss(LossEvaluation):
    def __init__(self, problem: ElasticProblem, original: LossEvaluation, x: Tensor) -> None:
        self.original, self._weight, slack = original, problem.weight, x[len(original.x) :]
        value = original.value + self._weight * dot(slack, slack) / 2
        gradient = torch.cat([original.gradient, self._weight * slack])
        super().__init__(problem.evaluate, problem.rounding, x, value, gradient)

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        u, slack = v.tensor_split([len(self.original.x)], -1)
        product = self.original.exact_hessian(u)
        return None if product is None else torch.cat([product, self._weight * slack], -1)

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse_hessian) is None:
            return None
        n, size = len(self.original.x), len(self.x)
        slack = Block(diagonal(np.full(size - n, self._weight)), n, n)
        return assembled([Block(matrix), slack], (size, size))


class _ElasticDerivatives(Derivatives):
    def __init__(self, original: ProductLinearization, x: Tensor, width: float) -> None:
        self.original, self.x, self._width, self._size = original, x, width, len(original.x)
        self.value = original.value - width * x[self._size :]
        self.value_norm = norm(self.value)

    def jvp(self, v: Tensor) -> Tensor:
        return self.original.jvp(v[: self._size]) - self._width * v[self._size :]

    def vjp(self, w: Tensor) -> Tensor:
        return torch.cat([self.original.vjp(w), -self._width * w])

    @cached_property
    def matrix(self) -> Tensor:
        return torch.cat([self.original.as_matrix(), -self._width * identity_like(self.value)], 1)

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        if (matrix := self.original.as_sparse()) is None:
            return None
        slack = Block(diagonal(np.full(len(self.value), -self._width)), 0, self._size)
        return assembled([Block(matrix), slack], (len(self.value), len(self.x)))

    def require_finite(self, derivative: Tensor) -> None:
        if not derivative.isfinite().all():
            raise NonFiniteError("The Jacobian of the constraint is NaN or inf.")

    def curvature(self, w: Tensor) -> Operator:
        apply = self.original.curvature(w)
        return lambda v: torch.nn.functional.pad(apply(v[..., : self._size]), (0, len(w)))

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        matrix = self.original.sparse_curvature(w)
        return matrix and assembled([Block(matrix)], (len(self.x), len(self.x)))

    def second_derivative(self, u: Tensor) -> Operator:
        apply = self.original.second_derivative(u[: self._size])
        return lambda v: apply(v[: self._size])


class _ElasticTerm(JacobianTerm[_ElasticDerivatives]):
    """It has no region of its own, but keeps x in that of the original."""

    def __init__(self, original: Product, equations: int, width: float, rounding: Rounding) -> None:
        self._original, self.width, self.rounding = original, width, rounding
        self.name, self.size, self.radius = "the elastic form", original.size + equations, math.inf

    def differentiate(self, x: Tensor) -> _ElasticDerivatives:
        original = self._original.linearize(x[: self._original.size])
        return _ElasticDerivatives(original, x, self.width)

    def keeps_region(self, start: Linearization, end: _ElasticDerivatives) -> bool:
        before = cast(JacobianLinearization[_ElasticDerivatives], start).derivatives.original
        triples = zip(self._original.terms, before.per_term, end.original.per_term, strict=True)
        return end.original.inside and all(
            term.keeps_region(old, cast(ScaledLinearization, new).derivatives)
            for term, old, new in triples
            if isinstance(term, ScaledTerm)
        )

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return [(0, w)]
