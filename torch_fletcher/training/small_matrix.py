"""`OrthogonalUpdate` for one small real matrix under Adam on the CPU, in memory allocated once.

At this size, making tensors and views takes longer than the four products. Only the usual step is
here. Restoring, shortening and meeting a tolerance are left to the general code.

`FusedAdam` steps a copy of the weights, so that the normal step can write them in one call.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints.matrices import OneMatrix
from ..utils.context import FullPrecision
from .orthogonal import OrthogonalUpdate
from .update import Routine

_MAX_ENTRIES = 2**16


class _Workspace:
    """The step's tensors and their views, for weights ``x``."""

    def __init__(self, x: Tensor, algebra: OneMatrix) -> None:
        self.x, self.copy, self.direction = x, torch.empty_like(x), torch.empty_like(x)
        self.identity = torch.eye(algebra.order, dtype=x.dtype, device=x.device)
        # A step that raises must leave the last step's J∇f, so two buffers take turns.
        self.h, *self.jvps = (torch.empty_like(self.identity) for _ in range(3))
        self.flat_identity, self.flat_h = self.identity.view(-1), self.h.view(-1)
        self.flat_jvps = [jvp.view(-1) for jvp in self.jvps]
        self.x_transposed, self.h_transposed = x.T, self.h.T
        y = self.copy
        self.gram_factors = (y, y.T) if algebra.wide else (y.T, y)
        self.correction_factors = (self.h, y) if algebra.wide else (y, self.h)
        self.turn = 0


class SmallMatrixUpdate(OrthogonalUpdate):
    _algebra: OneMatrix
    _is_small = False
    #: That of the step under way, or ``None`` if the general code takes it.
    _space: _Workspace | None = None

    def prefer(self, *, memory: bool) -> None:
        super().prefer(memory=memory)
        weight = self._storage.params[0]
        is_plain = self._storage.is_direct and weight.is_floating_point()
        is_matrix = type(self._algebra) is OneMatrix and self._algebra.scale == 1
        self._is_small = is_plain and is_matrix and weight.numel() <= _MAX_ENTRIES and not memory

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        is_usual = self._is_small and self.is_fused and self.can_read
        if is_usual and check_start:  # A resumed run must round as one that went on does.
            is_usual = (
                yield self._algebra.largest(self._value(self._storage.weights()))
            ) <= self._radius
        if not is_usual:
            self._space = self.trial = None
            return (yield from super().project(gradients, check_start))
        algebra, x, space = self._algebra, self._storage.weights(), self._space
        if space is None or space.x is not x:
            space = self._space = _Workspace(x, algebra)
        space.turn = int(self._last_jvp is space.jvps[0])
        gradient, jvp = self._storage.read(gradients), space.jvps[space.turn]
        factors = (gradient, space.x_transposed) if algebra.wide else (space.x_transposed, gradient)
        algebra.twice_hermitian_into(torch.mm(*factors, out=space.h), space.h_transposed, jvp)
        factors = (jvp, x) if algebra.wide else (x, jvp)
        self.directions = [torch.addmm(gradient, *factors, alpha=-0.5, out=space.direction)]
        self._jvp, self.trial, self.restored = jvp, [space.copy.copy_(x)], []

    def probe(self) -> Tensor:
        """A NaN or inf anywhere shows in the trace too, if that is taken as a dot product."""
        if (space := self._space) is None:
            return super().probe()
        return torch.dot(space.flat_jvps[space.turn], space.flat_identity)

    def finish(self) -> Routine:
        if (space := self._space) is None:
            return (yield from super().finish())
        with FullPrecision():
            torch.addmm(space.identity, *space.gram_factors, beta=-1, out=space.h)
        size = math.sqrt((yield torch.dot(space.flat_h, space.flat_h)))
        if not (self._negligible < size <= self._radius and self._needs_one_step(size)):
            self._start = space.direction.copy_(space.x)
            return (yield from self._finish_on_host(space.x.copy_(space.copy), space.h, size))
        torch.addmm(space.copy, *space.correction_factors, alpha=-0.5, out=space.x)
