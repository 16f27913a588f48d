"""Computing a sparse matrix from a few products, by Curtis, Powell and Reid's colouring.

Rows that share no column have one colour, and one product with the transpose gives them all. A long
column would make its rows differ in colour, so such columns get products of their own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ...utils.vectors import Operator
from ..kernels import Array, like, on_host
from .matrix import Indices, Pattern

# Setting columns apart costs about this many products, and then this many for each.
_SETUP_COST, _COLUMN_COST = 4, 2
# The most entries in one batch of products. A larger one leaves the cache, and is no faster.
_BATCH_ENTRIES = 2**18


class Products(NamedTuple):
    """A matrix A, given by products. Both maps also take several vectors, as the rows of a matrix.

    Attributes:
        vjp: w ↦ Aᵀw.
        jvp: v ↦ Av.
        example: has the dtype and the device of their arguments.
    """

    vjp: Operator
    jvp: Operator
    shape: tuple[int, int]
    example: Tensor

    def transpose_product(self, w: Array) -> Array:
        batch = max(1, _BATCH_ENTRIES // max(self.shape))
        if w.ndim == 2 and len(w) > batch:
            chunks = [w[k : k + batch] for k in range(0, len(w), batch)]
            return np.concatenate([self.transpose_product(chunk) for chunk in chunks])
        return on_host(self.vjp(like(w, self.example)).detach())

    def transposed(self) -> Products:
        return Products(self.jvp, self.vjp, self.shape[::-1], self.example)


def coloured(pattern: Pattern) -> Indices:
    """Colour greedily: each row gets the least colour that no earlier row in its columns has."""
    shared = pattern.part(pattern.column_counts[pattern.columns] > 1)
    columns, starts = shared.columns.tolist(), shared.starts.tolist()
    colours, taken = np.zeros(pattern.shape[0], np.intp), [0] * pattern.shape[1]  # Sets, as bits.
    rows, found = np.flatnonzero(np.diff(shared.starts)), []
    for row in rows.tolist():
        own, used = columns[starts[row] : starts[row + 1]], 0
        for column in own:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in own:
            taken[column] |= free
        found.append(free.bit_length() - 1)
    colours[rows] = found
    return colours


def long_columns(counts: Indices) -> NDArray[np.bool_]:
    """Mark the columns that are cheaper to set apart. Any other needs a colour for each entry."""
    ordered = np.r_[np.sort(counts)[::-1], 0]
    costs = ordered + _COLUMN_COST * np.arange(len(ordered)) + _SETUP_COST
    return counts > ordered[costs.argmin() if costs.min() < ordered[0] else 0]


class Colouring:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        is_long = long_columns(pattern.column_counts)[pattern.columns]
        self._by_rows = _Sweep(pattern.part(~is_long), np.flatnonzero(~is_long))
        places = np.flatnonzero(is_long)
        places = places[np.argsort(pattern.columns[places], kind="stable")]
        self._by_columns = _Sweep(pattern.part(is_long).transposed(), places)

    def values(self, products: Products) -> Array:
        values = np.empty(len(self.pattern))
        self._by_rows.fill(values, products)
        self._by_columns.fill(values, products.transposed())
        return values


class _Sweep:
    def __init__(self, pattern: Pattern, places: Indices) -> None:
        self._places, self._colours = places, coloured(pattern)
        self.count = int(self._colours.max()) + 1 if len(pattern) else 0
        self._colours[np.diff(pattern.starts) == 0] = -1  # Their entries are the other sweep's.
        self._sources = self._colours[pattern.rows] * pattern.shape[1] + pattern.columns

    def fill(self, values: Array, products: Products) -> None:
        if self.count:
            seeds = (self._colours == np.arange(self.count)[:, None]).astype(np.float64)
            values[self._places] = products.transpose_product(seeds).ravel()[self._sources]
