"""Running a solver in other units. Its points are in those, and its figures in the user's."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

from torch import Tensor

from ..constraints.product import Product
from ..errors import InfeasibleError, NonFiniteError, StalledError
from ..problem.point import Evaluation, Point
from ..problem.problem import Units
from ..problem.rescaled import in_units, scaled
from ..problem.units import (
    LEEWAY,
    conditioning_units,
    find_units,
    inward_units,
    outgrown_units,
    starting_units,
)
from ..results import Status
from ..vectors import norm
from .solver import Finish, Move, Outcome, Solver
from .supervision import B, Supervised, Watched

# A loss is tiny if its gradient, and the change in that over x, are below this.
_TINY = 1e-2
# The user's own units are looked at again after this many steps, then after twice as many.
_FIRST_REVIEW = 16
# After a stall, they are changed if they are off by this factor, but only so often.
_NARROW_LEEWAY, _MAX_CHANGES = 4.0, 8

Ended = TypeVar("Ended", Move, Finish)


@dataclass(frozen=True)
class InUnits(Generic[B]):
    inner: Supervised[B]
    units: Units | None = None
    #: How often a stall has changed them.
    changes: int = 0


class Rescaled(Solver[InUnits[B]]):
    def __init__(self, solver: Watched[B]) -> None:
        super().__init__(solver.settings)
        self._solver, self.traits, self.tolerances = solver, solver.traits, solver.tolerances

    def blank(self, constraints: Product, like: Tensor) -> InUnits[B]:
        return InUnits(self._solver.blank(constraints, like))

    def step(self, point: Point, state: InUnits[B]) -> tuple[Outcome, InUnits[B]]:
        outcome, inner = self._solver.step(point, state.inner)
        if state.units and outcome:
            outcome = self._reported(point, cast(Any, outcome), state.units)
        return outcome, InUnits(inner, state.units, state.changes)

    def conclude(self, point: Point, state: InUnits[B]) -> Finish | None:
        finish = self._solver.conclude(point, state.inner)
        return self._reported(point, finish, state.units) if finish and state.units else finish

    @abstractmethod
    def _reported(self, point: Point, outcome: Ended, units: Units) -> Ended:
        """Return an outcome with its figures in the user's units."""


class RescaledLoss(Rescaled[B]):
    """The paper's β₃ and α₀₁ do not scale with f, and would make a tiny loss crawl.

    So such a loss is divided by its size, unless the user has given a number in its units.
    """

    def begin(self, start: Evaluation, saved: Mapping[str, Any] | None) -> tuple[Point, InUnits[B]]:
        known = saved.get("unit") if saved else None
        unit = known or self._unit(start)
        point = in_units(start, units := None if unit == 1 else Units(loss=unit))
        if not saved:
            return point, InUnits(self._solver.init(point), units)
        inner = self._solver.load({**saved, "penalty": saved["penalty"] / (known or 1.0)}, point)
        return point, InUnits(inner, units)

    def save(self, state: InUnits[B]) -> dict[str, Any]:
        saved, unit = self._solver.save(state.inner), (state.units or Units()).loss
        # The unit is 0 until a step has been taken.
        return {**saved, "penalty": saved["penalty"] * unit, "unit": unit * bool(saved["step"])}

    def _unit(self, start: Evaluation) -> float:
        given = self.settings.penalty, self.tolerances.gradient, self.tolerances.curvature
        if any(number not in (None, math.inf) for number in given):
            return 1.0
        size = start.sample.steepness + start.sample.sensitivity
        return 2.0 ** round(math.log2(size)) if 0 < size < _TINY else 1.0

    def _reported(self, point: Point, outcome: Ended, units: Units) -> Ended:
        outcome = outcome._replace(
            penalty=outcome.penalty * units.loss, curvature=outcome.curvature * units.loss
        )
        if isinstance(outcome, Move) and outcome.kind == "gradient":
            return outcome._replace(length=outcome.length / units.loss)
        return outcome


class RescaledSpace(Rescaled[B]):
    """Finds units for the variables and the equations, and finds them again if they go stale."""

    def begin(self, start: Evaluation, saved: Mapping[str, Any] | None) -> tuple[Point, InUnits[B]]:
        if not (saved and saved["step"]):
            point = in_units(start, units := starting_units(start))
            return point, InUnits(self._solver.init(point), units)
        columns, rows = saved.get("unit_columns"), saved.get("unit_rows")
        units = None
        if columns is not None and rows is not None:
            if (columns.shape, rows.shape) != (start.x.shape, start.constraint.value.shape):
                return self.begin(start, None)  # Parameters were added or frozen.
            units = Units(columns.to(start.x), rows.to(start.x))
        point = in_units(start, units)
        return point, InUnits(self._solver.load(saved, point), units, saved.get("unit_changes", 0))

    def save(self, state: InUnits[B]) -> dict[str, Any]:
        saved = self._solver.save(state.inner)
        if units := state.units:
            saved.update(unit_columns=units.columns, unit_rows=units.rows)
            saved.update(unit_changes=state.changes)
        return saved

    def step(self, point: Point, state: InUnits[B]) -> tuple[Outcome, InUnits[B]]:
        taken = state.inner.inner.step
        is_review = taken >= _FIRST_REVIEW and taken.bit_count() == 1
        units = outgrown_units(point) if state.units or is_review else None
        # Without the Hessian, a method is slow unless the variables are evenly scaled.
        if is_review and taken > _FIRST_REVIEW and not (units or self.traits.expects_hessian):
            units = conditioning_units(point, self.tolerances)
        if units:
            point, state = self._changed(point, state, units)
        next_check = state.inner.next_check
        try:
            outcome, state = self._step(point, state)
        except (StalledError, InfeasibleError, NonFiniteError) as error:
            if not (units := _units_after(error.status, point, state.changes)):
                raise
            state = replace(state, changes=state.changes + 1)
            outcome, state = self._step(*self._changed(point, state, units))
        if not isinstance(outcome, Move):
            return outcome, state
        units = None
        if outcome.met_edge:  # There the scales change fast, and stale units would trap the run.
            units = _edge_units(outcome.point)
        elif state.units and state.inner.next_check < next_check < math.inf:
            # The certificate has just been tried, in its own units, and has said no.
            units = _units_after(Status.PRECISION, outcome.point, state.changes)
            state = replace(state, changes=state.changes + bool(units))
        if units:
            end, state = self._changed(outcome.point, state, units)
            outcome = outcome._replace(point=end)
        return outcome, state

    def _step(self, point: Point, state: InUnits[B]) -> tuple[Outcome, InUnits[B]]:
        if state.units and self.settings.penalty:
            floor = self.settings.penalty / _penalty_unit(state.units)
            self._solver.set_least_penalty(floor)
        return super().step(point, state)

    def _changed(self, point: Point, state: InUnits[B], units: Units) -> tuple[Point, InUnits[B]]:
        point = in_units(point, units)
        fresh = self._solver.init(point)
        inner = Supervised(replace(fresh.inner, step=state.inner.inner.step))
        return point, InUnits(inner, units, state.changes)

    def _reported(self, point: Point, outcome: Ended, units: Units) -> Ended:
        outcome = outcome._replace(penalty=outcome.penalty * _penalty_unit(units))
        if not isinstance(outcome, Move):
            return outcome
        length = norm(scaled(outcome.point.x - point.x, units.columns))
        curvature = outcome.curvature if outcome.kind == "eigenstep" else math.nan
        return outcome._replace(length=length, curvature=curvature)


def _units_after(stall: Status | None, point: Point, changes: int) -> Units | None:
    """Return units in which a stalled run may get further."""
    if stall in (Status.NOISY, Status.WRONG_DERIVATIVE) or changes >= _MAX_CHANGES:
        return None
    if stall is Status.NON_FINITE:
        return _edge_units(point)
    # Restoration is costly to repeat, and less sensitive to units.
    return find_units(point, LEEWAY if stall is Status.INFEASIBLE else _NARROW_LEEWAY)


def _edge_units(point: Point) -> Units | None:
    return find_units(point, _NARROW_LEEWAY) or inward_units(point)


def _penalty_unit(units: Units) -> float:
    """Return the user's β that weighs a typical equation as much as β = 1 does in these units."""
    assert units.rows is not None
    return 4.0 ** -round(units.rows.log2().mean().item())
