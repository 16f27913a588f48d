"""Approximate criticality: the tolerances, the least curvature, and the certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from ..linalg.lanczos import Eigenpair
from ..results import Certificate
from ..rounding import Rounding
from .point import Point

# The powers of eps behind the defaults: for methods that converge fast, and for the others.
_SHARP_POWER, _BLUNT_POWER = 0.8, 0.45
# Estimates of rounding, and of how far ‖r‖ shifts an eigenvalue, are trusted to this factor.
_SAFETY = 10


@dataclass(frozen=True)
class Tolerances:
    """The user's absolute tolerances. For ``None``, a default follows the dtype and the point.

    The defaults use no history, so a point gets the same certificate however it was reached.
    They scale with f and with h.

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
        """Return the default bound on ‖r‖/‖∇f‖."""
        return rounding.half if self.sharp else rounding.third

    def floor(self, point: Point) -> float:
        """Return the relative change in x whose effect on h and ∇f the defaults accept."""
        return point.rounding.eps ** (_SHARP_POWER if self.sharp else _BLUNT_POWER)

    def feasibility_at(self, point: Point) -> float:
        if self.feasibility is not None:
            return self.feasibility
        tolerance = self.floor(point) * point.constraint.sensitivity
        # Where J loses rank at the solution, λ grows without bound as h → 0, and rounding in
        # Jᵀλ swamps r. Only a nearby level set can be certified there.
        limit = point.rounding.half * min(point.constraint.sensitivity, _SAFETY)
        if tolerance < point.constraint_norm <= limit:
            tolerance = max(tolerance, min(tolerance * point.cancellation, limit))
        return min(point.problem.constraints.radius, tolerance)

    def gradient_at(self, point: Point, *, allowance: float = 1.0) -> float:
        """Return ε₁. ``allowance`` weighs what is granted for rounding in ∇f, which is costly."""
        if self.gradient is not None:
            return self.gradient
        relative, floor = self.relative(point.rounding), self.floor(point)
        tolerance = relative * point.sample.steepness
        if point.grad_norm <= tolerance:
            # A steep normal component of ∇f must not excuse an r that is large beside H.
            reachable = floor * point.sample.steepness * max(1.0, point.cancellation)
            tolerance = min(tolerance, max(relative * point.lagrangian_sensitivity, reachable))
        return max(tolerance, allowance * floor * point.sample.sensitivity if allowance else 0.0)

    def curvature_at(self, point: Point, resolution: float) -> float:
        """Return a finite ε₂. By default it is ``resolution``, or what rounding and ‖r‖ allow."""
        if self.curvature is not None and self.curvature < math.inf:
            return self.curvature
        # Near a continuum of minima, the zero eigenvalues are off by about ‖r‖.
        drift = min(point.grad_norm, self.gradient_at(point)) / (1 + point.x.abs().max().item())
        return max(resolution, _SAFETY * _hessian_noise(point), _SAFETY * drift)


def first_order_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return a certificate that leaves the curvature out, and so never says second-order."""
    return _certificate(point, tolerances, math.nan, math.inf, False, "not computed")


def examine(point: Point, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    """Return the full certificate, and the least eigenpair of the tangent Hessian PHP."""
    at_resolution = partial(tolerances.curvature_at, point)
    pair = point.kkt.least_eigenpair(at_resolution, _hessian_noise(point))
    tolerance = at_resolution(point.rounding.half * pair.scale)
    if pair.value >= -tolerance:  # A value below that is proof enough, at any resolution.
        tolerance = max(tolerance, at_resolution(pair.resolution))
    source = "finite differences" if point.sample.differenced else "autograd"
    converged = pair.converged and point.constraint.accurate
    return _certificate(point, tolerances, pair.value, tolerance, converged, source), pair


def _hessian_noise(point: Point) -> float:
    """Return the rounding in H. It is a difference, so that follows the size of its terms."""
    return point.rounding.noise * (point.sample.sensitivity + point.sample.steepness) / point.size


def _certificate(
    point: Point, tolerances: Tolerances, least: float, tolerance: float, converged: bool, how: str
) -> Certificate:
    return Certificate(
        constraint_norm=point.constraint_norm,
        grad_norm=point.grad_norm,
        min_curvature=least,
        feasibility_tol=tolerances.feasibility_at(point),
        grad_tol=tolerances.gradient_at(point),
        curvature_tol=tolerance,
        curvature_converged=converged,
        hessian=how,
    )
