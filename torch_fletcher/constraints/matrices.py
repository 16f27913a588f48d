"""The algebra of stacks of matrices with orthonormal columns or rows."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..linalg.kernels import factorised
from ..vectors import Operator
from .algebra import Algebra, Shape, SolvingAlgebra

# The sizes at which each kernel starts to pay were measured on a CPU.
_PANELS = 4
_PANEL_MIN_ORDER = 192
_PANEL_MIN_WORK = 2**25
_TRANSPOSE_MIN_ORDER = 128
_TINY_MAX_SIDE = 7
_TINY_MIN_COUNT = 256
_MAX_SWEEPS = 8


class Matrices(SolvingAlgebra):
    """Blocks stored as (count, rows, columns). For wide ones h = XXᴴ − I and XW means WX."""

    axes = (1, 2)

    def __init__(self, rows: int, columns: int, scale: float = 1.0) -> None:
        super().__init__(scale)
        self.wide = rows < columns
        self.order, self.length = sorted((rows, columns))

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.bmm(a, _adjoint(b)) if self.wide else torch.bmm(_adjoint(a), b)

    def gram(self, x: Tensor) -> Tensor:
        xh = _adjoint(x)
        return _hermitian_product(x, xh) if self.wide else _hermitian_product(xh, x)

    def square(self, h: Tensor) -> Tensor:
        return _hermitian_product(h, h)

    def twice_hermitian(self, s: Tensor) -> Tensor:
        if self.order >= _TRANSPOSE_MIN_ORDER and len(s) == 1:
            # Only a 2-D copy gets torch's cache-blocked transpose.
            return s[0].T.contiguous().conj_physical_().add_(s[0])[None]
        return s + _adjoint(s)

    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        left, right = (w, x) if self.wide else (x, w)
        return torch.baddbmm(base, left, right, alpha=alpha)

    def value_form(self, shape: Shape, is_complex: bool) -> tuple[Shape, bool]:
        return (shape[0], self.order, self.order), is_complex

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return torch.bmm(w, x) if self.wide else torch.bmm(x, w)

    def diagonal(self, s: Tensor) -> Tensor:
        return s.diagonal(0, 1, 2)

    def norms(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s, dim=self.axes, keepdim=True)

    def largest(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s) if s.shape[0] == 1 else super().largest(s)

    def eigenvalues(self, h: Tensor) -> Tensor:
        return factorised(torch.linalg.eigvalsh, h)

    def solver(self, h: Tensor, size: float) -> Operator:
        rounding = 4 * self.rounding(h.dtype)
        if size < 1 and (sweeps := int(math.log(rounding) / math.log(size)) + 1) <= _MAX_SWEEPS:
            return lambda b: self._sweep(h, b / 4, sweeps)
        values, basis = factorised(torch.linalg.eigh, h)
        spectrum = 2 * (values[:, :, None] + values[:, None, :] + 2)
        inverse = torch.where(spectrum > 4 * rounding, 1 / spectrum, 0)
        return lambda b: basis @ (basis.mH @ b @ basis * inverse) @ basis.mH

    def _sweep(self, h: Tensor, quarter: Tensor, sweeps: int) -> Tensor:
        """Iterate w = b/4 − ½(hw + wh), which gains a factor ‖h‖ each time."""
        w = quarter
        for _ in range(sweeps):
            w = torch.add(quarter, self.twice_hermitian(torch.bmm(h, w)), alpha=-0.5)
        return w

    def for_training(self, count: int, dtype: torch.dtype) -> Algebra:
        tiny = self.length <= _TINY_MAX_SIDE and count >= _TINY_MIN_COUNT
        if tiny and not dtype.is_complex:
            return TinyMatrices(self.order, self.wide, self.scale)
        return self


class TinyMatrices(Algebra):
    """Many small real blocks stored tall, as (rows, columns, count).

    With the count last, a product is a few vectorised passes, several times faster than ``bmm``.
    """

    axes = (0, 1)

    def __init__(self, order: int, wide: bool, scale: float) -> None:
        super().__init__(scale)
        self.order, self.wide = order, wide

    def enter(self, x: Tensor) -> Tensor:
        return (x.permute(2, 1, 0) if self.wide else x.permute(1, 2, 0)).contiguous()

    def leave(self, x: Tensor) -> Tensor:
        return x.permute(2, 1, 0) if self.wide else x.permute(2, 0, 1)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        (left, right), *rest = zip(a.unsqueeze(2).unbind(), b.unbind(), strict=True)
        total = left * right
        for left, right in rest:
            total.addcmul_(left, right)
        return total

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return self.inner(x.transpose(0, 1), w)

    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        return torch.add(base, self.product(x, w), alpha=alpha)

    def square(self, h: Tensor) -> Tensor:
        return self.inner(h, h)

    def twice_hermitian(self, s: Tensor) -> Tensor:
        return s + s.transpose(0, 1)

    def diagonal(self, s: Tensor) -> Tensor:
        return s.diagonal()

    def norms(self, s: Tensor) -> Tensor:
        return s.square().sum(self.axes, keepdim=True).sqrt_()


def _adjoint(x: Tensor) -> Tensor:
    return x.mH if x.is_complex() else x.mT


def _hermitian_product(a: Tensor, b: Tensor) -> Tensor:
    """Return AB, known to be Hermitian. A large one is computed above the diagonal and mirrored."""
    count, order, length = a.shape
    if count > 1 or order < _PANEL_MIN_ORDER or order * order * length < _PANEL_MIN_WORK:
        return torch.bmm(a, b)
    out = a.new_empty(order, order)
    width = -(-order // _PANELS)
    for start in range(0, order, width):
        stop = start + width
        torch.mm(a[0, start:stop], b[0, :, start:], out=out[start:stop, start:])
        out[stop:, start:stop] = out[start:stop, stop:].mH
    return out[None]
