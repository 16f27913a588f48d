"""A linear system whose Jacobian is formed, and factorised once by QR or SVD."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import identity_like, magnitudes, norm
from .kernels import factorised
from .sparse.matrix import SparseMatrix
from .system import Jacobian, LinearSystem, weighted_magnitude
from .trust_region import diagonal_minimiser

# Up to this rank a short normal step is the exact one, from an SVD. Beyond it, it is a dogleg.
_MAX_SVD_RANK = 500
# Rows are nearly dependent if singular values decay by the first factor, with no gap of the second.
_DECAY_FACTOR, _GAP_FACTOR = 1e3, 1e2
# Up to this many columns, a complete QR gives the null space almost free with the row space.
_MAX_COMPLETE_QR = 100
# A row shorter than this fraction of the longest may be rounding, so the SVD decides the rank.
_NEGLIGIBLE_ROW = rounding_of(torch.float64).rank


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
        return decays_gradually(factorised(torch.linalg.svdvals, rows))

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        normal = torch.mv(self._factors.rows, v)
        return normal @ self._factors.inverse, v - normal @ self._factors.rows

    def pinv_product(self, w: Tensor) -> Tensor:
        return torch.mv(self._factors.inverse, w) @ self._factors.rows

    def _short_normal_step(self, length: float) -> Tensor:
        if len(self._factors.rows) > _MAX_SVD_RANK:
            return super()._short_normal_step(length)
        left, values, right = self._factors.svd
        return diagonal_minimiser(values**2, values * (self.value @ left), length) @ right

    @cached_property
    def magnitude(self) -> float:
        rows = torch.linalg.vector_norm(self._jacobian.matrix * magnitudes(self.x), dim=1)
        return weighted_magnitude(self.value, rows)

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return torch.mv(self._jacobian.matrix.abs(), sizes)

    def column_magnitudes(self, weights: Tensor) -> Tensor:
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


def decays_gradually(values: Tensor) -> bool:
    """Return whether these singular values, in falling order, become small with no gap."""
    strong = int((values * _DECAY_FACTOR > values[0]).sum())
    is_gradual = values[:-1] < _GAP_FACTOR * values[1:]
    return 0 < strong < len(values) and bool(is_gradual[:strong].all())


class Factorization:
    """The factors of J⁺ = rowsᵀ·inverse, where ``rows`` is an orthonormal basis of J's row space.

    A QR factorisation serves when J has full row rank by a safe margin. Otherwise an SVD drops
    the singular values σ below μ = eps^¾·σ₁, which are rounding noise from redundant rows, and
    inverts the others as σ/(σ² + μ²). That gives the paper's regularised multipliers λ_γ with
    γ = 2μ², which stay bounded as J loses rank. eps is that of ``precision``, if the entries came
    from a narrower dtype.
    """

    def __init__(self, matrix: Tensor, precision: torch.dtype | None = None) -> None:
        self._matrix = matrix
        self._cutoff = rounding_of(precision or matrix.dtype).rank
        self._basis: Tensor | None = None
        m, n = matrix.shape
        if m <= n:
            mode = "complete" if n <= _MAX_COMPLETE_QR else "reduced"
            q, r = factorised(torch.linalg.qr, matrix.T, mode=mode)
            basis, r = q.T, r[:m]
            self.inverse = torch.linalg.solve_triangular(r.T, identity_like(r), upper=False)
            # The margin is judged on rows of unit length, so that their scaling does not matter.
            lengths = torch.linalg.vector_norm(r, dim=0)
            least, largest = min(listed := lengths.tolist()), max(listed)
            comparable = least > _NEGLIGIBLE_ROW * largest
            if comparable and m**0.5 * norm(self.inverse * lengths) * self._cutoff < 1:
                self.rows, self._cutoff = basis[:m], 0.0
                self._basis = basis if len(basis) == n else None
                return
        left, values, self.rows = self.svd
        relative = values[:1] / values * self._cutoff
        self.inverse = left.T / (values * (1 + relative**2))[:, None]

    @cached_property
    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, σ and Vᵀ, cut to the numerical rank."""
        try:
            left, values, right = factorised(torch.linalg.svd, self._matrix, full_matrices=False)
        except torch.linalg.LinAlgError:
            # LAPACK fails on rare clusters of singular values. A rotation is enough to avoid it.
            q, r = factorised(torch.linalg.qr, self._matrix.flip(0))
            left, values, right = factorised(torch.linalg.svd, r, full_matrices=False)
            left = (q @ left).flip(0)
        rank = int((values > self._cutoff * values[0]).sum())
        return left[:, :rank], values[:rank], right[:rank]

    @cached_property
    def null_space(self) -> Tensor:
        """An orthonormal basis of ker J, as rows."""
        rank, n = self.rows.shape
        if self._basis is not None:
            return self._basis[rank:]
        rest = torch.eye(n, dtype=self.rows.dtype, device=self.rows.device)[:, rank:]
        if rank in (0, n):
            return rest.T
        return factorised(torch.ormqr, *factorised(torch.geqrf, self.rows.T), rest).T
