"""A linear system whose Jacobian is formed and factorised."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..vectors import magnitudes
from .factorization import Factorization
from .kernels import factorised
from .sparse.matrix import SparseMatrix
from .system import Jacobian, LinearSystem, weighted_sensitivity
from .trust_region import diagonal_minimiser

# Up to this rank a short normal step is the exact one, from an SVD. Beyond it, it is a dogleg.
_MAX_SVD_RANK = 500
# Singular values fade if they fall by the first factor in all, and never by the second at once.
_FADE, _GAP = 1e3, 1e2


class DenseSystem(LinearSystem):
    def __init__(self, jacobian: Jacobian) -> None:
        self.x, self.value, self._jacobian = jacobian.x, jacobian.value, jacobian

    def jvp(self, v: Tensor) -> Tensor:
        return torch.mv(self._jacobian.matrix, v)

    def vjp(self, w: Tensor) -> Tensor:
        return w @ self._jacobian.matrix

    def solve(self, w: Tensor) -> Tensor:
        return torch.mv(self._factors.inverse, w) @ self._factors.inverse

    @property
    def is_dense(self) -> bool:
        return True

    @property
    def is_nearly_dependent(self) -> bool:
        if len(self.value) > len(self.x):
            return False
        rows = torch.nn.functional.normalize(self._jacobian.matrix, dim=1)
        values = factorised(torch.linalg.svdvals, rows)
        strong = int((values * _FADE > values[0]).sum())
        return 0 < strong < len(values) and bool(
            (values[:strong] < _GAP * values[1 : strong + 1]).all()
        )

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        normal = torch.mv(self._factors.rows, v)
        return normal @ self._factors.inverse, v - normal @ self._factors.rows

    def lift(self, w: Tensor) -> Tensor:
        return torch.mv(self._factors.inverse, w) @ self._factors.rows

    def _short_normal_step(self, length: float) -> Tensor:
        if len(self._factors.rows) > _MAX_SVD_RANK:
            return super()._short_normal_step(length)
        left, values, right = self._factors.svd
        return diagonal_minimiser(values**2, values * (self.value @ left), length) @ right

    @cached_property
    def sensitivity(self) -> float:
        rows = torch.linalg.vector_norm(self._jacobian.matrix * magnitudes(self.x), dim=1)
        return weighted_sensitivity(self.value, rows)

    def row_terms(self, sizes: Tensor) -> Tensor:
        return torch.mv(self._jacobian.matrix.abs(), sizes)

    def column_terms(self, weights: Tensor) -> Tensor:
        return weights @ self._jacobian.matrix.abs()

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        values = self._factors.svd[1].tolist() or [0.0]
        return values[-1], values[0]

    def as_matrix(self) -> Tensor:
        return self._jacobian.matrix

    def as_sparse(self) -> SparseMatrix | None:
        return self._jacobian.sparse

    def tangent_basis(self) -> Tensor:
        return self._factors.null_space

    @cached_property
    def _factors(self) -> Factorization:
        return Factorization(self._jacobian.matrix)
