"""Regularised least squares with a wide dense matrix J, from the eigenvalues of JJᵀ."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import norm
from .kernels import like, on_host
from .trust_region import shifted_solution

# JJᵀ is summed over slabs of this many entries, so that J is never held in double precision.
_SLAB_ENTRIES = 2**20
# Rounding in JJᵀ and in its eigenvalues, relative to the largest.
_GRAM_ROUNDING = 1e-14
# The factor above rounding that makes an eigenvalue clearly not zero.
_RANK_GAP = 100


class NormalEquations:
    """Solves with J, whose rows are first normalised so that their scaling does not matter.

    Lengths are measured as ‖v‖² = Σ vᵢ²/Dᵢ, where D is ``metric``. A ``damping`` γ, relative to the
    largest eigenvalue of K = JDJᵀ, turns K⁺ into (K + γI)⁻¹. Directions that rounding alone gives
    to J, as it does for redundant rows, are always left out.
    """

    def __init__(self, matrix: Tensor, metric: Tensor | None = None) -> None:
        self.matrix, self._metric = matrix, metric
        self._root = None if metric is None else metric.sqrt()
        unit, scales = unit_diagonal(gram_matrix(matrix, self._root))
        values, vectors = map(on_host, torch.linalg.eigh(torch.from_numpy(unit)))
        self._largest = values[-1]
        noise = max(rounding_of(matrix.dtype).rank ** 2, _GRAM_ROUNDING) * self._largest
        first = np.searchsorted(values, noise, "right")
        self._values, self._basis = values[first:], vectors[:, first:] * scales[:, None]
        #: False if the eigenvalues decay to rounding level with no gap.
        self.has_clear_rank = first in (0, len(values)) or bool(values[first] > _RANK_GAP * noise)

    def decompose(self, gradient: Tensor, damping: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the λ that minimises Σ Dᵢrᵢ² for r = gradient − Jᵀλ, and that r."""
        step = gradient if self._metric is None else gradient * self._metric
        multipliers = self._in_rows(self._solve(self.matrix @ step, damping))
        return multipliers, torch.addmv(gradient, self.matrix.T, multipliers, alpha=-1)

    def pinv_product(self, w: Tensor, damping: float = 0.0) -> Tensor:
        """Return DJᵀ(K + γI)⁻¹w. Undamped, that is the shortest v whose Jv is nearest to w."""
        return self._combine(self._solve(w, damping))

    def short_pinv_product(self, w: Tensor, damping: float, max_length: float) -> Tensor:
        """Return `pinv_product`, with enough extra damping to keep it within ``max_length``."""
        singular, diagonal = np.sqrt(self._values), self._values + damping * self._largest
        gradient = singular * (on_host(w) @ self._basis)
        step = shifted_solution(diagonal, gradient, max_length)
        return self._combine(-step / singular)

    def pinv_product_length(self, w: Tensor, damping: float = 0.0) -> float:
        """Return the length of `pinv_product`, without forming it."""
        return math.hypot(*self._solve(w, damping) * np.sqrt(self._values))

    def length(self, v: Tensor) -> float:
        """Return ‖v‖ in the metric, leaving out the entries where D is zero."""
        return norm(v if self._root is None else (v / self._root).nan_to_num_(0.0, 0.0, 0.0))

    def _solve(self, w: Tensor, damping: float) -> np.ndarray:
        """Return (K + γI)⁻¹w in the basis of eigenvectors."""
        return on_host(w) @ self._basis / (self._values + damping * self._largest)

    def _in_rows(self, solution: np.ndarray) -> Tensor:
        return like(self._basis @ solution, self.matrix)

    def _combine(self, solution: np.ndarray) -> Tensor:
        v = self._in_rows(solution) @ self.matrix
        return v if self._metric is None else v.mul_(self._metric)


def unit_diagonal(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return K for rows of length 1, and each row's factor, which is 0 if it has no such length."""
    lengths = np.sqrt(gram.diagonal())
    scales = 1 / np.where((lengths > 0) & (lengths < np.inf), lengths, np.inf)
    return np.nan_to_num(gram * scales * scales[:, None], copy=False), scales


def gram_matrix(matrix: Tensor, root: Tensor | None) -> np.ndarray:
    """Return K in double precision on the host, where a small matrix is fastest to factorise."""
    if matrix.device.type == "mps":  # It has no double precision.
        matrix, root = matrix.cpu(), None if root is None else root.cpu()
    width, total = max(1, _SLAB_ENTRIES // len(matrix)), None
    for start in range(0, matrix.shape[1], width):
        slab = matrix[:, start : start + width]
        slab = (slab if root is None else slab * root[start : start + width]).double()
        total = slab @ slab.T if total is None else total.addmm_(slab, slab.T)
    return on_host(cast(Tensor, total))
