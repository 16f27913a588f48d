"""Block elimination, for a Jacobian most of whose rows have a closed form.

Write J = [A; B], where A is those rows, and let P project onto ker A. The Schur complement of AAᵀ
in JJᵀ is BPBᵀ. So only BP is formed and factorised, and that has few rows.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from .dense import Factorization
from .system import Jacobian, LinearSystem


class EliminationSystem(LinearSystem):
    def __init__(self, jacobian: Jacobian) -> None:
        self.x, self.value, self._jacobian = jacobian.x, jacobian.value, jacobian
        self._forms = jacobian.closed_forms
        is_other = torch.ones_like(self.value, dtype=torch.bool)
        for form in self._forms:
            is_other[form.rows] = False
        self._others = is_other.nonzero()[:, 0]

    @property
    def is_factorised(self) -> bool:
        return True

    def jvp(self, v: Tensor) -> Tensor:
        image = torch.empty_like(self.value).index_copy_(0, self._others, self._matrix @ v)
        for system, rows, columns in self._forms:
            image[rows] = system.jvp(v[columns])
        return image

    def vjp(self, w: Tensor) -> Tensor:
        v = w[self._others] @ self._matrix
        for system, rows, columns in self._forms:
            v[columns] += system.vjp(w[rows])
        return v

    def solve(self, w: Tensor) -> Tensor:
        return self.decompose(self.pinv_product(w))[0]

    def project(self, v: Tensor) -> Tensor:
        return (v := self._along_forms(v)) - self._factors.rows @ v @ self._factors.rows

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        normal = self._factors.rows @ (along := self._along_forms(v))
        own, multipliers = normal @ self._factors.inverse, torch.empty_like(self.value)
        multipliers[self._others], rest = own, v - own @ self._matrix
        for system, rows, columns in self._forms:
            multipliers[rows] = system.decompose(rest[columns])[0]
        return multipliers, along - normal @ self._factors.rows

    def pinv_product(self, w: Tensor) -> Tensor:
        """Meet the closed forms' rows first, and then the others along those."""
        v = torch.zeros_like(self.x)
        for system, rows, columns in self._forms:
            v[columns] = system.pinv_product(w[rows])
        return v + self._factors.inverse @ (w[self._others] - self._matrix @ v) @ self._factors.rows

    def _along_forms(self, v: Tensor) -> Tensor:
        v = v.clone()
        for system, _, columns in self._forms:
            v[columns] = system.project(v[columns])
        return v

    @cached_property
    def _matrix(self) -> Tensor:
        """B."""
        seeds = self.value.new_zeros(len(self._others), len(self.value))
        matrix = self._jacobian.vjp(seeds.scatter_(1, self._others[:, None], 1.0))
        self._jacobian.require_finite(matrix)
        return matrix

    @cached_property
    def _factors(self) -> Factorization:
        """Those of BP. A row that A implies leaves only rounding there, and is set to 0."""
        projected = torch.stack([self._along_forms(row) for row in self._matrix])
        least = rounding_of(self.x.dtype).rank * self._matrix.norm(dim=1, keepdim=True)
        return Factorization(projected * (projected.norm(dim=1, keepdim=True) > least))
