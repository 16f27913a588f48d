"""Choosing how a callable's Jacobian is held in one step.

The choice depends on the point and the gradient alone, so a resumed run makes the same one.
"""

from __future__ import annotations

from torch import Tensor

from ..constraints.recorded import RecordedTerm, Recording
from ..errors import ConstraintError
from ..linalg.choice import ROUGH, sparse_system
from .dense_route import DenseRoute
from .free_route import DiagonalRoute, ExactRoute, IterativeRoute, SparseRoute
from .route import Metric, Route

# With so few rows or entries, forming J costs about as much as testing for a diagonal K.
_FEW_ROWS, _FEW_ENTRIES = 4, 2**20
# Limits on (rows, entries) for forming J at once, and for doing so if conjugate gradients struggle.
_SMALL, _FITS = (400, 2**26), (2048, 2**28)
# Forming J costs about as much as one iteration for this many rows.
_ROWS_PER_ITERATION = 8
_MIN_ITERATIONS = 25


def choose_route(
    term: RecordedTerm,
    start: Recording,
    gradient: Tensor,
    steepness: float,
    metric: Metric,
) -> Route:
    """Return the cheapest route that suits the constraint here. ``steepness`` is ‖gradient‖.

    A constraint on one tensor is always tested for a diagonal K, since it may spell out a built-in
    one. The others are usually a network's outputs.
    """
    if term.has_cheap_solves:
        return ExactRoute(term, start, gradient)
    rows, entries = len(start.value), len(start.value) * len(start.x)
    if (
        len(term.params) > 1
        and (rows <= _FEW_ROWS or entries <= _FEW_ENTRIES)
        and rows <= _SMALL[0]
    ):
        return DenseRoute(term, start, gradient, metric)
    fits = rows <= _FITS[0] and entries <= _FITS[1]
    try:
        if (diagonal := DiagonalRoute(term, start, gradient, steepness)).holds:
            return diagonal
    except ConstraintError:  # There is no double backward, and only the dense route needs none.
        if not fits:
            raise
        return DenseRoute(term, start, gradient, metric)
    if not is_small(rows, len(start.x)):
        if sparse_system(start.derivatives):
            return SparseRoute(term, start, gradient)
        budget = max(_MIN_ITERATIONS, rows // _ROWS_PER_ITERATION) if fits else ROUGH.iterations
        iterative = IterativeRoute(term, start, gradient, budget)
        if iterative.accurate or not fits:
            return iterative
    return DenseRoute(term, start, gradient, metric)


def is_small(rows: int, columns: int) -> bool:
    """Return whether a Jacobian of this shape is cheap enough to form in every step."""
    return rows <= _SMALL[0] and rows * columns <= _SMALL[1]
