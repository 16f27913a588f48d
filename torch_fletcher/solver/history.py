"""The record of a solve: the figures of its start, and of each step."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

from ..errors import NonFiniteError
from ..methods.base import AcceptedStep, Termination
from ..methods.penalty import penalty_gradient
from ..problem.problem import Point
from ..results import Step
from ..utils.counters import Counters
from ..utils.vectors import norm


class History:
    """The `Step` records. A point's curvature, and the start's β, are filled in a step later."""

    def __init__(self, start: Point, counters: Counters, has_penalty_gradient: bool) -> None:
        self._counters, self._has_penalty_gradient = counters, has_penalty_gradient
        self._first: Point | None = start.unscaled
        self.start = self._row(AcceptedStep("start", start, 0.0, 0.0), with_gradient=False)
        self.steps: list[Step] = []

    def complete(self, outcome: AcceptedStep | Termination) -> None:
        """Add what the solver found at the last point, on its way to this outcome."""
        if first := self._first:
            self._first, beta = None, outcome.penalty
            figures = {"g": first.merit(beta), "penalty": beta}
            if self._has_penalty_gradient:
                figures["penalty_grad_norm"] = self._penalty_grad_norm(first, beta)
            self.start = replace(self.start, min_curvature=outcome.curvature, **figures)  # type: ignore[arg-type]
        elif not math.isnan(outcome.curvature):
            self.steps[-1] = replace(self.steps[-1], min_curvature=outcome.curvature)

    def add(self, move: AcceptedStep) -> Step:
        self.complete(move)
        self.steps.append(self._row(move, with_gradient=self._has_penalty_gradient))
        return self.steps[-1]

    def _row(self, move: AcceptedStep, *, with_gradient: bool) -> Step:
        point, beta = move.point.unscaled, move.penalty
        return Step(
            move.kind,
            point.problem.sign * point.loss.value,
            point.merit(beta),
            point.constraint_norm,
            point.grad_norm,
            move.length,
            beta,
            penalty_grad_norm=self._penalty_grad_norm(point, beta) if with_gradient else math.nan,
            elapsed=self._counters.elapsed,
            **cast(dict[str, int], self._counters.counts),
        )

    def _penalty_grad_norm(self, point: Point, penalty: float) -> float:
        try:
            # A step that was taken must be recorded.
            with self._counters.time_limit(math.inf, None):
                return norm(penalty_gradient(point, penalty))
        except NonFiniteError:  # The next step meets this too, and reports it.
            return math.nan
