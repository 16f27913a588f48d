"""What the methods for a deterministic closure share: state, stopping and diagnosis."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ..constraints.base import Group, Term
from ..constraints.quadratic import QuadraticTerm
from ..constraints.restoration import is_settled, restore, unreachable
from ..errors import StalledError
from ..interop.assignment import Groups
from ..problem.certificate import first_order_certificate
from ..problem.objective import Closure, Objective
from ..problem.point import Point
from ..results import Certificate, Status
from ..vectors import norm
from . import progress
from .base import Method, State
from .merit import Move, Trials

# These endings leave a good point, so a plain loop of steps just stays there.
_QUIET = (Status.PRECISION, Status.UNCERTIFIED)


class Option(NamedTuple):
    """A method's option: its default, the open interval that it must lie in, and its type."""

    default: float | None
    low: float
    high: float
    kind: type = Real


class Solver(Method):
    """A subclass gives its options, its initial memo and `propose`.

    The memo holds numbers and tensors. It is a working copy of the first parameter's state, and
    is written back only when a step succeeds.
    """

    options: ClassVar[dict[str, Option]] = {}
    #: How many steps in a row may bring no visible progress.
    patience: ClassVar[int]

    def __init__(self, groups: Groups, state: State) -> None:
        super().__init__(groups, state)
        self.settings = groups[0]
        self.memo: dict[str, Any] = {}
        self._params = [p for group in groups for p in group["params"]]

    @classmethod
    def check(cls, group: Group) -> None:
        """Raise ``ValueError`` if the group's settings do not suit this method together."""

    @abstractmethod
    def propose(self, trials: Trials) -> Move | Certificate | None:
        """Return the next step, the final certificate, or ``None`` if no step is acceptable."""

    def initial_memo(self) -> dict[str, Any]:
        return {"penalty": self.penalty, "sensitivity": math.inf, **progress.COUNTERS}

    def accepted(self, point: Point, move: Move) -> None:
        """Update anything that must not change before a step is certain."""

    def step(self, closure: Closure | None) -> Any:
        if closure is None and not any(group["lr"] for group in self.groups):
            # Distributed checkpointing does this to get state that it can load into.
            self._commit(self._saved_memo(), 0)
            return None
        feature = f"method={self.settings['method']!r}"
        with self.visit(closure, feature, lasting=True) as visit:  # type: ignore[arg-type]
            last = point = visit.first_point()
            self._check_accumulation(point.objective, feature)
            try:
                if self.settings["lr"] and isinstance(outcome := self.advance(point), Move):
                    last = outcome.point
            except StalledError as error:
                if error.status not in _QUIET:
                    raise
            visit.accepted = last.x
            self.remember(last)
        loss = point.sample.returned
        return loss.detach() if isinstance(loss, Tensor) else loss

    def advance(self, point: Point) -> Move | Certificate:
        self.memo, trials = self._saved_memo(), Trials(point)
        outcome = self.enter_region(point) or self.propose(trials)
        if outcome is None or (isinstance(outcome, Move) and not self._progresses(point, outcome)):
            outcome = self._rescue(trials)
        if isinstance(outcome, Move):
            self.accepted(point, outcome)
            self._commit(self.memo, 1)
        return outcome

    def enter_region(self, point: Point) -> Move | None:
        """Put the closed-form blocks on their manifold, where `Term.land` then keeps them."""
        if point.is_settled:
            return None
        terms = [
            t
            for t, part in point.constraint.by_term()
            if isinstance(t, QuadraticTerm) and not is_settled(t, part)
        ]
        return self.restoration(point, terms) if terms and not self.is_first_order(point) else None

    def restoration(self, point: Point, terms: Sequence[Term]) -> Move:
        """Return the move that brings ``terms`` into C by normal steps, or raise."""
        here = restore(point.constraint, terms)
        for term, part in here.by_term():
            if term in terms and not (part.violation <= term.radius and is_settled(term, part)):
                raise unreachable(term.name, part.violation)
        moved = Point(point.objective, here)
        return Move("restoration", moved, norm(moved.x - point.x), self.memo["penalty"])

    def gradient_tolerance(self, point: Point) -> float:
        """Return the ‖r‖ to aim for. The whole allowance for rounding is kept for a stall."""
        tolerances = self.tolerances
        near = point.grad_norm <= 10 * tolerances.floor(point) * self.memo["sensitivity"]
        if near and tolerances.gradient is None:
            self.memo["sensitivity"] = point.sample.sensitivity
        return tolerances.gradient_at(point, rounding=(0.1 if self.sharp else 1.0) if near else 0.0)

    def relaxed_penalty(self) -> float:
        """Return the β that a step starts from. It decays, so a bad point is forgotten."""
        return max(self.penalty, self.memo["penalty"] / 10)

    def needs_normal_step(self, point: Point) -> bool:
        if point.is_settled:
            return False
        given = self.tolerances.feasibility is not None
        return given or point.constraint_norm > self.tolerances.feasibility_at(point)

    def is_first_order(self, point: Point) -> bool:
        if point.grad_norm > self.gradient_tolerance(point):
            return False
        return point.constraint_norm <= self.tolerances.feasibility_at(point)

    def _check_accumulation(self, objective: Objective, feature: str) -> None:
        """Gradients from between ``zero_grad`` and ``step`` were meant to count. Others may be."""
        if not objective.accumulates:
            return
        message = (
            f"{feature} evaluates its closure at several points, so it cannot use gradients that "
            "were accumulated before the step. Loop over the micro-batches inside the closure, or "
            "set accumulate_grad_batches=1. If they are stale, call zero_grad() in the closure."
        )
        if self.was_zeroed:
            raise ValueError(message)
        self.warn_once("accumulated", message)

    def _progresses(self, point: Point, move: Move) -> bool:
        self.memo["penalty"] = move.penalty
        if progress.idle_steps(self.memo, point, move) > self.patience:
            return False
        # Only a fast method can be expected to close in on the feasible set within a few steps.
        return not self.sharp or progress.nears_feasibility(self.memo, point, move.point)

    def _rescue(self, trials: Trials) -> Move | Certificate:
        """With no ordinary step left, finish or restore if possible, or else raise the cause."""
        point = trials.point
        certificate = first_order_certificate(point, self.tolerances)
        if certificate.is_first_order:
            return self.finish(point, self.memo["penalty"])
        if trials.met_non_finite and point.constraint.inside:
            raise StalledError(Status.NON_FINITE)
        if not point.objective.is_repeatable(point.sample):
            raise StalledError(Status.NOISY)
        if point.constraint_norm > certificate.feasibility_tol and (move := self.recover(point)):
            self.memo = self.initial_memo()
            return move
        reachable = point.eps ** (1 / 3) * (point.sample.steepness + point.sample.sensitivity)
        raise StalledError(Status.PRECISION if point.grad_norm <= reachable else Status.STALLED)

    def recover(self, point: Point) -> Move | None:
        """Return a fresh, feasible start after a stall, unless ‖h‖ is at rounding already."""
        terms = [term for term, part in point.constraint.by_term() if not is_settled(term, part)]
        return self.restoration(point, terms) if terms else None

    def _saved_memo(self) -> dict[str, Any]:
        saved = self.state.get(self._params[0])
        return dict(saved) if saved else self.initial_memo()

    def _commit(self, memo: dict[str, Any], steps: int) -> None:
        count = self.state.get(self._params[0], {}).get("step", 0) + steps
        self.state[self._params[0]] = {**memo, "step": count}
        for p in self._params[1:]:  # Distributed checkpointing wants state for every parameter.
            self.state[p] = {"step": count}
