"""A dense matrix factorised once, for many products with its pseudo-inverse."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..rounding import rounding_of
from ..vectors import identity_like, norm
from .kernels import factorised

_COMPLETE_SIZE = 100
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
        self._basis: Tensor | None = None
        m, n = matrix.shape
        if m <= n:
            # For a small matrix, the null space comes almost free with the row space.
            mode = "complete" if n <= _COMPLETE_SIZE else "reduced"
            q, r = factorised(torch.linalg.qr, matrix.T, mode=mode)
            basis, r = q.T, r[:m]
            self.inverse = torch.linalg.solve_triangular(r.T, identity_like(r), upper=False)
            # The margin is judged on rows of unit length, so that their units do not matter.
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
