"""The package's exceptions and its warning."""

from __future__ import annotations

import sys
import warnings

from .results import Status


class FletcherError(RuntimeError):
    """A step failed. The weights and the optimizer's state are as they were before it.

    ``status`` is what ``solve`` reports in place of raising, or ``None`` if it raises too.
    """

    status: Status | None = None


class NonFiniteError(FletcherError):
    """A loss, gradient, weight or constraint value is NaN or infinite."""

    status = Status.NON_FINITE


class InfeasibleError(FletcherError):
    """The parameters cannot be brought to the constraint from where they are."""

    status = Status.INFEASIBLE


class StalledError(FletcherError):
    """A solver can make no further progress; ``status`` says why."""

    def __init__(self, status: Status | str = Status.STALLED) -> None:
        # Unpickling passes the message, which is also the status's value.
        self.status = Status(status)
        super().__init__(self.status.message)


class ConstraintError(FletcherError, ValueError):
    """A constraint is unusable: detached, changing shape, or differing between ranks."""


class FletcherWarning(UserWarning):
    """The call went on, but not as asked: a start was moved, say, or a solve had no success."""


class WarnOnce:
    """Gives each kind of warning once, where every step would find the same."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def __call__(self, kind: str, message: str) -> None:
        if kind not in self.given:
            self.given.add(kind)
            warn(message)


def warn(message: str) -> None:
    """Warn at the nearest caller outside this package and torch."""
    level, frame = 1, sys._getframe()
    inside = ("torch_fletcher", "torch")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FletcherWarning, stacklevel=level)
