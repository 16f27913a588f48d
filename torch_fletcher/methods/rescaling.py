"""Running a solver on a loss in other units, and reporting in the user's."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic

from torch import Tensor

from ..constraints.product import Product
from ..problem.point import Point
from ..problem.rescaled import RescaledProblem
from .solver import Finish, Move, Outcome, S, Solver

# A loss is tiny if its gradient, and the change in that over x, are below this.
_TINY = 1e-2


@dataclass(frozen=True)
class InUnits(Generic[S]):
    inner: S
    #: The unit of f, or 0 before it is found.
    unit: float = 0.0


class Rescaled(Solver[InUnits[S]]):
    """The paper's β₃ and α₀₁ do not scale with f, and would make a tiny loss crawl.

    So such a loss is divided by its size, unless the user has given a number in its units.
    """

    def __init__(self, solver: Solver[S]) -> None:
        super().__init__(solver.settings)
        self._solver, self.traits, self.tolerances = solver, solver.traits, solver.tolerances

    def blank(self, constraints: Product, like: Tensor) -> InUnits[S]:
        return InUnits(self._solver.blank(constraints, like))

    def init(self, point: Point) -> InUnits[S]:
        return InUnits(self._solver.init(point), self._unit(point))

    def step(self, point: Point, state: InUnits[S]) -> tuple[Outcome, InUnits[S]]:
        if (unit := state.unit) == 1:
            outcome, inner = self._solver.step(point, state.inner)
            return outcome, InUnits(inner, unit)
        problem = RescaledProblem(point.problem, unit)
        outcome, inner = self._solver.step(problem.enter(point), state.inner)
        if isinstance(outcome, Move):
            kind, end, length, penalty, curvature = outcome
            length /= unit if kind == "gradient" else 1
            outcome = Move(kind, problem.leave(end), length, penalty * unit, curvature * unit)
        elif outcome:
            outcome = _reported(outcome, unit)
        return outcome, InUnits(inner, unit)

    def conclude(self, point: Point, state: InUnits[S]) -> Finish | None:
        start = RescaledProblem(point.problem, state.unit).enter(point)
        finish = self._solver.conclude(start, state.inner)
        return finish and _reported(finish, state.unit)

    def save(self, state: InUnits[S]) -> dict[str, Any]:
        saved = self._solver.save(state.inner)
        return {**saved, "penalty": saved["penalty"] * (state.unit or 1.0), "unit": state.unit}

    def load(self, saved: Mapping[str, Any], point: Point) -> InUnits[S]:
        unit = saved.get("unit")
        inner = self._solver.load({**saved, "penalty": saved["penalty"] / (unit or 1.0)}, point)
        return InUnits(inner, unit or self._unit(point))

    def _unit(self, point: Point) -> float:
        """Return a power of 2, which rounds nothing."""
        given = self.settings.penalty, self.tolerances.gradient, self.tolerances.curvature
        if any(number not in (None, math.inf) for number in given):
            return 1.0
        size = point.sample.steepness + point.sample.sensitivity
        return 2.0 ** round(math.log2(size)) if 0 < size < _TINY else 1.0


def _reported(finish: Finish, unit: float) -> Finish:
    names = "grad_norm", "grad_tol", "min_curvature", "curvature_tol"
    scaled = {name: getattr(finish.certificate, name) * unit for name in names}
    return Finish(
        replace(finish.certificate, **scaled), finish.penalty * unit, finish.curvature * unit
    )
