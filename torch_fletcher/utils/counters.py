"""Counting a solve's evaluations, and ending it when its time is up.

Every call to the user's code reports to the running `Counters`, so that a time limit can interrupt
a step.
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
    """The time limit has passed. Like ``KeyboardInterrupt``, ``except Exception`` misses it."""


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
    def time_limit(self, seconds: float, any_rank: Callable[[bool], bool] | None) -> Iterator[None]:
        """Raise `OutOfTime` inside this, once ``seconds`` have passed since construction.

        ``any_rank`` tells whether a flag is set on any of the ranks, which must all stop together.
        """
        outer = self._limit, self._any_rank
        self._limit, self._any_rank = seconds, any_rank
        try:
            yield
        finally:
            self._limit, self._any_rank = outer

    def check(self, *, in_lockstep: bool) -> None:
        """Raise `OutOfTime` if late. With several ranks, only where all call it ``in_lockstep``."""
        if self._limit == math.inf or (self._any_rank and not in_lockstep):
            return
        is_late = self.elapsed >= self._limit
        if self._any_rank(is_late) if self._any_rank else is_late:
            raise OutOfTime


_RUNNING: ContextVar[Counters | None] = ContextVar("counters", default=None)


@contextmanager
def running(counters: Counters | None) -> Iterator[None]:
    """Send the counts made inside this context to ``counters``, or discard them if ``None``."""
    token = _RUNNING.set(counters)
    try:
        yield
    finally:
        _RUNNING.reset(token)


def count(work: Work, amount: int = 1) -> None:
    """Count work that is about to be done, and check the time. Every rank must call it."""
    if counters := _RUNNING.get():
        counters.check(in_lockstep=True)
        counters.counts[work] += amount


def check_time() -> None:
    """Raise `OutOfTime` if the time is up, where ranks need not agree on that."""
    if counters := _RUNNING.get():
        counters.check(in_lockstep=False)
