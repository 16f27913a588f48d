"""A dense matrix factorised once, for many products with its pseudo-inverse."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..rounding import rounding_of
from ..vectors import norm
from .kernels import factorised

_NEGLIGIBLE_ROW = rounding_of(torch.float64).rank


class Factorization:
    """Writes J⁺ = rowsᵀ·inverse, where ``rows`` is an orthonormal basis of J's row space.

    A QR factorisation serves when J has full row rank by a safe margin. Otherwise an SVD drops
    the singular values σ below μ = eps^¾·σ₁, which are rounding noise from redundant rows, and
    inverts the others as σ/(σ² + μ²). That gives the paper's regularised multipliers λ_γ with
    γ = 2μ², which stay bounded as J loses rank.
    """

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self._cutoff = rounding_of(matrix.dtype).rank
        self._reflectors: tuple[Tensor, Tensor] | None
        m, n = matrix.shape
        if m <= n:
            self._reflectors = factorised(torch.geqrf, matrix.T)
            q, r = (
                factorised(torch.linalg.householder_product, *self._reflectors),
                self._reflectors[0][:m].triu(),
            )
            identity = torch.eye(m, dtype=r.dtype, device=r.device)
            self.rows = q.T
            self.inverse = torch.linalg.solve_triangular(r.T, identity, upper=False)
            # The margin is judged on rows of unit length, so that their units do not matter.
            lengths = torch.linalg.vector_norm(r, dim=0)
            comparable = lengths.min() > _NEGLIGIBLE_ROW * lengths.max()
            if comparable and m**0.5 * norm(self.inverse * lengths) * self._cutoff < 1:
                self._cutoff = 0.0
                return
        self._reflectors = None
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
        rest = torch.eye(n, dtype=self.rows.dtype, device=self.rows.device)[:, rank:]
        if rank in (0, n):
            return rest.T
        return factorised(
            torch.ormqr, *(self._reflectors or factorised(torch.geqrf, self.rows.T)), rest
        ).T
