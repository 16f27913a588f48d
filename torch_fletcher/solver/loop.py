"""The one loop of a solve. `iterate` runs one step's phases, and `solve` repeats it.

A phase returns the next phase, and an iteration ends at the first one that its table lacks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import nan
from numbers import Real
from typing import Any, cast

import torch

from ..errors import FletcherError, NonFiniteError
from ..methods.base import AcceptedStep, Failure, Method, Outcome, Termination, evolved
from ..problem.certificate import first_order_certificate, is_nearly_feasible
from ..problem.problem import Point
from ..results import Certificate, Result, Status, Step
from ..terms.term import in_order
from ..utils.counters import Counters, OutOfTime, running
from ..utils.rounding import rounding_of
from . import checkpoint, inequalities, paper_phases, phases, rescaling
from .history import History
from .state import Phase, SolverState, Transition
from .unbounded import UnboundednessDetector

Phases = dict[Phase, Callable[[Method[Any], SolverState], Transition]]

# An iteration begins with the first phase of its table.
_EQUALITIES: Phases = {
    Phase.SCALE: rescaling.scale,
    Phase.CHECK: phases.check,
    Phase.STEP: phases.step,
    Phase.MONITOR: phases.monitor,
    Phase.RECOVER: phases.recover,
    Phase.RESCALE: rescaling.rescale,
    Phase.ACCEPT: phases.accept,
    Phase.REVIEW: rescaling.review,
}
_INEQUALITIES: Phases = {
    Phase.WORKING_SET: inequalities.working_set,
    Phase.BARRIER: inequalities.barrier,
    **_EQUALITIES,
    Phase.RETURN: inequalities.update_working_set,
}
_PAPER: Phases = {
    Phase.CHECK: paper_phases.check,
    Phase.STEP: phases.step,
    Phase.MONITOR: partial(phases.monitor, watches_h=False),
    Phase.RECOVER: paper_phases.recover,
    Phase.ACCEPT: phases.accept,
}
_TRAINING: Phases = {Phase.STEP: phases.step}
_BY_KIND = {"sqp": _EQUALITIES, "paper": _PAPER, "training": _TRAINING}
# Where a phase leads if an evaluation gives NaN or restoration fails. The others lead to DONE.
_AFTER_ERROR = {
    **dict.fromkeys([Phase.CHECK, Phase.STEP, Phase.MONITOR, Phase.RECOVER], Phase.RESCALE),
    **dict.fromkeys([Phase.SCALE, Phase.RESCALE, Phase.ACCEPT, Phase.REVIEW], Phase.RETURN),
}


def iterate(method: Method[Any], before: SolverState) -> tuple[Outcome, SolverState]:
    """Run one iteration. The state changes only if the outcome is a step."""
    table = _INEQUALITIES if before.inequalities else _BY_KIND[method.traits.kind]
    phase, state = next(iter(table)), before
    while run := table.get(phase):
        try:
            phase, state = run(method, state)
        except FletcherError as error:
            state = evolved(state, outcome=Failure.caught(error))
            phase = _AFTER_ERROR.get(phase, Phase.DONE)
    if isinstance(state.outcome, Termination) and (again := _from_regular_point(method, before)):
        return AcceptedStep("restoration", again.point, 0.0, state.outcome.penalty), again
    if not isinstance(outcome := state.outcome, AcceptedStep):
        return outcome, before
    inner = state.inner if state.working_set else outcome.point
    return outcome, evolved(state, point=outcome.point, inner=inner, outcome=None)


def _from_regular_point(method: Method[Any], state: SolverState) -> SolverState | None:
    """Begin again if the slacks make the multipliers ambiguous, and a minimum possibly spurious."""
    problem, x = state.point.unscaled.problem, state.point.unscaled.x
    if (regular := problem.regular_equivalent(x)) is None:
        return None
    return checkpoint.load(method, problem.evaluation(regular), None)


#: Is told of each step, with the point and the state after it. It returns whether to stop.
Observer = Callable[[Step, Point, SolverState], bool]

_NO_CERTIFICATE = Certificate(nan, nan, nan, nan, nan, nan, False, "not computed")
# The seconds beyond ``max_time`` that evaluating the start, and examining the end, may take.
_GRACE = 1.0
# Rounding can be the cause of these, with no sign of it.
_MAY_BE_ROUNDING = Status.STALLED, Status.MAX_STEPS, Status.MAX_TIME, Status.UNCERTIFIED


@dataclass(frozen=True)
class Budget:
    max_steps: int
    max_time: float | None = None

    def __post_init__(self) -> None:
        steps, seconds = self.max_steps, self.max_time
        if isinstance(steps, bool) or not isinstance(steps, int) or steps < 0:
            raise ValueError(f"max_steps must be an int that is at least 0; got {steps!r}")
        is_number = isinstance(seconds, Real) and not isinstance(seconds, bool)
        if seconds is not None and not (is_number and seconds >= 0):
            raise ValueError(f"max_time must be a number of seconds, at least 0; got {seconds!r}")


def solve(
    method: Method[Any],
    begin: Callable[[], SolverState],
    budget: Budget,
    observe: Observer,
    any_rank: Callable[[bool], bool] | None,
) -> tuple[Result, Point | None]:
    """Iterate from the state that ``begin`` gives. Return the result and its point, if any."""
    seconds = math.inf if budget.max_time is None else budget.max_time
    with running(counters := Counters()):
        try:
            with counters.time_limit(seconds + _GRACE, any_rank):
                run = _Run(method, begin(), counters, observe)
        except NonFiniteError as error:
            return Result(Status.NON_FINITE, str(error), nan, [], _NO_CERTIFICATE), None
        except OutOfTime:
            return Result(Status.MAX_TIME, Status.MAX_TIME.message, nan, [], _NO_CERTIFICATE), None
        return run.result(budget.max_steps, seconds, any_rank)


class _Run:
    """One solve: its budgets, its history, its best point and its status."""

    def __init__(
        self, method: Method[Any], state: SolverState, counters: Counters, observe: Observer
    ) -> None:
        self._method, self._state, self._counters, self._observe = method, state, counters, observe
        self._best, self._watch = state.point, UnboundednessDetector(state.point)
        self._history = History(state.point, counters, method.traits.kind == "paper")
        self._certificate: Certificate | None = None
        #: If the start is within a given ``feasibility_tol``: the point of least loss that is.
        self._lowest = state.point if self._is_within_tolerance(state) else None
        self._first_loss = state.point.unscaled.loss.value

    def result(
        self, max_steps: int, seconds: float, any_rank: Callable[[bool], bool] | None
    ) -> tuple[Result, Point]:
        try:
            with self._counters.time_limit(seconds, any_rank):
                end = self._run(max_steps)
        except OutOfTime:
            end = Status.MAX_TIME
        except FletcherError as error:  # From an evaluation outside `iterate`.
            end = Failure.caught(error)
        status = end if isinstance(end, Status) else end.status
        point = self._state.point if self._certificate else self._best
        is_worse = point.unscaled.loss.value > self._first_loss
        if self._lowest and is_worse and status not in (Status.CONVERGED, Status.STOPPED):
            point, self._certificate = self._lowest, None
        certificate, limit = self._certificate, max(seconds, self._counters.elapsed) + _GRACE
        with suppress(OutOfTime), self._counters.time_limit(limit, any_rank):
            certificate = certificate or first_order_certificate(point, self._method.tolerances)
        certificate = certificate or _NO_CERTIFICATE
        point, message = point.unscaled, f"{end.message} {certificate.reason}".strip()
        if status in _MAY_BE_ROUNDING and point.rounding is not rounding_of(torch.float64):
            message += " If the problem is large or ill-conditioned, use float64."
        fun = point.problem.sign * point.loss.value
        multipliers, history = in_order(point.shaped_multipliers()), self._history
        result = Result(status, message, fun, multipliers, certificate, history.steps)
        return replace(result, start=history.start), point

    def _run(self, max_steps: int) -> Status | Failure:
        if not self._best.problem.is_repeatable(self._best):
            return Status.NOISY
        for done in range(1, max_steps + 1):
            outcome, state = iterate(self._method, self._state)
            if isinstance(outcome, Termination):
                return self._verdict(outcome)
            if not isinstance(outcome, AcceptedStep):
                return cast(Failure, outcome)
            if self._record(outcome, state):
                return Status.STOPPED
            if self._watch.is_unbounded(state.point, done):
                return Status.UNBOUNDED
        # The last step of the budget may have finished the job.
        finish = self._best is self._state.point and self._conclusion()
        is_done = finish and self._verdict(finish) is Status.CONVERGED
        return Status.CONVERGED if is_done else Status.MAX_STEPS

    def _conclusion(self) -> Termination | None:
        """Test the last iterate. With inequalities it is in the user's problem, and not scaled."""
        state = evolved(self._state, scaling=None) if self._state.inequalities else self._state
        method = rescaling.with_scaled_penalty(self._method, state.scaling)
        finish = method.conclude(state.point, state.method)
        return cast(Termination | None, rescaling.unscaled_outcome(finish, state))

    def _verdict(self, finish: Termination) -> Status:
        self._history.complete(finish)
        certificate = self._certificate = finish.certificate
        tolerances = self._method.tolerances
        if not certificate.derivatives_agree:
            return Status.WRONG_DERIVATIVE
        if tolerances.feasibility is None and self._watch.has_run_off(self._state.point.unscaled):
            return Status.UNBOUNDED
        if certificate.is_second_order or not tolerances.second_order:
            return Status.CONVERGED
        return Status.PRECISION if certificate.curvature_converged else Status.UNCERTIFIED

    def _record(self, move: AcceptedStep, state: SolverState) -> bool:
        """Record a step, and return whether the observer asks to stop."""
        step = self._history.add(move)
        if move.point.problem is not self._state.point.problem:
            self._watch.carry_over(move.point)
        self._state = state
        # Every method's steps descend, except for a training method's.
        is_best = self._method.traits.kind != "training" or len(self._history.steps) == 1
        if is_best or step.g <= self._best.unscaled.merit(move.penalty):
            self._best = move.point
        if self._lowest and self._is_within_tolerance(state):
            self._lowest = min(self._lowest, move.point, key=lambda each: each.unscaled.loss.value)
        return self._observe(step, move.point.unscaled, state)

    def _is_within_tolerance(self, state: SolverState) -> bool:
        """Barrier steps must first raise the loss, so a problem with inequalities never counts."""
        given = self._method.tolerances.feasibility
        is_tested = (
            given is not None and self._method.traits.kind == "sqp" and not state.inequalities
        )
        return is_tested and is_nearly_feasible(state.point, self._method.tolerances)
