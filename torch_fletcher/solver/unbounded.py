"""Recognising an unbounded problem without waiting for the iterates to overflow."""

from __future__ import annotations

from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..problem.problem import Point, Scaling
from ..problem.scaled import scaled
from ..utils.vectors import norm

# It looks after this many steps and then at twice as many each time, or once x has grown tenfold.
_FIRST_LOOK, _FAR = 16, 10
# It looks ahead only if x has grown by this factor since the last look.
_GROWING = 1.05
# Looking ahead is costly, so f must have fallen by this share of its fall in the spell before.
_PAST_PACE = 0.5
# It must also be this near the feasible set, for its size. Else each leap is a long restoration.
_NEAR = 0.1
_MAX_LEAPS, _MIN_LEAPS = 200, 3
# The pace holds if each leap, twice as long as the last, gains at least this share as much.
_PACE = 0.9
# The problem counts as unbounded if the pace holds until x is this many times its first size.
_HORIZON = 1e12


class UnboundednessDetector:
    """Looks ahead along the path whenever x has grown much. It never moves the iterate."""

    def __init__(self, start: Point) -> None:
        self._anchor, self._size, self._next_look = start.x, start.size, _FIRST_LOOK
        self._value, self._gain = start.loss.value, 0.0
        self._columns = (start.problem.scaling or Scaling()).columns
        self._horizon = start.size * _HORIZON
        self._abyss = (
            -(1 + abs(start.loss.value) + start.loss.gradient_norm * start.size)
            / start.rounding.eps**2
        )

    def is_unbounded(self, point: Point, steps: int) -> bool:
        if point.loss.value < self._abyss:
            return True
        if steps < self._next_look and point.size < _FAR * self._size:
            return False
        anchor, growing = self._anchor, point.size > _GROWING * self._size
        self._anchor, self._size, self._next_look = point.x, point.size, 2 * steps
        before, self._gain = self._gain, self._value - point.loss.value
        self._value = point.loss.value
        if not (growing and self._gain > _PAST_PACE * before > 0):
            return False
        if (
            point.problem.constraints.has_inequalities
        ):  # Its steps grow with x, so they get there soon.
            is_near = point.constraint_norm <= point.rounding.quarter * point.constraint.magnitude
            return is_near and point.size > self._horizon
        is_near = norm(point.constraint.gauss_newton) <= _NEAR * point.size
        return is_near and self._falls_to_horizon(point, point.x - anchor)

    def carry_over(self, point: Point) -> None:
        """Go on in the units of this point."""
        columns, known = (point.problem.scaling or Scaling()).columns, self._columns
        anchor = scaled(self._anchor, known)
        self._anchor, self._columns = anchor if columns is None else anchor / columns, columns
        self._size = 1 + norm(self._anchor)
        self._horizon = self._size * _HORIZON

    def _falls_to_horizon(self, point: Point, step: Tensor) -> bool:
        """Return whether f keeps falling, at a pace that does not fade, along a feasible path."""
        problem, gain = point.problem, 0.0
        for leaps in range(_MAX_LEAPS):
            try:
                here = problem.constraints.linearize(point.x + step)
                ahead = problem.point(here.restored(problem.constraints.terms))
            except InfeasibleError:
                return False
            except NonFiniteError:
                return point.loss.value < self._abyss
            if leaps:  # The first leap starts from an iterate, which need not be feasible.
                before, gain = gain, point.loss.value - ahead.loss.value
                if not gain > _PACE * before:
                    return False
                if ahead.size > self._horizon and leaps >= _MIN_LEAPS:
                    return True
            point, step = ahead, 2 * (ahead.x - point.x)
        return False
