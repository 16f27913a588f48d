"""Recognising an unbounded problem without waiting for the iterates to overflow."""

from __future__ import annotations

from torch import Tensor

from ..constraints.restoration import is_settled, restore
from ..errors import NonFiniteError
from ..problem.point import Point

_FIRST_LOOK = 16
_MAX_PROBES = 200
_HORIZON = 1e12


class RunawayWatch:
    """Looks ahead along the path whenever x has grown much. It never moves the iterate."""

    def __init__(self, start: Point) -> None:
        self._anchor, self._size, self._next_look = start.x, start.size, _FIRST_LOOK
        self._start_size, self._start_steepness = start.size, start.sample.steepness
        self._horizon = start.size * _HORIZON
        self._abyss = (
            -(1 + abs(start.sample.value) + start.sample.steepness * start.size) / start.eps**2
        )

    def is_unbounded(self, point: Point, steps: int) -> bool:
        if point.sample.value < self._abyss:
            return True
        if steps < self._next_look and point.size < 10 * self._size:
            return False
        anchor, growing = self._anchor, point.size > 1.05 * self._size
        self._anchor, self._size, self._next_look = point.x, point.size, 2 * steps
        return growing and self._falls_to_horizon(point, point.x - anchor)

    def has_outrun_rounding(self, point: Point) -> bool:
        """Return whether x has run far without ‖r‖ getting small beside the first gradient.

        The default ε₁ allows for rounding, which grows with x. Far along a valley that never ends,
        it would pass a point that is merely lost in that rounding.
        """
        slope = max(self._start_steepness, point.sample.steepness)
        return point.size > 10 * self._start_size and point.grad_norm > point.eps ** (1 / 3) * slope

    def _falls_to_horizon(self, point: Point, step: Tensor) -> bool:
        """Return whether f keeps falling, at a pace that does not fade, along a feasible path."""
        product, gain = point.constraint.product, 0.0
        for leaps in range(_MAX_PROBES):
            try:
                here = restore(product.linearize(point.x + step), product.terms)
                if not all(map(is_settled, product.terms, here.per_term)):
                    return False
                ahead = Point(point.objective, here)
            except NonFiniteError:
                return point.sample.value < self._abyss
            if leaps:  # The first leap starts from an iterate, which need not be feasible.
                before, gain = gain, point.sample.value - ahead.sample.value
                if not gain > 0.9 * before:
                    return False
                if ahead.size > self._horizon and leaps >= 3:
                    return True
            point, step = ahead, 2 * (ahead.x - point.x)
        return False
