"""Proportional-integral (PI) control of the multipliers of constraints that batches estimate.

`Feedback.update` computes λ. For each row of h, with the integral I, the error e = h/S and the step
size a = u + |I|:

    I ← I + 0.1·a·e        λ ← −(I + 1.5·a·e)

The multiplier's scale u (feedback_scale.py) is the scale of the loss over that of the row, so
rescaling either changes nothing. The divisor S is at least the root mean square of h, and sets the
gain. It grows whenever the mean of h changes sign, which is Kesten's rule, and shrinks while the
sign stays. In λ, a noisy h is replaced by its running mean. An inequality has I ≥ 0 and λ ≤ 0.

Against integral windup, |I| and |λ| have a ceiling at which the row outweighs the loss. A row that
stalls there gets a higher one, for as long as that helps. No convergence theorem is claimed.
"""

from __future__ import annotations

import numpy as np

from ...linalg.kernels import Array
from .feedback_scale import SQUARE_WEIGHT, Mask, MultiplierScale, Scales, ratio

# The weight of the newest batch in the mean of h. A smaller one gives less noise and more lag.
_MEAN_WEIGHT = 0.1
# Their ratio is the integral time, 15 steps. It must be above the lag of Adam's momentum.
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.1, 1.5
# An outlier, or a target that jumps, counts for at most this error in the proportional feedback.
_LARGEST_ERROR = 2.0
# When the mean of h changes sign, S grows by this fraction of the root mean square of h.
_DIVISOR_GROWTH = 0.25
# u then stays above this fraction of |I|, halved at each later change. Otherwise the proportional
# feedback would vanish as an I that has overshot falls through 0, and h would oscillate.
_MIN_SCALE_FRACTION = 0.3
# After a period with no change of sign, each step multiplies S by the decay. It does not if the
# mean of h is below this fraction of the root mean square, since h is then converging.
_DIVISOR_DECAY, _CONVERGING_FRACTION = 0.97, 0.2
# The steps after which a sign counts as steady, and between two reviews of the ceiling.
_PERIOD = 50
# The ceiling is this many times the loss's scale over the row's. A loss that starts at its own
# minimum has not shown its scale yet, so here the loss's scale is taken to be 1 at least.
_CEILING_FACTOR = 16.0
# A row has stalled if |I| is above the first fraction of the ceiling, and a period leaves more than
# the second fraction of the row's least violation.
_CEILING_FRACTION, _STALL_FRACTION = 0.8, 0.99
# Raising the ceiling helped if it multiplied the violation, over the cost to the loss, by less than
# this ratio. The next raise is by the inverse of that factor, clipped to this range.
_HELPFUL_RATIO, _MIN_RAISE, _MAX_RAISE = 0.75, 2.0, 16.0
# After this many stalls in which raising did not help, the row is reported as unattainable.
_STALLS_TO_REPORT = 2


class Feedback:
    """The controller of some rows. It works in place on ``table``, which is all of its state.

    The table has a column for each row, and starts at zero. Checkpoints hold it as it is, so the
    order of its fields is part of their format. ``scale_factor`` multiplies u.
    """

    FIELDS = 18 + MultiplierScale.FIELDS

    def __init__(self, table: Array, scale_factor: float = 1.0) -> None:
        self.table, self._scale = table, MultiplierScale(table[18:], scale_factor)
        #: λ for the next batch, and the running mean of h.
        self.multipliers, self.mean = table[:2]
        self._steps, self._integral, self._divisor, self._square, self._same_sign = table[2:7]
        # The last h, and the mean of its products with the one before.
        self._previous, self._lagged_product = table[7:9]
        # For `_review`, which measures progress from the violation at the last raise.
        self._raised_ceiling, self._period_square, self._least_violation = table[9:12]
        self._violation_at_raise, self._stalls, self._was_reported = table[12:15]
        self._period_cost_square, self._peak_cost = table[15:17]
        self._min_scale = table[17]

    @property
    def steps(self) -> int:
        return int(self._steps[0])

    @property
    def integral(self) -> Array:
        """The integral's contribution to λ, which is −I."""
        return -self._integral

    @property
    def persistence(self) -> Array:
        """The mean of h over its root mean square: near 0 for noise, near ±1 for a steady sign."""
        return ratio(self.mean, np.sqrt(self._square))

    def update(
        self, value: Array, is_inequality: Mask, scales: Scales, deadband: Array | None = None
    ) -> Mask:
        """Compute λ from one batch's h. Return a mask of the rows newly found unattainable.

        Only the part of |h| beyond ``deadband`` is controlled. Where that is infinite, λ becomes 0.
        """
        self._steps += 1
        value = value * self._scale.measure(scales, is_inequality, self.steps)
        self._period_square += value * value / _PERIOD
        self._period_cost_square += scales.cost * scales.cost / _PERIOD
        if deadband is not None:
            value = value - value.clip(-deadband, deadband)
            self._integral[np.isinf(deadband)] = self.mean[np.isinf(deadband)] = 0
        if (max_size := self._scale.forget_slack(self._integral <= self._scale.value)) is not None:
            self._forget(max_size)
        self._track(value)

        is_inactive = is_inequality & (self._integral == 0) & (value <= 0)
        scale = self._scale.update(int(np.count_nonzero(~is_inactive)), self.steps)
        scale = np.maximum(scale, self._min_scale)
        upper = self.ceiling
        lower, error = np.where(is_inequality, 0.0, -upper), ratio(value, self._divisor)
        integral = self._integral + _INTEGRAL_GAIN * (scale + abs(self._integral)) * error
        self._integral[:] = integral = integral.clip(lower, upper)
        error = ratio(self._filtered(value), self._divisor).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        total = integral + _PROPORTIONAL_GAIN * (scale + abs(integral)) * error
        self.multipliers[:] = 0.0 - total.clip(lower, upper)

        return np.zeros_like(is_inequality) if self.steps % _PERIOD else self._review(upper)

    @property
    def needs_check(self) -> bool:
        """Whether the next step should measure the gradient's norm, for `rejects` and `accept`."""
        return self._scale.needs_check(self.multipliers, self.steps)

    def rejects(self, gradient_norm: float) -> bool:
        """Return whether u is so large that Jᵀλ swamps ∇f. If it is, lower u and λ."""
        if (factors := self._scale.cap(self.multipliers, gradient_norm)) is None:
            return False
        self._integral *= factors
        self.multipliers *= factors
        return True

    def accept(self, gradient_norm: float) -> None:
        """Note that a step was taken with the present λ, and a gradient of this norm."""
        self._scale.accept(self.multipliers, gradient_norm, self.steps)

    @property
    def ceiling(self) -> Array:
        """The maximum of each |λ|. There is none until a row has shown its scale."""
        row_scale = self._scale.violation_scale
        least = _CEILING_FACTOR * ratio(max(self._scale.loss_scale[0], 1.0), row_scale)
        return np.where(row_scale > 0, np.maximum(least, self._raised_ceiling), np.inf)

    def _forget(self, max_size: Array) -> None:
        """Clip the running means, as if |h| had never been larger than ``max_size``."""
        for field in self.mean, self._divisor:
            field[:] = field.clip(-max_size, max_size)
        for field in self._square, self._lagged_product:
            np.minimum(field, max_size * max_size, out=field)

    def _track(self, value: Array) -> None:
        """Add h to its running means, and adapt the divisor S and the least u."""
        earlier, first = np.sign(self.mean), 1 / self.steps
        self.mean += max(_MEAN_WEIGHT, first) * (value - self.mean)
        self._square += max(SQUARE_WEIGHT, first) * (value * value - self._square)
        size, changed_sign = np.sqrt(self._square), earlier * self.mean < 0
        least = np.maximum(_MIN_SCALE_FRACTION * abs(self._integral), self._min_scale / 2)
        self._min_scale[changed_sign] = least[changed_sign]
        self._same_sign[:] = np.where(changed_sign, 0, self._same_sign + 1)
        is_steady = (self._same_sign > _PERIOD) & (abs(self.mean) > _CONVERGING_FRACTION * size)
        self._divisor[is_steady] *= _DIVISOR_DECAY
        np.maximum(self._divisor + _DIVISOR_GROWTH * size * changed_sign, size, out=self._divisor)

    def _filtered(self, value: Array) -> Array:
        """Return h itself if it is smooth from step to step, and its running mean if it is noise.

        Noise in the multipliers raises the loss, and the lag of a mean makes h oscillate.
        """
        weight = max(SQUARE_WEIGHT, 1 / self.steps)
        self._lagged_product += weight * (value * self._previous - self._lagged_product)
        self._previous[:] = value
        autocorrelation = ratio(self._lagged_product, self._square).clip(0, 1)
        return self.mean + autocorrelation**2 * (value - self.mean)

    def _review(self, ceiling: Array) -> Mask:
        """Raise the ceilings at which rows have stalled, unless the last raise had no effect.

        A multiplier that is too small and one that is too large both leave h as it is. Doubling the
        first soon shows in the violation or in the loss, and doubling the second does not.
        """
        violation = np.sqrt(self._period_square)
        np.maximum(self._peak_cost, np.sqrt(self._period_cost_square), out=self._peak_cost)
        self._period_square[:] = self._period_cost_square[:] = 0
        is_steady = self._same_sign >= _PERIOD
        is_at_ceiling = (abs(self._integral) > _CEILING_FRACTION * ceiling) & is_steady
        least = np.where(is_at_ceiling & (self.steps > _PERIOD), self._least_violation, np.inf)
        has_stalled = violation > _STALL_FRACTION * least
        np.minimum(violation, least, out=self._least_violation)
        relative = self._least_violation / (self._peak_cost[0] or 1.0)
        reduction = ratio(relative, self._violation_at_raise)  # It is 0 before the first raise.
        rises = has_stalled & (reduction < _HELPFUL_RATIO)
        factor = ratio(1.0, reduction).clip(_MIN_RAISE, _MAX_RAISE)
        self._raised_ceiling[rises] = (factor * ceiling)[rises]
        self._violation_at_raise[rises] = relative[rises]
        self._stalls[rises] = 0
        self._stalls += has_stalled & ~rises
        is_new = (self._stalls >= _STALLS_TO_REPORT) & (self._was_reported == 0)
        self._was_reported[is_new] = 1
        return is_new


def unattainable_warning(rows: str) -> str:
    """Return the warning for unattainable rows. ``rows`` names them, with their mean values."""
    return (
        f"The constraint stays violated, and larger multipliers have stopped helping: {rows}. "
        "Training goes on, but the loss now hardly counts. Relax the target if it cannot be met. "
        "Otherwise raise the learning rate if the violation is still falling, or lower it if the "
        "violation has grown."
    )
