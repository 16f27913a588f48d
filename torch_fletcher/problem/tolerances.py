"""The user's tolerances, and the relative levels that stand in for those not given."""

from __future__ import annotations

from dataclasses import dataclass

from ..utils.rounding import Rounding
from .problem import Point

# The powers of eps for `Tolerances.floor`, with and without ``converges_fast``. Each gives a level
# a little above what those methods can attain.
_SHARP_POWER, _LOOSE_POWER = 0.8, 0.45


@dataclass(frozen=True)
class Tolerances:
    """The stopping tolerances. Those that the user gave are absolute, and for unscaled norms.

    The ``expected_`` methods estimate what the certificate will ask for, in the point's own
    scaling. They guide a solver's steps, but never decide success.

    Attributes:
        second_order: whether success needs the curvature, and so whether eigensteps are taken.
        converges_fast: whether the method converges fast enough for defaults near rounding level.
    """

    feasibility: float | None = None
    gradient: float | None = None
    curvature: float | None = None
    second_order: bool = True
    converges_fast: bool = False

    def relative(self, rounding: Rounding) -> float:
        """Return the relative error in x that the default tests allow."""
        return rounding.half if self.converges_fast else rounding.third

    def floor(self, rounding: Rounding) -> float:
        """Return the fraction of a sum's magnitude that the default tests allow for rounding."""
        return float(rounding.eps ** (_SHARP_POWER if self.converges_fast else _LOOSE_POWER))

    def expected_feasibility(self, point: Point) -> float:
        """Return about the ‖h‖ that will pass by default."""
        level, rounding = self.floor(point.rounding), point.rounding
        share = point.constraint_norm / (point.constraint.magnitude or 1.0)
        if level < share <= rounding.half and point.cancellation > 1 / rounding.quarter:
            level = min(level * point.cancellation, rounding.half)  # J is losing rank.
        return level * point.constraint.magnitude

    def expected_gradient(self, point: Point, *, with_rounding: bool = False) -> float:
        """Return about the ‖r‖ that will pass. Allowing for rounding in ∇f costs evaluations."""
        if self.gradient is not None:
            ratio = point.grad_norm / point.unscaled.grad_norm if point.unscaled.grad_norm else 1.0
            return self.gradient * ratio
        expected = self.relative(point.rounding) * point.loss.gradient_norm
        if with_rounding and point.grad_norm > expected:
            return max(expected, self.floor(point.rounding) * point.loss.hessian_magnitude)
        return expected
