"""Symmetric and Hermitian matrices, packed into the real numbers that are free to vary.

A solver that moves only these can never show the user's code a matrix that is not symmetric.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from .vectors import Layout, Variables


def hermitian_part(a: Tensor) -> Tensor:
    return (a + a.mH) / 2


def packed(a: Tensor) -> Tensor:
    """Return the lower triangle of each matrix as a vector, with any imaginary parts at its end."""
    order = a.shape[-1]
    flat = a.reshape(*a.shape[:-2], order * order)
    real = flat.real.index_select(-1, _lower_triangle(order, 0, a.device))
    if not a.is_complex():
        return real
    return torch.cat([real, flat.imag.index_select(-1, _lower_triangle(order, -1, a.device))], -1)


def unpacked(v: Tensor, order: int, is_complex: bool) -> Tensor:
    """Undo `packed`."""
    index = torch.arange(order, device=v.device)
    row, column = index[:, None].maximum(index), index[:, None].minimum(index)
    real = v[..., row * (row + 1) // 2 + column]
    if not is_complex:
        return real
    places = order * (order + 1) // 2 + row * (row - 1) // 2 + column
    imaginary = v[..., places * (row > column)] * (index[:, None] - index).sign()
    return torch.complex(real, imaginary)


def packed_gradient(gradient: Tensor) -> Tensor:
    """Return the gradient in the packed entries, each of which stands twice off the diagonal."""
    return packed(hermitian_part(gradient) * _multiplicities(gradient))


def unpacked_gradient(v: Tensor, order: int, is_complex: bool) -> Tensor:
    """Undo `packed_gradient`, with a Hermitian result."""
    return (matrix := unpacked(v, order, is_complex)) / _multiplicities(matrix)


def _lower_triangle(order: int, offset: int, device: torch.device) -> Tensor:
    rows, columns = torch.tril_indices(order, order, offset, device=device)
    return rows * order + columns


def _multiplicities(a: Tensor) -> Tensor:
    return 2 - torch.eye(a.shape[-1], dtype=a.dtype.to_real(), device=a.device)


class PackedVariables(Variables):
    """Parameters as one real vector x, in which the ``hermitian`` ones are packed."""

    def __init__(self, params: Sequence[Tensor], hermitian: Collection[Tensor]) -> None:
        super().__init__(params)
        self.hermitian = frozenset(hermitian)
        layout = Layout([packed(p.detach()) if p in self.hermitian else p for p in params])
        self.forms, self.sizes, self.size = layout.forms, layout.sizes, layout.size

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        pieces = [
            packed_gradient(t.to_dense() if t.is_sparse else t)
            if t is not None and p in self.hermitian
            else t
            for t, p in zip(tensors, self.params, strict=True)
        ]
        return super().flatten(pieces)

    def flatten_point(self, tensors: Sequence[Tensor]) -> Tensor:
        pairs = zip(tensors, self.params, strict=True)
        pieces = [packed(hermitian_part(t)) if p in self.hermitian else t for t, p in pairs]
        return super().flatten(pieces)

    def unflatten(self, v: Tensor) -> list[Tensor]:
        return [
            unpacked(t, p.shape[-1], p.is_complex()) if p in self.hermitian else t
            for t, p in zip(super().unflatten(v), self.params, strict=True)
        ]

    def unflatten_gradient(self, v: Tensor) -> list[Tensor]:
        pairs = zip(self.unflatten(v), self.params, strict=True)
        return [t / _multiplicities(t) if p in self.hermitian else t for t, p in pairs]


def variables_of(params: Sequence[Tensor], hermitian: Collection[Tensor] = ()) -> Variables:
    return PackedVariables(params, hermitian) if hermitian else Variables(params)
