"""A trust-region Newton method on g, solved apart on the tangent and the normal space.

Near a solution ∇²g is PHP on the tangent space and about 2βJᵀJ on the normal space. Solving the
two parts apart takes β out of the conditioning; it only decides which steps are accepted.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..interop.assignment import Groups
from ..linalg.kernels import factorised
from ..linalg.trust_region import diagonal_minimiser, truncated_cg
from ..problem.point import Point
from ..results import Certificate
from ..vectors import dot, norm
from .elastic import elastic_solution
from .merit import Move, Trials, agreement
from .solver import Solver

_NORMAL_SHARE = 0.8
_ACCEPT, _SHRINK, _EXPAND = 0.01, 0.25, 0.75
_MAX_TRIALS = 60
# Sizes of x up to which a factorised problem gets the exact tangent step: at once, and after
# conjugate gradients have struggled.
_DENSE_SIZE, _FALLBACK_SIZE = 400, 4000


class Newton(Solver):
    """``method="newton"``. ``lr`` scales the first trust radius."""

    max_steps = 2000
    sharp = True
    patience = 10
    _is_elastic = False

    def initial_memo(self) -> dict[str, Any]:
        return {**super().initial_memo(), "trust": 0.0, "tried_elastic": False}

    def propose(self, trials: Trials) -> Move | Certificate | None:
        point, memo = trials.point, self.memo
        if self.is_first_order(point):
            memo["trust"] = 0.0
            return self.finish(point, self.memo["penalty"])
        if move := self._finish_degenerate(point):
            return move
        model = _TangentModel(point, self.gradient_tolerance(point))
        trust = memo["trust"] or 3 * self.settings["lr"] * point.size
        feasible = not self.needs_normal_step(point)
        for attempt in range(_MAX_TRIALS):
            normal = None if feasible else point.constraint.normal_step(_NORMAL_SHARE * trust)
            step, change = model.step(normal, trust)
            if trials.is_negligible(step, length := norm(step)):
                break
            if trial := trials.corrected(step):
                ratio, penalty = agreement(point, trial, normal, change, self.relaxed_penalty())
                if ratio >= _ACCEPT:
                    memo["trust"] = _next_radius(trust, length, ratio, retried=attempt > 0)
                    return Move("newton", trial, length, penalty)
            trust = length / (4 if trial or attempt else 2.5)
        return None

    def _finish_degenerate(self, point: Point) -> Move | None:
        """Try the elastic problem, once, when λ blows up close to the feasible set."""
        here = point.constraint
        if self.memo["tried_elastic"] or self._is_elastic or not here.is_dense:
            return None
        near = here.inside and point.constraint_norm <= point.eps**0.25 * here.sensitivity
        if not (near and point.cancellation > point.eps**-0.45):
            return None
        self.memo["tried_elastic"] = True
        end = elastic_solution(point, self._for_elastic, self.is_first_order)
        return Move("elastic", end, norm(end.x - point.x), self.penalty) if end else None

    def _for_elastic(self) -> Newton:
        defaults = {"feasibility_tol": None, "grad_tol": None, "curvature_tol": math.inf}
        method = Newton(Groups([{**self.settings, **defaults, "penalty": None, "lr": 1.0}], {}), {})
        method._is_elastic = True
        return method


def _next_radius(trust: float, length: float, ratio: float, retried: bool) -> float:
    if ratio < _SHRINK:
        return length / 2
    return max(trust, (1.5 if retried else 2.5) * length) if ratio > _EXPAND else trust


class _TangentModel:
    """The quadratic model of the Lagrangian on ker J."""

    def __init__(self, point: Point, goal: float) -> None:
        self._point, self._goal = point, goal
        self._spectrum: tuple[Tensor, Tensor] | None = None
        # With many equations, factorising J has already cost as much as the exact step will.
        affordable = min(_DENSE_SIZE + 4 * len(point.constraint.value), _FALLBACK_SIZE)
        if point.constraint.is_dense and len(point.x) <= affordable:
            self._diagonalize()

    def step(self, normal: Tensor | None, trust: float) -> tuple[Tensor, float]:
        """Return d = u + v for the normal part v, and the model's change ⟨r, u⟩ + ½⟨u, Hd⟩."""
        r = self._point.tangent_gradient
        if normal is None:
            u, curvature = self._minimize(r, trust)
            return u, dot(r, u) + curvature / 2
        coupling = self._point.hessian(normal)
        room = math.sqrt(max(trust * trust - dot(normal, normal), 0.0))
        u, curvature = self._minimize(r + coupling, room)
        return u + normal, dot(r, u) + (curvature + dot(u, coupling)) / 2

    def _minimize(self, slope: Tensor, radius: float) -> tuple[Tensor, float]:
        """Return the tangent u that minimises ⟨slope, u⟩ + ½⟨u, Hu⟩ in the ball, and ⟨u, Hu⟩."""
        point, here = self._point, self._point.constraint
        if self._spectrum is None:
            slope = here.project(slope)
            can_fall_back = here.is_dense and len(slope) <= _FALLBACK_SIZE
            budget = len(slope) // 20 if can_fall_back else min(2 * len(slope) + 10, 1000)
            # A forcing term of order ‖r‖ gives quadratic convergence; ‖∇f‖ makes it scale-free.
            size = norm(slope)
            forcing = min(0.1, size / max(point.sample.steepness, size, 1e-300))
            tol = max(forcing * size, min(self._goal, size) / 4)
            u, curvature, done = truncated_cg(
                point.hessian, here.project, slope, radius, tol, budget
            )
            if done or not can_fall_back:
                return u, curvature
            self._diagonalize()
        assert self._spectrum is not None
        values, directions = self._spectrum
        weights = diagonal_minimiser(values, directions @ slope, radius)
        return weights @ directions, dot(weights, values * weights)

    def _diagonalize(self) -> None:
        basis, matrix = self._point.reduced_hessian
        if not matrix.isfinite().all():
            raise NonFiniteError("The Hessian is NaN or inf here. Try method='lbfgs'.")
        values, vectors = factorised(torch.linalg.eigh, matrix)
        if len(values):
            # Along a flat direction, rounding noise must not pass for a reason to move.
            noise = 10 * self._point.eps * values.abs().max()
            values = torch.where(values.abs() < noise, noise, values)
        self._spectrum = values, vectors.T @ basis
