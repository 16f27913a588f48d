"""The user's tolerances, and the relative levels that stand in for those not given."""

from __future__ import annotations

from dataclasses import dataclass

from ..utils.rounding import Rounding
from .problem import Point

# The powers of eps for `Tolerances.floor`. Each is a little above what its methods can reach.
_SHARP_POWER, _BLUNT_POWER = 0.8, 0.45


@dataclass(frozen=True)
class Tolerances:
    """Those that the user gave are absolute, and in the user's units.

    The methods below estimate what the certificate will ask for, from norms in the point's own
    units. They steer a solver, and decide nothing.

    Attributes:
        second_order: whether success needs the curvature, and so whether eigensteps are taken.
        sharp: whether the method converges fast enough to be held near rounding level.
    """

    feasibility: float | None = None
    gradient: float | None = None
    curvature: float | None = None
    second_order: bool = True
    sharp: bool = False

    def relative(self, rounding: Rounding) -> float:
        """Return the relative change in x by which the defaults let a point miss a critical one."""
        return rounding.half if self.sharp else rounding.third

    def floor(self, rounding: Rounding) -> float:
        """Return the share of its terms that the defaults grant a sum for rounding."""
        return float(rounding.eps ** (_SHARP_POWER if self.sharp else _BLUNT_POWER))

    def expected_feasibility(self, point: Point) -> float:
        """Return about the ‖h‖ that will pass by default."""
        level, rounding = self.floor(point.rounding), point.rounding
        share = point.constraint_norm / (point.constraint.magnitude or 1.0)
        if level < share <= rounding.half and point.cancellation > 1 / rounding.quarter:
            level = min(level * point.cancellation, rounding.half)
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
