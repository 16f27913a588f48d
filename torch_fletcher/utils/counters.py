"""Counting a solve's evaluations, and ending it when its time is up.

Whatever calls the user's code reports to the running meter, so that no step outlasts the limit.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

Work = Literal["loss_evaluations", "constraint_evaluations", "hessian_products"]


class OutOfTime(BaseException):
    """Like ``KeyboardInterrupt``, it passes through code that handles errors."""


class Counters:
    def __init__(self) -> None:
        self._began, self._limit = time.perf_counter(), math.inf
        self._any_rank: Callable[[bool], bool] | None = None
        self.counts: dict[Work, int] = {
            "loss_evaluations": 0,
            "constraint_evaluations": 0,
            "hessian_products": 0,
        }

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def limited(self, seconds: float, any_rank: Callable[[bool], bool] | None) -> Iterator[None]:
        """Raise `OutOfTime` inside this, once ``seconds`` have passed since the meter was made.

        ``any_rank`` tells whether a flag is set on any of the ranks, which must all stop together.
        """
        outer = self._limit, self._any_rank
        self._limit, self._any_rank = seconds, any_rank
        try:
            yield
        finally:
            self._limit, self._any_rank = outer

    def check(self, *, in_lockstep: bool) -> None:
        if self._limit == math.inf or (self._any_rank and not in_lockstep):
            return
        is_late = self.elapsed >= self._limit
        if self._any_rank(is_late) if self._any_rank else is_late:
            raise OutOfTime


_RUNNING: ContextVar[Counters | None] = ContextVar("meter", default=None)


@contextmanager
def running(counters: Counters | None) -> Iterator[None]:
    """Have work inside this count on ``counters``, or on none."""
    token = _RUNNING.set(counters)
    try:
        yield
    finally:
        _RUNNING.reset(token)


def count(work: Work, amount: int = 1) -> None:
    """Report work that is about to be done, as it is on every rank."""
    if counters := _RUNNING.get():
        counters.check(in_lockstep=True)
        counters.counts[work] += amount


def check_time() -> None:
    """Look at the clock in the middle of a piece of work."""
    if counters := _RUNNING.get():
        counters.check(in_lockstep=False)
