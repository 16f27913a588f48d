"""The `Sphere` constraint: vectors of a fixed length."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.algebra import SolvingAlgebra
from ..linalg.blocks import Blocks, MatrixBlocks, Shape
from ..linalg.spheres import Vectors
from .quadratic import Quadratic, unless_overridden


@dataclass(frozen=True, repr=False)
class Sphere(Quadratic):
    """One length for every vector along some dimensions: h = ‖x‖²/scale² − 1, real or complex.

    Args:
        dim: the dimension that the vectors run along, several of them, or ``None`` for the whole
            tensor. The default makes each row a vector, and ``(1, 2, 3)`` each filter.
        scale: the length. With ``None``, each vector keeps the length that it has when the
            optimizer first moves it.
    """

    dim: int | tuple[int, ...] | None = -1
    scale: float | None = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "dim", as_dims(self.dim))

    @unless_overridden("value")
    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return g − x⟨x, g⟩/s², for each vector x of length s and its gradient g."""
        return gradient - x * self._at(x)._inner(x, gradient)

    @unless_overridden("value", "nearest")
    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return the normal step y − ½yh, for each vector y of the trial point."""
        return trial - 0.5 * trial * (self._at(start)._inner(trial, trial) - 1)

    def _inner(self, a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(vector_dims(self.dim, a.ndim), keepdim=True) / self._scale**2

    def _scale_shape(self, shape: torch.Size) -> Shape:
        along = vector_dims(self.dim, len(shape))
        return tuple(1 if index in along else size for index, size in enumerate(shape))

    def _blocks(self, shape: Sequence[int]) -> Blocks:
        """Merge neighbouring dimensions, so that the vectors run along the odd axes."""
        along, sizes = vector_dims(self.dim, len(shape)), [1]
        for index, size in enumerate(shape):
            if (index in along) == len(sizes) % 2:
                sizes.append(1)
            sizes[-1] *= size
        return Blocks(shape, (*sizes, *[1] * max(3 - len(sizes), 1 - len(sizes) % 2)))

    def _matrices(self, shape: Sequence[int]) -> MatrixBlocks | None:
        """It is a stack if the spheres are its matrices, or in three dimensions lie within them."""
        along, last = vector_dims(self.dim, ndim := len(shape)), (len(shape) - 2, len(shape) - 1)
        return MatrixBlocks(shape, is_batch=0 not in along if ndim == 3 else along == last)

    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        along = vector_dims(self.dim, len(shape))
        return tuple(size for index, size in enumerate(shape) if index not in along)

    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        stack, scale = self.stack_shape(shape), self._scale
        if isinstance(scale, Tensor) and scale.ndim:
            scale = scale.view(
                -1, *(1 if axis % 2 else stack[axis] for axis in range(1, len(stack)))
            )
        return Vectors(len(stack), scale)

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
