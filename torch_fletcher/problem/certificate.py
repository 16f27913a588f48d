"""The certificate: whether a point meets the first- and second-order optimality conditions.

A tolerance that the user gave is compared with an unscaled norm. Each default is a scale-invariant
test, and is reported as the norm at which it would just pass. ``solver/optimality.py`` registers
the versions of these functions for problems with inequalities.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..linalg.lanczos import Eigenpair
from ..results import Certificate
from ..utils.vectors import dot, norm
from .derivative_check import wrong_derivative
from .feasibility import Finding, judge_feasibility
from .problem import Evaluation, Point
from .scaled import scaled, with_scaling
from .scaling import LEEWAY, find_scaling
from .stationarity import Equilibration, judge_stationarity
from .tolerances import Tolerances

# Near a continuum of minima, the zero eigenvalues are off by up to this many times the error in x.
_CURVATURE_DRIFT = 10
# A cheap estimate must be within this factor of passing before the certificate is worth its cost.
_GUESS_MARGIN = 30

T = TypeVar("T")


def _once(function: Callable[[Point, Tolerances], T]) -> Callable[[Point, Tolerances], T]:
    """Cache a function's result on the point, for each set of tolerances."""

    @functools.wraps(function)
    def kept(point: Point, tolerances: Tolerances) -> T:
        if (key := (function, tolerances)) not in point.findings:
            point.findings[key] = function(point, tolerances)
        return cast(T, point.findings[key])

    return kept


def is_nearly_feasible(point: Point, tolerances: Tolerances) -> bool:
    """Guess cheaply whether the test of h would pass. The guess errs towards yes."""
    if tolerances.feasibility is not None:
        return point.unscaled.constraint_norm <= tolerances.feasibility
    level = _GUESS_MARGIN * max(point.rounding.half, tolerances.floor(point.rounding))
    return point.constraint_norm <= level * point.constraint.magnitude


def is_nearly_critical(point: Point, tolerances: Tolerances) -> bool:
    """Guess whether `is_first_order` holds, in at most two evaluations. It errs towards yes."""
    if not is_nearly_feasible(point, tolerances):
        return False
    expected = tolerances.expected_gradient(point, with_rounding=True)
    return point.grad_norm <= _GUESS_MARGIN * expected


@functools.singledispatch
def is_stationary(point: Point, tolerances: Tolerances) -> bool:
    return stationarity(point, tolerances).excess <= 1


@functools.singledispatch
def is_first_order(point: Point, tolerances: Tolerances) -> bool:
    """Return whether the point passes the tests of feasibility and of stationarity."""
    is_feasible = feasibility(point, tolerances).excess <= 1
    return is_feasible and stationarity(point, tolerances).excess <= 1


@_once
def feasibility(point: Point, tolerances: Tolerances) -> Finding:
    unscaled = point.unscaled
    if tolerances.feasibility is not None:
        return against(unscaled.constraint_norm, tolerances.feasibility, "‖h‖", "feasibility_tol")
    found = judge_feasibility(_well_scaled(point), tolerances)
    pairs = unscaled.constraint.by_term()
    outside = max(
        each.violation / term.radius if term.radius_is_attainable(each) else 0
        for term, each in pairs
    )
    return found if found.excess >= outside else against(outside, 1.0, "‖h‖", "radius")


@_once
def stationarity(point: Point, tolerances: Tolerances) -> Finding:
    if tolerances.gradient is not None:
        return against(point.unscaled.grad_norm, tolerances.gradient, "‖r‖", "grad_tol")
    if not point.loss.gradient_norm:
        return Finding(0.0)
    view = _well_scaled(point)
    return judge_stationarity(view, tolerances, _equilibration(view, tolerances))


@functools.singledispatch
def first_order_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return a certificate that leaves the curvature out, and so never says second-order."""
    unscaled, floor = point.unscaled, tolerances.floor(point.rounding)
    of_h, of_r = feasibility(point, tolerances), stationarity(point, tolerances)
    doubt = _wrong_derivative(point, tolerances) if max(of_h.excess, of_r.excess) <= 1 else ""
    # Where a quantity is exactly zero no test is near its edge, so any small tolerance is true.
    h_tol = _implied(unscaled.constraint_norm, of_h, tolerances.feasibility)
    r_tol = _implied(unscaled.grad_norm, of_r, tolerances.gradient)
    return Certificate(
        constraint_norm=unscaled.constraint_norm,
        grad_norm=unscaled.grad_norm,
        min_curvature=math.nan,
        feasibility_tol=floor * unscaled.constraint.magnitude if h_tol is None else h_tol,
        grad_tol=floor * unscaled.loss.gradient_norm if r_tol is None else r_tol,
        curvature_tol=math.inf,
        curvature_converged=False,
        hessian="not computed",
        derivatives_agree=not doubt,
        reason=doubt or of_h.reason or of_r.reason,
    )


@functools.singledispatch
@_once
def examine(point: Point, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    """Return the full certificate, and the eigenpair of least curvature, scaled as the point is."""
    certificate, given = first_order_certificate(point, tolerances), tolerances.curvature
    if given is not None and given < math.inf:
        view = point.unscaled
        pair = view.kkt.least_eigenpair(lambda _: given, 0.0)
        least, tolerance = pair.value, given
    else:
        view = _well_scaled(point)
        pair, tolerance = _default_curvature(view, tolerances)
        least, tolerance = _unscaled_curvature(view, pair, tolerance)
    certificate = replace(
        certificate,
        min_curvature=least,
        curvature_tol=tolerance,
        curvature_converged=pair.converged and view.constraint.accurate,
        hessian="finite differences" if view.loss.differenced else "autograd",
    )
    reason = certificate.reason or curvature_reason(certificate)
    return replace(certificate, reason=reason), _converted(pair, view, point)


def needed_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return the certificate, with the curvature only if success needs it."""
    if tolerances.second_order:
        return examine(point, tolerances)[0]
    return first_order_certificate(point, tolerances)


def curvature_reason(certificate: Certificate) -> str:
    if certificate.min_curvature < -certificate.curvature_tol:
        return "The loss curves downwards along the feasible set, so this is no minimum."
    if not certificate.curvature_converged:
        return "The least curvature could not be computed reliably."
    return ""


def against(size: float, tolerance: float, quantity: str, name: str) -> Finding:
    if size <= tolerance:
        return Finding(size / tolerance if size else 0.0)
    return Finding(size / tolerance if tolerance else math.inf, f"{quantity} is above {name}.")


def _implied(size: float, finding: Finding, given: float | None) -> float | None:
    return given if given is not None or not (size and finding.excess) else size / finding.excess


def well_scaled_point(evaluation: Evaluation) -> Point:
    """Return the point with scale factors that suit it, so that its linear algebra is accurate.

    They are found from the unscaled problem, so a solver's history cannot affect the certificate.
    """
    unscaled = evaluation.problem.unscaled_evaluation(evaluation)
    if unscaled.problem.constraints.has_inequalities:  # Each subproblem is scaled separately.
        return Point.of(unscaled)
    point = with_scaling(unscaled, find_scaling(unscaled))
    point.findings[well_scaled_point] = None
    return point


def _well_scaled(point: Point) -> Point:
    if well_scaled_point not in point.findings:
        if point.problem.scaling:
            point.findings[well_scaled_point] = well_scaled_point(point)
        else:
            scaling = find_scaling(point)
            point.findings[well_scaled_point] = scaling and with_scaling(point, scaling)
    return point.findings[well_scaled_point] or point


@_once
def _equilibration(point: Point, tolerances: Tolerances) -> Equilibration:
    return Equilibration(point, tolerances)


@_once
def _wrong_derivative(point: Point, tolerances: Tolerances) -> str:
    is_default = tolerances.gradient is None
    return wrong_derivative(_well_scaled(point) if is_default else point)


def _default_curvature(point: Point, tolerances: Tolerances) -> tuple[Eigenpair, float]:
    """Return the least eigenpair, and how far below zero it may be, given the magnitude of H."""
    equilibration, rounding = _equilibration(point, tolerances), point.rounding
    # Huge multipliers can make a variable's size tiny, which must not excuse a real curvature.
    extent = min(point.x.abs().max().item(), 1.0)
    sizes = equilibration.sizes.clamp_min(extent / LEEWAY)
    magnitudes = equilibration.magnitude / sizes / sizes
    typical = magnitudes.mean().item()
    error = equilibration.errors.max().item()
    if stationarity(point, tolerances).excess > 1:
        error = min(error, tolerances.relative(rounding))
    level = rounding.half + _CURVATURE_DRIFT * error
    noise = rounding.noise * typical / equilibration.share
    pair = point.kkt.least_eigenpair(lambda resolution: max(resolution, level * typical), noise)
    if math.isfinite(pair.value) and not pair.resolution:
        typical = dot(magnitudes, pair.vector().square())
    tolerance = max(level * typical, rounding.margin * pair.scale)
    if extent:  # Nor may rounding, if a step as long as x would lower f by its whole magnitude.
        tolerance = min(tolerance, equilibration.magnitude / extent / extent)
    # An eigenvalue below −tolerance proves negative curvature, however coarse the resolution.
    return pair, max(tolerance, pair.resolution) if pair.value >= -tolerance else tolerance


def _unscaled_curvature(point: Point, pair: Eigenpair, tolerance: float) -> tuple[float, float]:
    """Return the unscaled least curvature, and a tolerance that gives the same verdict on it."""
    columns, _, loss = point.scale_factors
    least = pair.value if columns is None else point.kkt.least_unscaled(pair, columns)
    if columns is not None and pair.value < -tolerance and _is_mildly_scaled(point, columns):
        least = min(least, point.unscaled.kkt.least_eigenpair(lambda _: 0.0, 0.0).value)
    factor = least / pair.value if 0 < abs(pair.value) < math.inf else 1.0
    return loss * least, loss * tolerance * factor


def _is_mildly_scaled(point: Point, columns: Tensor) -> bool:
    """Return whether the scale factors are even enough for an accurate unscaled tangent space."""
    rows = cast(Tensor, point.scale_factors.rows)
    in_rows = columns[point.constraint.column_magnitudes(torch.ones_like(rows)) > 0]
    spreads = [(each.max() / each.min()).item() for each in (in_rows, rows) if len(each)]
    return max(spreads) <= 1 / point.rounding.quarter


def _converted(pair: Eigenpair, source: Point, target: Point) -> Eigenpair:
    """Convert a direction of negative curvature from the scaling of one point to another's."""
    old, new = source.scale_factors, target.scale_factors
    if source is target or not pair.value < 0:
        return pair
    direction = scaled(pair.vector(), old.columns)
    direction = direction if new.columns is None else direction / new.columns
    factor = old.loss / new.loss / (length := norm(direction)) ** 2
    value, scale = factor * pair.value, factor * pair.scale
    return Eigenpair(value, scale, pair.converged, lambda: direction / length)
