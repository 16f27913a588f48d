"""The `Sphere` constraint: vectors of a fixed length."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.algebra import Shape, SolvingAlgebra
from ..linalg.spheres import Vectors
from .quadratic import Quadratic, unless_overridden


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

    @unless_overridden("value")
    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return g − x⟨x, g⟩/s², for each vector x of length s and its gradient g."""
        return gradient - x * self._inner(x, gradient)

    @unless_overridden("value", "nearest")
    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return the normal step y − ½yh, for each vector y of the trial point."""
        return trial - 0.5 * trial * (self._inner(trial, trial) - 1)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(vector_dims(self.dim, a.ndim), keepdim=True) / self.scale**2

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
        return Vectors(len(self.stack_shape(shape)), self.scale)

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        return vector_dims(self.dim, ndim)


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
