"""The `EigenvalueBounds` constraint: symmetric matrices with their spectrum in an interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.blocks import MatrixBlocks
from ..linalg.kernels import factorised
from ..utils.hermitian import hermitian_part
from .simple_set import Number
from .spectral import SpectralSet, is_between


@dataclass(frozen=True, eq=False, repr=False)
class EigenvalueBounds(SpectralSet):
    """Keep a matrix symmetric, or Hermitian, with every eigenvalue between two bounds.

    A parameter of more than two dimensions is a stack of matrices in the last two.

    Args:
        lower: a number, a tensor with no dimensions, or ``None`` for no bound. With 0 the matrix is
            positive semidefinite, and with more it is positive definite.
        upper: likewise.

    Example:
        >>> from torch_fletcher import minimize
        >>> target = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
        >>> minimize(lambda x: (x - target).square().sum(), torch.eye(2), EigenvalueBounds(0)).x
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    _is_hermitian: ClassVar[bool] = True
    _least: ClassVar[float] = -math.inf
    _descends: ClassVar[bool] = False

    def check(self, shape: torch.Size) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("it needs a square matrix. For any other, use SingularValueBounds.")
        if shape.numel() == 0:
            raise ValueError("it is empty.")

    def _nearest(self, x: Tensor) -> Tensor:
        if is_between(x := hermitian_part(x), *self._interval):
            return x
        values, vectors = factorised(torch.linalg.eigh, x)
        clamped = values.clamp(*self._interval)
        nearest = hermitian_part(vectors * clamped.unsqueeze(-2) @ vectors.mH)
        return torch.where((clamped == values).all(-1)[..., None, None], x, nearest)

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        return ndim - 2, ndim - 1

    def _matrices(self, shape: Sequence[int]) -> MatrixBlocks:
        return MatrixBlocks(shape, is_batch=True)

    def _multipliers(self, x: Tensor, normal: Tensor) -> Tensor:
        return self._spectrum(x, -normal)

    def _stack_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(shape)

    def _values(self, x: Tensor) -> Tensor:
        values: Tensor = factorised(torch.linalg.eigvalsh, x)
        return values

    def _shifted(self, x: Tensor, bound: Number) -> tuple[Tensor, Number]:
        return x, bound
