"""Approximate criticality: the tolerances, the least curvature, and the certificate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from ..linalg.kernels import factorised
from ..linalg.lanczos import Eigenpair, least_eigenpair
from ..results import Certificate
from .point import Point

_MAX_DENSE_SIZE = 500
_MAX_DENSE_SIZE_IF_FACTORIZED = 4000
# Ruling out an eigenvalue below −ρ‖H‖ takes Lanczos up to about 10/√ρ iterations.
_LANCZOS_RESOLUTION = 1e-4


@dataclass(frozen=True)
class Tolerances:
    """The user's absolute tolerances. For ``None``, a default follows the dtype and the point.

    The defaults use no history, so a point gets the same certificate however it was reached.
    They scale with f and with h.

    Attributes:
        sharp: whether the method converges fast enough to be held near rounding level.
    """

    feasibility: float | None
    gradient: float | None
    curvature: float | None
    sharp: bool

    def relative(self, eps: float) -> float:
        """Return the default bound on ‖r‖/‖∇f‖."""
        return float(eps ** (1 / 2 if self.sharp else 1 / 3))

    def floor(self, point: Point) -> float:
        """Return the relative change in x whose effect on h and ∇f the defaults accept."""
        return point.eps ** (0.8 if self.sharp else 0.45)

    def feasibility_at(self, point: Point) -> float:
        if self.feasibility is not None:
            return self.feasibility
        radius = min(term.radius for term in point.constraint.product.terms)
        tolerance = self.floor(point) * point.constraint.sensitivity
        # Where J loses rank at the solution, λ grows without bound as h → 0, and rounding in
        # Jᵀλ swamps r. Only a nearby level set can be certified there.
        limit = point.eps**0.5 * min(point.constraint.sensitivity, 10)
        if tolerance < point.constraint_norm <= limit:
            tolerance = max(tolerance, min(tolerance * point.cancellation, limit))
        return min(radius, tolerance)

    def gradient_at(self, point: Point, *, rounding: float = 1.0) -> float:
        """Return ε₁. ``rounding`` weighs the allowance for rounding in ∇f, which is costly."""
        if self.gradient is not None:
            return self.gradient
        relative, floor, slope = self.relative(point.eps), self.floor(point), point.sample.steepness
        tolerance = relative * slope
        if point.grad_norm <= tolerance:
            # A steep normal part of ∇f must not excuse an r that is large beside the curvature.
            reachable = floor * slope * max(1.0, point.cancellation)
            tolerance = min(tolerance, max(relative * point.lagrangian_sensitivity, reachable))
        return max(tolerance, rounding * floor * point.sample.sensitivity if rounding else 0.0)

    def curvature_at(self, point: Point, resolution: float) -> float:
        """Return a finite ε₂. By default it is ``resolution``, or what rounding and ‖r‖ allow."""
        if self.curvature is not None and self.curvature < math.inf:
            return self.curvature
        # Near a continuum of minima, the zero eigenvalues are off by about ‖r‖.
        residual = min(point.grad_norm, self.gradient_at(point))
        drift = 10 * residual / (1 + point.x.abs().max().item())
        return max(resolution, 10 * _hessian_noise(point), drift)


def first_order_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return a certificate that leaves the curvature out, and so never says second-order."""
    return _certificate(point, tolerances, math.nan, math.inf, False, "not computed")


def examine(point: Point, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    """Return the full certificate, and the least eigenpair of the tangent Hessian PHP."""
    here = point.constraint
    dense = len(point.x) <= (_MAX_DENSE_SIZE_IF_FACTORIZED if here.is_dense else _MAX_DENSE_SIZE)
    if dense:
        pair = _dense_eigenpair(point)
    else:
        pair = least_eigenpair(
            point.hessian,
            point.x,
            project=here.project,
            threshold=lambda scale: -tolerances.curvature_at(point, _LANCZOS_RESOLUTION * scale),
            noise=_hessian_noise(point),
        )
    tolerance = tolerances.curvature_at(point, point.eps**0.5 * pair.scale)
    if not dense and pair.value >= -tolerance:  # A Ritz value below that is proof enough.
        tolerance = max(tolerance, tolerances.curvature_at(point, _LANCZOS_RESOLUTION * pair.scale))
    source = "finite differences" if point.sample.differenced else "autograd"
    converged = pair.converged and here.accurate
    return _certificate(point, tolerances, pair.value, tolerance, converged, source), pair


def _hessian_noise(point: Point) -> float:
    """Return the rounding in H. It is a difference, so that follows the size of its terms."""
    return 10 * point.eps * (point.sample.sensitivity + point.sample.steepness) / point.size


def _dense_eigenpair(point: Point) -> Eigenpair:
    basis, matrix = point.reduced_hessian
    if len(basis) == 0:
        return Eigenpair(math.inf, 0.0, True, lambda: torch.zeros_like(point.x))
    if not matrix.isfinite().all():
        return Eigenpair(math.nan, math.nan, False, lambda: basis[0])
    values, vectors = factorised(torch.linalg.eigh, matrix)
    scale = values.abs().max().item()
    return Eigenpair(values[0].item(), scale, True, lambda: vectors[:, 0] @ basis)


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
