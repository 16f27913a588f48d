"""Noticing in training that a callable stays violated, or that it sees a new batch in each step."""

from __future__ import annotations

import math
import statistics

from torch import Tensor

from ...linalg.select import ROUGH
from ...terms.autograd import AutogradLinearization, AutogradTerm
from ...terms.restoration import gauss_newton_step, is_limited_by_precision
from ...utils.vectors import dot, norm
from .projectors import MAX_CORRECTION

# The violation stays if its median over this many steps is above this fraction of the one before.
_WINDOW, _STALL_FRACTION = 25, 0.8
# It is large if it is above this fraction of the magnitude of h. Long steps leave less.
_LARGE_FRACTION = 2e-2
# A level that was found harmless is not examined again for this many windows, unless it doubles.
_TRUSTED_WINDOWS = 8
# Successive changes in h are those of noise if their mean cosine is below this. It is judged after
# a change for each row of h, or this many: few rows suit stochastic=True, whatever changes them.
_NOISY_COSINE, _MAX_CHANGES = -0.25, 30


class ViolationMonitor:
    """Watches ‖h‖ at the start of each step. It only warns, so checkpoints leave it out."""

    def __init__(self, term: AutogradTerm) -> None:
        self._term = term
        self._recent: list[float] = []
        self._median = math.inf
        self._is_suspect = False
        self._harmless, self._trusted_windows = 0.0, 0

    def warning(self, here: AutogradLinearization, tolerance: float | None) -> str | None:
        """Record a step's start, and return a warning if the violation has come to stay."""
        self._recent.append(here.violation)
        if len(self._recent) == _WINDOW:
            earlier, self._median = self._median, statistics.median(self._recent)
            self._recent.clear()
            self._trusted_windows -= 1
            harmless = 2 * self._harmless if self._trusted_windows > 0 else 0.0
            self._is_suspect = self._median > max(
                _STALL_FRACTION * earlier, harmless, tolerance or 0
            )
        if not (self._is_suspect and here.violation >= self._median / 2):
            return None
        self._is_suspect = False
        if self._is_harmless(here):
            self._harmless, self._trusted_windows = self._median, _TRUSTED_WINDOWS
            return None
        term = self._term
        advice = term.kink_advice(here.x) or (
            "Check that its rows agree and are smooth, and that they have a slope here, which a "
            "saturated sigmoid has not. If so, lower the learning rate or set feasibility_tol."
        )
        return (
            f"The constraint stays violated: ‖h‖ of {term.name} has stopped falling, at about "
            f"{self._median:.2g}. The worst rows are {term.worst_rows(here.value, here.value)}. "
            f"Training goes on, but may end far from the optimum. {advice}"
        )

    def _is_harmless(self, here: AutogradLinearization) -> bool:
        """Return whether the violation is small, and is left by steps, damping or rounding."""
        term = self._term
        if here.violation <= term.rounding.margin * here.magnitude:
            return True
        if self._median <= _LARGE_FRACTION * here.magnitude:
            if here.is_nearly_dependent:  # The damping leaves that on purpose.
                return True
            better = gauss_newton_step(term, here, MAX_CORRECTION * (1 + here.x_norm), ROUGH)[0]
            if better and better.violation <= _STALL_FRACTION * here.violation:
                return True
        return is_limited_by_precision(term, here)


class NoiseMonitor:
    """Watches how h changes between steps, at the same weights.

    A new batch takes back the last one's noise, so successive changes have a correlation of −½.
    Those of a running mean have about 0, and those of a schedule 1. Only the first does harm.
    """

    def __init__(self) -> None:
        self._last: Tensor | None = None
        self._count, self._cosines = 0, 0.0

    def is_noise(self, change: Tensor) -> bool:
        """Record a change that is not zero."""
        last, self._last = self._last, change / norm(change)
        if last is None:
            return False
        self._count, self._cosines = self._count + 1, self._cosines + dot(last, self._last)
        is_enough = self._count >= min(len(change), _MAX_CHANGES)
        return is_enough and self._cosines < _NOISY_COSINE * self._count
