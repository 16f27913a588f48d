"""A symmetric operator such as a Hessian, and the magnitude of each of its rows."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..utils.vectors import Operator, gaussian_like, identity_like
from .kernels import like, on_host
from .sparse.matrix import Block, SparseMatrix, assembled

# Up to this size the magnitudes are exact, from the whole matrix. One batched pass forms it.
_MAX_FORMED_SIZE = 100
# With this many random products, an estimate is seldom ten times too low, and never far too high.
_PROBES = 4


def estimated_magnitudes(apply: Operator, sizes: Tensor) -> Tensor:
    """Estimate Σⱼ|Aᵢⱼ|·sizesⱼ for each row of A from products. It is low for a long row."""
    noise = gaussian_like(sizes.expand(_PROBES, -1))
    # No entry is near zero, so a row with a single entry is never missed.
    probes = (noise + noise.sign()).mul_(sizes / 2)
    return functools.reduce(torch.maximum, (apply(probe).abs() for probe in probes))


class Symmetric:
    """A symmetric matrix A, given by ``apply`` on a vector or on each row of a matrix.

    ``recover`` returns A as a sparse matrix, or ``None`` if it is dense.
    """

    def __init__(
        self, apply: Operator, recover: Callable[[], SparseMatrix | None] = lambda: None
    ) -> None:
        self._apply, self._recover = apply, recover
        self._matrix: Tensor | None = None
        self._magnitudes: Tensor | None = None

    def __call__(self, v: Tensor) -> Tensor:
        if (sparse := vars(self).get("sparse")) is not None:
            return like((sparse @ on_host(v).T).T, v)
        return self._apply(v) if self._matrix is None else v @ self._matrix

    def __sub__(self, other: Symmetric) -> Symmetric:
        def recover() -> SparseMatrix | None:
            if self.sparse is None or other.sparse is None:
                return None
            return assembled([Block(self.sparse), Block(-other.sparse)], self.sparse.shape)

        return Symmetric(lambda v: self(v) - other(v), recover)

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        return self._recover()

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        """Return the row magnitudes, about Σⱼ|Aᵢⱼ|·sizesⱼ. A small A is formed, and then kept."""
        if len(sizes) > _MAX_FORMED_SIZE:
            if self.sparse is not None:
                return like(self.sparse.magnitudes @ on_host(sizes), sizes).nan_to_num_(0.0, 0.0)
            return estimated_magnitudes(self._apply, sizes).nan_to_num_(0.0, 0.0)
        if self._magnitudes is None:
            self._matrix = self._apply(identity_like(sizes))
            self._magnitudes = self._matrix.abs().nan_to_num_(0.0, 0.0)
        return torch.mv(self._magnitudes, sizes)
