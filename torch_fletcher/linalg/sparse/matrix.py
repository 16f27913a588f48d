"""Sparse matrices whose entries change from point to point, and whose pattern does not."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from ..kernels import Array

Indices = NDArray[np.intp]
T = TypeVar("T")


class Pattern:
    """The places of the entries, sorted by row and then by column."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self.starts = np.searchsorted(rows, np.arange(shape[0] + 1))
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def gathered(
        cls, rows: Indices, columns: Indices, shape: tuple[int, int]
    ) -> tuple[Pattern, Indices]:
        """Return the pattern of unsorted, possibly repeated entries, and where each is in it."""
        keys = rows * shape[1] + columns
        order = np.argsort(keys, kind="stable")  # The keys come in long sorted runs.
        is_new = np.diff(keys := keys[order], prepend=-1) > 0
        keys, places = keys[is_new], np.empty_like(order)
        places[order] = np.cumsum(is_new) - 1
        return cls(keys // shape[1], keys % shape[1], shape), places

    def __len__(self) -> int:
        return len(self.rows)

    def __or__(self, other: Pattern) -> Pattern:
        width = self.shape[1]
        keys = np.concatenate([each.rows * width + each.columns for each in (self, other)])
        keys.sort(kind="stable")  # It merges the two sorted runs.
        keys = keys[np.diff(keys, prepend=-1) > 0]
        return Pattern(keys // width, keys % width, self.shape)

    def transposed(self) -> Pattern:
        order = np.argsort(self.columns, kind="stable")
        return Pattern(self.columns[order], self.rows[order], self.shape[::-1])

    def part(self, kept: NDArray[np.bool_]) -> Pattern:
        return Pattern(self.rows[kept], self.columns[kept], self.shape)

    @cached_property
    def column_counts(self) -> Indices:
        return np.bincount(self.columns, minlength=self.shape[1])

    @cached_property
    def templates(self) -> tuple[csr_array, csc_array]:
        """SciPy's forms of a matrix with this pattern, and of its transpose."""
        parts = np.zeros(len(self)), self.columns, self.starts
        return csr_array(parts, self.shape), csc_array(parts, self.shape[::-1])

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return ``make()``, cached under ``key`` for the life of the pattern."""
        if key not in self._derived:
            self._derived[key] = make()
        return cast(T, self._derived[key])


class SparseMatrix:
    """A pattern and its values, which are in double precision on the host."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values, self.shape = pattern, values, pattern.shape

    def __matmul__(self, v: Array) -> Array:
        return cast(Array, self.by_rows @ v)

    def __neg__(self) -> SparseMatrix:
        return SparseMatrix(self.pattern, -self.values)

    def vjp(self, w: Array) -> Array:
        """Return the product with the transpose."""
        return cast(Array, self.transpose @ w)

    @cached_property
    def by_rows(self) -> csr_array:
        return self._filled(self.pattern.templates[0])

    @cached_property
    def transpose(self) -> csc_array:
        return self._filled(self.pattern.templates[1])

    def _filled(self, template: Any) -> Any:
        """Return the template with these values. SciPy's constructors cost more than a product."""
        matrix = object.__new__(type(template))
        vars(matrix).update(vars(template))
        matrix.data = self.values
        return matrix

    @cached_property
    def magnitudes(self) -> SparseMatrix:
        return SparseMatrix(self.pattern, np.abs(self.values))

    def row_sums(self, values: Array) -> Array:
        """Add up, for each row, numbers that are laid out like the entries."""
        return np.bincount(self.pattern.rows, values, self.shape[0]).astype(np.float64, copy=False)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> SparseMatrix:
        values = self.values if rows is None else self.values * rows[self.pattern.rows]
        values = values if columns is None else values * columns[self.pattern.columns]
        return SparseMatrix(self.pattern, values)

    @cached_property
    def row_scales(self) -> Array:
        """The factors that give each row the length 1. An empty row gets 1."""
        lengths = np.sqrt(self.row_sums(self.values * self.values))
        return 1 / np.where(lengths > 0, lengths, 1.0)

    @cached_property
    def unit_rows(self) -> SparseMatrix:
        return self.scaled(self.row_scales)


class Block(NamedTuple):
    """A matrix, and the row and the column at which it starts within a larger one."""

    matrix: SparseMatrix
    row: int = 0
    column: int = 0


def diagonal(values: Array) -> SparseMatrix:
    return SparseMatrix(_diagonal_pattern(len(values)), values)


@lru_cache(maxsize=8)
def _diagonal_pattern(size: int) -> Pattern:
    return Pattern(np.arange(size), np.arange(size), (size, size))


def assembled(blocks: Sequence[Block], shape: tuple[int, int], lower: bool = False) -> SparseMatrix:
    """Return the sum of the blocks, or its lower triangle. The first block caches the layout."""

    def layout() -> tuple[Pattern, Indices]:
        rows = np.concatenate([each.pattern.rows + row for each, row, _ in blocks])
        columns = np.concatenate([each.pattern.columns + column for each, _, column in blocks])
        kept = columns <= rows if lower else np.full(len(rows), True)
        pattern, found = Pattern.gathered(rows[kept], columns[kept], shape)
        places = np.full(len(rows), len(pattern))
        places[kept] = found
        return pattern, places

    others = tuple((each.pattern, row, column) for each, row, column in blocks[1:])
    key = shape, lower, blocks[0][1:], others
    pattern, places = blocks[0].matrix.pattern.derived(key, layout)
    values = np.concatenate([block.matrix.values for block in blocks])
    sums = np.bincount(places, values, len(pattern) + 1)[:-1]
    return SparseMatrix(pattern, sums.astype(np.float64, copy=False))


def places_of(chosen: Indices, size: int, places: Indices | None = None) -> Indices:
    """Return each index's place among the chosen ones, or the one given for it, or else −1."""
    found = np.full(size, -1)
    found[chosen] = np.arange(len(chosen)) if places is None else places
    return found


class Reindexing:
    """Moves rows and columns to new places, in the same order, and drops those that have none."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self._rows, self._columns, self._shape = rows, columns, shape
        self._last: tuple[Pattern, Pattern, Indices] | None = None

    def __call__(self, matrix: SparseMatrix) -> SparseMatrix:
        if not (self._last and self._last[0] is matrix.pattern):
            rows, columns = self._rows[matrix.pattern.rows], self._columns[matrix.pattern.columns]
            kept = np.flatnonzero((rows >= 0) & (columns >= 0))
            self._last = matrix.pattern, Pattern(rows[kept], columns[kept], self._shape), kept
        return SparseMatrix(self._last[1], matrix.values[self._last[2]])
