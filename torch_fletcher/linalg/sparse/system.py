"""A linear system whose Jacobian is sparse and factorised."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from torch import Tensor

from ...utils.rounding import rounding_of
from ...utils.vectors import magnitudes, norm
from ..dense import Factorization
from ..kernels import Array, like, on_host
from ..system import Jacobian, LinearSystem, weighted_magnitude
from .matrix import SparseMatrix
from .normal_equations import Solution, SparseNormalEquations

# Each trial damping costs a factorisation, so a length within this factor of the target will do.
_LENGTH_TOLERANCE, _MAX_DAMPINGS = 1.25, 8


class SparseSystem(LinearSystem):
    def __init__(self, jacobian: Jacobian, matrix: SparseMatrix) -> None:
        self.x, self.value = jacobian.x, jacobian.value
        self._jacobian, self._matrix = jacobian, matrix
        self.equations, self._accurate = (
            SparseNormalEquations(matrix, rounding_of(self.x.dtype)),
            True,
        )

    def jvp(self, v: Tensor) -> Tensor:
        return like(self._matrix @ on_host(v), v)

    def vjp(self, w: Tensor) -> Tensor:
        return like(self._matrix.vjp(on_host(w)), w)

    def solve(self, w: Tensor) -> Tensor:
        if self.equations.is_redundant:  # Two least-squares problems allow w outside K's range.
            return self.decompose(self.pinv_product(w))[0]
        return like(-self._solved(np.zeros(len(self.x)), on_host(w)).y, w)

    @property
    def accurate(self) -> bool:
        return self._accurate

    @property
    def is_factorised(self) -> bool:
        return True

    @property
    def independence(self) -> float:
        return self.equations.least_eigenvalue

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        tangent, multipliers, _ = self._solved(on_host(v), 0.0)
        return like(multipliers, v), like(tangent, v)

    def pinv_product(self, w: Tensor) -> Tensor:
        return like(self._solved(np.zeros(len(self.x)), on_host(w)).x, w)

    def _short_normal_step(self, length: float) -> Tensor:
        """Take the Levenberg-Marquardt step, with a search for its damping."""
        h, gradient_norm = on_host(self.value), norm(self.vjp(self.value))
        if not (gradient_norm and length):
            return self.x.new_zeros(len(self.x))
        # ‖Jᵀh‖/damping ≥ ‖step‖ gives the bracket, and the full step's Rayleigh quotient a guess.
        full = self.gauss_newton
        low, high = 0.0, gradient_norm / length
        damping = (norm(self.jvp(full)) / norm(full)) ** 2 * (norm(full) / length - 1)
        for _ in range(_MAX_DAMPINGS):
            if not low < damping < high:
                damping = (low * high) ** 0.5 or high / 10
            step, rate = self.equations.damped(h, damping)
            size = float(np.linalg.norm(step))
            if not (size > 0 > rate) or 1 / _LENGTH_TOLERANCE <= size / length <= _LENGTH_TOLERANCE:
                break
            low, high = (damping, high) if size > length else (low, damping)
            damping -= (size / length - 1) * size * size / rate  # Newton's method on 1/‖step‖.
        if not 0 < size < np.inf:
            return super()._short_normal_step(length)
        return like(step * -min(1.0, length / size), self.x)

    @cached_property
    def magnitude(self) -> float:
        entries = self._matrix.scaled(columns=on_host(magnitudes(self.x))).values
        rows = np.sqrt(self._matrix.row_sums(entries * entries))
        return weighted_magnitude(self.value, like(rows, self.value))

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return like(self._matrix.magnitudes @ on_host(sizes), sizes)

    def column_magnitudes(self, weights: Tensor) -> Tensor:
        return like(self._matrix.magnitudes.vjp(on_host(weights)), weights)

    def as_matrix(self) -> Tensor:
        return like(self._matrix.by_rows.toarray(), self.x)

    def as_sparse(self) -> SparseMatrix:
        return self._matrix

    def tangent_basis(self) -> Tensor:
        return Factorization(self.as_matrix()).null_space

    def _solved(self, v: Array, w: Array | float) -> Solution:
        solution = self.equations.solve(v, w)
        self._accurate &= solution.converged
        return solution
