"""Memory layout for `OrthogonalUpdate`: parameters as a stack of blocks, and packed multipliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...linalg.algebra import Algebra
from ...terms.quadratic import QuadraticTerm
from ...utils.shards import is_sharded, sum_over_shards
from ...utils.transfers import has_data
from ...utils.vectors import working_dtype
from ..guard import Guard

# The number and least width of `Packed`'s panels. Narrower ones would save little, for more calls.
_MAX_PANELS, MIN_PANEL_WIDTH = 8, 16


class Storage:
    """Copies unsharded parameters to and from a stack, in float32 at least, for ``algebra``."""

    def __init__(self, term: QuadraticTerm, keeps_buffer: bool) -> None:
        self.params = term.variables.weights
        first, self._blocks = self.params[0], term.blocks
        self.algebra: Algebra = term.algebra.for_training(term.shape[0], first.dtype)
        self._shape, self._dtype = self.algebra.stored_shape(term.shape), working_dtype(first.dtype)
        self._is_plain = all(p.is_contiguous() for p in self.params) and self._dtype == first.dtype
        is_whole = len(self.params) == 1 and not is_sharded(first) and self._blocks.is_reshape
        self._can_view = self._is_plain and is_whole and has_data(first)
        self._view: Tensor | None = None
        #: Whether to reuse one buffer and its views, as making views costs more than copying.
        self._keeps_buffer = keeps_buffer
        self._buffer: tuple[Tensor, list[Tensor]] | None = None
        has_layout = first.shape == self._shape and not self.algebra.converts
        # Whether there is one parameter, which has the stack's layout already.
        self._is_direct = self._can_view and has_layout

    def weights(self) -> Tensor:
        """Return the parameters' stack. For one plain parameter it is a view, made once."""
        first = self.params[0]
        if self._view is not None and self._view.data_ptr() == first.data_ptr():
            return self._view
        if not self._can_view:
            return self.read(self.params)
        x = self.read([first.detach()])
        self._view = x if x.data_ptr() == first.data_ptr() else None
        return x

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the stack of tensors shaped like the parameters. It may share their memory."""
        if self._is_direct:
            return tensors[0] if tensors[0].dtype == self._dtype else tensors[0].to(self._dtype)
        x = tensors[0] if len(tensors) == 1 else _joined(tensors)
        x = (x if self._blocks.is_reshape else self._blocks.stack(x)).reshape(*self._shape)
        return self.algebra.enter(x if x.dtype == self._dtype else x.to(self._dtype))

    def write(self, x: Tensor) -> None:
        if x is not self._view:
            torch._foreach_copy_(self.params, self._unstack(self.in_order(x)))

    def like_params(self, x: Tensor) -> Sequence[Tensor]:
        """Cut a stack into tensors with the parameters' dtype and strides, as fused Adam needs."""
        if self._is_direct:
            return [x.contiguous()]
        pieces = self._unstack(self.in_order(x).contiguous())
        if self._is_plain:
            return pieces
        return [torch.empty_like(p).copy_(t) for p, t in zip(self.params, pieces, strict=True)]

    def in_order(self, x: Tensor) -> Tensor:
        """Undo `read`, but for the shape: return the entries in the parameters' own order."""
        x = self.algebra.leave(x)
        return x if self._blocks.is_reshape else self._blocks.unstack(x)

    def total(self, t: Tensor) -> Tensor:
        """Return the sum over the ranks that hold different parts of the stack."""
        return t

    def _unstack(self, x: Tensor) -> list[Tensor]:
        """Cut a stack into one tensor for each parameter. The next call may overwrite them."""
        shape = self.params[0].shape
        if len(self.params) == 1:
            return [x.reshape(shape)]
        x = x.reshape(-1, *shape)
        if not self._keeps_buffer:
            return [*x.unbind()]
        if self._buffer is None:
            self._buffer = (whole := x.new_empty(x.shape)), [*whole.unbind()]
        self._buffer[0].copy_(x)
        return self._buffer[1]


class _Sharded(Storage):
    """A DTensor. Its stack is the local shard if the constraint allows, or else the whole."""

    def __init__(self, term: QuadraticTerm) -> None:
        from torch.distributed.tensor import Replicate

        super().__init__(term, keeps_buffer=False)
        param: Any = self.params[0]
        self._param = param
        self._placements, self._local_shape = self._param.placements, self._param.to_local().shape
        if local := term.constraint.shard_algebra(self._param):
            self.algebra, self._shape = local, (1, self._local_shape[0], term.shape[2])
        else:
            self._placements = [Replicate()] * self._param.device_mesh.ndim
            self._local_shape = self._param.shape

    def read(self, tensors: Sequence[Any]) -> Tensor:
        local = tensors[0].redistribute(placements=self._placements).to_local()
        return super().read([local])

    def write(self, x: Tensor) -> None:
        self._param.copy_(self.like_params(x)[0])

    def like_params(self, x: Tensor) -> Sequence[Tensor]:
        param = self._param
        local = self.in_order(x).reshape(self._local_shape).to(param.dtype).contiguous()
        from torch.distributed.tensor import DTensor

        whole = DTensor.from_local(
            local, param.device_mesh, self._placements, shape=param.shape, stride=param.stride()
        )
        return [whole.redistribute(placements=param.placements)]

    def total(self, t: Tensor) -> Tensor:
        return sum_over_shards(t.clone(), self._param, self._placements)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(tensors)) if tensors[0].ndim else torch.stack(list(tensors))


def storage_of(term: QuadraticTerm, keeps_buffer: bool) -> Storage:
    return _Sharded(term) if is_sharded(term.params[0]) else Storage(term, keeps_buffer)


class Packed:
    """A stack of Hermitian matrices in little more than half its memory.

    It stores row panels from the diagonal on, allocated once so as not to fragment the heap.
    """

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        *stack, order, _ = self._shape = shape
        self._width = width = max(MIN_PANEL_WIDTH, -(-order // _MAX_PANELS))
        self._panels = {
            i: torch.zeros(*stack, min(width, order - i), order - i, dtype=dtype, device=device)
            for i in range(0, order, width)
        }

    def store(self, matrices: Tensor, guard: Guard) -> None:
        for i, panel in self._panels.items():
            panel.copy_(guard.keep(panel, matrices[..., i : i + self._width, i:]))

    def whole(self) -> Tensor:
        whole = self._panels[0].new_empty(self._shape)
        for i, panel in self._panels.items():
            whole[..., i:, i : i + self._width] = panel.mH
            whole[..., i : i + self._width, i:] = panel
        return whole
