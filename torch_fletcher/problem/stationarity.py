"""The default test of r = 0: each entry against its own terms, then the fall that is left in f."""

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
from .problem import Point, Scaling
from .tolerances import Tolerances

# A step that is lost beside x removes the loss itself if it gains at least this share of it.
_MOST = 1 / 4
# The step that tests a curvature is this many times the longest that could be needed.
_OVERSHOOT = 4
# The excess to report if it fails, which has a solver look again a little later.
_FADED = 10.0


class Equilibration:
    """Sizes of the variables at which each weighs as much in the Lagrangian as the heaviest does.

    Terms that only matter through their rounding, as those of ∇f and Jᵀλ do, count for less.

    Attributes:
        sizes: inf for a variable that the Lagrangian does not depend on.
        first_order: what each entry of r is granted for the rounding of ∇f and Jᵀλ.
        weight: that of the heaviest variable, in the units of f.
        total: that of all the variables together.
        own_weight: the same for the loss's own terms.
        negligible: for each entry of r, a size that is rounding beside that weight.
        misfit: each |rⱼ|·sizeⱼ over that weight, which is about the relative error in xⱼ.
    """

    def __init__(self, point: Point, tolerances: Tolerances) -> None:
        rounding, x, gradient = point.rounding, point.x.abs(), point.loss.gradient.abs()
        self.share = share = tolerances.floor(rounding) / tolerances.relative(rounding)
        first = share * (gradient + point.constraint.column_magnitudes(point.multipliers.abs()))
        self.first_order = tolerances.relative(rounding) * first

        def second(sizes: Tensor) -> Tensor:
            of_loss = point.loss_hessian.terms(sizes)
            try:
                return torch.add(point.hessian.terms(sizes), of_loss, alpha=share)
            except ConstraintError:  # Training needs no second derivatives of h.
                return of_loss

        weights = x * (first + second(x))
        weight, self.total = weights.max().item(), weights.sum().item()
        # At x = 0 there is no size, so take the limit of a very small one.
        self.weight = weight = weight or math.sqrt(torch.finfo(x.dtype).tiny)
        self.sizes = equilibrate(first / weight, lambda sizes: second(sizes) / weight, x)
        self.lengths = finite_or(self.sizes, 0.0)
        plain = self.lengths.minimum(x.clamp_min(1.0))  # One huge multiplier inflates the others.
        self.own_weight = (
            (plain * (gradient + share * point.loss_hessian.terms(plain))).max().item()
        )
        # However large the multipliers, their rounding must not excuse a real slope of the loss.
        most = max(rounding.third, tolerances.floor(rounding)) * self.own_weight
        # A multiplier that should be zero holds the rounding of the largest first-order term.
        spilt = rounding.noise * (x * first).max().item() / share
        lost = max(tolerances.floor(rounding) * weight, spilt)
        self.negligible = min(lost, most) * _least_slopes(point)
        self.misfit = point.tangent_gradient.abs() * plain / weight


def _least_slopes(point: Point) -> Tensor:
    """Return the slope along each variable that is worth a loss of 1.

    A variable has no terms of its own if only a vanishing multiplier acts on it, or if its gradient
    is pure rounding. Then its equations give it a length, or else the largest unit it is known by.
    """
    here, lengths = point.constraint, point.x.abs().clamp_min(1.0)
    in_rows = here.column_magnitudes(
        here.row_magnitudes(lengths).reciprocal().nan_to_num_(0.0, 0.0)
    )
    if (columns := (point.problem.scaling or Scaling()).columns) is not None:
        lengths = lengths.maximum(1 / columns)
    return in_rows.maximum(1 / lengths)


def judge_stationarity(point: Point, tolerances: Tolerances, balance: Equilibration) -> Finding:
    if not point.grad_norm:
        return Finding(0.0)
    # Where ∇f itself vanishes, or huge multipliers cancel, only the loss's own terms count.
    level = tolerances.relative(point.rounding) * min(balance.own_weight / balance.weight, 1.0)
    allowed = level * balance.weight / balance.sizes + balance.negligible
    excess, entry = (t.item() for t in ratios(point.tangent_gradient.abs(), allowed).max(0))
    if excess > 1:
        reason = f"Entry {entry} of the tangent gradient is not zero beside its own terms."
        return Finding(excess, reason)
    if _curvature_fades(point, tolerances, balance):
        return Finding(
            _FADED,
            "The gradient is small only beside a curvature that fades within a tiny step, as it "
            "does at the edge of a domain.",
        )
    if (remaining := _remaining_fall(point, tolerances, balance)) > 1:
        return Finding(
            remaining,
            "The gradient is small beside the largest curvature, but the loss can still fall along "
            "a far flatter direction. The problem is ill-conditioned here, or unbounded.",
        )
    return Finding(excess)


def _curvature_fades(point: Point, tolerances: Tolerances, balance: Equilibration) -> bool:
    """Return whether some entry of r passed on a curvature that does not last.

    An entry near zero may be far from converged beside its own size, and pass since a negligible
    step would remove its r. That is untrue of x·log x near 0, so the step is tried.
    """
    r, rounding = point.tangent_gradient, point.rounding
    with suppress(ConstraintError):
        own = rounding.quarter * point.hessian.terms(point.x.abs()) + balance.first_order
        if not (doubtful := r.abs() > own + balance.negligible).any():
            return False
        stride = _OVERSHOOT * tolerances.relative(rounding) * balance.lengths
        step = torch.where(doubtful, -r.sign() * stride, 0.0)
        try:
            there = point.problem.evaluation(point.x + step)
        except NonFiniteError:
            return True
        change = there.loss.gradient - there.constraint.vjp(point.multipliers) - r
        promised = point.hessian(there.x - point.x)
        return bool((doubtful & (change.abs() < r.abs().minimum(promised.abs() / 2))).any())
    return False


def _remaining_fall(point: Point, tolerances: Tolerances, balance: Equilibration) -> float:
    """Return how many times too large the fall in f is that its quadratic model still promises.

    A gradient at the rounding of steep directions can hide a real slope along a flat one. So the
    whole Newton step must gain next to nothing, and a short one must leave next to no slope.
    """
    rounding, r, f = point.rounding, point.tangent_gradient, point.loss.value
    # A loss of zero is met once its gradient is rounding, even where it grows as a fourth power.
    if not (length := norm(point.x)) or 0 <= f <= rounding.eps * rounding.third * balance.total:
        return 0.0
    weight = balance.weight
    normal, floor = norm(point.loss.gradient - r), tolerances.floor(rounding)
    allowed_fall = (
        floor * abs(f)
        + (_OVERSHOOT * tolerances.relative(rounding)) ** 2 * length * normal
        + rounding.noise**2 * weight
    )
    allowed_slope = rounding.third * abs(f) / length + floor * normal
    predicted_reduction = partial(
        point.kkt.predicted_reduction, r, noise=rounding.noise * weight / length**2
    )
    rough, short = ROUGH.tolerance * point.grad_norm, rounding.quarter * length
    fall = predicted_reduction(length / rounding.quarter, rough)[0]
    if fall <= allowed_fall and point.grad_norm <= allowed_slope:
        return 0.0
    if (
        0 < _MOST * f <= fall
        and _MOST * f <= predicted_reduction(tolerances.relative(rounding) * length, rough)[0]
    ):
        return 0.0
    if fall > allowed_fall:
        return math.sqrt(fall / allowed_fall)
    slope = predicted_reduction(short, allowed_slope / 2)[1]
    return slope / allowed_slope if allowed_slope else math.inf
