"""L-BFGS on the tangent gradient r, with normal steps and backtracking on g."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from torch import Tensor

from ..constraints.sphere import Sphere
from ..linalg.quasi_newton import InverseHessian
from ..problem.point import Point
from ..results import Certificate
from ..vectors import Layout, norm
from .merit import Move, Trials, agreement
from .solver import Option, Solver

_ACCEPT = 1e-4
_MAX_TRIALS = 60
_LONG_RUN = 200
# The default history has as many pairs as fit in a budget of entries. On spheres the rest of a step
# is only a few passes over x, so a history beyond the cache costs more time than it saves steps.
_MIN_HISTORY, _MAX_HISTORY = 4, 20
_BUDGET, _SPHERE_BUDGET = 2**17, 2**15


class LBFGS(Solver):
    """``method="lbfgs"``. It keeps 2·history_size vectors like x. ``lr`` scales first trials."""

    options: ClassVar = {"history_size": Option(None, 1, math.inf, int)}
    max_steps = 20_000
    sharp = True
    patience = 100

    _view: InverseHessian | None = None
    # The tangent part of the step under way, its length and its slope, if it shows the curvature.
    _lesson: tuple[Tensor, float, float] | None = None
    # Whether that step ignored the pairs.
    _afresh = False

    def initial_memo(self) -> dict[str, Any]:
        layout = Layout([p for p in self._params if p.requires_grad])
        constraints = [c for pair in self.groups.written.values() for c in pair if c is not None]
        budget = _SPHERE_BUDGET if all(isinstance(c, Sphere) for c in constraints) else _BUDGET
        fitting = min(max(budget // layout.size, _MIN_HISTORY), _MAX_HISTORY)
        capacity = self.settings["history_size"] or fitting
        pairs = InverseHessian.empty(capacity, layout.size, layout.dtype, layout.device)
        return {**super().initial_memo(), **pairs, "trust": 0.0, "stretch": 1.0}

    def propose(self, trials: Trials) -> Move | Certificate | None:
        point = trials.point
        if self.is_first_order(point):
            return self.finish(point, self.memo["penalty"])
        pairs = self.memo["pairs"]
        if pairs.shape[1:] != point.x.shape or pairs.dtype != point.x.dtype:
            self.memo = self.initial_memo()  # The parameters were cast, added or frozen.
        if self._inverse:
            if move := self._shortcut(trials):
                return move
            u, slope = self._inverse.descent(point.tangent_gradient, point.grad_norm)
            u = u if point.constraint.retracts else point.constraint.project(u)
            if move := self._search(trials, u, slope):
                return move
        noise = point.grad_norm <= 10 * point.eps * point.sample.steepness
        scale = 0.0 if noise else -0.1 * point.size / point.grad_norm
        return self._search(
            trials, scale * point.tangent_gradient, scale * point.grad_norm**2, afresh=True
        )

    def accepted(self, point: Point, move: Move) -> None:
        if self._afresh or move.kind != "lbfgs":
            self._inverse.clear()
        if move.kind == "lbfgs" and self._lesson is not None:
            learnt = self._inverse.learn(
                *self._lesson, point.tangent_gradient, move.point.tangent_gradient
            )
            # Without positive curvature the model learns nothing, so look further next time.
            self.memo["stretch"] = 1.0 if learnt else 3 * self.memo["stretch"]

    @property
    def _inverse(self) -> InverseHessian:
        if self._view is None or self._view.pairs is not self.memo["pairs"]:
            self._view = InverseHessian(self.memo)
        return self._view

    def _shortcut(self, trials: Trials) -> Move | None:
        """End a long run early, at the point of least ‖r‖ that the last few steps span.

        Slow convergence spends many steps within a small factor of ε₁, with ‖r‖ oscillating.
        """
        point = trials.point
        if self.memo.get("step", 0) < _LONG_RUN or not point.is_settled:
            return None
        goal = self.tolerances.gradient_at(point, rounding=0.0)
        if point.grad_norm > 3 * goal:
            return None
        step = self._inverse.step_to(0.95 * goal, point.tangent_gradient, point.grad_norm)
        if step is None or not (trial := trials.corrected(step)) or trial.grad_norm > goal:
            return None
        self._lesson = None
        return Move("lbfgs", trial, norm(step), self.memo["penalty"])

    def _search(self, trials: Trials, u: Tensor, slope: float, afresh: bool = False) -> Move | None:
        """Shrink the tangent direction u and the normal step together, until g falls."""
        point, memo = trials.point, self.memo
        length = norm(u)
        first = min(self.settings["lr"] * memo["stretch"], 10 * point.size / (length or 1))
        trust = memo["trust"] or point.size
        reach = norm(point.constraint.normal_step(trust)) if self.needs_normal_step(point) else 0.0
        shrink = 1.0
        for _ in range(_MAX_TRIALS):
            t = first * shrink
            tangent = u if t == 1 else t * u
            normal = point.constraint.normal_step(1.001 * shrink * reach) if reach else None
            step = tangent if normal is None else tangent + normal
            distance = math.hypot(t * length, shrink * reach)
            if trials.is_negligible(step, distance):
                break
            factor = 0.25
            if trial := trials.corrected(step):
                ratio, penalty = agreement(point, trial, normal, t * slope, self.relaxed_penalty())
                if ratio >= _ACCEPT:
                    memo["stretch"] *= shrink
                    memo["trust"] = max(trust, 3 * reach) if shrink == 1 else 3 * shrink * reach
                    teaches = shrink * reach < t * length
                    self._lesson = (tangent, t * length, t * slope) if teaches else None
                    self._afresh = afresh
                    return Move("lbfgs", trial, distance, penalty)
                factor = max(0.1, 0.5 / (1 - ratio))  # The minimum of the parabola through both.
            shrink *= factor
        return None
