"""The certificate: whether a point is feasible and critical, to first and to second order.

A tolerance that the user gave is compared with a norm in the user's units. Each default is a test
that has no units, and is reported as the norm at which that test would just pass.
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
from .problem import Evaluation, Point, Scaling
from .scaled import scaled, with_scaling
from .scaling import LEEWAY, find_scaling
from .stationarity import Equilibration, judge_stationarity
from .tolerances import Tolerances

# Near a continuum of minima, the zero eigenvalues are off by up to this many times the error in x.
_DRIFT = 10
# A solver's own estimate must be within this factor before the certificate is worth its cost.
_NEARLY = 30

T = TypeVar("T")


def _once(function: Callable[[Point, Tolerances], T]) -> Callable[[Point, Tolerances], T]:
    """Keep the answer with the point."""

    @functools.wraps(function)
    def kept(point: Point, tolerances: Tolerances) -> T:
        if (key := (function, tolerances)) not in point.findings:
            point.findings[key] = function(point, tolerances)
        return cast(T, point.findings[key])

    return kept


def is_nearly_feasible(point: Point, tolerances: Tolerances) -> bool:
    """Return a cheap guess, which errs towards yes."""
    if tolerances.feasibility is not None:
        return point.unscaled.constraint_norm <= tolerances.feasibility
    level = _NEARLY * max(point.rounding.half, tolerances.floor(point.rounding))
    return point.constraint_norm <= level * point.constraint.magnitude


def is_nearly_critical(point: Point, tolerances: Tolerances) -> bool:
    """Return a guess that errs towards yes, for at most two evaluations."""
    if not is_nearly_feasible(point, tolerances):
        return False
    return point.grad_norm <= _NEARLY * tolerances.expected_gradient(point, with_rounding=True)


@functools.singledispatch
def is_stationary(point: Point, tolerances: Tolerances) -> bool:
    return stationarity(point, tolerances).excess <= 1


@functools.singledispatch
def is_first_order(point: Point, tolerances: Tolerances) -> bool:
    """Do the first two tests of the certificate."""
    return (
        feasibility(point, tolerances).excess <= 1 and stationarity(point, tolerances).excess <= 1
    )


@_once
def feasibility(point: Point, tolerances: Tolerances) -> Finding:
    unscaled = point.unscaled
    if tolerances.feasibility is not None:
        return against(unscaled.constraint_norm, tolerances.feasibility, "‖h‖", "feasibility_tol")
    found = judge_feasibility(_well_scaled(point), tolerances)
    pairs = unscaled.constraint.by_term()
    outside = max(
        each.violation / term.radius if term.can_hold(each) else 0 for term, each in pairs
    )
    return found if found.excess >= outside else against(outside, 1.0, "‖h‖", "radius")


@_once
def stationarity(point: Point, tolerances: Tolerances) -> Finding:
    if tolerances.gradient is not None:
        return against(point.unscaled.grad_norm, tolerances.gradient, "‖r‖", "grad_tol")
    if not point.loss.gradient_norm:
        return Finding(0.0)
    view = _well_scaled(point)
    return judge_stationarity(view, tolerances, _balance(view, tolerances))


@functools.singledispatch
def first_order_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return a certificate that leaves the curvature out, and so never says second-order."""
    unscaled, floor = point.unscaled, tolerances.floor(point.rounding)
    of_h, of_r = feasibility(point, tolerances), stationarity(point, tolerances)
    doubt = _wrong_derivative(point, tolerances) if max(of_h.excess, of_r.excess) <= 1 else ""
    # Where a quantity is exactly zero no test is near its edge, so any small tolerance is true.
    feasibility_tol = _implied(unscaled.constraint_norm, of_h, tolerances.feasibility)
    grad_tol = _implied(unscaled.grad_norm, of_r, tolerances.gradient)
    return Certificate(
        constraint_norm=unscaled.constraint_norm,
        grad_norm=unscaled.grad_norm,
        min_curvature=math.nan,
        feasibility_tol=(
            floor * unscaled.constraint.magnitude if feasibility_tol is None else feasibility_tol
        ),
        grad_tol=floor * unscaled.loss.gradient_norm if grad_tol is None else grad_tol,
        curvature_tol=math.inf,
        curvature_converged=False,
        hessian="not computed",
        derivatives_agree=not doubt,
        reason=doubt or of_h.reason or of_r.reason,
    )


@functools.singledispatch
@_once
def examine(point: Point, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    """Return the full certificate, and the direction of least curvature in the point's units."""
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
    return replace(certificate, reason=reason), _carried(pair, view, point)


def needed_certificate(point: Point, tolerances: Tolerances) -> Certificate:
    """Return the certificate, with the curvature only if success needs it."""
    if tolerances.second_order:
        return examine(point, tolerances)[0]
    return first_order_certificate(point, tolerances)


def curvature_reason(certificate: Certificate) -> str:
    if certificate.min_curvature < -certificate.curvature_tol:
        return "The loss curves downwards along the feasible set, so this is no minimum."
    return (
        ""
        if certificate.curvature_converged
        else "The least curvature could not be computed reliably."
    )


def against(size: float, tolerance: float, quantity: str, name: str) -> Finding:
    if size <= tolerance:
        return Finding(size / tolerance if size else 0.0)
    return Finding(size / tolerance if tolerance else math.inf, f"{quantity} is above {name}.")


def _implied(size: float, finding: Finding, given: float | None) -> float | None:
    return given if given is not None or not (size and finding.excess) else size / finding.excess


def well_scaled_point(evaluation: Evaluation) -> Point:
    """Return a point in units that suit it, so that its linear algebra can be trusted.

    They are found from the problem as the user wrote it, so no solver's history affects a verdict.
    """
    unscaled = evaluation.problem.unscaled_evaluation(evaluation)
    if unscaled.problem.constraints.has_inequalities:  # Each of its faces gets units of its own.
        return Point.of(unscaled)
    point = with_scaling(unscaled, find_scaling(unscaled))
    point.findings[well_scaled_point] = None
    return point


def _well_scaled(point: Point) -> Point:
    if well_scaled_point not in point.findings:
        if point.problem.scaling:
            point.findings[well_scaled_point] = well_scaled_point(point)
        else:
            point.findings[well_scaled_point] = (scaling := find_scaling(point)) and with_scaling(
                point, scaling
            )
    return point.findings[well_scaled_point] or point


@_once
def _balance(point: Point, tolerances: Tolerances) -> Equilibration:
    return Equilibration(point, tolerances)


@_once
def _wrong_derivative(point: Point, tolerances: Tolerances) -> str:
    is_default = tolerances.gradient is None
    return wrong_derivative(_well_scaled(point) if is_default else point)


def _default_curvature(point: Point, tolerances: Tolerances) -> tuple[Eigenpair, float]:
    """Return the least eigenpair, and how far below zero it may be beside its own terms."""
    balance, rounding = _balance(point, tolerances), point.rounding
    # Huge multipliers can make a variable's size tiny, which must not excuse a real curvature.
    extent = min(point.x.abs().max().item(), 1.0)
    sizes = balance.sizes.clamp_min(extent / LEEWAY)
    terms = balance.weight / sizes / sizes
    typical = terms.mean().item()
    error = balance.misfit.max().item()
    if stationarity(point, tolerances).excess > 1:
        error = min(error, tolerances.relative(rounding))
    level = rounding.half + _DRIFT * error
    noise = rounding.noise * typical / balance.share
    pair = point.kkt.least_eigenpair(lambda resolution: max(resolution, level * typical), noise)
    if math.isfinite(pair.value) and not pair.resolution:
        typical = dot(terms, pair.vector().square())
    tolerance = max(level * typical, rounding.margin * pair.scale)
    if extent:  # Nor may rounding, if a step the size of x would lose the whole weight.
        tolerance = min(tolerance, balance.weight / extent / extent)
    # A value below that is proof enough, at any resolution.
    return pair, max(tolerance, pair.resolution) if pair.value >= -tolerance else tolerance


def _unscaled_curvature(point: Point, pair: Eigenpair, tolerance: float) -> tuple[float, float]:
    """Return the least curvature, and a tolerance on the same side of it."""
    columns, _, loss = point.problem.scaling or Scaling()
    least = pair.value if columns is None else point.kkt.least_unscaled(pair, columns)
    if columns is not None and pair.value < -tolerance and _is_mild(point, columns):
        least = min(least, point.unscaled.kkt.least_eigenpair(lambda _: 0.0, 0.0).value)
    factor = least / pair.value if 0 < abs(pair.value) < math.inf else 1.0
    return loss * least, loss * tolerance * factor


def _is_mild(point: Point, columns: Tensor) -> bool:
    """Return whether the user's own units give the tangent space accurately."""
    rows = cast(Tensor, (point.problem.scaling or Scaling()).rows)
    in_rows = columns[point.constraint.column_magnitudes(torch.ones_like(rows)) > 0]
    spreads = [(each.max() / each.min()).item() for each in (in_rows, rows) if len(each)]
    return max(spreads) <= 1 / point.rounding.quarter


def _carried(pair: Eigenpair, source: Point, target: Point) -> Eigenpair:
    """Return a direction of negative curvature in the units of another point."""
    old, new = source.problem.scaling or Scaling(), target.problem.scaling or Scaling()
    if source is target or not pair.value < 0:
        return pair
    direction = scaled(pair.vector(), old.columns)
    direction = direction if new.columns is None else direction / new.columns
    factor = old.loss / new.loss / (length := norm(direction)) ** 2
    return Eigenpair(
        factor * pair.value, factor * pair.scale, pair.converged, lambda: direction / length
    )
