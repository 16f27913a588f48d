"""The `Stiefel` constraint: matrices with orthonormal columns or rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from ..linalg.algebra import Algebra, SolvingAlgebra
from ..linalg.blocks import MatrixBlocks
from ..linalg.matrices import Matrices, PaddedMatrices, RowShard
from .chunks import checked_layout
from .quadratic import Quadratic, unless_overridden


@dataclass(frozen=True, repr=False)
class Stiefel(Quadratic):
    """Orthonormal columns for a tall or square matrix, orthonormal rows for a wide one.

    The constraint is h = XᴴX/scale² − I, with XXᴴ if X is wide. X may be real or complex.

    Args:
        mode: how to read more than two dimensions. ``"batch"`` is a stack of matrices in the
            last two; ``"flatten"`` is one matrix of the first by the rest, as for a convolution.
        chunks: cut each matrix into this many equal blocks, or into blocks of these sizes. Each is
            orthogonal by itself: an LSTM's gates, attention's heads or its Q, K and V, a
            convolution's groups.
        scale: each block is this times an orthonormal matrix. With ``None``, each keeps the
            Frobenius norm that it has when the optimizer first moves it.
        dim: the dimension that ``chunks`` cuts.
    """

    mode: Literal["batch", "flatten"] | None = None
    chunks: int | Sequence[int] = 1
    scale: float | None = 1.0
    dim: int = field(default=0, kw_only=True, repr=False)  # Old checkpoints lack it.

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(checked_layout(self.mode, self.chunks, self.dim))

    @unless_overridden("value")
    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return G − X(XᴴG + GᴴX)/2s², for each block X of scale s and its gradient G."""
        a, g, s = self._tall(x), self._tall(gradient), self._at(x)._scale
        return self._shaped(g - a @ (a.mH @ g + g.mH @ a) / (2 * s**2), x.shape)

    @unless_overridden("value", "nearest")
    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return the normal step Y − ½Yh, for each block Y of the trial point."""
        y, s = self._tall(trial), self._at(start)._scale
        return self._shaped(1.5 * y - 0.5 * y @ (y.mH @ y) / s**2, trial.shape)

    def _tall(self, x: Tensor) -> Tensor:
        """Return the stack of blocks, transposed if they are wide."""
        x = self._blocks(x.shape).stack(x)
        return x.mH if x.shape[1] < x.shape[2] else x

    def _shaped(self, stack: Tensor, shape: torch.Size) -> Tensor:
        """Undo `_tall`."""
        blocks = self._blocks(shape)
        return blocks.unstack(stack if stack.shape == blocks.shape else stack.mH)[0]

    def _blocks(self, shape: Sequence[int]) -> MatrixBlocks:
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
        return MatrixBlocks(shape, self.mode == "batch", self.chunks, self.dim)

    _matrices = _blocks

    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        order = min((blocks := self._blocks(shape)).shape[1:])
        return (*blocks.counts, order, order)

    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        if (blocks := self._blocks(shape)).padding:
            return PaddedMatrices(blocks.padding, self._scale)
        return Matrices(blocks.shape[1], blocks.shape[2], self._scale)

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim - 2 if self.mode == "batch" else 0, ndim))

    def shard_algebra(self, param: Any) -> Algebra | None:
        _, rows, columns = (blocks := self._blocks(param.shape)).shape
        by_rows = all(cut.is_replicate() or cut.is_shard(0) for cut in param.placements)
        if not blocks.counts and by_rows and rows >= columns:
            return RowShard(rows, columns, self._scale, param)
        return None
