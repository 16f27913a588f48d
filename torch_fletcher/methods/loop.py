"""The one loop of a solve. It owns the budgets, the history and the status."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import nan
from numbers import Real
from typing import Any, Generic

from ..errors import FletcherError, NonFiniteError
from ..meter import Meter, OutOfTime, running
from ..problem.certificate import first_order_certificate
from ..problem.point import Point
from ..results import Certificate, Result, Status, Step
from .history import History
from .solver import Finish, Move, S, Solver
from .unbounded import RunawayWatch

#: Is told of each step, with the point and the state after it. It returns whether to stop.
Observer = Callable[[Step, Point, Any], bool]

_NO_CERTIFICATE = Certificate(nan, nan, nan, nan, nan, nan, False, "not computed")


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
    solver: Solver[S], begin: Callable[[], tuple[Point, S]], budget: Budget, observe: Observer
) -> tuple[Result, Point | None]:
    """Run from the point and state that ``begin`` gives. Return the result and its point."""
    with running(meter := Meter()):
        try:
            run = _Run(solver, *begin(), meter, observe)
        except NonFiniteError as error:
            return Result(Status.NON_FINITE, str(error), nan, [], _NO_CERTIFICATE), None
        return run.result(budget)


class _Run(Generic[S]):
    def __init__(
        self, solver: Solver[S], start: Point, state: S, meter: Meter, observe: Observer
    ) -> None:
        self._solver, self._state, self._meter, self._observe = solver, state, meter, observe
        self._point = self._best = start
        self._watch = RunawayWatch(start)
        self._history = History(start, meter, solver.traits.has_penalty_gradient)
        self._certificate: Certificate | None = None

    def result(self, budget: Budget) -> tuple[Result, Point]:
        seconds = math.inf if budget.max_time is None else budget.max_time
        try:
            with self._meter.limited(seconds, self._point.problem.any_rank()):
                status = self._iterate(budget.max_steps)
            message = status.message
        except OutOfTime:
            status, message = Status.MAX_TIME, Status.MAX_TIME.message
        except FletcherError as error:
            if error.status is None:
                raise
            status, message = error.status, str(error)
        point = self._point if self._certificate else self._best
        certificate = self._certificate or first_order_certificate(point, self._solver.tolerances)
        point, message = point.reported, f"{message} {certificate.reason}".strip()
        fun = point.problem.sign * point.sample.value
        multipliers, history = point.shaped_multipliers(), self._history
        result = Result(status, message, fun, multipliers, certificate, history.steps)
        return replace(result, start=history.start), point

    def _iterate(self, max_steps: int) -> Status:
        if not self._point.problem.is_repeatable(self._point):
            return Status.NOISY
        for done in range(1, max_steps + 1):
            outcome, state = self._solver.step(self._point, self._state)
            if outcome is None:
                return Status.STALLED
            if isinstance(outcome, Finish):
                return self._verdict(outcome)
            if self._accept(outcome, state):
                return Status.STOPPED
            if self._watch.is_unbounded(self._point, done):
                return Status.UNBOUNDED
        # The last step of the budget may have finished the job.
        finish = self._best is self._point and self._solver.conclude(self._point, self._state)
        is_done = finish and self._verdict(finish) is Status.CONVERGED
        return Status.CONVERGED if is_done else Status.MAX_STEPS

    def _verdict(self, finish: Finish) -> Status:
        self._history.complete(finish)
        certificate = self._certificate = finish.certificate
        tolerances = self._solver.tolerances
        if not certificate.derivatives_agree:
            return Status.WRONG_DERIVATIVE
        if certificate.is_second_order or not tolerances.second_order:
            return Status.CONVERGED
        return Status.PRECISION if certificate.curvature_converged else Status.UNCERTIFIED

    def _accept(self, move: Move, state: S) -> bool:
        """Record a move, and return whether the observer asks to stop."""
        step = self._history.add(move)
        if move.point.problem is not self._point.problem:
            self._watch.carry_over(move.point)
        self._point, self._state = move.point, state
        is_first = len(self._history.steps) == 1
        if (
            self._solver.traits.monotone
            or is_first
            or step.g <= self._best.reported.merit(move.penalty)
        ):
            self._best = move.point
        return self._observe(step, move.point.reported, state)
