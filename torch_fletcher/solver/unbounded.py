"""Recognising an unbounded problem without waiting for the iterates to overflow."""

from __future__ import annotations

from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..problem.problem import Point
from ..problem.scaled import scaled
from ..problem.scaling import find_scaling, variable_sizes
from ..utils.vectors import norm

# The test runs after this many steps and at each doubling, or once x has grown by this factor.
_FIRST_TEST, _TEST_GROWTH = 16, 10
# It extrapolates only if x has grown by this factor since the last test.
_LEAST_GROWTH = 1.05
# That is costly, so f must also have decreased by this fraction of its decrease the time before.
_PAST_PACE = 0.5
# And x must be this near the feasible set, for its size, or each leap needs a long restoration.
_NEAR_FEASIBLE = 0.1
# A leap is an extrapolated step and a restoration. The most to try, and the fewest that convince.
_MAX_LEAPS, _MIN_LEAPS = 200, 3
# Each leap is twice as long as the last, and must lower f by at least this fraction as much.
_PACE = 0.9
# The problem counts as unbounded if that goes on until x is this many times its first size.
_HORIZON = 1e12


class UnboundednessDetector:
    """Extrapolates the iterates whenever x has grown much. It never moves the iterate itself."""

    def __init__(self, start: Point) -> None:
        self._anchor, self._size, self._next_test = start.x, start.size, _FIRST_TEST
        self._value, self._gain = start.loss.value, 0.0
        self._columns, first = start.scale_factors.columns, start.unscaled
        self._first_loss, here = first.loss.value, first.constraint
        self._first_rows = here.value.abs() + here.row_magnitudes(first.x.abs())
        #: The last iterate at which the loss changed noticeably, and the loss there.
        self._settled, self._settled_loss = first.x, first.loss.value
        self._horizon = start.size * _HORIZON
        magnitude = 1 + abs(start.loss.value) + start.loss.gradient_norm * start.size
        self._least_loss = -magnitude / start.rounding.eps**2

    def is_unbounded(self, point: Point, steps: int) -> bool:
        if point.loss.value < self._least_loss:
            return True
        at = point.problem.unscaled_evaluation(point)
        change, total = at.loss.value - self._settled_loss, at.loss.value - self._first_loss
        if abs(change) > point.rounding.quarter * abs(total):
            self._settled, self._settled_loss = at.x, at.loss.value
        if steps < self._next_test and point.size < _TEST_GROWTH * self._size:
            return False
        anchor, growing = self._anchor, point.size > _LEAST_GROWTH * self._size
        self._anchor, self._size, self._next_test = point.x, point.size, 2 * steps
        before, self._gain = self._gain, self._value - point.loss.value
        self._value = point.loss.value
        if not (growing and self._gain > _PAST_PACE * before > 0):
            return False
        # Barrier steps grow with x, so they soon reach the horizon by themselves.
        if point.problem.constraints.has_inequalities:
            is_near = point.constraint_norm <= point.rounding.quarter * point.constraint.magnitude
            return is_near and point.size > self._horizon
        is_near = norm(point.constraint.gauss_newton) <= _NEAR_FEASIBLE * point.size
        return is_near and self._decreases_to_horizon(point, point.x - anchor)

    def carry_over(self, point: Point) -> None:
        """Convert the remembered iterate to the scaling of this point."""
        columns, known = point.scale_factors.columns, self._columns
        anchor = scaled(self._anchor, known)
        self._anchor, self._columns = anchor if columns is None else anchor / columns, columns
        self._size = 1 + norm(self._anchor)
        self._horizon = self._size * _HORIZON

    def has_run_off(self, end: Point) -> bool:
        """Return whether x passes as feasible only because it has slid far along a valley.

        The default tolerance grows with x. It must not excuse a violation that is large beside the
        row's magnitude at the start, if x went on growing when the loss had settled.
        """
        here, level = end.constraint, end.rounding.quarter
        violations = here.value.clamp_min(0).where(here.inequalities, here.value.abs())
        if not (violations > level * self._first_rows).any():
            return False
        settled = end.problem.evaluation(self._settled)
        return bool((level * end.x.abs() > variable_sizes(settled.x, find_scaling(settled))).any())

    def _decreases_to_horizon(self, point: Point, step: Tensor) -> bool:
        """Return whether f keeps decreasing, without slowing, along ever longer feasible leaps."""
        problem, gain = point.problem, 0.0
        for leaps in range(_MAX_LEAPS):
            try:
                here = problem.constraints.linearize(point.x + step)
                ahead = problem.point(here.restored(problem.constraints.terms))
            except InfeasibleError:
                return False
            except NonFiniteError:
                return point.loss.value < self._least_loss
            if leaps:  # The first leap starts from an iterate, which need not be feasible.
                before, gain = gain, point.loss.value - ahead.loss.value
                if not gain > _PACE * before:
                    return False
                if ahead.size > self._horizon and leaps >= _MIN_LEAPS:
                    return True
            point, step = ahead, 2 * (ahead.x - point.x)
        return False
