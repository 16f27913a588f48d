"""L-BFGS on the layer's gradient r, with normal steps and backtracking on g."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from torch import Tensor

from ..linalg.quasi_newton import Array, InverseHessian
from ..point import Point
from ..results import Certificate
from ..vectors import Layout, dot, norm
from .merit import Move, Trials, agreement
from .solver import Solver

_ACCEPT = 1e-4
_MAX_TRIALS = 60


class LBFGS(Solver):
    """``method="lbfgs"``. It keeps 2·history_size vectors like x. ``lr`` scales first trials."""

    options: ClassVar = {"history_size": (10, 0, math.inf)}
    max_steps = 20_000
    sharp = True
    patience = 100

    # The products of the pairs with the last point's r, which a solve can use again.
    _cache: tuple[Tensor, Array] | None = None
    # The tangent part of the step under way, if it can teach the curvature.
    _lesson: Tensor | None = None

    def initial_memo(self) -> dict[str, Any]:
        self._cache = None
        layout = Layout([p for p in self._params if p.requires_grad])
        capacity = self.settings["history_size"]
        pairs = InverseHessian.empty(capacity, layout.size, layout.dtype, layout.device)
        return {**super().initial_memo(), **pairs, "trust": 0.0, "stretch": 1.0}

    def propose(self, trials: Trials) -> Move | Certificate | None:
        point = trials.point
        if self.is_first_order(point):
            return self.finish(point, self.memo["penalty"])
        pairs = self.memo["pairs"]
        if (pairs.shape[1], pairs.dtype) != (len(point.x), point.x.dtype):
            self.memo = self.initial_memo()  # The parameters were cast, added or frozen.
        move = self._search(trials)
        if move is None and self.memo["pair_count"]:
            self.memo["pair_count"], self._cache = 0, None
            move = self._search(trials)
        return move

    def accepted(self, point: Point, move: Move) -> None:
        if move.kind != "lbfgs":
            self.memo.update(pair_count=0, gamma=0.0, stretch=1.0)
        elif self._lesson is not None:
            r = move.point.residual
            before = self._products(point)
            after = InverseHessian(self.memo).learn(self._lesson, r - point.residual, before, r)
            # Without positive curvature the model learns nothing, so look further next time.
            self.memo["stretch"] = 3 * self.memo["stretch"] if after is None else 1.0
            self._cache = None if after is None else (r, after)

    def _search(self, trials: Trials) -> Move | None:
        point, memo = trials.point, self.memo
        trust = memo["trust"] or point.size
        u = self._direction(point)
        slope, length = dot(point.residual, u), norm(u)
        first = min(self.settings["lr"] * memo["stretch"], 10 * point.size / (length or 1))
        feasible = not self.needs_normal_step(point)
        reach = 0.0 if feasible else norm(point.frame.normal_step(trust))
        shrink = 1.0
        for _ in range(_MAX_TRIALS):
            t = first * shrink
            tangent = u if t == 1 else t * u
            normal = point.frame.normal_step(shrink * reach * 1.001) if reach else None
            step = tangent if normal is None else tangent + normal
            if trials.is_negligible(step):
                break
            factor = 0.25
            if trial := trials.corrected(step):
                ratio, penalty = agreement(point, trial, normal, t * slope, self.relaxed_penalty())
                if ratio >= _ACCEPT:
                    memo["stretch"] *= shrink
                    memo["trust"] = max(trust, 3 * reach) if shrink == 1 else 3 * shrink * reach
                    self._lesson = tangent if shrink * reach < t * length else None
                    return Move("lbfgs", trial, math.hypot(t * length, shrink * reach), penalty)
                factor = max(0.1, 0.5 / (1 - ratio))  # The minimum of the parabola through both.
            shrink *= factor
        return None

    def _direction(self, point: Point) -> Tensor:
        inverse = InverseHessian(self.memo)
        if len(inverse):
            return point.frame.project(inverse.descent(point.residual, self._products(point)))
        if point.grad_norm <= 10 * point.eps * point.sample.slope:
            return point.residual * 0
        return point.residual * (-0.1 * point.size / point.grad_norm)

    def _products(self, point: Point) -> Array:
        if self._cache is None or self._cache[0] is not point.residual:
            self._cache = point.residual, InverseHessian(self.memo).products(point.residual)
        return self._cache[1]
