"""Proportional-integral (PI) control of the multipliers of constraints that batches estimate.

For each row of h, `Feedback.update` computes λ from the error e and the integral I, whose time T
is about 20 steps:

    a = u + 0.4·|I|        I ← I + a·e/(S·T)         λ ← −(I + a·clip(e/S, ±1))

1. The unit u = ‖∇f‖/(‖∇h‖·√m), for m active rows, is the |λ| at which they weigh as much as the
   loss. So λ comes from gradients, as Fletcher's does, and the loss's value and scale do not count.
2. The error e is h less a setpoint, which takes a row that starts violated down to 0.
3. The divisor S sets the gain. It covers the mean of e and its noise. It grows when that mean
   changes sign, which is Kesten's rule, and falls while the row makes no progress.
4. Against windup, |λ| has a limit, which rises only with progress or with u.

An inequality has I ≥ 0 and λ ≤ 0. No convergence theorem is claimed.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...linalg.kernels import Array

Mask = NDArray[np.bool_]

# The integral time T, in steps. It must be above the lag of Adam's momentum, and above the delay of
# a value that is measured once for many steps. So it spans this many new values, within this range.
_VALUES_IN_TIME, _MIN_TIME, _MAX_TIME = 3.0, 20.0, 200.0
# The share of |I| in a. It lets λ grow geometrically where u is too small.
_INTEGRAL_SHARE = 0.4
# The steps that a running mean spans: that of h, those of e and the noise, of u, and of repeats.
_MEAN_SPAN, _ERROR_SPAN, _UNIT_SPAN, _REPEAT_SPAN = 10, 16, 32, 100
# A measurement moves a norm halfway to it in the logarithm, and by this factor at most.
_MAX_NORM_FACTOR = 4.0
# If ∇f = 0, a gradient step with |λ| = u is to change h by this fraction of S.
_FIRST_FRACTION = 0.04
# The setpoint reaches 0 in this many steps. A jump would overshoot, and inflate Adam's moments.
_SETPOINT_STEPS = 200
# An outlier counts for at most this many times S.
_MAX_ERROR = 4.0
# S is at least this fraction of the mean of e, and Kesten's rule adds this fraction of |e|.
_ERROR_FACTOR = 0.5
# S is at least this many times the noise, which is the mean change of h in a step.
_NOISE_FACTOR = 1.5
# After this many steps without progress, each step takes this fraction off S.
_PATIENCE, _DIVISOR_DECAY = 30, 0.04
# An error or a change below this fraction of S is rounding.
_ROUNDING = 1e-6
# Progress is a change of sign, or a fall of the violation to this fraction.
_PROGRESS = 0.25
# Progress raises the limit to this many times |λ|.
_LIMIT_GROWTH = 2.5
# In units of ‖∇f‖/‖∇h‖: the first limit, the least one, and the most that progress can raise it to.
_FIRST_LIMIT, _MIN_LIMIT, _MAX_LIMIT = 5.0, 1.5, 30.0
# A row is reported after this many steps at its limit.
_STEPS_TO_REPORT = 200
# A checkpoint of format 4 goes on with this many times its own divisor, so at a low gain.
_FORMAT_4_FACTOR = 4.0


class Feedback:
    """The controller of some rows. It works in place on ``table``, which is all of its state.

    The table has a column for each row, and starts at zero. Checkpoints hold it as it is, so the
    order of its fields is part of their format.
    """

    FIELDS = 19

    def __init__(self, table: Array) -> None:
        self.table = table
        #: λ for the next batch, the running mean of h, and its last value.
        self.multipliers, self.mean, self.latest = table[:3]
        self._steps, self._first_violation, self._integral, self._mean_error = table[3:7]
        self._divisor, self._noise, self._repeats = table[7:10]
        self._peak, self._stalled, self._limit, self._at_limit, self._mean_unit = table[10:15]
        self._loss_norm, self._row_norm, self._largest_row_norm, self.measurements = table[15:]

    @classmethod
    def from_format_4(cls, old: Array) -> Feedback:
        """Return a controller that goes on from the multipliers in a table of format 4."""
        multipliers, mean, divisor = old[0], old[1], old[4]
        new, is_active = cls(np.zeros((cls.FIELDS, len(mean)))), multipliers != 0
        new.multipliers[:], new.mean[:], new.latest[:], new._steps[:] = multipliers, mean, mean, 1
        # All of λ goes into the integral and any violation into the setpoint, so λ does not jump.
        new._integral[:], new._limit[:] = -multipliers, abs(multipliers)
        new._first_violation[:] = mean * is_active
        new._divisor[:] = _FORMAT_4_FACTOR * divisor * is_active
        return new

    @property
    def unit(self) -> Array:
        """‖∇f‖/‖∇h‖, or 0 while that is unknown."""
        return _ratio(self._loss_norm, self._row_norm)

    @property
    def has_unit(self) -> Mask:
        return self._loss_norm > 0

    @property
    def limit(self) -> Array:
        """The maximum of each |λ|. There is none until the row has been measured."""
        return np.where(self._limit > 0, self._limit, np.inf)

    @property
    def integral(self) -> Array:
        """The integral's contribution to λ, which is −I."""
        return -self._integral

    @property
    def persistence(self) -> Array:
        """The mean of e over S: near 0 for noise, and near ±1 once a sign has stayed."""
        return _ratio(self._mean_error, self._divisor).clip(-1, 1)

    def active(self, is_inequality: Mask) -> Mask:
        return ~is_inequality | (self.multipliers != 0) | (self.latest > 0)

    def release(self, rows: Mask) -> None:
        """Take the multipliers of these rows back to 0."""
        self._integral[rows] = self._mean_error[rows] = 0

    def measure(self, loss_norm: float, row_norms: Array, lr: float) -> None:
        """Take in ‖∇f‖, and each row's ‖∇h‖. A row whose norm is 0, NaN or inf is left as it is."""
        is_valid = (row_norms > 0) & np.isfinite(row_norms + loss_norm)
        loss_norms = np.full_like(row_norms, loss_norm)
        if not loss_norm:
            first = _ratio(_FIRST_FRACTION * self._divisor, lr * row_norms)
            loss_norms = np.where(self._loss_norm > 0, self._loss_norm, first)
        for norm, new in (self._loss_norm, loss_norms), (self._row_norm, row_norms):
            old, new = norm[is_valid], new[is_valid]
            factor = np.sqrt(_ratio(new, old)).clip(1 / _MAX_NORM_FACTOR, _MAX_NORM_FACTOR)
            norm[is_valid] = np.where(old > 0, old * factor, new)
        np.maximum(self._largest_row_norm, self._row_norm, out=self._largest_row_norm)

    def update(self, value: Array, is_inequality: Mask) -> Mask:
        """Compute λ from one batch's h. Mark the rows that stay violated at their limit."""
        unit, count = self.unit, int(np.count_nonzero(self.active(is_inequality))) or 1
        error = self._observe(value, is_inequality)
        self._adapt_divisor(error, is_inequality)
        self._adapt_limit(unit)

        upper = self.limit
        lower = np.where(is_inequality, 0.0, -upper)
        a = unit / count**0.5 + _INTEGRAL_SHARE * abs(self._integral)
        scaled = _ratio(error, self._divisor)
        proportional = a * _clip(scaled, -1.0, 1.0)
        # The integral waits while it would push λ past the limit.
        is_saturated = np.sign(error) * (self._integral + proportional) >= upper
        rate = _clip((1 - self._repeats) / _VALUES_IN_TIME, 1 / _MAX_TIME, 1 / _MIN_TIME)
        self._integral[:] = _clip(self._integral + rate * a * scaled * ~is_saturated, lower, upper)
        total = _clip(self._integral + proportional, lower, upper)
        # An inequality can oscillate between active and inactive, while its mean keeps its sign.
        self._divisor += _ERROR_FACTOR * abs(error) * ((total == 0) & (self.multipliers != 0))
        self.multipliers[:] = 0.0 - total
        return self._at_limit >= _STEPS_TO_REPORT

    def _observe(self, value: Array, is_inequality: Mask) -> Array:
        """Add h to the running means, and return e. S starts at the first violation."""
        steps, divisor = self._steps, self._divisor
        change = abs(value - self.latest) * (steps > 0)
        if (is_new := divisor == 0).any():
            violation = np.where(is_inequality & (value < 0), 0, value)
            np.copyto(self._first_violation, violation, where=steps == 0)
            np.copyto(divisor, _ERROR_FACTOR * abs(violation), where=is_new)
        largest = _MAX_ERROR * divisor
        np.minimum(change, largest, out=change, where=divisor > 0)
        self._noise += (change - self._noise) / _clip(steps, 1, _ERROR_SPAN)
        self._repeats += ((change <= _ROUNDING * divisor) - self._repeats) / _REPEAT_SPAN
        setpoint = self._first_violation * np.maximum(1 - steps / _SETPOINT_STEPS, 0) ** 2
        steps += 1
        self.mean += (value - self.mean) / np.minimum(steps, _MEAN_SPAN)
        self.latest[:] = value
        return _clip(value - setpoint, -largest, largest)

    def _adapt_divisor(self, error: Array, is_inequality: Mask) -> None:
        """Count the steps without progress, and lower or raise the gain."""
        mean, divisor, before = self._mean_error, self._divisor, self._mean_error.copy()
        mean += (error - mean) / _ERROR_SPAN
        has_turned = before * mean < 0
        # Slack is no error once the integral is 0.
        size = abs(mean) * (~is_inequality | (self._integral > 0) | (mean > 0))
        # ‖∇f‖ grows as λ pulls the loss from its minimum, which may be long before h shows a gain.
        violation = _ratio(abs(self.mean), self._loss_norm)
        is_stalled = ~has_turned & (size > _ROUNDING * divisor)
        is_stalled &= violation >= _PROGRESS * self._peak
        self._peak[:] = np.maximum(violation, self._peak * is_stalled)
        self._stalled[:] = (self._stalled + 1) * is_stalled

        divisor *= 1 - _DIVISOR_DECAY * (self._stalled > _PATIENCE)
        divisor += _ERROR_FACTOR * abs(error) * has_turned
        least = np.maximum(_ERROR_FACTOR * size, _NOISE_FACTOR * self._noise)
        np.maximum(divisor, least, out=divisor, where=divisor > 0)

    def _adapt_limit(self, unit: Array) -> None:
        """Count the steps at the limit, and raise it on progress or with u."""
        size, limit, most = abs(self.multipliers), self._limit, _MAX_LIMIT * unit
        # Noise can pass for progress. That must not put off the report for ever.
        is_capped = _LIMIT_GROWTH * abs(self._integral) > np.maximum(most, limit)
        self._at_limit[:] = (self._at_limit + (size >= limit)) * ((self._stalled > 0) | is_capped)
        raised = np.minimum(_LIMIT_GROWTH * size, most) * (self._stalled == 0)
        # A limit that never falls would follow the peaks of u's noise, so it follows the mean.
        self._mean_unit += (unit - self._mean_unit) / _UNIT_SPAN
        least = _MIN_LIMIT * self._mean_unit * (self._at_limit < _STEPS_TO_REPORT)
        # ‖∇h‖ falls to 0 near a target that cannot be met, so this one follows ‖∇f‖ alone.
        first = _FIRST_LIMIT * _ratio(self._loss_norm, self._largest_row_norm)
        limit[:] = np.maximum(np.maximum(limit, raised), np.maximum(least, first))


class Reports:
    """Reports each stuck row once. Rows that get stuck soon after a report share the next one."""

    def __init__(self) -> None:
        self._reported: set[int] = set()
        self._steps_to_wait = 0

    def are_due(self, is_stuck: Mask) -> bool:
        self._steps_to_wait -= 1
        if self._steps_to_wait > 0 or self._reported.issuperset(rows := is_stuck.nonzero()[0]):
            return False
        self._reported.update(rows)
        self._steps_to_wait = _STEPS_TO_REPORT
        return True


def unattainable_warning(rows: str) -> str:
    """Return the warning for the rows that `Feedback.update` marks. ``rows`` names them."""
    return (
        f"The constraint stays violated: {rows}. The multiplier has been at its limit for "
        f"{_STEPS_TO_REPORT} steps. Training goes on. Relax the target if it cannot be met. "
        "Otherwise raise the learning rate if the violation is still falling, or lower it if the "
        "violation has grown."
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _clip(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """NumPy's own has several times the overhead."""
    return np.maximum(np.minimum(values, upper), lower)
