"""What stands around a solver's steps: a start in C, the watch for stalls, and rescues."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from torch import Tensor

from ..constraints.base import Term, restored_warning, unreachable
from ..constraints.product import Product
from ..errors import StalledError, warn
from ..problem.certificate import first_order_certificate
from ..problem.penalty import penalty_bound
from ..problem.point import Point
from ..results import Status
from ..vectors import norm
from .eigenstep import finish
from .solver import BaseState, Finish, Move, Outcome, Solver, evolved, filled
from .stalls import Progress, plain_stall, require_smooth

B = TypeVar("B", bound=BaseState)

# A fast method aims at this share of what is granted for rounding in ∇f. It gets the rest if it
# stalls. That grant costs evaluations, so it is computed only within this factor of the last one.
_AIM, _NEAR = 0.1, 10


@dataclass(frozen=True)
class Supervised(Generic[B]):
    inner: B
    progress: Progress = field(default_factory=Progress)
    #: The sensitivity of ∇f, where it was last computed.
    sensitivity: float = math.inf


class Watched(Solver[Supervised[B]]):
    """Gives a solver a start in C and then leaves it alone. A stall raises `StalledError`."""

    def __init__(self, solver: Solver[B]) -> None:
        super().__init__(solver.settings)
        self._solver, self.traits, self.tolerances = solver, solver.traits, solver.tolerances

    def blank(self, constraints: Product, like: Tensor) -> Supervised[B]:
        return Supervised(self._solver.blank(constraints, like))

    def step(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        outcome, state = self._propose(point, state)
        if isinstance(outcome, Move) and self._is_stalled(
            progress := state.progress.after(point, outcome)
        ):
            outcome = None
        if outcome is None:
            (outcome, state), progress = self._rescue(point, state), Progress()
        if isinstance(outcome, Finish):
            return outcome, state
        inner = evolved(state.inner, penalty=outcome.penalty, step=state.inner.step + 1)
        return outcome, Supervised(self._solver.confirm(inner), progress, state.sensitivity)

    def conclude(self, point: Point, state: Supervised[B]) -> Finish | None:
        return self._solver.conclude(point, state.inner)

    def load(self, saved: Mapping[str, Any], point: Point) -> Supervised[B]:
        sensitivity = saved.get("sensitivity", math.inf)
        return Supervised(self._solver.load(saved, point), filled(Progress(), saved), sensitivity)

    def _propose(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        here = point.constraint
        if outside := [term for term, each in here.by_term() if each.violation > term.radius]:
            if not (
                move := _restoration(point, outside, state.inner.penalty)
            ).point.constraint.inside:
                raise unreachable(outside[0].name, move.point.constraint.violation)
            warn(restored_warning([term.name for term in outside]))
            return move, state
        return self._own_step(point, state)

    def _own_step(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        outcome, inner = self._solver.step(point, state.inner)
        return outcome, Supervised(inner, state.progress, state.sensitivity)

    def _is_stalled(self, progress: Progress) -> bool:
        return progress.idle > self.traits.patience

    def _rescue(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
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
        if not terms or point.constraint_norm <= self.tolerances.feasibility_at(point):
            return None
        move = _restoration(point, terms, state.inner.penalty)
        return move if move.point.constraint_norm < point.constraint_norm / 2 else None


class Assisted(Watched[B]):
    """For a solver that only proposes steps. This decides when to stop, and takes the eigensteps.

    It accepts any start. After a stall it restores feasibility, and the solver begins again.
    """

    def _propose(self, point: Point, state: Supervised[B]) -> tuple[Outcome, Supervised[B]]:
        tolerances = self.tolerances
        reach = _NEAR * tolerances.floor(point) * state.sensitivity
        if is_near := tolerances.gradient is None and point.grad_norm <= reach:
            state = replace(state, sensitivity=point.sample.sensitivity)
        is_critical = point.grad_norm <= tolerances.gradient_at(point, allowance=_AIM * is_near)
        if is_critical and point.constraint_norm <= tolerances.feasibility_at(point):
            return self._finish(point, state)
        # A term that retracts needs a start on its manifold, and then stays there.
        pairs = () if point.constraint.is_settled else point.constraint.by_term()
        if astray := [term for term, each in pairs if each.retracts and not each.is_settled]:
            move = _restoration(point, astray, state.inner.penalty)
            if move.point.constraint_norm < point.constraint_norm:
                return move, replace(state, inner=self._solver.resume(state.inner))
        return self._own_step(point, state)

    def _is_stalled(self, progress: Progress) -> bool:
        return super()._is_stalled(progress) or not progress.nears_feasibility

    def _rescue(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
        if first_order_certificate(point, self.tolerances).is_first_order:
            return self._finish(point, state)
        require_smooth(point)
        if not (move := self._feasible_start(point, state)):
            raise plain_stall(point)
        inner = replace(self._solver.init(move.point), step=state.inner.step)
        return move._replace(penalty=inner.penalty), Supervised(inner)

    def _finish(self, point: Point, state: Supervised[B]) -> tuple[Move | Finish, Supervised[B]]:
        outcome = finish(point, self.tolerances, state.inner.penalty)
        return outcome, replace(state, inner=self._solver.resume(state.inner))


def _restoration(point: Point, terms: Sequence[Term], penalty: float) -> Move:
    end = point.problem.point(point.constraint.restored(terms))
    return Move("restoration", end, norm(end.x - point.x), penalty)
