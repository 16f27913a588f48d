"""The package's exceptions and its warning."""

from __future__ import annotations

import sys
import warnings

import torch

from .results import Status


class FletcherError(RuntimeError):
    """A step failed. The weights and the optimizer's state are as they were before it.

    ``status`` is the `Status` that ``solve`` returns for this error, or ``None`` if it raises it.
    """

    status: Status | None = None


class NonFiniteError(FletcherError):
    """A loss, gradient, weight or constraint value is NaN or infinite."""

    status = Status.NON_FINITE


class InfeasibleError(FletcherError):
    """No feasible point could be reached from the current parameters."""

    status = Status.INFEASIBLE


class StalledError(FletcherError):
    """A solver can make no further progress; ``status`` says why."""

    def __init__(self, status: Status | str = Status.STALLED, detail: str = "") -> None:
        if isinstance(status, str):  # Unpickling passes the message, and then sets ``status``.
            self.status = next((s for s in Status if s.message == status), Status.STALLED)
            super().__init__(status)
        else:
            self.status = status
            super().__init__(f"{detail} {status.message}".lstrip())


class ConstraintError(FletcherError, ValueError):
    """A constraint is unusable: detached, changing shape, or differing between ranks."""


class FletcherWarning(UserWarning):
    """The call finished, but not as asked: the start was moved, say, or a solve did not succeed."""


def is_refusal(error: Exception) -> bool:
    """Return whether an error may say that a call is unsupported, so that another way may work.

    Running out of memory, a failure of a device or of another rank, and this package's own errors
    are subclasses of ``RuntimeError`` that say something else.
    """
    plain = RuntimeError, NotImplementedError, torch.linalg.LinAlgError
    return type(error) in plain or not isinstance(error, RuntimeError | MemoryError)


class WarnOnce:
    """Gives each kind of warning only once, for conditions that would recur at every step."""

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
