"""The algebra of stacks of vectors of a fixed length."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..utils.vectors import Operator
from .algebra import Scale, SolvingAlgebra
from .blocks import Shape

# One-pass kernels are used up to this length. Only ``sum`` stays accurate on longer vectors.
_MAX_SHORT_LENGTH = 256


class Vectors(SolvingAlgebra):
    """Blocks that run along the odd axes. Each h is a real number, so K is diagonal."""

    order, is_entrywise = 1, True

    def __init__(self, ndim: int, scale: Scale) -> None:
        super().__init__(scale)
        self.axes = tuple(range(1, ndim, 2))

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        if a.is_complex():
            return (a.conj() * b).real.sum(self.axes, keepdim=True)
        return torch.bmm(a.mT, b) if _is_short(a) else (a * b).sum(self.axes, keepdim=True)

    def gram(self, x: Tensor) -> Tensor:
        if not _is_short(x):
            return self.inner(x, x)
        lengths = torch.linalg.vector_norm(x, dim=1, keepdim=True)
        return lengths.mul_(lengths)

    def twice_hermitian(self, s: Tensor) -> Tensor:
        return s + s

    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        return torch.addcmul(base, x, w, value=alpha)

    def value_form(self, shape: Shape, is_complex: bool) -> tuple[Shape, bool]:
        return tuple(1 if axis in self.axes else size for axis, size in enumerate(shape)), False

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return x * w

    def square(self, h: Tensor) -> Tensor:
        return h * h

    def diagonal(self, s: Tensor) -> Tensor:
        return s

    def norms(self, s: Tensor) -> Tensor:
        return s.abs()

    def largest(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s, math.inf)

    def eigenvalues(self, h: Tensor) -> Tensor:
        return h

    mean_squares = gram

    def solver(self, h: Tensor, size: float) -> Operator:
        diagonal = 4 * h + 4
        if size >= 1:
            diagonal = torch.where(diagonal > 0, diagonal, math.inf)
        return lambda b: b / diagonal

    def orthonormalize(self, x: Tensor) -> Tensor:
        return x * self.unscaled(self.gram(x)).clamp_min_(torch.finfo(x.dtype).tiny).rsqrt_()

    orthonormalize_without_reads = orthonormalize


def _is_short(x: Tensor) -> bool:
    return x.shape[1] <= _MAX_SHORT_LENGTH and x.shape[2:] == (1,)
