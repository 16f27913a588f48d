"""Finding units in which every variable and every equation is of about size 1."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints.base import Term
from ..constraints.product import join
from ..errors import NonFiniteError
from ..utils.vectors import gaussian_like
from .magnitudes import finite_or, loss_magnitude, typical_magnitudes
from .problem import Evaluation, Point, Scaling
from .scaled import scaled
from .stationarity import Equilibration
from .tolerances import Tolerances

#: Variables within this factor of 1 are left alone, and so are equations within its square.
LEEWAY = 64.0
# An entry below this share of 1, or of its reach in the loss, may only mean "about zero". It does
# if at an exact zero its reach is so many times larger.
_SUSPECT, _FAR_LARGER = 1e-3, 1e3
# Each round hands sizes on to the variables that share an equation with one that has a size.
_MAX_ROUNDS = 4
_SHORT_CHAIN = 10
# Sizes are even enough if their binary logarithms have at most this standard deviation.
_EVEN_SPREAD = 1.0


def find_scaling(at: Evaluation, leeway: float = LEEWAY, joint: float = 1.0) -> Scaling | None:
    """Return better units, relative to the user's, or ``None`` if the present ones will do.

    A variable may be ``joint`` times as large as its reach.
    """
    product = at.problem.constraints
    if all(term.has_fixed_scale for term in product.terms) and not product.free_size:
        return None
    fixed_scale = _fixed_scale_columns(at)
    known = at.x.abs().masked_fill_(fixed_scale, 1.0)
    columns, sizes = torch.ones_like(known), known
    if not _are_near_one(known, leeway):
        sizes = _sizes(at, known)
        if not _allow_one(known, sizes, leeway, joint):
            if (meant := _meant(at, known)) is not known:
                sizes = _sizes(at, meant)
            sizes = _without_phantoms(at, sizes, known)
        if not _allow_one(known, sizes, leeway, joint):
            columns = power_of_two(finite_or(sizes, 1.0)).masked_fill_(fixed_scale, 1.0)
    rows = _rows(at, columns)
    if (columns == 1).all() and _are_near_one(rows, leeway**2):
        return None
    return _composed(at, columns, rows)


def initial_scaling(at: Evaluation) -> Scaling | None:
    """Do `find_scaling` for the start of a solve.

    A reach is for one variable alone. In a chain of m equations, as a trajectory's are, the
    variables move together and up to about m² times as far.
    """
    if (sizes := at.problem.known_sizes) is not None:
        fixed_scale = _fixed_scale_columns(at)
        columns = power_of_two(sizes.maximum(at.x.abs())).masked_fill_(fixed_scale, 1.0)
        return _composed(at, columns, _rows(at, columns))
    return find_scaling(at, joint=max(len(at.constraint.value) / _SHORT_CHAIN, 1.0) ** 2)


def enlarged_scaling(at: Evaluation) -> Scaling | None:
    """Return larger units for any variables that have far outgrown theirs.

    No unit shrinks, since a variable on its way to zero would take its equations along.
    """
    if not at.x.abs().max() > LEEWAY:
        return None
    grown = at.x.abs().masked_fill_(_fixed_scale_columns(at), 1.0)
    if grown.max() <= LEEWAY:
        return None
    columns = power_of_two(grown.clamp_min_(1.0))
    return _composed(at, columns, _rows(at, columns))


def curvature_scaling(at: Point, tolerances: Tolerances) -> Scaling | None:
    """Return units that give every variable about the same curvature, if they differ much now."""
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
    """Return units in which a variable slows down as it nears zero, the usual edge of a domain.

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
    here = at.constraint
    fixed_scale = fixed_scale_mask(here.cut(here.value), here.product.terms)
    rows = here.value.abs() + here.row_magnitudes(columns)
    if ((rows > 0) & (rows <= at.rounding.reordering * rows.max())).any():
        # It may be the rounding of terms that cancel identically, which must not be magnified.
        rows = rows.maximum(here.noise(at.x.abs()) / at.rounding.noise)
    return finite_or(rows, 1.0).masked_fill_(fixed_scale, 1.0)


def _composed(at: Evaluation, columns: Tensor, rows: Tensor) -> Scaling:
    old = at.problem.scaling or Scaling()
    return Scaling(scaled(columns, old.columns), scaled(power_of_two(rows), old.rows), old.loss)


def _sizes(at: Evaluation, known: Tensor) -> Tensor:
    """Raise each size to its reach. One that is unknown is 0, and stays so if nothing tells it."""
    sizes, h = known, at.constraint.value.abs()
    for done in range(_MAX_ROUNDS):
        loss = abs(at.loss.value) + loss_magnitude(at, sizes)
        if done and not (loss or sizes.any()):
            loss = 1.0  # No function has any terms here, so only ratios of sizes can be found.
        found = finite_or(
            typical_magnitudes(at, sizes, h + at.constraint.row_magnitudes(sizes), loss), sizes
        )
        before, sizes = sizes, torch.where(sizes > 0, sizes, found) if done else found
        if sizes.all() or (done and torch.equal(sizes, before)):
            break
    return sizes


def _meant(at: Evaluation, known: Tensor) -> Tensor:
    """Give the entries that only mean zero their reach.

    An equation whose terms are all such entries would pass them as sizes. At an exact zero it has
    no terms, and so no say.
    """
    in_loss = finite_or(
        typical_magnitudes(at, known, loss_magnitude=loss_magnitude(at, known)), 0.0
    )
    suspect = known <= _SUSPECT * in_loss.clamp_min_(1.0)
    if not known[suspect].any():
        return known
    try:
        sizes = _sizes(at.problem.evaluation(at.x.masked_fill(suspect, 0.0)), known * ~suspect)
    except NonFiniteError:
        return known
    return torch.where(suspect & (sizes > _FAR_LARGER * known), sizes, known)


def _without_phantoms(at: Evaluation, sizes: Tensor, known: Tensor) -> Tensor:
    """Take back a long reach that only rounding gives, as to a bias before a normalisation.

    Such derivatives change wholly when x moves by next to nothing.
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
    for a, b in (
        (at.loss.gradient, other.gradient),
        (at.loss_hessian(probe), other.hessian(probe)),
    ):
        is_real |= (a - b).abs() < at.rounding.quarter * a.abs()
    return torch.where(is_long & ~is_real, plain, sizes)


def _allow_one(known: Tensor, sizes: Tensor, leeway: float, joint: float) -> bool:
    """A variable's natural unit lies between its own size and its reach. Return whether 1 can."""
    low = torch.maximum(known, sizes / leeway**2)
    return bool(((low <= leeway) & ((sizes * joint * leeway >= 1) | (sizes == 0))).all())


def _are_near_one(sizes: Tensor, factor: float) -> bool:
    least, largest = sizes.aminmax()
    return 1 / factor <= least.item() and largest.item() <= factor


def _fixed_scale_columns(at: Evaluation) -> Tensor:
    product = at.problem.constraints
    return fixed_scale_mask(product.cut(at.x), product.terms)


def fixed_scale_mask(pieces: Sequence[Tensor], terms: Sequence[Term]) -> Tensor:
    """Mark the entries of rigid terms. A last piece with no term is free."""
    fixed_scale = [*(term.has_fixed_scale for term in terms), False]
    pairs = zip(pieces, fixed_scale, strict=False)
    return join([torch.full_like(piece, mark, dtype=torch.bool) for piece, mark in pairs])


def power_of_two(sizes: Tensor) -> Tensor:
    """Round, and keep far enough inside the dtype's range for a product of two."""
    limit = math.log2(torch.finfo(sizes.dtype).max) // 2
    return sizes.log2().round_().clamp_(-limit, limit).exp2_()
