"""The default test of h = 0: each |hᵢ| must be at rounding level relative to its magnitude.

The magnitude of row i is Σⱼ|Jᵢⱼ·xⱼ|, an estimate of the size of what hᵢ adds up. That grows with
the distance from the origin, so x must also be near the feasible set for the size of that set.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConstraintError, NonFiniteError
from ..utils.vectors import dot, norm
from .magnitudes import finite_or, fixed_scale_masks, loss_magnitude, typical_magnitudes
from .problem import Point
from .product import ProductLinearization
from .scaled import scaled
from .tolerances import Tolerances

# A singular root counts as near within this fraction of the size of each variable.
_NEAR_ROOT = 0.1


class Finding(NamedTuple):
    """A test's result: the worst ratio of a quantity to its tolerance and, above 1, the reason."""

    excess: float
    reason: str = ""


def judge_feasibility(point: Point, tolerances: Tolerances) -> Finding:
    here, floor = point.constraint, tolerances.floor(point.rounding)
    size, magnitudes = here.value.abs(), here.row_magnitudes(point.x.abs())
    excess = ratios(size, floor * magnitudes)
    if excess.max().item() > 1:
        small, is_singular = _excess_of_small_rows(point, tolerances, magnitudes, excess > 1)
        if is_singular:
            return worst_of(here, excess.minimum(small), floor)
        excess = excess.minimum(small)
    found = worst_of(here, excess, floor)
    if found.excess > 1:
        return found
    # The rows that passed for being small beside their magnitudes. The others have a root at 0.
    is_offset = size <= tolerances.relative(point.rounding) * magnitudes
    return max(found, judge_distance(point, here.value * is_offset, tolerances))


def judge_distance(point: Point, violations: Tensor, tolerances: Tolerances) -> Finding:
    """Compare the distance from the feasible set with that set's radius of curvature."""
    if not (violations := violations * ~fixed_scale_masks(point)[1]).any():
        return Finding(0.0)
    here = point.constraint
    lengths = here.row_magnitudes(torch.ones_like(point.x))
    step = here.vjp((violations / lengths / lengths).nan_to_num_(0.0, 0.0, 0.0))
    excess = norm(step) * curvature_along(point, step, violations != 0)
    if (excess := excess / tolerances.relative(point.rounding)) <= 1:
        return Finding(excess)
    return Finding(
        excess,
        "The point is not near the feasible set, for a set that is so small beside x. Move the "
        "origin to it, or use float64.",
    )


def curvature_along(point: Point, v: Tensor, rows: Tensor) -> float:
    """Return the largest |∇²hᵢ[v, v]|/‖∇hᵢ‖ among these rows, for v of length 1.

    Along its normal, that is about one over the radius of a small ball. Sets with closed forms are
    left out, as they are centred on the origin. So are multiple roots, which have no radius.
    """
    here, rows = point.constraint, rows & ~fixed_scale_masks(point)[1]
    with suppress(ConstraintError):  # Training needs no second derivatives of h.
        if rows.any() and (length := norm(v)):
            bends = here.second_derivative(v := v / length)(v)
            if (is_multiple := rows & _lacks_two_roots(point, v, bends)).any():
                # A line can miss a small set that the scaling has made thin.
                if (columns := point.scale_factors.columns) is not None:
                    u = v / columns / columns
                    is_multiple &= _lacks_two_roots(point, u, here.second_derivative(u)(u))
                noise = point.rounding.residual * here.row_magnitudes(point.x.abs())
                rows &= ~(is_multiple & (here.value.abs() <= noise))
            lengths = here.row_magnitudes(torch.ones_like(v))
            return ((bends.abs() / lengths).nan_to_num_(0.0, 0.0) * rows).max().item()
    return 0.0


def _lacks_two_roots(point: Point, v: Tensor, bends: Tensor) -> Tensor:
    """Mark the rows whose quadratic models along v have a double root, or none."""
    here = point.constraint
    return 2 * here.value * bends >= (1 - point.rounding.half) * here.jvp(v) ** 2


def worst_of(here: ProductLinearization, excess: Tensor, floor: float) -> Finding:
    """Return the largest of the rows' excesses, and above 1 the names of the worst rows."""
    if not (worst := excess.max().item()) > 1:
        return Finding(worst)
    pieces = zip(here.by_term(), here.cut(excess), strict=True)
    (term, own), weights = max(pieces, key=lambda piece: piece[1].max().item())
    rows = term.worst_rows(own.value, weights.clamp_max(1 / floor))
    return Finding(worst, f"Not zero relative to their magnitudes: {rows}, on {term.name}.")


def ratios(sizes: Tensor, allowed: Tensor) -> Tensor:
    """Divide, with 0/0 as 0."""
    return torch.where(sizes == 0, 0.0, sizes / allowed).nan_to_num_(math.inf, math.inf)


def _excess_of_small_rows(
    point: Point, tolerances: Tolerances, magnitudes: Tensor, failing: Tensor
) -> tuple[Tensor, bool]:
    """Return the excess of rows whose magnitude is small, and whether x is near a singular root.

    Such a row, as x₂ = 0, is compared with its magnitude when its variables take their typical
    magnitudes. That alone would excuse any row of small variables. So it must also meet a looser
    tolerance on its actual magnitude, or hold once the negligible variables are set to zero.
    Failing that, it must be within its measured rounding noise, as sin(x + π) is near 0.
    """
    here, rounding, x = point.constraint, point.rounding, point.x.abs()
    size, floor = here.value.abs(), tolerances.floor(rounding)
    # A far-off variable inflates the first measure of the loss, and an added constant the second.
    of_loss = abs(point.loss.value) + dot(point.loss.gradient.abs(), x)
    of_loss = min(loss_magnitude(point, x), of_loss)
    in_loss = finite_or(typical_magnitudes(point, x, loss_magnitude=of_loss), x)
    in_rows = finite_or(typical_magnitudes(point, x, magnitudes.masked_fill(failing, 0.0)), x)
    sizes = torch.maximum(in_loss, in_rows)
    if (cancellation := _cancellation(point, in_loss)) > 1 / rounding.quarter:
        level = min(floor * cancellation, max(floor, rounding.half))
        wide = ratios(size, level * here.row_magnitudes(in_loss))
        if wide.max() <= 1 and _nears_singular_root(point, magnitudes, in_loss):
            return wide, True
    wide, loose = ratios(size, floor * here.row_magnitudes(sizes)), tolerances.relative(rounding)
    excess = torch.maximum(wide, ratios(size, loose * magnitudes))
    if not (doubtful := failing & (excess > 1)).any():
        return excess, False
    if not (wide[doubtful] > 1).any():
        negligible = x <= rounding.quarter * sizes
        involved = negligible & (here.column_magnitudes(doubtful.to(x.dtype)) > 0)
        if any(_holds_without(point, zeros, loose) for zeros in (involved, negligible)):
            return wide, False
    return excess.minimum(ratios(size, _noise(point, sizes))), False


def _nears_singular_root(point: Point, magnitudes: Tensor, sizes: Tensor) -> bool:
    """Return whether x is near a root of h at which J loses rank.

    There λ grows without bound as h → 0, and rounding in Jᵀλ swamps r. So only a nearby level set
    can be certified. Its distance from the root is a fractional power of ‖h‖, so is not negligible.
    """
    here, x = point.constraint, point.x.abs()
    is_close = here.value.abs() <= point.rounding.half * magnitudes
    if is_close.all() and (here.gauss_newton.abs() <= _NEAR_ROOT * x).all():
        return True
    zeros = (x <= _NEAR_ROOT * sizes) & (here.column_magnitudes((~is_close).to(x.dtype)) > 0)
    allowed = torch.where(is_close, _NEAR_ROOT * magnitudes, 0.0)
    return bool(zeros.any()) and _holds_without(point, zeros, point.rounding.half, allowed)


def _noise(point: Point, sizes: Tensor) -> Tensor:
    """Measure the rounding in h unscaled, as a variable at zero may have a tiny scale factor."""
    columns, rows, _ = point.scale_factors
    noise = point.problem.unscaled_evaluation(point).constraint.noise(scaled(sizes, columns))
    return noise if rows is None else noise / rows


def _cancellation(point: Point, sizes: Tensor) -> float:
    """Return the magnitude of Jᵀλ over ‖∇f‖, with each entry weighted by its variable's size."""
    magnitudes = norm(point.constraint.column_magnitudes(point.multipliers.abs()) * sizes)
    return magnitudes / own if (own := norm(point.loss.gradient * sizes)) else 0.0


def _holds_without(
    point: Point, zeros: Tensor, level: float, allowed: Tensor | float = 0.0
) -> bool:
    """Return whether every equation holds, to this level, once these entries of x are zero."""
    x = point.x.masked_fill(zeros, 0.0)
    try:
        value = point.problem.constraints.linearize(x).value
    except NonFiniteError:
        return False
    holds = value.abs() <= level * point.constraint.row_magnitudes(x.abs()) + allowed
    return bool(holds.all() or (holds | (value.abs() <= _noise(point, x.abs()))).all())
