"""The default test of h = 0: each equation against its own terms."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.product import ProductLinearization
from ..errors import NonFiniteError
from ..utils.vectors import dot, norm
from .magnitudes import finite_or, loss_magnitude, typical_magnitudes
from .problem import Point, Scaling
from .scaled import scaled
from .tolerances import Tolerances

# How near a singular root must be, relative to the size of each variable.
_NEAR = 0.1


class Finding(NamedTuple):
    """How many times too large the worst quantity is. Above 1, ``reason`` says which it is."""

    excess: float
    reason: str = ""


def judge_feasibility(point: Point, tolerances: Tolerances) -> Finding:
    here, floor = point.constraint, tolerances.floor(point.rounding)
    size, terms = here.value.abs(), here.row_magnitudes(point.x.abs())
    excess = ratios(size, floor * terms)
    if excess.max().item() > 1:
        excess = torch.minimum(excess, _excess_of_small_rows(point, tolerances, terms, excess > 1))
    return worst_of(here, excess, floor)


def worst_of(here: ProductLinearization, excess: Tensor, floor: float) -> Finding:
    """Return the largest of the rows' excesses, and above 1 the names of the worst rows."""
    if not (worst := excess.max().item()) > 1:
        return Finding(worst)
    pieces = zip(here.by_term(), here.cut(excess), strict=True)
    (term, own), weights = max(pieces, key=lambda piece: piece[1].max().item())
    rows = term.worst_rows(own.value, weights.clamp_max(1 / floor))
    return Finding(worst, f"Not zero beside their own terms: {rows}, on {term.name}.")


def ratios(sizes: Tensor, allowed: Tensor) -> Tensor:
    """Divide, with 0/0 as 0."""
    return torch.where(sizes == 0, 0.0, sizes / allowed).nan_to_num_(math.inf, math.inf)


def _excess_of_small_rows(
    point: Point, tolerances: Tolerances, terms: Tensor, failing: Tensor
) -> Tensor:
    """Judge the equations whose own terms are small or vanish, as those of x₂ = 0 do.

    Such a row must be at rounding beside the terms that it has over its variables' reach. That
    alone would excuse any row of small variables. So it must also hold to fewer digits of its own
    terms, or hold once the negligible variables are zero. Failing that, it must be within its own
    measured noise, as sin(x + π) is near 0.
    """
    here, rounding, x = point.constraint, point.rounding, point.x.abs()
    size, floor = here.value.abs(), tolerances.floor(rounding)
    # A far-off variable inflates the first measure of the loss, and an added constant the second.
    of_loss = abs(point.loss.value) + dot(point.loss.gradient.abs(), x)
    in_loss = finite_or(
        typical_magnitudes(point, x, loss_magnitude=min(loss_magnitude(point, x), of_loss)), x
    )
    sizes = torch.maximum(
        in_loss, finite_or(typical_magnitudes(point, x, terms.masked_fill(failing, 0.0)), x)
    )
    if (cancellation := _cancellation(point, in_loss)) > 1 / rounding.quarter:
        level = min(floor * cancellation, max(floor, rounding.half))
        wide = ratios(size, level * here.row_magnitudes(in_loss))
        if wide.max() <= 1 and _nears_singular_root(point, terms, in_loss):
            return wide
    wide, loose = ratios(size, floor * here.row_magnitudes(sizes)), tolerances.relative(rounding)
    excess = torch.maximum(wide, ratios(size, loose * terms))
    if not (doubtful := failing & (excess > 1)).any():
        return excess
    if not (wide[doubtful] > 1).any():
        negligible = x <= rounding.quarter * sizes
        involved = negligible & (here.column_magnitudes(doubtful.to(x.dtype)) > 0)
        if any(_holds_without(point, zeros, loose) for zeros in (involved, negligible)):
            return wide
    return excess.minimum(ratios(size, _noise(point, sizes)))


def _nears_singular_root(point: Point, terms: Tensor, sizes: Tensor) -> bool:
    """Return whether h, though not at rounding, is near a root at which J loses rank.

    There λ grows without bound as h → 0, and rounding in Jᵀλ swamps r. So only a nearby level set
    can be certified. Its distance from the root is a root of ‖h‖, and so far from negligible.
    """
    here, x = point.constraint, point.x.abs()
    is_close = here.value.abs() <= point.rounding.half * terms
    if is_close.all() and (here.gauss_newton.abs() <= _NEAR * x).all():
        return True
    zeros = (x <= _NEAR * sizes) & (here.column_magnitudes((~is_close).to(x.dtype)) > 0)
    allowed = torch.where(is_close, _NEAR * terms, 0.0)
    return bool(zeros.any()) and _holds_without(point, zeros, point.rounding.half, allowed)


def _noise(point: Point, sizes: Tensor) -> Tensor:
    """Measure it as the user wrote h, since a variable at zero may have been given a tiny unit."""
    columns, rows, _ = point.problem.scaling or Scaling()
    noise = point.problem.unscaled_evaluation(point).constraint.noise(scaled(sizes, columns))
    return noise if rows is None else noise / rows


def _cancellation(point: Point, sizes: Tensor) -> float:
    """Return how much larger the terms of Jᵀλ are than ∇f, over these sizes of the variables."""
    terms = norm(point.constraint.column_magnitudes(point.multipliers.abs()) * sizes)
    return terms / own if (own := norm(point.loss.gradient * sizes)) else 0.0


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
