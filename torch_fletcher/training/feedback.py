"""Proportional-integral (PI) control of the multipliers of constraints that batches estimate.

For each row, with μ = −λ, the error e = h/S and the step size a = u + |I|:

    I ← I + 0.1·a·e        μ ← I + 3·a·e

The unit u is the scale of the loss over that of the row, so neither's units matter. The divisor S
is at least the root mean square of h, and sets the gain. It grows whenever the mean of h changes
sign, which is Kesten's rule, and shrinks while the sign stays. In μ, a noisy h is replaced by its
running mean. An inequality has I ≥ 0 and μ ≥ 0. If the scales come from values and not from
gradients, they can be far off, so u is capped once it makes the gradient's norm jump.

Against windup, |I| and |μ| have a ceiling at which the row outweighs the loss. A row that stalls
there gets a higher one, for as long as that has an effect. No convergence theorem is claimed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# The weights of the newest batch in the mean of h, and in the means of squares.
_MEAN_WEIGHT, _SQUARE_WEIGHT = 0.1, 0.02
# Their ratio is the integral time, 30 steps. It must be well above the lag of Adam's momentum.
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.1, 3.0
# As the loss settles, its scale in u falls to this share of its peak, and no further.
_SETTLED = 0.1
# u doubles in each of the first steps, whose few values may say little of the scales.
_RAMP_FACTOR, _RAMP_STEPS = 2.0, 10
# An outlier, or a target that jumps, counts for at most this error in the proportional term.
_LARGEST_ERROR = 2.0
# A change of sign adds this share of the root mean square of h to S.
_DIVISOR_GROWTH = 0.25
# After a period with no change of sign, each step multiplies S by the first number. It does not if
# the mean of h is below the second share of the root mean square, since h is then converging.
_DIVISOR_DECAY, _CONVERGING = 0.97, 0.2
# The steps after which a sign counts as steady, and between two reviews of the ceiling.
_PERIOD = 50
# The ceiling is this many times the ratio of the scales. A loss that starts at its own minimum has
# not shown its scale yet, so there that is taken to be 1 at least.
_CEILING = 16.0
# The integral is at its ceiling from this share of it on, and the row has stalled if a period
# leaves this share of its least violation.
_AT_CEILING, _STALLED = 0.8, 0.99
# A raise had an effect if it cut the violation, over the cost to the loss, to this share. The next
# one is by the factor of that cut, within these bounds.
_EFFECTIVE, _LEAST_RAISE, _MOST_RAISE = 0.75, 2.0, 16.0
# After this many stalls with no such effect, the row is reported.
_STALLS_TO_REPORT = 2
# λ is 0 in these first steps, so their gradients are the loss's own. The norm is measured again
# whenever some |λ| is the second number times the largest so far.
_PLAIN_STEPS, _CHECK_GROWTH = 2, 1.5
# A gradient this many times the loss's own is swamped. Then u is capped where the two are equal, if
# it is above that by the margin.
_SWAMPED, _CAP_MARGIN = 3.0, 2.0


class Scales(NamedTuple):
    """What one batch shows of the sizes of the loss and of the rows.

    With gradients, each is a gradient's norm. Without, they are the change of f since the last
    step, h itself, and the change of f since the first step.
    """

    loss: float
    rows: Array
    #: It grows as the multipliers push the loss away from its minimum.
    cost: float


class Feedback:
    """The controller of some rows. It works in place on ``table``, which is all of its state.

    The table has a column for each row, and starts at zero. Checkpoints hold it as it is, so the
    order of its fields is part of their format. ``unit_share`` multiplies u.
    """

    FIELDS = 25

    def __init__(self, table: Array, unit_share: float = 1.0) -> None:
        self.table, self._unit_share = table, unit_share
        #: λ for the next batch, and the running mean of h.
        self.multipliers, self.mean = table[:2]
        self._steps, self._integral, self._divisor, self._square, self._same_sign = table[2:7]
        # The scales are the peaks of two root mean squares.
        self._loss_square, self._loss_scale, self._row_square, self._row_scale = table[7:11]
        # What the reviews keep. The cut is measured from the violation at the last raise.
        self._raised_ceiling, self._period_square, self._least_violation = table[11:14]
        self._violation_at_raise, self._stalls, self._was_reported = table[14:17]
        self._period_cost_square, self._peak_cost = table[17:19]
        # The last h, and the mean of its products with the one before.
        self._previous, self._lagged_product = table[19:21]
        # u, its cap if that is not 0, the largest |λ| that has been checked, and ‖∇f‖ at the start.
        self._unit, self._unit_cap, self._checked, self._loss_gradient = table[21:]

    @property
    def steps(self) -> int:
        return int(self._steps[0])

    @property
    def integral(self) -> Array:
        """The integral term of λ, which is −I."""
        return -self._integral

    @property
    def persistence(self) -> Array:
        """The mean of h over its root mean square: near 0 for noise, near ±1 for a steady sign."""
        return _ratio(self.mean, np.sqrt(self._square))

    def update(
        self, value: Array, is_inequality: Mask, scales: Scales, deadband: Array | None = None
    ) -> Mask:
        """Take in one batch's h, and mark the rows that prove out of reach, each only once.

        Only the part of |h| beyond ``deadband`` is controlled. Where that is infinite, λ becomes 0.
        """
        self._steps += 1
        self._period_square += value * value / _PERIOD
        self._period_cost_square += scales.cost * scales.cost / _PERIOD
        if deadband is not None:
            value = value - value.clip(-deadband, deadband)
            self._integral[np.isinf(deadband)] = self.mean[np.isinf(deadband)] = 0
        is_steady = self._follow(value)
        self._measure(scales)
        # The slack of an inactive inequality says nothing of its scale once it is active.
        is_inactive = is_inequality & (self._integral == 0) & (value <= 0)
        self._row_scale[is_steady & is_inactive] *= _DIVISOR_DECAY

        self._unit[:] = unit = self._next_unit(int(np.count_nonzero(~is_inactive)))
        upper = self.ceiling
        lower, error = np.where(is_inequality, 0.0, -upper), _ratio(value, self._divisor)
        integral = self._integral + _INTEGRAL_GAIN * (unit + abs(self._integral)) * error
        self._integral[:] = integral = integral.clip(lower, upper)
        error = _ratio(self._filtered(value), self._divisor).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
        total = integral + _PROPORTIONAL_GAIN * (unit + abs(integral)) * error
        self.multipliers[:] = 0.0 - total.clip(lower, upper)

        return np.zeros_like(is_inequality) if self.steps % _PERIOD else self._review(upper)

    def _next_unit(self, active_rows: int) -> Array:
        """Return u. The rows share it, since their gradients add up like independent vectors."""
        loss = max(self._loss_square[0] ** 0.5, _SETTLED * self._loss_scale[0])
        # A loss that has not changed may be at its minimum. Any multiplier then starts it moving.
        loss = loss or float(self.steps >= _PLAIN_STEPS)
        share = self._unit_share * _RAMP_FACTOR ** min(self.steps - _RAMP_STEPS, 0)
        unit = _ratio(share * loss / max(active_rows, 1) ** 0.5, self._row_scale)
        return np.minimum(unit, self._unit_cap[0] or np.inf)

    @property
    def needs_check(self) -> bool:
        """Whether the next step should measure the gradient's norm, for `cap_unit` or `accept`."""
        is_new = abs(self.multipliers) > _CHECK_GROWTH * self._checked
        return self.steps < _PLAIN_STEPS or bool(is_new.any())

    def cap_unit(self, gradient_norm: float) -> bool:
        """If u has let the rows swamp the loss's gradient, lower it and λ, and return ``True``.

        That happens when h is tiny only because nothing has moved it yet.
        """
        if not 0 < _SWAMPED * self._loss_gradient[0] < gradient_norm < np.inf:
            return False
        cap = abs(self.multipliers).max() * self._loss_gradient[0] / gradient_norm
        if not (self._unit[self.multipliers != 0] > _CAP_MARGIN * cap).any():
            return False
        factor = cap / np.maximum(self._unit, cap)
        for field in self._unit, self._integral, self.multipliers:
            field *= factor
        self._unit_cap[:] = cap
        return True

    def accept(self, gradient_norm: float) -> None:
        """Note that a step was taken with the present λ, and a gradient of this norm."""
        np.maximum(self._checked, abs(self.multipliers), out=self._checked)
        if self.steps < _PLAIN_STEPS:
            np.maximum(self._loss_gradient, gradient_norm, out=self._loss_gradient)

    @property
    def ceiling(self) -> Array:
        """The bound on each |λ|. There is none until a row has shown its scale."""
        least = _CEILING * _ratio(max(self._loss_scale[0], 1.0), self._row_scale)
        return np.where(self._row_scale > 0, np.maximum(least, self._raised_ceiling), np.inf)

    def _follow(self, value: Array) -> Mask:
        """Update the means of h and the divisor. Mark the rows whose sign is steady."""
        earlier, first = np.sign(self.mean), 1 / self.steps
        self.mean += max(_MEAN_WEIGHT, first) * (value - self.mean)
        self._square += max(_SQUARE_WEIGHT, first) * (value * value - self._square)
        size, has_turned = np.sqrt(self._square), earlier * self.mean < 0
        self._same_sign[:] = np.where(has_turned, 0, self._same_sign + 1)
        is_steady = (self._same_sign > _PERIOD) & (abs(self.mean) > _CONVERGING * size)
        self._divisor[is_steady] *= _DIVISOR_DECAY
        np.maximum(self._divisor + _DIVISOR_GROWTH * size * has_turned, size, out=self._divisor)
        return is_steady

    def _filtered(self, value: Array) -> Array:
        """Return h itself if it is smooth from step to step, and its running mean if it is noise.

        Noise in the multipliers raises the loss, and the lag of a mean makes h oscillate.
        """
        weight = max(_SQUARE_WEIGHT, 1 / self.steps)
        self._lagged_product += weight * (value * self._previous - self._lagged_product)
        self._previous[:] = value
        autocorrelation = _ratio(self._lagged_product, self._square).clip(0, 1)
        return self.mean + autocorrelation**2 * (value - self.mean)

    def _measure(self, scales: Scales) -> None:
        weight = max(_SQUARE_WEIGHT, 1 / self.steps)
        self._loss_square += weight * (scales.loss * scales.loss - self._loss_square)
        self._row_square += weight * (scales.rows * scales.rows - self._row_square)
        np.maximum(self._loss_scale, np.sqrt(self._loss_square), out=self._loss_scale)
        np.maximum(self._row_scale, np.sqrt(self._row_square), out=self._row_scale)

    def _review(self, ceiling: Array) -> Mask:
        """Raise the ceilings at which rows have stalled, unless the last raise had no effect.

        A multiplier that is too small and one that is too large both leave h as it is. Doubling the
        first soon shows in the violation or in the loss, and doubling the second does not.
        """
        violation = np.sqrt(self._period_square)
        np.maximum(self._peak_cost, np.sqrt(self._period_cost_square), out=self._peak_cost)
        self._period_square[:] = self._period_cost_square[:] = 0
        is_held = (abs(self._integral) > _AT_CEILING * ceiling) & (self._same_sign >= _PERIOD)
        least = np.where(is_held & (self.steps > _PERIOD), self._least_violation, np.inf)
        has_stalled = violation > _STALLED * least
        np.minimum(violation, least, out=self._least_violation)
        relative = self._least_violation / (self._peak_cost[0] or 1.0)
        cut = _ratio(relative, self._violation_at_raise)  # It is 0 before the first raise.
        rises = has_stalled & (cut < _EFFECTIVE)
        factor = _ratio(1.0, cut).clip(_LEAST_RAISE, _MOST_RAISE)
        self._raised_ceiling[rises] = (factor * ceiling)[rises]
        self._violation_at_raise[rises] = relative[rises]
        self._stalls[rises] = 0
        self._stalls += has_stalled & ~rises
        is_news = (self._stalls >= _STALLS_TO_REPORT) & (self._was_reported == 0)
        self._was_reported[is_news] = 1
        return is_news


def out_of_reach_warning(rows: str) -> str:
    """Return the warning for these rows, which are named with the means of their values."""
    return (
        f"The constraint stays violated, and larger multipliers have stopped helping: {rows}. "
        "Training goes on near the least violation, where the loss hardly counts. Relax the "
        "target if it cannot be met. If the violation is still falling, raise the learning rate."
    )


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    """Divide, with 0 where the denominator is."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
