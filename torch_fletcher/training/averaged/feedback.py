"""Proportional-integral (PI) control of the multipliers of constraints that batches estimate.

For each row of h, `Feedback.update` computes λ from the error e and the integral I:

    a = (u + |I|/4)/S        I ← I + 0.065·a·e        λ ← −(I + 1.5·a·e)

1. The unit u = ‖∇f‖/(‖∇h‖·√m), for m active rows, is the |λ| at which they weigh as much as the
   loss. So λ comes from gradients, as Fletcher's does, and the loss's value and scale do not count.
2. The error e is h less a setpoint, which goes from the first violation to 0.
3. The divisor S sets the gain. It is at least the size of e and of its noise. It grows when the
   mean of e changes sign, which is Kesten's rule, and falls while that sign stays.
4. Against windup, |I| and |λ| have a limit, which rises only while the violation falls.

An inequality has I ≥ 0 and λ ≤ 0. No convergence theorem is claimed.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...linalg.kernels import Array

Mask = NDArray[np.bool_]

# Their ratio is the integral time, 23 steps. It must be above the lag of Adam's momentum.
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.065, 1.5
# The share of |I| in a. It lets λ grow geometrically where u is too small.
_INTEGRAL_SHARE = 0.25
# The weights of the newest batch in the means of h and of e.
_MEAN_WEIGHT, _ERROR_WEIGHT = 0.1, 0.05
# A measurement moves a norm halfway to it in the logarithm, and by this factor at most.
_MAX_NORM_FACTOR = 4.0
# If ∇f = 0, a gradient step with |λ| = u is to remove this fraction of h.
_FIRST_FRACTION = 0.04
# Each step multiplies the setpoint by this. A jump to 0 would overshoot, and leave Adam with second
# moments that are far too large.
_SETPOINT_DECAY = 0.98
# An outlier counts for at most this many times S.
_MAX_ERROR = 3.0
# S rises with this weight towards |e|, or towards this many times the change of h in a step.
_DIVISOR_WEIGHT, _NOISE_FACTOR = 0.07, 2.0
# The factor once |I| > u. Noise and growth in λ then enlarge Adam's steps, which raises a curved h
# such as a KL divergence, and so λ again.
_LARGE_NOISE_FACTOR = 5.0
# It falls once the sign has stayed for this many steps, with a weight that gains this in a step.
_PATIENCE, _WEIGHT_PER_STEP = 15, 5e-4
# It does not fall if h is converging: if e/ē is in this range for the mean ē, or ē/S is below this.
_CONVERGING, _NEGLIGIBLE = (-0.1, 0.8), 1e-3
# The limit is this many times u at first. Progress raises it to the second number times |I|.
_FIRST_LIMIT, _LIMIT_GROWTH = 30.0, 2.5
# A row at its limit is reported after this many steps without progress.
_STEPS_TO_REPORT = 200


class Feedback:
    """The controller of some rows. It works in place on ``table``, which is all of its state.

    The table has a column for each row, and starts at zero. Checkpoints hold it as it is, so the
    order of its fields is part of their format.
    """

    FIELDS = 14

    def __init__(self, table: Array) -> None:
        self.table = table
        #: λ for the next batch, the running mean of h, and its last value.
        self.multipliers, self.mean, self.latest = table[:3]
        self._setpoint, self._integral, self._mean_error, self._divisor = table[3:7]
        self._loss_norm, self._row_norm, self.measurements = table[7:10]
        self._same_sign, self._limit, self._peak, self._stalled = table[10:]

    @property
    def unit(self) -> Array:
        """‖∇f‖/‖∇h‖, or 0 while that is unknown."""
        return _ratio(self._loss_norm, self._row_norm)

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
        first_limit = np.maximum(_FIRST_LIMIT * self.unit, abs(self._integral))
        np.copyto(self._limit, first_limit, where=is_valid & (self._limit == 0))

    def update(self, value: Array, is_inequality: Mask) -> Mask:
        """Compute λ from one batch's h. Mark the rows that stay violated at their limit."""
        unit, count = self.unit, int(np.count_nonzero(self.active(is_inequality))) or 1
        if (is_new := self._divisor == 0).any():
            violation = np.where(is_inequality & (value < 0), 0, value)
            self.table[1:4, is_new] = np.stack([value, value, violation])[:, is_new]
            self._divisor[is_new] = abs(value[is_new])
        self._setpoint *= _SETPOINT_DECAY
        largest = _MAX_ERROR * self._divisor
        error = _clip(value - self._setpoint, -largest, largest)
        self._adapt_divisor(error, abs(value - self.latest), is_inequality, unit)
        self._adapt_limit(is_inequality, unit)
        self.mean += _MEAN_WEIGHT * (value - self.mean)
        self.latest[:] = value

        upper = self.limit
        lower = np.where(is_inequality, 0.0, -upper)
        a = unit / count**0.5 + _INTEGRAL_SHARE * abs(self._integral)
        step = _ratio(a * error, self._divisor)
        self._integral[:] = _clip(self._integral + _INTEGRAL_GAIN * step, lower, upper)
        total = _clip(self._integral + _PROPORTIONAL_GAIN * step, lower, upper)
        # An inequality can oscillate between active and inactive, while its mean keeps its sign.
        self._lower_gain((total == 0) & (self.multipliers != 0), abs(error))
        self.multipliers[:] = 0.0 - total
        return (self._stalled >= _STEPS_TO_REPORT) & (abs(self._integral) >= self._limit)

    def _adapt_divisor(self, error: Array, change: Array, is_inequality: Mask, unit: Array) -> None:
        divisor, mean, size = self._divisor, self._mean_error.copy(), abs(error)
        self._mean_error += _ERROR_WEIGHT * (error - mean)
        self._same_sign += 1
        self._lower_gain(mean * self._mean_error < 0, size)
        (low, high), product, square = _CONVERGING, error * mean, mean * mean
        is_small = (low * square < product) & (product < high * square)
        is_small |= abs(mean) < _NEGLIGIBLE * divisor
        # For an inequality with next to no multiplier, a falling |e| is only slack that runs out.
        is_converging = is_small & ~(is_inequality & (self._integral <= _INTEGRAL_GAIN * unit))
        falling = np.maximum(self._same_sign - _PATIENCE, 0) * _WEIGHT_PER_STEP * ~is_converging
        noise = np.where(abs(self._integral) > unit, _LARGE_NOISE_FACTOR, _NOISE_FACTOR) * change
        goal = np.minimum(np.maximum(size, noise), _MAX_ERROR * divisor)
        weight = np.where(goal > divisor, _DIVISOR_WEIGHT, np.minimum(falling, _DIVISOR_WEIGHT))
        divisor += weight * (goal - divisor)

    def _lower_gain(self, rows: Mask, size: Array) -> None:
        self._divisor += rows * size
        self._same_sign[rows] = 0

    def _adapt_limit(self, is_inequality: Mask, unit: Array) -> None:
        """Raise the limit on progress: a change of sign, or the halving of the violation over ‖∇f‖.

        ‖∇f‖ grows as λ pulls the loss from its minimum, which may be long before h shows any gain.
        """
        violation = _ratio(abs(self._mean_error), self._loss_norm)
        has_progress = (self._same_sign == 0) | (violation < self._peak / 2)
        self._peak[:] = np.maximum(violation, self._peak * ~has_progress)
        is_violated = np.where(is_inequality, self._mean_error > 0, self._mean_error != 0)
        self._stalled[:] = (self._stalled + 1) * (is_violated & ~has_progress)
        # A multiplier far above u has probably wound up.
        raised = _LIMIT_GROWTH * np.minimum(abs(self._integral), _LIMIT_GROWTH * unit)
        # Until the row is reported, it may at least weigh as much as the loss.
        raised = np.maximum(raised * has_progress, unit * (self._stalled < _STEPS_TO_REPORT))
        np.maximum(self._limit, raised, out=self._limit)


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


def from_format_4(old: Array) -> Array:
    """Return a table that goes on from the multipliers in one of checkpoint format 4."""
    multipliers, mean, divisor = old[0], old[1], old[4]
    table = np.zeros((Feedback.FIELDS, len(mean)))
    # All of λ goes into the integral, and any violation into the setpoint, so that λ does not jump.
    setpoint = np.where(multipliers != 0, mean, 0)
    table[:5] = multipliers, mean, mean, setpoint, -multipliers
    table[6] = _LARGE_NOISE_FACTOR * divisor
    return table


def unattainable_warning(rows: str) -> str:
    """Return the warning for the rows that `Feedback.update` marks. ``rows`` names them."""
    return (
        f"The constraint stays violated: {rows}. That has not halved in {_STEPS_TO_REPORT} steps, "
        "and the multiplier has stopped growing. Training goes on. Relax the target if it cannot "
        "be met. Otherwise raise the learning rate if the violation is still falling, or lower it "
        "if the violation has grown."
    )


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _clip(values: Array, lower: Array, upper: Array) -> Array:
    """NumPy's own has several times the overhead."""
    return np.maximum(np.minimum(values, upper), lower)
