"""Sparse LDLᵀ without pivoting, by QDLDL, and an estimate of its cost before it is tried."""

from __future__ import annotations

import math
import weakref
from contextlib import suppress
from typing import Any, cast

import numpy as np
import qdldl
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...utils.counters import check_time
from ..kernels import Array
from .matrix import Pattern, SparseMatrix

# A factorisation is affordable up to this many operations, and this many more for each entry.
_BASE_WORK, _WORK_PER_ENTRY = 1e8, 1e4
# A row with more entries than this many times the root of the size is ordered last anyway.
_DENSE_ROW = 10
# The first trial factorisation has about this many rows, so it is quick whatever its fill.
_FIRST_TRIAL_ROWS = 500


class Ldl:
    """The factors of a symmetric matrix that is given by its lower triangle.

    The ordering costs more than the numeric factorisation. So once this object is freed, the next
    matrix of the same pattern reuses it. A zero pivot gives solutions of NaN.
    """

    def __init__(self, lower: SparseMatrix) -> None:
        check_time()
        self.lower, self._solver = lower, None
        #: How many eigenvalues are negative, unless a pivot is zero or NaN.
        self.negative: int | None = None
        owners: list[tuple[Any, weakref.ref[Ldl]]] = lower.pattern.derived("solvers", list)
        unused = [solver for solver, owner in owners if owner() is None]
        owners[:] = [pair for pair in owners if pair[1]() is not None]
        with suppress(RuntimeError):
            if unused:
                unused[0].update(lower.transpose, upper=True)
            self._solver = unused[0] if unused else qdldl.Solver(lower.transpose, upper=True)
            owners.append((self._solver, weakref.ref(self)))
            if (np.abs(pivots := self._solver.factors()[1]) > 0).all():
                self.negative = int(np.count_nonzero(pivots < 0))

    def solve(self, b: Array) -> Array:
        if self._solver is None or self.negative is None:
            return np.full_like(b, np.nan)
        return cast(Array, self._solver.solve(b))

    def is_faithful(self) -> bool:
        """Return whether refinement converges. Then rounding has not changed the inertia."""
        lower, size = self.lower, self.lower.shape[0]
        on_diagonal = lower.values[lower.pattern.starts[1:] - 1]
        error, lengths = np.random.default_rng(0).standard_normal(size), []
        for _ in range(3):
            error -= self.solve(lower @ error + lower.vjp(error) - on_diagonal * error)
            lengths.append(np.linalg.norm(error))
        return bool(lengths[2] <= lengths[1] / 2)


def is_affordable(lower: Pattern, max_work: float = math.inf) -> bool:
    """Return whether the fill is modest, and factorising takes at most about so many operations.

    This is asked first, as QDLDL cannot be interrupted.
    """
    budget = min(max_work, _BASE_WORK + _WORK_PER_ENTRY * len(lower))
    return lower.derived(("affordable", budget), lambda: _is_affordable(lower, budget))


def _is_affordable(lower: Pattern, budget: float) -> bool:
    size = lower.shape[0]
    degrees = lower.column_counts + np.diff(lower.starts)
    is_short = degrees <= _DENSE_ROW * size**0.5
    short = lower.part(is_short[lower.rows] & is_short[lower.columns])
    graph = csr_array((np.ones(len(short)), short.columns, short.starts), lower.shape)
    graph = (graph + graph.T).tocsr()
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    # The envelope of a banded ordering bounds the work from above.
    place, first = np.argsort(order), np.arange(size)
    ends = place[short.rows], place[short.columns]
    np.minimum.at(first, np.maximum(*ends), np.minimum(*ends))
    if np.square(np.arange(size) - first + float(size - is_short.sum())).sum() <= budget:
        return True
    # Else factorise ever larger submatrices, for as long as the next promises to be affordable.
    graph, work = graph + eye_array(size) * float(degrees.max() + 1), 0.0
    halvings = max(1, int(np.log2(size / _FIRST_TRIAL_ROWS)))
    for count in size >> np.arange(halvings, 0, -1):
        check_time()
        part = order[size - count :]
        factor = qdldl.Solver(graph[part][:, part].tocsc()).factors()[0]
        before, work = work, float(np.square(np.diff(factor.indptr) + 1.0).sum())
        if work * max(2.0, work / before if before else 8.0) > budget:
            return False
    return True
