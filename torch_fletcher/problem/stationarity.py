"""The default test of r = 0, where r = ∇f − Jᵀλ is the tangent gradient.

Each entry must be small relative to its magnitude, the curvature in that magnitude must persist
over a short step, and a Newton step must predict next to no reduction in f.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..errors import ConstraintError, NonFiniteError
from ..linalg.select import ROUGH
from ..utils.vectors import norm
from .feasibility import Finding, ratios
from .magnitudes import equilibrate, finite_or
from .problem import Point
from .tolerances import Tolerances

# A negligible step that removes this fraction of a positive loss shows that its minimum is zero.
_ZERO_LOSS_SHARE = 1 / 4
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
    step would remove it. That prediction is wrong for x·log x near 0, so the step is tried.
    """
    r, rounding = point.tangent_gradient, point.rounding
    with suppress(ConstraintError):
        curvature = point.hessian.row_magnitudes(point.x.abs())
        own = rounding.quarter * curvature + equilibration.first_order
        if not (doubtful := r.abs() > own + equilibration.negligible).any():
            return False
        stride = _OVERSHOOT * tolerances.relative(rounding) * equilibration.lengths
        step = torch.where(doubtful, -r.sign() * stride, 0.0)
        try:
            there = point.problem.evaluation(point.x + step)
        except NonFiniteError:
            return True
        change = there.loss.gradient - there.constraint.vjp(point.multipliers) - r
        predicted = point.hessian(there.x - point.x)
        return bool((doubtful & (change.abs() < r.abs().minimum(predicted.abs() / 2))).any())
    return False


def _remaining_reduction(
    point: Point, tolerances: Tolerances, equilibration: Equilibration
) -> float:
    """Return the excess of the reduction in f that the quadratic model still predicts.

    Rounding in the steep directions can hide a real slope along a flat one. So the full Newton step
    must predict next to no reduction, and a short one must leave next to no slope.
    """
    rounding, r, f = point.rounding, point.tangent_gradient, point.loss.value
    # A loss at rounding level above zero is minimal, even where it grows as a fourth power.
    length = norm(point.x)
    if not length or 0 <= f <= rounding.eps * rounding.third * equilibration.total:
        return 0.0
    magnitude, relative = equilibration.magnitude, tolerances.relative(rounding)
    normal, floor = norm(point.loss.gradient - r), tolerances.floor(rounding)
    allowed_reduction = floor * abs(f) + (_OVERSHOOT * relative) ** 2 * length * normal
    allowed_reduction += rounding.noise**2 * magnitude
    allowed_slope = rounding.third * abs(f) / length + floor * normal
    noise = rounding.noise * magnitude / length**2
    predicted_reduction = partial(point.kkt.predicted_reduction, r, noise=noise)
    rough, short = ROUGH.tolerance * point.grad_norm, rounding.quarter * length
    reduction = predicted_reduction(length / rounding.quarter, rough)[0]
    if reduction <= allowed_reduction and point.grad_norm <= allowed_slope:
        return 0.0
    enough = _ZERO_LOSS_SHARE * f
    if 0 < enough <= reduction and enough <= predicted_reduction(relative * length, rough)[0]:
        return 0.0
    if reduction > allowed_reduction:
        return math.sqrt(reduction / allowed_reduction)
    slope = predicted_reduction(short, allowed_slope / 2)[1]
    return slope / allowed_slope if allowed_slope else math.inf
