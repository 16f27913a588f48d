"""Solves with K = JJᵀ for a sparse J, from the factors of K + δI and refinement on J itself."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...utils.rounding import Rounding
from ..kernels import Array
from .ldl import Ldl, is_affordable
from .matrix import Indices, Pattern, SparseMatrix

# A column with more entries than this would fill K, so it is kept apart, as a border of K.
_LONG_COLUMN = 40
# δ for rows of length 1 is the rounding in forming K, or the square of the cutoff for the rank.
_LEAST_DAMPING = 1e-14
# If rows are redundant, δ is eps to this power. A smaller δ would magnify the rounding along them.
_REDUNDANT_POWER = 0.6
# δ dominates a direction if δ(K + δI)⁻¹ keeps this fraction of it. Inverse iteration looks for one,
# in this many passes.
_DAMPED_FRACTION, _INVERSE_ITERATIONS = 0.5, 5
# The rows are redundant if Jᵀ takes it below this fraction of √δ, or below the cutoff for the rank.
_NULL_FRACTION = 1e-3
# Refinement gives up after so many corrections, or once one is above this fraction of the last.
_MAX_ITERATIONS, _STALL_FRACTION = 100, 0.9


class Solution(NamedTuple):
    x: Array
    y: Array
    converged: bool


class _Factors(NamedTuple):
    ldl: Ldl
    is_redundant: bool
    least_eigenvalue: float


class SparseNormalEquations:
    """Projects onto Jx = w. Rows are normalised, so contradictory ones are fitted in that scale."""

    def __init__(self, jacobian: SparseMatrix, rounding: Rounding) -> None:
        self._jacobian, self._rounding = jacobian, rounding
        self._layout = jacobian.pattern.derived(_Layout, lambda: _Layout(jacobian.pattern))

    def is_affordable(self, max_work: float) -> bool:
        return is_affordable(self._layout.pattern, max_work)

    @property
    def is_redundant(self) -> bool:
        return self._factors.is_redundant

    @property
    def least_eigenvalue(self) -> float:
        """About the least eigenvalue of K for rows of length 1, or 0 if they are redundant."""
        return self._factors.least_eigenvalue

    def solve(self, v: Array, w: Array | float = 0.0) -> Solution:
        """Return the x = v − Jᵀy whose Jx is nearest to w.

        The factors precondition conjugate gradients, which correct the few directions that δ has
        spoilt. Those diverge on contradictory rows, so redundant rows get plain refinement.
        """
        if not (v.any() or np.any(w)):
            return Solution(v.copy(), np.zeros(self._jacobian.shape[0]), True)
        (factors, is_redundant, _), rows = self._factors, self._jacobian.unit_rows
        scales, noise = self._jacobian.row_scales, self._rounding.noise
        x, y, w = v.copy(), np.zeros(rows.shape[0]), w * scales
        size, direction, square, last = _length(v), y, math.inf, 0.0
        for _ in range(_MAX_ITERATIONS):
            error = rows @ x - w
            z = self._apply(factors, error)
            before, square = square, math.inf if is_redundant else float(error @ z)
            direction = z if is_redundant else z + (square / before) * direction
            step = rows.vjp(direction)
            if not (length := _length(step)) > 0:
                return Solution(x, y * scales, length == 0)
            t = 1.0 if is_redundant else float(error @ direction) / length / length
            x -= t * step
            y += t * direction
            length, size = abs(t) * length, size or length
            floor = noise * (size + _length(y))  # The rounding in Jᵀy.
            if length <= floor or length * length <= self._rounding.eps * size * last or not square:
                return Solution(x, y * scales, True)
            if is_redundant and length > _STALL_FRACTION * last > 0:
                break
            last = length
        return Solution(x, y * scales, length <= self._rounding.half * size)

    def damped(self, w: Array, damping: float) -> tuple[Array, float]:
        """Return x = Jᵀ(K + damping·I)⁻¹w, and the derivative of ½‖x‖² by the damping."""
        rows, scales = self._jacobian.unit_rows, self._jacobian.row_scales
        factors = Ldl(self._layout.lower(self._gram, self._damping + damping * scales * scales))
        y = self._apply(factors, w * scales)
        x = rows.vjp(y)
        return x, -float(x @ rows.vjp(self._apply(factors, y * scales * scales)))

    @property
    def _damping(self) -> float:
        return max(_LEAST_DAMPING, self._rounding.rank**2)

    @cached_property
    def _gram(self) -> Array:
        return self._layout.gram(self._jacobian.unit_rows.values)

    @cached_property
    def _factors(self) -> _Factors:
        factors, z = Ldl(self._layout.lower(self._gram, self._damping)), self._layout.probe
        for done in range(_INVERSE_ITERATIONS):
            z = self._damping * self._apply(factors, z)
            if not 0 < (kept := _length(z)) < 1 / _DAMPED_FRACTION:
                break
            if done and kept < _DAMPED_FRACTION:
                return _Factors(factors, False, self._damping / kept)
            z /= kept
        else:
            null = max(self._rounding.rank, _NULL_FRACTION * self._damping**0.5)
            if _length(self._jacobian.unit_rows.vjp(z)) > null:
                return _Factors(factors, False, self._damping)
        del factors
        damping = self._rounding.eps**_REDUNDANT_POWER
        return _Factors(Ldl(self._layout.lower(self._gram, damping)), True, 0.0)

    def _apply(self, factors: Ldl, w: Array) -> Array:
        if border := self._layout.border:
            return factors.solve(np.concatenate([w, np.zeros(border)]))[:-border]
        return factors.solve(w)


class _Layout:
    """The lower triangle of [[SSᵀ + δI, B], [Bᵀ, −I]], for J's short columns S and long ones B."""

    def __init__(self, pattern: Pattern) -> None:
        m, is_long = pattern.shape[0], pattern.column_counts > _LONG_COLUMN
        self.border, in_border = int(is_long.sum()), is_long[pattern.columns]
        self._bordering, short = np.flatnonzero(in_border), np.flatnonzero(~in_border)
        short = short[np.argsort(pattern.columns[short], kind="stable")]
        later, earlier = _pairs(pattern.columns[short])
        self._pairs = short[later].astype(np.int32), short[earlier].astype(np.int32)
        del later, earlier
        size = m + self.border
        border_rows = m - 1 + np.cumsum(is_long)[pattern.columns[self._bordering]]
        rows = np.r_[np.arange(size), pattern.rows[self._pairs[0]], border_rows]
        columns = np.r_[
            np.arange(size), pattern.rows[self._pairs[1]], pattern.rows[self._bordering]
        ]
        self.pattern, places = Pattern.gathered(rows, columns, (size, size))
        self._diagonal, self._corner, self._places = (
            part.astype(np.int32) for part in np.split(places, [m, size])
        )
        self.probe = np.random.default_rng(0).standard_normal(m)
        self.probe /= _length(self.probe)

    def gram(self, values: Array) -> Array:
        addends = values.take(self._pairs[0]) * values.take(self._pairs[1])
        addends = np.concatenate([addends, values[self._bordering]]) if self.border else addends
        sums = np.bincount(self._places, addends, len(self.pattern)).astype(np.float64, copy=False)
        sums[self._corner] = -1
        return sums

    def lower(self, gram: Array, damping: Array | float) -> SparseMatrix:
        values = gram.copy()
        values[self._diagonal] += damping
        return SparseMatrix(self.pattern, values)


def _pairs(labels: Indices) -> tuple[Indices, Indices]:
    """Return all i ≥ j at which sorted labels are equal."""
    firsts = np.searchsorted(labels, labels)
    counts = np.arange(len(labels)) - firsts + 1
    later = np.repeat(np.arange(len(labels)), counts)
    return later, np.arange(len(later)) - np.repeat(np.cumsum(counts) - counts - firsts, counts)


def _length(v: Array) -> float:
    return math.sqrt(v @ v)
