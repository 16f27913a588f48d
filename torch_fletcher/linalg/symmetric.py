"""A symmetric operator such as a Hessian, and the magnitude of each of its rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator, gaussian_like, identity_like
from .kernels import like, on_host
from .sparse.matrix import Block, SparseMatrix, assembled

# Up to this size the magnitudes are exact, from the whole matrix. One batched pass forms it.
_MAX_FORMED_SIZE = 100
# With this many random products, an estimate is seldom ten times too low, and never far too high.
_PROBES = 4
# A probe repeats after this many entries, a prime, since drawing more costs more than its product.
_PERIOD = 65_537


def estimated_magnitudes(apply: Operator, sizes: Tensor) -> Tensor:
    """Estimate Σⱼ|Aᵢⱼ|·sizesⱼ for each row of A from products. It is low for a long row."""
    noise, count = gaussian_like(sizes[:_PERIOD].expand(_PROBES, -1)), len(sizes)
    # No entry is near zero, so a row with a single entry is never missed.
    noise = noise.add_(noise.sign()).div_(2)
    probes = (row.tile(math.ceil(count / _PERIOD))[:count].mul_(sizes) for row in noise)
    return functools.reduce(torch.maximum, (apply(probe).abs() for probe in probes))


class Symmetric:
    """A symmetric matrix A, given by ``apply`` on a vector or on each row of a matrix.

    ``recover`` returns A as a sparse matrix, or ``None`` if it is dense.
    """

    def __init__(
        self, apply: Operator, recover: Callable[[], SparseMatrix | None] = lambda: None
    ) -> None:
        self._apply, self._recover = apply, recover
        self._fresh: Operator | None = None
        self._matrix: Tensor | None = None
        self._magnitudes: Tensor | None = None
        self._is_diagonal: bool | None = None
        self._diagonal_magnitudes: Tensor | None = None

    def __call__(self, v: Tensor) -> Tensor:
        if (sparse := vars(self).get("sparse")) is not None:
            return like((sparse @ on_host(v).T).T, v)
        return self._apply(v) if self._matrix is None else v @ self._matrix

    def fresh(self, v: Tensor) -> Tensor:
        """Return Av with its own rounding, and not that of a matrix that was formed earlier."""
        return (self._fresh or self._apply)(v)

    def __sub__(self, other: Symmetric) -> Symmetric:
        def recover() -> SparseMatrix | None:
            if self.sparse is None or other.sparse is None:
                return None
            return assembled([Block(self.sparse), Block(-other.sparse)], self.sparse.shape)

        difference = Symmetric(lambda v: self(v) - other(v), recover)
        difference._fresh = lambda v: self.fresh(v) - other.fresh(v)
        return difference

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        return self._recover()

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        """Return the row magnitudes, about Σⱼ|Aᵢⱼ|·sizesⱼ. A small A is formed, and then kept."""
        if len(sizes) > _MAX_FORMED_SIZE:
            if self.sparse is not None:
                return like(self.sparse.magnitudes @ on_host(sizes), sizes).nan_to_num_(0.0, 0.0)
            if (diagonal := self._diagonal(sizes)) is not None:
                return (diagonal * sizes).nan_to_num_(0.0, 0.0)
            return estimated_magnitudes(self._apply, sizes).nan_to_num_(0.0, 0.0)
        if self._magnitudes is None:
            self._matrix = self._apply(identity_like(sizes))
            self._magnitudes = self._matrix.abs().nan_to_num_(0.0, 0.0)
        return torch.mv(self._magnitudes, sizes)

    def _diagonal(self, example: Tensor) -> Tensor | None:
        """Return the sizes of A's diagonal entries, if a random product shows no others.

        That is so for a sum of functions of one variable each, and for linear equations.
        """
        if self._is_diagonal is None:
            diagonal, probe = self._apply(torch.ones_like(example)), gaussian_like(example)
            error = torch.addcmul(product := self._apply(probe), diagonal, probe, value=-1).abs_()
            self._is_diagonal = bool(
                (error <= rounding_of(example.dtype).margin * product.abs()).all()
            )
            self._diagonal_magnitudes = diagonal.abs() if self._is_diagonal else None
        return self._diagonal_magnitudes
