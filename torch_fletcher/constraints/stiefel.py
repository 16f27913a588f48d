"""The `Stiefel` constraint: matrices with orthonormal columns or rows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import torch
from torch import Tensor

from ..linalg.algebra import Algebra, Shape, SolvingAlgebra
from ..linalg.matrices import Matrices, RowShard
from .quadratic import Quadratic, unless_overridden


@dataclass(frozen=True, repr=False)
class Stiefel(Quadratic):
    """Orthonormal columns for a tall or square matrix, orthonormal rows for a wide one.

    The constraint is h = XᴴX/scale² − I, with XXᴴ if X is wide. X may be real or complex.

    Args:
        mode: how to read more than two dimensions. ``"batch"`` is a stack of matrices in the
            last two; ``"flatten"`` is one matrix of the first by the rest, as for a convolution.
        chunks: cut the first dimension into this many equal blocks, each orthogonal by itself:
            an LSTM's gates, attention's heads or its Q, K and V, a convolution's groups.
        scale: each block is this times an orthonormal matrix.
    """

    mode: Literal["batch", "flatten"] | None = None
    chunks: int = 1
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.chunks, bool) or not isinstance(self.chunks, Integral):
            raise TypeError(f"chunks must be an int; got {self.chunks!r}")
        if self.chunks < 1:
            raise ValueError(f"chunks must be at least 1; got {self.chunks}")
        object.__setattr__(self, "chunks", int(self.chunks))
        if self.mode not in (None, "batch", "flatten"):
            raise ValueError(f"mode must be 'batch', 'flatten' or None; got {self.mode!r}")

    @unless_overridden("value")
    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return G − X(XᴴG + GᴴX)/2s², for each block X of scale s and its gradient G."""
        a, g = self._tall(x), self._tall(gradient)
        return self._shaped(g - a @ (a.mH @ g + g.mH @ a) / (2 * self.scale**2), x.shape)

    @unless_overridden("value", "nearest")
    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return the normal step Y − ½Yh, for each block Y of the trial point."""
        y = self._tall(trial)
        return self._shaped(1.5 * y - 0.5 * y @ (y.mH @ y) / self.scale**2, trial.shape)

    def _tall(self, x: Tensor) -> Tensor:
        """Return the stack of blocks, transposed if they are wide."""
        x = x.reshape(self.stack_shape(x.shape))
        return x.mH if x.shape[1] < x.shape[2] else x

    def _shaped(self, blocks: Tensor, shape: torch.Size) -> Tensor:
        """Undo `_tall`."""
        return (blocks if blocks.shape == self.stack_shape(shape) else blocks.mH).reshape(shape)

    def stack_shape(self, shape: torch.Size) -> Shape:
        if len(shape) < 2:
            raise ValueError(
                "it needs a matrix. Use Sphere() for a unit vector, and put free parameters such "
                "as biases in a group with 'constraint': None."
            )
        if len(shape) > 2 and self.mode is None:
            raise ValueError(
                f'it has {len(shape)} dimensions. Pass mode="batch" for a stack of matrices, or '
                'mode="flatten" for a convolution filter.'
            )
        if len(shape) > 2 and self.mode == "batch":
            if self.chunks > 1:
                raise ValueError("its first dimension counts whole matrices. Leave chunks at 1.")
            return math.prod(shape[:-2]), shape[-2], shape[-1]
        if shape[0] % self.chunks:
            raise ValueError(f"chunks must divide its first dimension, which is {shape[0]}.")
        return self.chunks, shape[0] // self.chunks, math.prod(shape[1:])

    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        order = min(self.stack_shape(shape)[1:])
        if self.chunks > 1:
            return self.chunks, order, order
        return (*(shape[:-2] if self.mode == "batch" else ()), order, order)

    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        _, rows, columns = self.stack_shape(shape)
        return Matrices(rows, columns, self.scale)

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim - 2 if self.mode == "batch" else 0, ndim))

    def shard_algebra(self, param: Any) -> Algebra | None:
        _, rows, columns = self.stack_shape(param.shape)
        is_one_matrix = self.chunks == 1 and (param.ndim == 2 or self.mode == "flatten")
        by_rows = all(cut.is_replicate() or cut.is_shard(0) for cut in param.placements)
        if is_one_matrix and by_rows and rows >= columns:
            return RowShard(rows, columns, self.scale, param)
        return None
