"""Finding the sparsity pattern of a matrix from products alone.

A weighted sum of some rows is exactly zero outside their columns. So blocks of rows are split again
and again, and blocks that share no column are probed together.
"""

from __future__ import annotations

import math

import numpy as np

from .colouring import Products, coloured, long_columns
from .matrix import Indices, Pattern

# Splitting in k takes k/log k probes for each digit of a row number, which is least near here.
_BRANCHES = 4
# A matrix is dense if it has more entries than this for each row and column.
_MAX_ENTRIES = 40
# A wide matrix of full rows is dense if it has more entries than this.
_FEW_ENTRIES = 2**20
# It is also dense if its blocks need more colours than this, or more columns than this are long.
_MAX_COLOURS, _MAX_LONG_COLUMNS = 128, 256
# The rows that `row_length` reads, at one product each. That is all that a dense matrix wastes.
_SAMPLED_ROWS = 3
# The most entries in one batch of probes, which caps their memory.
_BATCH_ENTRIES = 2**20


def looks_dense(products: Products) -> bool:
    """Return whether a few single rows show that a search is not worth starting.

    A few full rows still count as sparse, as they can border a sparse Hessian in one factorisation.
    """
    (m, n), length = products.shape, row_length(products)
    is_large_and_full = m * n > _FEW_ENTRIES and length > max(m, n / 2)
    return m * length > _MAX_ENTRIES * (m + n) or is_large_and_full


def row_length(products: Products) -> float:
    """Return the median number of entries in a few rows."""
    m = products.shape[0]
    seeds = np.zeros((_SAMPLED_ROWS, m))
    seeds[range(_SAMPLED_ROWS), np.random.default_rng(0).integers(m, size=_SAMPLED_ROWS)] = 1
    return float(np.median(np.count_nonzero(products.transpose_product(seeds), axis=1)))


def find_pattern(products: Products) -> Pattern | None:
    """Return the pattern, or ``None`` if it is dense. A NaN counts as an entry."""
    m, n = products.shape
    random = np.random.default_rng(0)
    weights, apart = 1 + random.random(m), np.zeros(0, np.intp)
    blocks = Pattern(np.zeros(n, np.intp), np.arange(n), (1, n))
    for level in reversed(range(max(1, math.ceil(math.log(m, _BRANCHES) - 1e-9)))):
        counts = blocks.column_counts
        is_long = long_columns(_BRANCHES * counts) & (counts > _BRANCHES)
        apart = np.r_[apart, np.flatnonzero(is_long)]
        blocks = blocks.part(~is_long[blocks.columns])
        if len(apart) > _MAX_LONG_COLUMNS or len(blocks) > _MAX_ENTRIES * (m + n):
            return None
        if not len(blocks):
            blocks = Pattern(blocks.rows, blocks.columns, (m, n))
            break
        if (colours := coloured(blocks)).max() >= _MAX_COLOURS:
            return None
        blocks = _split(products, blocks, colours, weights, _BRANCHES**level)
    if len(apart):
        seeds = (apart[:, None] == np.arange(n)).astype(np.float64)
        which, rows = np.nonzero(products.transposed().transpose_product(seeds))
        blocks |= Pattern.gathered(rows, apart[which], (m, n))[0]
    return blocks if len(blocks) <= _MAX_ENTRIES * (m + n) else None


def _split(
    products: Products, blocks: Pattern, colours: Indices, weights: np.ndarray, size: int
) -> Pattern:
    """Return the pattern of the blocks of ``size`` rows, from that of their parents."""
    m, n = products.shape
    children = np.arange(m) // size
    probe_of = colours[children // _BRANCHES] * _BRANCHES + children % _BRANCHES
    used, batch = np.flatnonzero(np.bincount(probe_of)), max(1, _BATCH_ENTRIES // max(m, n))
    is_hit = np.zeros(((colours.max() + 1) * _BRANCHES, n), bool)
    for first in range(0, len(used), batch):
        probes = used[first : first + batch]
        is_hit[probes] = products.transpose_product((probe_of == probes[:, None]) * weights) != 0
    sources = colours[blocks.rows] * _BRANCHES * n + blocks.columns
    which, entries = np.nonzero(is_hit.ravel()[sources + n * np.arange(_BRANCHES)[:, None]])
    rows = blocks.rows[entries] * _BRANCHES + which
    order, count = np.argsort(rows, kind="stable"), int(children[-1]) + 1
    # Rounding can hit a column that a block's parent missed. Every block of that colour gets the
    # entry, and the last may have no such child.
    order = order[rows[order] < count]
    return Pattern(rows[order], blocks.columns[entries[order]], (count, n))
