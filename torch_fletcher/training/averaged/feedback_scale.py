"""The scale u of each row's multiplier in `Feedback`: the scale of the loss over that of the row.

Scales that come from values, and not from gradients, can mislead. An outlier or the slack of an
inactive inequality makes a row look large, and a row that nothing has moved yet looks tiny.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...linalg.kernels import Array

Mask = NDArray[np.bool_]

#: The weight of the newest batch in a mean of squares, which so spans about 50 steps.
SQUARE_WEIGHT = 0.02
# As the loss converges, its scale in u falls to this fraction of its peak, so u does not vanish.
_MIN_LOSS_FRACTION = 0.1
# u doubles in each of the first steps, whose few values may say little of the scales.
_RAMP_FACTOR, _RAMP_STEPS = 2.0, 10
# A size this many times the usual one is an outlier. A row's recent peak decays by this in a step.
_OUTLIER_RATIO, _RECENT_DECAY = 10.0, 0.7
# λ is 0 in these first steps, so their gradient is ∇f. The gradient's norm is measured again
# whenever some |λ| has grown by this factor over the largest that was checked.
_UNCONSTRAINED_STEPS, _CHECK_GROWTH = 2, 1.5
# Jᵀλ swamps ∇f if the gradient is this many times the first ‖∇f‖. Then u is capped where the two
# are equal, if it is above that by the margin. The margin is wide, since ∇f may have grown.
_SWAMPING_RATIO, _CAP_MARGIN = 3.0, 10.0


class Scales(NamedTuple):
    """What one batch shows of the sizes of the loss and of the rows.

    A stochastic callable gives gradient norms. ``lagrangian`` gives the change of f since the last
    step, h itself, and the change of f since the first step.
    """

    loss: float
    rows: Array
    #: What the constraints cost: it grows as the multipliers move the loss from its minimum.
    cost: float


class MultiplierScale:
    """Estimates u, in place in its fields of the `Feedback`'s table. ``factor`` multiplies u."""

    FIELDS = 10

    def __init__(self, table: Array, factor: float) -> None:
        self._factor = factor
        #: u, and the peak root mean squares of `Scales.loss` and `Scales.rows`.
        self.value, self.loss_scale, self.row_scale = table[:3]
        self._loss_square, self._row_square, self._recent, self._largest_violation = table[3:7]
        # The cap on u if that is not 0, the largest |λ| that has been checked, and ‖∇f‖ at first.
        self._cap, self._checked, self._loss_gradient = table[7:]

    @property
    def violation_scale(self) -> Array:
        """The largest violation of each row, kept between a tenth of its scale and all of it."""
        return self._largest_violation.clip(self.row_scale / _OUTLIER_RATIO, self.row_scale)

    def measure(self, scales: Scales, is_inequality: Mask, steps: int) -> Array:
        """Take in a batch. Return the weight of each row's value, which is below 1 for an outlier.

        A jump counts in full from its second step.
        """
        size, usual = abs(scales.rows), _OUTLIER_RATIO * np.maximum(self.row_scale, self._recent)
        is_outlier = (size > usual) & (usual > 0) & (steps > _RAMP_STEPS)
        weights = np.where(is_outlier, ratio(usual, size), 1.0)
        np.maximum(size, _RECENT_DECAY * self._recent, out=self._recent)
        size *= weights
        violation = size * (~is_inequality | (scales.rows > 0))
        np.maximum(self._largest_violation, violation, out=self._largest_violation)
        weight = max(SQUARE_WEIGHT, 1 / steps)
        self._loss_square += weight * (scales.loss * scales.loss - self._loss_square)
        self._row_square += weight * (size * size - self._row_square)
        np.maximum(self.loss_scale, np.sqrt(self._loss_square), out=self.loss_scale)
        np.maximum(self.row_scale, np.sqrt(self._row_square), out=self.row_scale)
        return weights

    def forget_slack(self, rows: Mask) -> Array | None:
        """Lower the scale of any of these rows that only an earlier slack has made large.

        Return each row's new maximum size, or ``None`` if nothing has changed.
        """
        size = np.maximum(self._recent, self._largest_violation)
        is_stale = rows & (self.row_scale > _OUTLIER_RATIO * size) & (size > 0)
        if not np.count_nonzero(is_stale):
            return None
        max_size = np.where(is_stale, size, np.inf)
        # Too low a u is safe.
        np.minimum(self.row_scale, _OUTLIER_RATIO * max_size, out=self.row_scale)
        np.minimum(self._row_square, max_size * max_size, out=self._row_square)
        return max_size

    def update(self, active_rows: int, steps: int) -> Array:
        """Return the new u, divided by √rows as the rows' gradients add like random vectors."""
        loss = max(self._loss_square[0] ** 0.5, _MIN_LOSS_FRACTION * self.loss_scale[0])
        # A loss that has not changed may be at its minimum. Any multiplier then starts it moving.
        loss = loss or float(steps >= _UNCONSTRAINED_STEPS)
        factor = self._factor * _RAMP_FACTOR ** min(steps - _RAMP_STEPS, 0)
        self.value[:] = ratio(factor * loss / max(active_rows, 1) ** 0.5, self.row_scale)
        return np.minimum(self.value, self._cap, out=self.value, where=self._cap > 0)

    def needs_check(self, multipliers: Array, steps: int) -> bool:
        """Return whether a step should measure the gradient's norm, for `cap` and `accept`."""
        has_grown = abs(multipliers) > _CHECK_GROWTH * self._checked
        return steps < _UNCONSTRAINED_STEPS or bool(np.count_nonzero(has_grown))

    def cap(self, multipliers: Array, gradient_norm: float) -> Array | None:
        """If u has let the rows swamp the loss's gradient, lower it and return the factors."""
        if not 0 < _SWAMPING_RATIO * self._loss_gradient[0] < gradient_norm < np.inf:
            return None
        cap = abs(multipliers).max() * self._loss_gradient[0] / gradient_norm
        if not (self.value[is_used := multipliers != 0] > _CAP_MARGIN * cap).any():
            return None
        is_capped = is_used & (self.value > cap)
        factors = np.where(is_capped, ratio(cap, self.value), 1.0)
        self.value[is_capped] = self._cap[is_capped] = cap
        return factors

    def accept(self, multipliers: Array, gradient_norm: float, steps: int) -> None:
        """Note that a step was taken with these multipliers, and a gradient of this norm."""
        np.maximum(self._checked, abs(multipliers), out=self._checked)
        if steps < _UNCONSTRAINED_STEPS:
            np.maximum(self._loss_gradient, gradient_norm, out=self._loss_gradient)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
