"""Tracking the sparsity pattern of a Jacobian or Hessian as the point moves."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...errors import NonFiniteError
from ...utils.rounding import rounding_of
from ...utils.vectors import Operator, gaussian_like
from ..kernels import Array
from .colouring import Colouring, Products
from .matrix import SparseMatrix
from .probing import find_pattern, looks_dense

# An error that no missing entry explains is rounding. Later ones may be this many times as large.
_NOISE_MARGIN = 10
# This many columns with the worst errors are searched for missing entries, at one product each.
_SUSPECT_COLUMNS = 3
# The check weighs all rows alike, within this factor, so that a large one hides no small one.
_MAX_DRIFT = 30
# The weight of a row that is all but zero must not overflow in float32.
_MAX_WEIGHT = 1e20


class _Check(NamedTuple):
    """Random weights for the rows of a matrix, and its true product with them."""

    matrix: SparseMatrix
    weights: Array
    product: Array

    def errors(self, level: float) -> Array:
        """Return each column's error in the sparse product, beyond ``level`` of its magnitude."""
        errors = np.abs(self.product - self.matrix.vjp(self.weights))
        errors -= level * self.matrix.magnitudes.vjp(self.weights)
        return np.where(np.isnan(errors), np.inf, errors).clip(min=0)


class Sparsity:
    """One matrix's pattern. It is checked at every point, and widened if an entry is missing."""

    def __init__(self, *, symmetric: bool = False) -> None:
        self._symmetric = symmetric
        self._reset((0, 0))

    def _reset(self, shape: tuple[int, int]) -> None:
        self._shape, self._is_dense = shape, False
        self._colouring: Colouring | None = None
        self._last: _Check | None = None
        self._noise: Array | float = 0.0

    def matrix(
        self, here: Products, x: Tensor, elsewhere: Callable[[Tensor], Products]
    ) -> SparseMatrix | None:
        """Return the matrix at x, or ``None`` if it is dense. It may hold NaN or inf.

        ``elsewhere`` gives its products at a nearby point, where no entry is zero by accident.
        """
        if here.shape != self._shape:
            self._reset(here.shape)
        if not (self._is_dense or self._colouring):
            self._begin(here, lambda: elsewhere(_nearby(x)))
        if self._is_dense:
            return None
        if self._colouring:
            check = self._recovered(self._colouring, here)
            if self._passes(check, here):
                return check.matrix
        self._widen(here)
        if self._colouring and self._passes(check := self._recovered(self._colouring, here), here):
            return check.matrix
        self._mark_dense()
        return None

    def symmetric_matrix(
        self, here: Operator, x: Tensor, elsewhere: Callable[[Tensor], Operator]
    ) -> SparseMatrix | None:
        """Return `matrix` for a symmetric operator, such as a Hessian."""

        def products(operator: Operator) -> Products:
            return Products(operator, operator, (len(x), len(x)), x)

        return self.matrix(products(here), x, lambda y: products(elsewhere(y)))

    def _passes(self, check: _Check, products: Products) -> bool:
        """Return whether the pattern is complete. The worst columns tell if errors are rounding."""
        matrix, rounding = check.matrix, rounding_of(products.example.dtype)
        if check is self._last or not np.isfinite(matrix.values.sum()):
            return True
        errors = check.errors(rounding.reordering)
        if (suspects := np.flatnonzero(errors > self._noise)).size:
            worst = suspects[np.argsort(-errors[suspects])[:_SUSPECT_COLUMNS]]
            seeds = (worst[:, None] == np.arange(matrix.shape[1])).astype(np.float64)
            known = SparseMatrix(matrix.pattern, np.ones(len(matrix.pattern))) @ seeds.T
            if ((products.transposed().transpose_product(seeds) != 0) & (known.T == 0)).any():
                return False
            if errors.max() > rounding.quarter * matrix.magnitudes.vjp(check.weights).max():
                return False
            self._noise = np.fmax(self._noise, _NOISE_MARGIN * errors)
        self._last = check
        return True

    def _begin(self, here: Products, nearby: Callable[[], Products]) -> None:
        if looks_dense(here):
            return self._mark_dense()
        with suppress(NonFiniteError):
            there = nearby()
            if np.isfinite(there.transpose_product(np.ones(there.shape[0])).sum()):
                if looks_dense(there):
                    self._mark_dense()
                else:
                    self._widen(there)

    def _mark_dense(self) -> None:
        self._is_dense, self._colouring, self._last = True, None, None

    def _widen(self, products: Products) -> None:
        if (pattern := find_pattern(products)) is None:
            return self._mark_dense()
        if self._symmetric:
            pattern |= pattern.transposed()
        if self._colouring:
            pattern |= self._colouring.pattern
        if not (self._colouring and len(pattern) == len(self._colouring.pattern)):
            self._colouring, self._last = Colouring(pattern), None

    def _recovered(self, colouring: Colouring, products: Products) -> _Check:
        """Compute the entries, or reuse the last ones if the check's product is bitwise equal."""
        last, pattern = self._last, colouring.pattern
        product = products.transpose_product(last.weights) if last else np.empty(0)
        if last and np.array_equal(product, last.product):
            return last
        matrix = SparseMatrix(pattern, colouring.values(products))
        scales = matrix.row_scales.clip(max=_MAX_WEIGHT)
        if self._symmetric and matrix.values.any():  # A Hessian often has rows of pure rounding.
            half = rounding_of(products.example.dtype).half
            scales = scales.clip(max=1 / (half * np.abs(matrix.values).max()))
        drift = last.weights / scales if last else scales
        if last and drift.min() > 1 / _MAX_DRIFT and drift.max() < _MAX_DRIFT:
            return _Check(matrix, last.weights, product)
        weights = scales * (1 + np.random.default_rng(0).random(len(scales)))
        return _Check(matrix, weights, products.transpose_product(weights))


def _nearby(x: Tensor) -> Tensor:
    """Return a random point near x. It is above x, since domains often end at zero from above."""
    return x + rounding_of(x.dtype).third * (1 + x.abs()) * gaussian_like(x).abs()
