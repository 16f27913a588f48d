"""Choosing scale factors that bring every variable and every equation to about size 1.

``columns`` scale the variables and ``rows`` the equations, as they do the Jacobian's. Each public
function here returns ``None`` if the present scaling will do.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..utils.vectors import gaussian_like
from .magnitudes import finite_or, fixed_scale_masks, loss_magnitude, typical_magnitudes
from .problem import Evaluation, Point, Scaling
from .scaled import scaled
from .stationarity import Equilibration
from .tolerances import Tolerances

#: Variables within this factor of 1 are left alone, and so are equations within its square.
LEEWAY = 64.0
# With squared slacks, the largest variable must be within this factor of 1 too.
_SQUARED_LEEWAY = 2.0
# An entry below the first fraction of 1, or of its typical magnitude in the loss, may stand for
# zero. It is taken to if, set to zero, it gets a typical magnitude the second factor above itself.
_NEAR_ZERO, _FAR_LARGER = 1e-3, 1e3
# The most rounds in which sizes spread, each to the variables one equation further away.
_MAX_ROUNDS = 4
# Up to this many equations, `initial_scaling` makes no allowance for variables moving together.
_SHORT_CHAIN = 10
# Sizes are even enough if their binary logarithms have at most this standard deviation.
_EVEN_SPREAD = 1.0


def find_scaling(at: Evaluation, leeway: float = LEEWAY, joint: float = 1.0) -> Scaling | None:
    """Return better scale factors, relative to the unscaled problem.

    Variables within ``leeway`` of 1 need none. One may move ``joint`` times its typical magnitude.
    """
    product = at.problem.constraints
    if all(term.has_fixed_scale for term in product.terms) and not product.free_size:
        return None
    fixed_scale = _fixed_scale_columns(at)
    known = at.x.abs().masked_fill_(fixed_scale, 1.0)
    columns, sizes = torch.ones_like(known), known
    if not _are_near_one(known, leeway):
        sizes = _sizes(at, known)
        if not _needs_no_scaling(known, sizes, leeway, joint):
            if (estimated := _with_near_zeros_estimated(at, known)) is not known:
                sizes = _sizes(at, estimated)
            sizes = _without_noise(at, sizes, known)
        if not _needs_no_scaling(known, sizes, leeway, joint):
            columns = power_of_two(finite_or(sizes, 1.0)).masked_fill_(fixed_scale, 1.0)
    rows = _rows(at, columns)
    if (columns == 1).all() and _are_near_one(rows, leeway**2):
        return None
    return _composed(at, columns, rows)


def variable_sizes(x: Tensor, scaling: Scaling | None) -> Tensor:
    """Return the size of each variable: its scale factor, or its absolute value if that is more."""
    columns = (scaling or Scaling()).columns
    return x.abs().maximum(torch.ones_like(x) if columns is None else columns)


def initial_scaling(at: Evaluation) -> Scaling | None:
    """Return the scale factors for the start of a solve."""
    if (sizes := at.problem.known_sizes) is not None:
        fixed_scale = _fixed_scale_columns(at)
        columns = power_of_two(sizes.maximum(at.x.abs())).masked_fill_(fixed_scale, 1.0)
        return _composed(at, columns, _rows(at, columns))
    # A squared slack has the root of its matrix's size, so no one unit suits both unless that is 1.
    is_squared = any(term.has_squared_slacks for term in at.problem.constraints.terms)
    if is_squared and not _are_near_one(at.x.abs().max(), _SQUARED_LEEWAY):
        return find_scaling(at, 1.0)
    return find_scaling(at, joint=joint_factor(at))


def joint_factor(at: Evaluation) -> float:
    """Return how many times their typical magnitudes the variables may move together.

    A typical magnitude is that of one variable moving alone. In a chain of m equations, as a
    trajectory's are, they move up to about m² times as far.
    """
    return max(len(at.constraint.value) / _SHORT_CHAIN, 1.0) ** 2


def curvature_scaling(at: Point, tolerances: Tolerances) -> Scaling | None:
    """Return scale factors that even out the variables' curvatures, if those differ much."""
    if (fixed_scale := _fixed_scale_columns(at)).all():
        return None
    sizes = Equilibration(at, tolerances).sizes
    if not (is_known := (sizes < math.inf) & ~fixed_scale).any():
        return None
    typical = sizes[fixed_scale if fixed_scale.any() else is_known].median()
    sizes = torch.where(is_known, sizes / typical, 1.0).nan_to_num_(1.0).clamp_(1 / LEEWAY, LEEWAY)
    if sizes.log2().std(correction=0) < _EVEN_SPREAD:
        return None
    columns = power_of_two(finite_or(sizes, 1.0))
    return _composed(at, columns, _rows(at, columns))


def boundary_scaling(at: Point) -> Scaling | None:
    """Return scale factors that slow a variable as it nears zero, the usual edge of a domain.

    They are for a run that a NaN has blocked. Only variables that are heading for zero change.
    """
    x = at.x
    heading = (x * at.constraint.gauss_newton < 0) | (x * at.tangent_gradient > 0)
    is_near = heading & (x.abs() < 1 / 2) & ~_fixed_scale_columns(at)
    if not is_near.any():
        return None
    columns = power_of_two(torch.where(is_near, x.abs(), 1.0))
    return _composed(at, columns, _rows(at, columns))


def _rows(at: Evaluation, columns: Tensor) -> Tensor:
    """Return the magnitude of each equation when the variables have these sizes."""
    here = at.constraint
    rows = here.value.abs() + here.row_magnitudes(columns)
    return finite_or(rows, 1.0).masked_fill_(fixed_scale_masks(at)[1], 1.0)


def _composed(at: Evaluation, columns: Tensor, rows: Tensor) -> Scaling:
    """Combine factors that were found at a scaled point with those that it already has."""
    old = at.scale_factors
    return Scaling(scaled(columns, old.columns), scaled(power_of_two(rows), old.rows), old.loss)


def _sizes(at: Evaluation, known: Tensor) -> Tensor:
    """Raise each size to its typical magnitude. An unknown one is 0, and may stay so."""
    sizes, h = known, at.constraint.value.abs()
    for done in range(_MAX_ROUNDS):
        loss = abs(at.loss.value) + loss_magnitude(at, sizes)
        if done and not (loss or sizes.any()):
            loss = 1.0  # Every magnitude is zero here, so only ratios of sizes can be found.
        rows = h + at.constraint.row_magnitudes(sizes)
        found = finite_or(typical_magnitudes(at, sizes, rows, loss), sizes)
        before, sizes = sizes, torch.where(sizes > 0, sizes, found) if done else found
        if sizes.all() or (done and torch.equal(sizes, before)):
            break
    return sizes


def _with_near_zeros_estimated(at: Evaluation, known: Tensor) -> Tensor:
    """Estimate the scale of near-zero variables from the derivatives with those set to zero.

    An equation in such variables alone would confirm their tiny values as their scale. At exactly
    zero its magnitude vanishes, so it is left out of the estimate.
    """
    in_loss = typical_magnitudes(at, known, loss_magnitude=loss_magnitude(at, known))
    near_zero = known <= _NEAR_ZERO * finite_or(in_loss, 0.0).clamp_min_(1.0)
    if not known[near_zero].any():
        return known
    try:
        sizes = _sizes(at.problem.evaluation(at.x.masked_fill(near_zero, 0.0)), known * ~near_zero)
    except NonFiniteError:
        return known
    return torch.where(near_zero & (sizes > _FAR_LARGER * known), sizes, known)


def _without_noise(at: Evaluation, sizes: Tensor, known: Tensor) -> Tensor:
    """Discard large sizes that come from derivatives which are pure rounding noise.

    A bias before a normalisation layer has those. They change wholly when x moves very slightly.
    """
    if not (is_long := sizes > LEEWAY * (plain := known.clamp_min(1.0))).any():
        return sizes
    probe = gaussian_like(sizes)
    try:
        other = at.problem.evaluate(at.x * (1 + at.rounding.margin * probe))
    except NonFiniteError:
        return sizes
    is_real = at.constraint.column_magnitudes(torch.ones_like(at.constraint.value)) > 0
    probe = probe * finite_or(sizes, 1.0)
    gradients = at.loss.gradient, other.gradient
    products = at.loss_hessian(probe), other.hessian(probe)
    for a, b in gradients, products:
        is_real |= (a - b).abs() < at.rounding.quarter * a.abs()
    return torch.where(is_long & ~is_real, plain, sizes)


def _needs_no_scaling(known: Tensor, sizes: Tensor, leeway: float, joint: float) -> bool:
    """Return whether 1 is near the range from |xⱼ| to its typical magnitude, for every j."""
    low = torch.maximum(known, sizes / leeway**2)
    return bool(((low <= leeway) & ((sizes * joint * leeway >= 1) | (sizes == 0))).all())


def _are_near_one(sizes: Tensor, factor: float) -> bool:
    least, largest = sizes.aminmax()
    return 1 / factor <= least.item() and largest.item() <= factor


def _fixed_scale_columns(at: Evaluation) -> Tensor:
    return fixed_scale_masks(at)[0]


def power_of_two(sizes: Tensor) -> Tensor:
    """Round to powers of 2, clamped so that a product of two cannot overflow or underflow."""
    limit = math.log2(torch.finfo(sizes.dtype).max) // 2
    return sizes.log2().round_().clamp_(-limit, limit).exp2_()
