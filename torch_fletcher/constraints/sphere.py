"""The `Sphere` constraint: vectors of a fixed length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..utils.vectors import Operator
from .algebra import Shape, SolvingAlgebra
from .quadratic import Quadratic

# One-pass kernels are used up to this length. Only ``sum`` stays accurate on longer vectors.
_MAX_SHORT_LENGTH = 256


@dataclass(frozen=True, repr=False)
class Sphere(Quadratic):
    """One length for every vector along some dimensions: h = ‖x‖²/scale² − 1, real or complex.

    Args:
        dim: the dimension that the vectors run along, several of them, or ``None`` for the whole
            tensor. The default makes each row a vector, and ``(1, 2, 3)`` each filter.
        scale: the length.
    """

    dim: int | tuple[int, ...] | None = -1
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "dim", as_dims(self.dim))

    def stack_shape(self, shape: torch.Size) -> Shape:
        """Merge neighbouring dimensions, so that the vectors run along the odd axes."""
        along, sizes = vector_dims(self.dim, len(shape)), [1]
        for index, size in enumerate(shape):
            if (index in along) == len(sizes) % 2:
                sizes.append(1)
            sizes[-1] *= size
        return (*sizes, *[1] * max(3 - len(sizes), 1 - len(sizes) % 2))

    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        along = vector_dims(self.dim, len(shape))
        return tuple(size for index, size in enumerate(shape) if index not in along)

    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        return _Vectors(len(self.stack_shape(shape)), self.scale)


def as_dims(dim: Any) -> int | tuple[int, ...] | None:
    """Return a ``dim`` argument with a tuple in place of a list, or raise."""
    dims = tuple(dim) if isinstance(dim, list | tuple) else (dim,)
    if not (dim is None or (dims and all(isinstance(each, int) for each in dims))):
        raise TypeError(f"dim must be an int, a tuple of ints or None; got {dim!r}")
    return dims if isinstance(dim, list) else dim


def vector_dims(dim: int | tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    """Return the dimensions that ``dim`` names, from 0 and in order, or raise ``ValueError``."""
    if dim is None:
        return tuple(range(ndim))
    dims = dim if isinstance(dim, tuple) else (dim,)
    if not all(-ndim <= each < ndim for each in dims):
        raise ValueError(f"it has {ndim} dimensions. Choose a dim among them.")
    if len(along := {each % ndim for each in dims}) < len(dims):
        raise ValueError("dim names one of its dimensions twice.")
    return tuple(sorted(along))


class _Vectors(SolvingAlgebra):
    """Blocks that run along the odd axes. Each h is a real number, so K is diagonal."""

    order, is_entrywise = 1, True

    def __init__(self, ndim: int, scale: float) -> None:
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
