"""Vectors of unit length."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..vectors import Operator
from .algebra import Shape, SolvingAlgebra
from .quadratic import Quadratic


@dataclass(frozen=True)
class Sphere(Quadratic):
    """Unit length for every vector along one dimension: h = ‖x‖² − 1, real or complex.

    Args:
        dim: the dimension that the vectors run along. The default makes each row a unit vector.
    """

    dim: int = -1

    def __post_init__(self) -> None:
        if not isinstance(self.dim, int):
            raise TypeError(f"dim must be an int; got {self.dim!r}")

    def stack_shape(self, shape: torch.Size) -> Shape:
        if not -len(shape) <= self.dim < len(shape):
            raise ValueError(f"it has {len(shape)} dimensions. Choose a dim among them.")
        dim = self.dim % len(shape)
        return math.prod(shape[:dim]), shape[dim], math.prod(shape[dim + 1 :])

    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        dim = self.dim % len(shape)
        return (*shape[:dim], *shape[dim + 1 :])

    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        return _Vectors()


class _Vectors(SolvingAlgebra):
    """Blocks that run along the middle axis. Each h is a real number, so K is diagonal."""

    order = 1
    axes = (1,)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        if a.is_complex():
            return (a.conj() * b).real.sum(1, keepdim=True)
        return torch.bmm(a.mT, b) if _is_short(a) else (a * b).sum(1, keepdim=True)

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
        return (shape[0], 1, shape[2]), False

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

    def solver(self, h: Tensor, size: float) -> Operator:
        diagonal = 4 * h + 4
        if size >= 1:
            diagonal = torch.where(diagonal > 0, diagonal, math.inf)
        return lambda b: b / diagonal

    def orthonormalize(self, x: Tensor) -> Tensor:
        return x * self.gram(x).clamp_min_(torch.finfo(x.dtype).tiny).rsqrt_()


def _is_short(x: Tensor) -> bool:
    """Return whether one-pass kernels will do. Only ``sum`` stays accurate on long vectors."""
    return x.shape[1] <= 256 and x.shape[2] == 1
