"""Estimates of how large each variable typically is, from the derivatives of f and h.

The magnitude of a sum is the size of what it adds up, before any cancellation. A variable's typical
magnitude is the distance over which it changes some function by that function's magnitude. Unlike
|xⱼ|, it is informative near zero. It scales as the variable does.
"""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..errors import ConstraintError
from ..utils.vectors import Operator, gaussian_like
from .problem import Evaluation

# Each sweep at least halves the number of digits by which a size is off.
_MAX_SWEEPS = 8
# The sweeps end once no size changes by more than this factor. Only rough sizes are needed.
_STEADY_FACTOR = 2.0


def equilibrate(first: Tensor, second: Operator, least: Tensor) -> Tensor:
    """Return sizes s ≥ ``least`` with s·(first + second(s)) near 1, and inf where that stays 0.

    This is Ruiz equilibration. ``first`` is a gradient's magnitude, and ``second`` is s ↦ |H|s.
    """
    sizes = torch.maximum(least, first.clamp_min(1.0).reciprocal_())
    for _ in range(_MAX_SWEEPS):
        # The root of first·s + (second/sizes)·s² = 1, written so that nothing overflows.
        root = 2 / (first + torch.hypot(first, 2 * second(sizes).sqrt_() / sizes.sqrt()))
        before, sizes = sizes, torch.maximum(least, torch.where(root < math.inf, root, sizes))
        if not (sizes / before).log_().abs_().max().item() > math.log(_STEADY_FACTOR):
            break
    return torch.where(root < math.inf, sizes, math.inf)


def typical_magnitudes(
    at: Evaluation, least: Tensor, row_magnitudes: Tensor | None = None, loss_magnitude: float = 0.0
) -> Tensor:
    """Return each variable's typical magnitude, and at least ``least``.

    The function that is most sensitive to it decides. One whose magnitude is zero is left out.
    """
    first, hessians = torch.zeros_like(least), []
    if loss_magnitude:
        first += at.loss.gradient.abs() / loss_magnitude
        hessians.append((at.loss_hessian, 1 / loss_magnitude))
    if row_magnitudes is not None and row_magnitudes.any():
        weights = row_magnitudes.reciprocal().nan_to_num_(0.0, 0.0)
        first += at.constraint.column_magnitudes(weights)
        with suppress(ConstraintError):  # Training needs no second derivatives of h.
            mixed = at.curvature(weights * (1 + gaussian_like(weights).abs()) / 2)
            mixed.row_magnitudes(least)
            hessians.append((mixed, 1.0))

    def second(sizes: Tensor) -> Tensor:
        products = (hessian.row_magnitudes(sizes) * weight for hessian, weight in hessians)
        return sum(products, torch.zeros_like(sizes))

    return equilibrate(first, second, least)


def loss_magnitude(at: Evaluation, sizes: Tensor) -> float:
    """Return the most that one variable of this size adds to the loss, to second order."""
    return (sizes * (at.loss.gradient.abs() + at.loss_hessian.row_magnitudes(sizes))).max().item()


def finite_or(sizes: Tensor, fallback: Tensor | float) -> Tensor:
    return torch.where((sizes > 0) & (sizes < math.inf), sizes, fallback)


def fixed_scale_masks(at: Evaluation) -> tuple[Tensor, Tensor]:
    """Mark the variables and the rows that cannot be scaled, as closed forms apply to them."""
    here = at.constraint
    columns, rows = (torch.zeros_like(t, dtype=torch.bool) for t in (at.x, here.value))
    pieces = zip(here.by_term(), here.product.cut(columns), here.cut(rows), strict=False)
    for (term, each), own_columns, own_rows in pieces:
        own_columns[:] = own_rows[:] = term.has_fixed_scale
        for form in each.closed_forms:
            own_columns[form.columns] = own_rows[form.rows] = True
    return columns, rows
