"""The default test of r = 0, where r = ∇f − Jᵀλ is the tangent gradient.

Each entry must be small relative to its magnitude, the curvature in that magnitude must persist
over a short step, and a Newton step must predict next to no reduction in f.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cache, partial

import torch
from torch import Tensor

from ..errors import ConstraintError, NonFiniteError
from ..linalg.kkt import Prediction
from ..linalg.select import ROUGH
from ..utils.vectors import dot, gaussian_like, norm
from .feasibility import Finding, curvature_along, ratios
from .magnitudes import equilibrate, finite_or
from .problem import Point
from .tolerances import Tolerances

# Below this share of its magnitude a loss is 0, as a sum of squares that cancel to ten digits.
# That ends the slow approach to the zero of a fourth power, where Newton's model predicts ⅔ of f.
# If it predicts more than the second share, f is a square, and one more step will remove it.
_ZERO_LOSS, _DEGENERATE_SHARE = 1e-21, 0.9
# Rounding is measured at this many points, and may be up to this many times the most seen.
_NOISE_SAMPLES, _NOISE_MARGIN = 3, 4
# The step that tests a curvature is this many times the longest that could be needed.
_OVERSHOOT = 4
# The excess reported if that test fails. It makes the solver check again a little later.
_VANISHING_EXCESS = 10.0


class Equilibration:
    """Sizes of the variables at which each contributes equally to the Lagrangian.

    At sizes s, variable j contributes sⱼ·(|∇f| + |J|ᵀ|λ| + |H|s)ⱼ. The first-order parts matter
    only through their rounding, so they are multiplied by the small factor ``share``.

    Attributes:
        sizes: inf for a variable that the Lagrangian does not depend on. ``lengths`` has 0 there.
        first_order: the error that the rounding of ∇f and Jᵀλ may leave in each entry of r.
        magnitude: the largest contribution at s = |x|, and ``total`` is the sum of them all.
        loss_magnitude: the largest contribution to f alone.
        negligible: for each entry of r, a value that is rounding relative to ``magnitude``.
        errors: each |rⱼ|·sⱼ over ``magnitude``, which is about the relative error in xⱼ.
    """

    def __init__(self, point: Point, tolerances: Tolerances) -> None:
        rounding, x, gradient = point.rounding, point.x.abs(), point.loss.gradient.abs()
        floor, relative = tolerances.floor(rounding), tolerances.relative(rounding)
        self.share = share = floor / relative
        first = share * (gradient + point.constraint.column_magnitudes(point.multipliers.abs()))
        self.first_order = relative * first

        def second(sizes: Tensor) -> Tensor:
            of_loss = point.loss_hessian.row_magnitudes(sizes)
            try:
                return torch.add(point.hessian.row_magnitudes(sizes), of_loss, alpha=share)
            except ConstraintError:  # Training needs no second derivatives of h.
                return of_loss

        contributions = x * (first + second(x))
        magnitude, self.total = contributions.max().item(), contributions.sum().item()
        # At x = 0 there is no size, so take the limit of a very small one.
        self.magnitude = magnitude = magnitude or math.sqrt(torch.finfo(x.dtype).tiny)
        self.sizes = equilibrate(first / magnitude, lambda sizes: second(sizes) / magnitude, x)
        self.lengths = finite_or(self.sizes, 0.0)
        capped = self.lengths.minimum(x.clamp_min(1.0))  # One huge multiplier inflates the others.
        to_loss = capped * (gradient + share * point.loss_hessian.row_magnitudes(capped))
        self.loss_magnitude = to_loss.max().item()
        # However large the multipliers, their rounding must not excuse a real slope of the loss.
        most = max(rounding.third, floor) * self.loss_magnitude
        # A multiplier that should be zero picks up the rounding of the largest first-order part.
        leaked = rounding.noise * (x * first).max().item() / share
        lost = max(floor * magnitude, leaked)
        self.negligible = min(lost, most) * _least_slopes(point)
        self.errors = point.tangent_gradient.abs() * capped / magnitude


def _least_slopes(point: Point) -> Tensor:
    """Return the slope along each variable that changes the loss by 1 over its natural length.

    A variable's own magnitude says nothing if only a vanishing multiplier acts on it, or if its
    gradient is pure rounding. So the length comes from its equations, and is at most the largest of
    |xⱼ|, a scaled 1 and an unscaled 1.
    """
    here, lengths = point.constraint, point.x.abs().clamp_min(1.0)
    weights = here.row_magnitudes(lengths).reciprocal().nan_to_num_(0.0, 0.0)
    in_rows = here.column_magnitudes(weights)
    if (columns := point.scale_factors.columns) is not None:
        lengths = lengths.maximum(1 / columns)
    return in_rows.maximum(1 / lengths)


def judge_stationarity(
    point: Point, tolerances: Tolerances, equilibration: Equilibration
) -> Finding:
    if not point.grad_norm:
        return Finding(0.0)
    # Where ∇f itself vanishes, or huge multipliers cancel, only the magnitude of f counts.
    loss_share = min(equilibration.loss_magnitude / equilibration.magnitude, 1.0)
    level = tolerances.relative(point.rounding) * loss_share
    allowed = level * equilibration.magnitude / equilibration.sizes + equilibration.negligible
    excess, entry = (t.item() for t in ratios(point.tangent_gradient.abs(), allowed).max(0))
    if excess > 1:
        reason = f"Entry {entry} of the tangent gradient is not zero relative to its magnitude."
        return Finding(excess, reason)
    if _curvature_vanishes(point, tolerances, equilibration):
        return Finding(
            _VANISHING_EXCESS,
            "The gradient is small only relative to a curvature that vanishes within a tiny step, "
            "as it does at the edge of a domain.",
        )
    if (remaining := _remaining_reduction(point, tolerances, equilibration)) > 1:
        return Finding(
            remaining,
            "The gradient is small relative to the largest curvature, but the loss still decreases "
            "along a far flatter direction. The problem is ill-conditioned here, or unbounded.",
        )
    return Finding(excess)


def _curvature_vanishes(point: Point, tolerances: Tolerances, equilibration: Equilibration) -> bool:
    """Return whether some entry of r passed only because of a curvature that does not persist.

    A variable near zero can pass with a large rⱼ, because the curvature predicts that a negligible
    step would remove it. That prediction is wrong for x·log x near 0, so the step is tried. If it
    would cross a bound, that bound is as near as the minimum need be.
    """
    r, rounding = point.tangent_gradient, point.rounding
    with suppress(ConstraintError):
        curvature = point.hessian.row_magnitudes(point.x.abs())
        own = rounding.quarter * curvature + equilibration.first_order
        if not (doubtful := r.abs() > own + equilibration.negligible).any():
            return False
        stride = _OVERSHOOT * tolerances.relative(rounding) * equilibration.lengths
        doubtful &= ~point.problem.outside_bounds(point.x - r.sign() * stride)
        step = torch.where(doubtful, -r.sign() * stride, 0.0)
        try:
            there = point.problem.evaluation(point.x + step)
        except NonFiniteError:
            return True
        change = there.lagrangian_gradient(point.multipliers) - r
        predicted = point.hessian(there.x - point.x)
        return bool((doubtful & (change.abs() < r.abs().minimum(predicted.abs() / 2))).any())
    return False


def _remaining_reduction(
    point: Point, tolerances: Tolerances, equilibration: Equilibration
) -> float:
    """Return the excess of the reduction in f that the quadratic model still predicts.

    Rounding in the steep directions can hide a real slope along a flat one. So the full Newton step
    must predict next to no reduction, and a short one must leave next to no slope. Next to none is
    measured against f and against its rounding, which is all that there is where f is 0.
    """
    rounding, r, f = point.rounding, point.tangent_gradient, point.loss.value
    if not (length := norm(point.x)):
        return 0.0
    relative, floor = tolerances.relative(rounding), tolerances.floor(rounding)
    normal = norm(across := point.loss.gradient - r)
    # x may be off by share·‖x‖ across the constraints, and by floor·‖x‖ along them. Where it is
    # many radii of curvature long, they are capped at relative and √relative times that radius.
    radii = length * curvature_along(point, across, point.multipliers != 0)
    share = (_OVERSHOOT * relative) ** 2
    allowed_reduction = floor * abs(f)
    allowed_reduction += share / max(share * radii / relative, 1.0) * length * normal
    allowed_reduction += floor**2 / max((floor * radii) ** 2 / relative, 1.0) * equilibration.total
    allowed_slope = rounding.third * abs(f) / length + floor * normal
    noise = rounding.noise * equilibration.magnitude / length**2
    predicted = partial(point.kkt.predicted_reduction, noise=noise)

    def reduction_of(c: Tensor) -> float:
        return predicted(c, length / rounding.quarter, ROUGH.tolerance * norm(c)).reduction

    def short_step(c: Tensor) -> Prediction:
        return predicted(c, rounding.quarter * length, allowed_slope / 2)

    rounding_errors = cache(partial(_rounding_errors, point))
    reduction = reduction_of(r)
    if reduction <= _DEGENERATE_SHARE * f and f <= _ZERO_LOSS * equilibration.total:
        return 0.0
    if reduction > allowed_reduction:
        in_f, in_r = rounding_errors()
        if reduction <= _NOISE_MARGIN * in_f:
            allowed_reduction += _NOISE_MARGIN**2 * max(map(reduction_of, in_r), default=0.0)
        if reduction > allowed_reduction:
            return math.sqrt(_over(reduction, allowed_reduction))
    if point.grad_norm <= allowed_slope:
        return 0.0
    if (left := short_step(r)).slope <= allowed_slope:
        return _over(left.slope, allowed_slope)
    # A slope may be the noise in r. But if it is flat, it must not show in f over the length of x.
    in_f, in_r = rounding_errors()
    noise_in_r = max((short_step(error).slope for error in in_r), default=0.0)
    return max(
        _over(left.slope, allowed_slope + _NOISE_MARGIN * noise_in_r),
        _over(left.flat_slope, allowed_slope + _NOISE_MARGIN**3 * in_f / length),
    )


def _over(size: float, allowed: float) -> float:
    return size / allowed if allowed else math.inf if size else 0.0


def _rounding_errors(point: Point) -> tuple[float, list[Tensor]]:
    """Measure the rounding in f, and return that with some samples of the one in r.

    They are what the derivatives miss in central differences over the last bits of x.
    """
    in_f, in_r, x, multipliers = 0.0, [], point.x, point.multipliers
    for shares in gaussian_like(x.expand(_NOISE_SAMPLES, -1)):
        step = x * (1 + 2 * point.rounding.eps * shares) - x
        with suppress(NonFiniteError, ConstraintError):
            a, b = (point.problem.evaluation(end) for end in (x + step, x - step))
            ahead, behind = (at.lagrangian_gradient(multipliers) for at in (a, b))
            in_r.append(point.constraint.project(ahead - behind - point.hessian(a.x - b.x)))
            change = dot(a.loss.gradient + b.loss.gradient, a.x - b.x) / 2
            in_f = max(in_f, abs(a.loss.value - b.loss.value - change))
    return in_f, in_r
