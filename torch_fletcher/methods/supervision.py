"""What stands around a solver's steps: a start in C, the watch for stalls, and rescues."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from torch import Tensor

from ..constraints.base import Term, restored_warning, unreachable
from ..constraints.product import Product
from ..errors import NonFiniteError, StalledError, warn
from ..problem.certificate import (
    examine,
    feasibility,
    is_first_order,
    is_nearly_feasible,
    stationarity,
)
from ..problem.penalty import penalty_bound
from ..problem.point import Point
from ..problem.tolerances import Tolerances
from ..results import Status
from ..vectors import norm
from .eigenstep import finish
from .polish import polished, vanished
from .solver import BaseState, Finish, Move, Outcome, Solver, evolved, filled, flattened
from .stalls import Progress, plain_stall, require_smooth

B = TypeVar("B", bound=BaseState)

# After a failed certificate, the next is tried once ‖r‖ is within the first factor of what should
# pass, and at the latest when it has fallen by the second.
_EARLY, _LATEST = 2, 1e4
# The first is tried once ‖r‖ has lost a quarter of its digits, but for this factor.
_FIRST_CHECK = 10
# If ‖h‖ was at fault, it is tried once that has fallen by this factor.
_SOON = 30
# At a stall, an entry below this share of its unit may be on its way to zero.
_SHRUNK = 1e-2


@dataclass(frozen=True)
class Supervised(Generic[B]):
    inner: B
    progress: Progress = field(default_factory=Progress)
    #: The ‖r‖ at which to try the certificate again.
    next_check: float = math.inf
    #: The same for ‖h‖, if that is what failed.
    next_feasibility_check: float | None = None


class Watched(Solver[Supervised[B]]):
    """Gives a solver a start in C and then leaves it alone. A stall raises `StalledError`."""

    def __init__(self, solver: Solver[B]) -> None:
        super().__init__(solver.settings)
        self._solver, self.traits, self.tolerances = solver, solver.traits, solver.tolerances

    def blank(self, constraints: Product, like: Tensor) -> Supervised[B]:
        return Supervised(self._solver.blank(constraints, like))

    def step(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        outcome, state = self._propose(point, state)
        if isinstance(outcome, Move):
            progress = state.progress.after(point, outcome)
            if progress.idle > self.traits.patience:
                outcome = None
            elif self.traits.assisted and not progress.nears_feasibility:
                # A restoration that leaves the domain of f is no better than a slow step.
                with suppress(NonFiniteError):
                    outcome, state = self._rescue(point, state)
                progress = Progress()
        if outcome is None:
            (outcome, state), progress = self._rescue(point, state), Progress()
        if isinstance(outcome, Finish):
            return outcome, state
        inner = evolved(state.inner, penalty=outcome.penalty, step=state.inner.step + 1)
        return outcome, evolved(state, inner=self._solver.confirm(inner), progress=progress)

    def conclude(self, point: Point, state: Supervised[B]) -> Finish | None:
        return self._solver.conclude(point, state.inner)

    def save(self, state: Supervised[B]) -> dict[str, Any]:
        saved = flattened(state)
        saved["sensitivity"] = saved.pop("next_check")  # The key that checkpoints have always had.
        return saved

    def load(self, saved: Mapping[str, Any], point: Point) -> Supervised[B]:
        checks = saved.get("sensitivity", math.inf), saved.get("next_feasibility_check")
        return Supervised(self._solver.load(saved, point), filled(Progress(), saved), *checks)

    def set_least_penalty(self, penalty: float) -> None:
        """Give the solver the user's floor on β, in the units that it now works in."""
        self._solver.settings = replace(self.settings, penalty=penalty)

    def _propose(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        here = point.constraint
        if outside := [term for term, each in here.by_term() if each.violation > term.radius]:
            entry = _restoration(point, outside, state.inner.penalty)
            if not entry.point.constraint.inside:
                raise unreachable(outside[0].name, entry.point.constraint.violation)
            warn(restored_warning([term.name for term in outside]))
            return entry, state
        if move := vanished(point, self.tolerances, state.inner.penalty):
            return move, state
        return self._own_step(point, state)

    def _polished(self, point: Point, state: Supervised[B]) -> Move | None:
        return polished(point, self.tolerances, state.inner.penalty, _SHRUNK)

    def _own_step(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        outcome, inner = self._solver.step(point, state.inner)
        return outcome, evolved(state, inner=inner)

    def _rescue(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
        if not is_first_order(point, self.tolerances) and (move := self._polished(point, state)):
            return move, state
        require_smooth(point)
        if self._feasible_start(point, state):
            fixed = self.settings.penalty
            is_far = point.constraint_norm > point.rounding.third * point.constraint.sensitivity
            if is_far and fixed is not None and fixed <= penalty_bound(point, fixed) < math.inf:
                raise StalledError(Status.PENALTY_TOO_SMALL)
        raise plain_stall(point)

    def _feasible_start(self, point: Point, state: Supervised[B]) -> Move | None:
        """Return the move to a clearly more feasible point, if that is needed, or raise."""
        terms = [term for term, each in point.constraint.by_term() if not each.is_settled]
        if not terms or feasibility(point, self.tolerances).excess <= 1:
            return None
        move = _restoration(point, terms, state.inner.penalty)
        return move if move.point.constraint_norm < point.constraint_norm / 2 else None


class Assisted(Watched[B]):
    """For a solver that only proposes steps. This decides when to stop, and takes the eigensteps.

    It accepts any start. After a stall it restores feasibility, and the solver begins again.
    """

    def _propose(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        tolerances = self.tolerances
        is_first = state.next_check == math.inf and tolerances.gradient is None
        if is_first and is_nearly_feasible(point, tolerances):
            state = evolved(state, next_check=_first_check(point))
        # A loss that sinks towards zero can come to pass while ‖r‖ stays at its rounding.
        is_overdue = state.inner.step % (2 * self.traits.patience) == 0 < state.inner.step
        if _is_due(point, state, tolerances, is_overdue):
            if (excess := stationarity(point, tolerances).excess) > 1:
                shortfall = min(max(excess / _EARLY, 1.0), _LATEST)
                state = evolved(state, next_check=point.grad_norm / shortfall)
            elif feasibility(point, tolerances).excess <= 1:
                return self._finish(point, state)
            else:
                state = evolved(state, next_feasibility_check=point.constraint_norm / _SOON)
            is_done = excess <= 1 or norm(point.x) <= point.rounding.quarter
            below = point.rounding.quarter
            move = polished(point, tolerances, state.inner.penalty, below) if is_done else None
            # Zeros can cost J its rank, and a minimum its certificate. The steps may do better.
            if move and not _is_refuted(move.point, tolerances):
                return move, Supervised(self._solver.resume(state.inner))
        # A term that retracts needs a start on its manifold, and then stays there.
        pairs = () if point.constraint.is_settled else point.constraint.by_term()
        if astray := [term for term, each in pairs if each.retracts and not each.is_settled]:
            move = _restoration(point, astray, state.inner.penalty)
            if move.point.constraint_norm < point.constraint_norm:
                return move, replace(state, inner=self._solver.resume(state.inner))
        return self._own_step(point, state)

    def _rescue(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
        if is_first_order(point, self.tolerances):
            return self._finish(point, state)
        if move := self._polished(point, state):
            return move, Supervised(self._solver.resume(state.inner))
        require_smooth(point)
        if not (move := self._feasible_start(point, state)):
            raise plain_stall(point)
        inner = replace(self._solver.init(move.point), step=state.inner.step)
        return move._replace(penalty=inner.penalty), Supervised(inner)

    def _finish(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
        outcome = finish(point, self.tolerances, state.inner.penalty)
        return outcome, Supervised(self._solver.resume(state.inner), state.progress)


def _first_check(point: Point) -> float:
    """Return an ‖r‖ above which the certificate is sure to fail, in any sensible units."""
    sample, share = point.sample, _FIRST_CHECK * point.rounding.quarter
    if point.grad_norm <= share * sample.steepness:
        return share * sample.steepness
    return share * (sample.steepness + sample.sensitivity)


def _is_due(point: Point, state: Supervised[B], tolerances: Tolerances, is_overdue: bool) -> bool:
    """Return whether the certificate is worth trying."""
    if tolerances.gradient is not None:
        if point.reported.grad_norm > tolerances.gradient:
            return False
    elif point.grad_norm > (_first_check(point) if is_overdue else state.next_check):
        return False
    limit = state.next_feasibility_check
    if tolerances.feasibility is None and limit is not None and point.constraint_norm > limit:
        return False
    return is_nearly_feasible(point, tolerances)


def _is_refuted(point: Point, tolerances: Tolerances) -> bool:
    return tolerances.second_order and examine(point, tolerances)[0].is_refuted


def _restoration(point: Point, terms: Sequence[Term], penalty: float) -> Move:
    end = point.problem.point(point.constraint.restored(terms))
    return Move("restoration", end, norm(end.x - point.x), penalty)
