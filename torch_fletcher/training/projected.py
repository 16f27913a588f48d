"""The split step on `Bounds` and `Simplex`: the stock optimizer moves, and a projection follows.

A bound's push stays in the gradient. Without it the optimizer would hear only the noise that points
inwards, and would keep lifting the entry off its bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..constraints.base import unreachable
from ..constraints.limited import LimitedTerm
from ..vectors import norm
from .gradients import finite_probes
from .lockstep import Routine
from .part import Part
from .projection import Projection


class ProjectedPart(Part):
    term: LimitedTerm
    can_fail = False

    def __init__(self, term: LimitedTerm) -> None:
        super().__init__(term)
        term.has_new_bounds()
        self._projection, (self._weight,) = Projection(term, term.params[0]), term.variables.weights
        self._start: Tensor | None = None
        self._moves_start = False
        #: The multipliers of the sums and the forces of the bounds: of this step, and of the last.
        self._found: tuple[Tensor | None, Tensor] | None = None
        self._kept: tuple[Tensor | None, Tensor] | None = None

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        projection, level = self._projection, None
        if self.term.has_new_bounds():
            projection.refresh()
            check_start = True
        x, r = projection.local(self._weight), projection.local(gradients[0])
        x = projection.nearest(x) if check_start else x.clone()
        if projection.dim is not None:
            r = r - (level := projection.level(x, r))
        self._start, self._moves_start = x, check_start
        self._found = level, r * projection.is_pressed(x, r)
        self.directions = [projection.like(r, self._weight)]
        yield from ()

    def multipliers(self) -> list[tuple[int, Tensor]]:
        assert self._kept is not None
        (level, forces), projection = self._kept, self._projection
        sums = forces.new_zeros(0)
        if level is not None and projection.dim is not None:
            sums = projection.whole(level.expand_as(forces)).select(projection.dim, 0).flatten()
        self.term.evaluate([whole := projection.whole(forces)])  # That tells the term its shapes.
        return self.term.shaped_multipliers(torch.cat([sums, sums.new_zeros(1)]), whole.flatten())

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        assert self._start is not None and self._found is not None
        projection, is_free = self._projection, self._found[1] == 0
        v = projection.local(tensors[0]) * is_free
        if (dim := projection.dim) is not None:
            v = v - is_free * v.sum(dim, keepdim=True) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return [projection.like(v, self._weight)]

    def begin(self) -> None:
        self._kept = self._found
        if self._moves_start and self._start is not None:
            self._write(self._start)

    def finish(self) -> Routine:
        start, y = self._start, self._projection.local(self._weight)
        assert start is not None
        self._start, self.directions = None, ()
        self.dropped = not math.isfinite((yield finite_probes([self._weight])[0]))
        self._write(start if self.dropped else self._projection.nearest(y))

    def violation(self) -> float:
        projection = self._projection
        x = projection.local(self._weight)
        parts = [projection.whole(x - projection.box.clamp(x)).flatten()]
        if projection.dim is not None:
            parts.append((projection.whole(x).sum(projection.dim) - 1).flatten())
        return norm(torch.cat(parts))

    def restoration(self) -> Callable[[], None]:
        x = self._projection.nearest(self._projection.local(self._weight))
        if not x.isfinite().all():
            raise unreachable(self.term.name, math.nan)
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._projection.like(x, self._weight))
