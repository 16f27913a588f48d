"""A linear system with many more slack variables than others, from which the slacks are eliminated.

Row i of J = [A S] fixes its own slack, so ker J is spanned by the columns of [I; −S⁻¹A]. For n
other variables and m rows, orthonormalising those costs mn², where a factorisation of J costs m³.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..utils.vectors import magnitudes
from .dense import Factorization
from .kernels import Array, like, on_host
from .system import Jacobian, LinearSystem, SlackColumns, weighted_magnitude


class SlackSystem(LinearSystem):
    """The algebra is in float64, since dividing by a small slack magnifies rounding errors."""

    def __init__(self, jacobian: Jacobian, slacks: SlackColumns) -> None:
        self.x, self.value = jacobian.x, jacobian.value
        self._matrix = on_host(jacobian.matrix_without_slacks)
        self._diagonal, self._rows = on_host(slacks.diagonal), slacks.rows.cpu().numpy()
        self._count = self._matrix.shape[1]
        self._others = np.setdiff1d(np.arange(len(self.value)), self._rows, assume_unique=True)

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def eliminated(self) -> int:
        return len(self._rows)

    def jvp(self, v: Tensor) -> Tensor:
        return like(self._jvp(on_host(v), self._matrix, self._diagonal), v)

    def vjp(self, w: Tensor) -> Tensor:
        return like(self._vjp(on_host(w), self._matrix, self._diagonal), w)

    def solve(self, w: Tensor) -> Tensor:
        return like(self._decompose(self._pinv_product(on_host(w)))[0], w)

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        multipliers, tangent = self._decompose(on_host(v))
        return like(multipliers, v), like(tangent, v)

    def pinv_product(self, w: Tensor) -> Tensor:
        return like(self._pinv_product(on_host(w)), w)

    def tangent_basis(self) -> Tensor:
        return like(self._factors[2] @ self._basis.T, self.x)

    @cached_property
    def magnitude(self) -> float:
        squares = on_host(magnitudes(self.x)) ** 2
        rows = np.sqrt(self._jvp(squares, self._matrix**2, self._diagonal**2))
        return weighted_magnitude(self.value, like(rows, self.x))

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return like(self._jvp(on_host(sizes), abs(self._matrix), abs(self._diagonal)), sizes)

    def column_magnitudes(self, weights: Tensor) -> Tensor:
        return like(self._vjp(on_host(weights), abs(self._matrix), abs(self._diagonal)), weights)

    def _jvp(self, v: Array, matrix: Array, diagonal: Array) -> Array:
        image = matrix @ v[: self._count]
        image[self._rows] += diagonal * v[self._count :]
        return image

    def _vjp(self, w: Array, matrix: Array, diagonal: Array) -> Array:
        return np.concatenate([w @ matrix, w[self._rows] * diagonal])

    def _decompose(self, v: Array) -> tuple[Array, Array]:
        """Return λ and the tangent component. A second pass removes the magnified error in λ."""
        (rows, inverse, null_space), multipliers = self._factors, np.zeros(len(self.value))
        tangent = self._basis @ (null_space.T @ (null_space @ (v @ self._basis)))
        for _ in range(2):
            rest = v - tangent - self._vjp(multipliers, self._matrix, self._diagonal)
            multipliers[self._others] += rows @ (rest @ self._basis) @ inverse
            multipliers[self._rows] += rest[self._count :] / self._diagonal
        return multipliers, tangent

    def _pinv_product(self, w: Array) -> Array:
        """Meet the rows that have slacks by those alone, shorten that, and then meet the others."""
        (rows, inverse, _), basis, v = self._factors, self._basis, np.zeros(len(self.x))
        for _ in range(2):
            v[self._count :] += (w - self._jvp(v, self._matrix, self._diagonal))[
                self._rows
            ] / self._diagonal
            v -= basis @ (v @ basis)
        rest = w[self._others] - self._matrix[self._others] @ v[: self._count]
        return v + basis @ (inverse @ rest @ rows)

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span the kernel of the rows that have slacks.

        Sorting the rows by length keeps the short ones accurate too (Cox and Higham, 1998).
        """
        scaled = -self._matrix[self._rows] / self._diagonal[:, None]
        spanning = np.vstack([np.eye(self._count), scaled])
        order, basis = np.argsort(-abs(spanning).max(1, initial=0.0)), np.empty_like(spanning)
        basis[order] = torch.linalg.qr(torch.from_numpy(spanning[order]))[0].numpy()
        return basis

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """The `Factorization` of the other rows on that kernel: rows, inverse and null space."""
        reduced = self._matrix[self._others] @ self._basis[: self._count]
        if not reduced.size:
            return reduced[:0], np.zeros((0, len(reduced))), np.eye(self._count)
        factors = Factorization(torch.from_numpy(reduced), self.x.dtype)
        return factors.rows.numpy(), factors.inverse.numpy(), factors.null_space.numpy()
