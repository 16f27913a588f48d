"""`Bounds` and a `Simplex`, under a base optimizer that scales each entry by itself, as Adam does.

This needs no state and no read from the device. A bound's multiplier stays in the gradient: it
moves only its own entry, outwards, and the projection takes that back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from torch import Tensor

from ...terms.parameters import ParameterTerm
from ..guard import Guard
from .intersection import Intersection
from .projected import ProjectedUpdate
from .projections import BoxProjection, Multipliers


class BoundsUpdate(ProjectedUpdate):
    def __init__(self, term: ParameterTerm, sets: Intersection, saves_memory: bool) -> None:
        super().__init__(term, sets, saves_memory)
        self._projection = cast(BoxProjection, sets.projections[0])
        #: `BoxProjection.decompose` of the gradient, in the step under way and in the last.
        self._pending: tuple[Tensor | None, Tensor, Tensor]
        self._last: tuple[Tensor | None, Tensor, Tensor] | None = None

    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        of_sums, r, is_active = self._projection.decompose(start, gradient)
        self._pending = of_sums, r.clone(), is_active
        return r

    def _multipliers(self) -> Multipliers:
        assert self._last is not None
        return self._projection.shaped(*self._last, self._shard)

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        v = self._projection.along_face(self._pending[2], self._shard.local(tensors[0]))
        return [self._shard.like(v, self._weight)]

    def begin(self, guard: Guard) -> None:
        (of_sums, r, is_active), last = self._pending, self._last or (None, None, None)
        of_sums = None if of_sums is None else guard.keep(last[0], of_sums)
        self._last = of_sums, guard.keep(last[1], r), guard.keep(last[2], is_active)
        super().begin(guard)

    def diagnostics(self) -> dict[str, list[float]]:
        assert self._last is not None
        _, r, is_active = self._last
        return {"grad_norm": [self._shard.total((r * ~is_active).square()).sqrt().item()]}
