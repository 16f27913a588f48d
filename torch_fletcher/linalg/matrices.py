"""The algebra of stacks of matrices with orthonormal columns or rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..linalg.kernels import factorised
from ..utils.shards import sum_over_shards
from ..utils.vectors import Operator
from .algebra import Algebra, Scale, SolvingAlgebra
from .blocks import Padding, Shape

# The sizes at which each kernel starts to pay were measured on a CPU.
# There a large Hermitian product is computed in this many panels, which skip most of one triangle.
_PANELS, _PANEL_MIN_ORDER, _PANEL_MIN_WORK = 4, 192, 2**25
# From this size on, S + Sᵀ is faster with a contiguous copy of the transpose.
_TRANSPOSE_MIN_ENTRIES = 2**14
# Up to this order, a stored identity lets one call compute XᴴX − I.
_IDENTITY_MAX_ORDER = 128
# The stacks that `ThinMatrices` and `TinyMatrices` take.
_THIN_MAX_ORDER, _THIN_MIN_LENGTH, _THIN_MIN_ROWS = 15, 256, 2048
_TINY_MAX_SIDE, _TINY_MIN_COUNT = 7, 256
# A solve that would need more fixed-point iterations than this uses an eigendecomposition.
_MAX_SWEEPS = 8


class Matrices(SolvingAlgebra):
    """Blocks stored as (count, rows, columns). For wide ones h = XXᴴ − I and XW means WX."""

    axes = (-2, -1)

    def __init__(self, rows: int, columns: int, scale: Scale = 1.0) -> None:
        super().__init__(scale)
        self.wide = rows < columns
        self.order, self.length = sorted((rows, columns))
        self._multiply: Callable[..., Tensor] = torch.bmm
        self._add_multiple: Callable[..., Tensor] = torch.baddbmm

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return self._multiply(a, b.mH) if self.wide else self._multiply(a.mH, b)

    def gram(self, x: Tensor) -> Tensor:
        return self._hermitian(x, x.mH) if self.wide else self._hermitian(x.mH, x)

    def square(self, h: Tensor) -> Tensor:
        return self._hermitian(h, h)

    def twice_hermitian(self, s: Tensor) -> Tensor:
        if s.numel() >= _TRANSPOSE_MIN_ENTRIES and _can_shuffle(s):
            return _transposed(s).add_(s)
        return s + s.mH

    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        left, right = (w, x) if self.wide else (x, w)
        return self._add_multiple(base, left, right, alpha=alpha)

    def value_form(self, shape: Shape, is_complex: bool) -> tuple[Shape, bool]:
        return (shape[0], self.order, self.order), is_complex

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return self._multiply(w, x) if self.wide else self._multiply(x, w)

    def diagonal(self, s: Tensor) -> Tensor:
        return s.diagonal(0, -2, -1)

    def norms(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s, dim=self.axes, keepdim=True)

    def largest(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s) if s.shape[0] == 1 else super().largest(s)

    def eigenvalues(self, h: Tensor) -> Tensor:
        values: Tensor = factorised(torch.linalg.eigvalsh, h)
        return values[..., None]

    def mean_squares(self, x: Tensor) -> Tensor:
        return x.abs().square_().sum(self.axes, keepdim=True) / self.order

    def solver(self, h: Tensor, size: float) -> Operator:
        rounding = self.feasible_level(h.dtype)
        if size < 1 and (sweeps := int(math.log(rounding) / math.log(size)) + 1) <= _MAX_SWEEPS:
            return lambda b: self._sweep(h, b / 4, sweeps)
        values, basis = factorised(torch.linalg.eigh, h)
        spectrum = 2 * (values[:, :, None] + values[:, None, :] + 2)
        inverse = torch.where(spectrum > 4 * rounding, 1 / spectrum, 0)
        return lambda b: basis @ (basis.mH @ b @ basis * inverse) @ basis.mH

    def _sweep(self, h: Tensor, quarter: Tensor, sweeps: int) -> Tensor:
        """Solve a Lyapunov equation by w ← b/4 − ½(hw + wh), which contracts by ‖h‖ each time."""
        w = quarter
        for _ in range(sweeps):
            w = torch.add(quarter, self.twice_hermitian(torch.bmm(h, w)), alpha=-0.5)
        return w

    def _hermitian(self, a: Tensor, b: Tensor) -> Tensor:
        """Return AB, known to be Hermitian."""
        count, order, length = a.shape
        is_large = order >= _PANEL_MIN_ORDER and order * order * length >= _PANEL_MIN_WORK
        if not (is_large and count == 1 and a.is_cpu):
            return torch.bmm(a, b)
        return _panel_product(a[0], b[0])[None]

    def for_training(self, count: int, dtype: torch.dtype) -> Algebra:
        if isinstance(self.scale, Tensor):  # It has this storage's layout.
            return self
        order, length, is_real = self.order, self.length, not dtype.is_complex
        if is_real and length <= _TINY_MAX_SIDE and count >= _TINY_MIN_COUNT:
            return TinyMatrices(order, self.wide, self.scale)
        is_thin = not self.wide and order <= _THIN_MAX_ORDER and length >= _THIN_MIN_LENGTH
        if is_real and is_thin and count * length >= _THIN_MIN_ROWS:
            return ThinMatrices(order, length, self.scale)
        if count == 1:
            return OneMatrix(*((order, length) if self.wide else (length, order)), self.scale)
        return self


class PaddedMatrices(Matrices):
    """Blocks of several shapes. Products are taken at their own sizes, so the padding stays 0."""

    def __init__(self, padding: Padding, scale: Scale) -> None:
        super().__init__(padding.shape[1], padding.shape[2], scale)
        self._join = padding.join
        self._blocks = partial(padding.cut, rows=padding.lengths)
        self._small = partial(padding.cut, rows=padding.orders)

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return self._join([*map(torch.matmul, (t.mH for t in self._blocks(a)), self._blocks(b))])

    def gram(self, x: Tensor) -> Tensor:
        return self.inner(x, x)

    def square(self, h: Tensor) -> Tensor:
        return self._join([t @ t for t in self._small(h)])

    def product(self, x: Tensor, w: Tensor) -> Tensor:
        return self._join([*map(torch.matmul, self._blocks(x), self._small(w))])

    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        return torch.add(base, self.product(x, w), alpha=alpha)

    def less_identity(self, s: Tensor) -> Tensor:
        for group in self._small(s):
            super().less_identity(group)
        return s

    def mean_squares(self, x: Tensor) -> Tensor:
        sums = [t.abs().square_().sum(self.axes) / t.shape[-1] for t in self._blocks(x)]
        return torch.cat(sums, 1).view(-1, 1, 1)

    def for_training(self, count: int, dtype: torch.dtype) -> Algebra:
        return self


class OneMatrix(Matrices):
    """One block, stored as a plain matrix. For a small one, calls cost more than arithmetic."""

    def __init__(self, rows: int, columns: int, scale: float) -> None:
        super().__init__(rows, columns, scale)
        self._multiply, self._add_multiple = torch.mm, torch.addmm
        self._identity: Tensor | None = None
        self._factor = scale**-2

    def stored_shape(self, shape: Shape) -> Shape:
        return shape[1:]

    def value(self, x: Tensor) -> Tensor:
        if self.order > _IDENTITY_MAX_ORDER:
            return super().value(x)
        if self._identity is None:
            self._identity = torch.eye(self.order, dtype=x.dtype, device=x.device)
        left, right = (x, x.mH) if self.wide else (x.mH, x)
        return torch.addmm(self._identity, left, right, beta=-1, alpha=self._factor)

    def largest(self, s: Tensor) -> Tensor:
        return torch.linalg.vector_norm(s)

    def _hermitian(self, a: Tensor, b: Tensor) -> Tensor:
        return super()._hermitian(a[None], b[None])[0]


class ThinMatrices(Matrices):
    """Tall real blocks of a few columns, stored wide. A product's rows then fill the registers."""

    converts = True

    def enter(self, x: Tensor) -> Tensor:
        return _transposed(x)

    leave = enter


class TinyMatrices(Algebra):
    """Many small real blocks stored tall, as (rows, columns, count).

    With the count last, a product is a few vectorised passes, several times faster than ``bmm``.
    """

    axes, converts = (0, 1), True

    def __init__(self, order: int, wide: bool, scale: float) -> None:
        super().__init__(scale)
        self.order, self.wide = order, wide

    def enter(self, x: Tensor) -> Tensor:
        x = _transposed(x.flatten(1)).view(*x.shape[1:], -1)
        return x.transpose(0, 1) if self.wide else x

    def leave(self, x: Tensor) -> Tensor:
        x = x.transpose(0, 1) if self.wide else x
        return _transposed(x.flatten(0, 1)).view(-1, *x.shape[:2])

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

    def part_norms(self, x: Tensor, parts: int) -> Tensor:
        return super().part_norms(x if parts == 1 else self.norms(x), parts)


def _can_shuffle(x: Tensor) -> bool:
    return x.is_cpu and x.is_floating_point() and not x.requires_grad and x.is_contiguous()


def _transposed(x: Tensor) -> Tensor:
    """Return a contiguous Xᵀ. On a CPU, ``channel_shuffle`` is the only vectorised way."""
    if not _can_shuffle(x):
        return x.mT.contiguous()
    *stack, rows, columns = x.shape
    size, count = rows * columns, math.prod(stack)
    pixels = x.as_strided((count, size, 1, 1), (size, 1, size, size))
    shuffled = torch.channel_shuffle(pixels, rows)
    return shuffled.view(*stack, columns, rows)


def _panel_product(a: Tensor, b: Tensor) -> Tensor:
    """Return the Hermitian matrix AB, computed above the diagonal and mirrored."""
    order = a.shape[0]
    out, width = a.new_empty(order, order), -(-order // _PANELS)
    for start in range(0, order, width):
        stop = start + width
        torch.mm(a[start:stop], b[:, start:], out=out[start:stop, start:])
        out[stop:, start:stop] = out[start:stop, stop:].mH
    return out


class RowShard(Matrices):
    """This rank's rows of a tall matrix. AᴴB is a sum over rows, so only p×p matrices are sent."""

    def __init__(self, rows: int, columns: int, scale: Scale, param: Tensor) -> None:
        super().__init__(rows, columns, scale)
        self._param = param

    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        return sum_over_shards(super().inner(a, b), self._param)

    def gram(self, x: Tensor) -> Tensor:
        return sum_over_shards(super().gram(x), self._param)

    def peaks(self, x: Tensor) -> Tensor:
        local = super().peaks(x) if x.numel() else x.real.new_zeros(1, 1, 1)
        return sum_over_shards(local, self._param)
