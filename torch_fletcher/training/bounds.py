"""The nearest point within bounds or on a simplex, for one parameter that may be sharded.

The split step on `Bounds` and `Simplex`: the stock optimizer moves, and a projection follows.

A bound's push stays in the gradient. Without it the optimizer would hear only the noise that points
inwards, and would keep lifting the entry off its bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.base import Box, unreachable
from ..constraints.inequality import InequalityTerm
from ..errors import InfeasibleError
from ..utils.rounding import rounding_of
from ..utils.shards import is_sharded, shard_like
from ..utils.vectors import norm, working_dtype
from .gradients import finite_probes
from .update import Routine, Update


class Projection:
    """It works on the local shard, unless a sum runs across the shards."""

    def __init__(self, term: InequalityTerm, param: Tensor) -> None:
        self._term, self.param = term, param
        dims = [box.dim for box in term.boxes if box.params[0] is param and box.dim is not None]
        #: The dimension that sums to 1, if just one does.
        self.dim = dims[0] % param.ndim if len(dims) == 1 else None
        self._placements: Any = None
        if is_sharded(param):
            from torch.distributed.tensor import Replicate

            own = cast(Any, param).placements
            self._placements = [
                Replicate() if self.dim is not None and p.is_shard(self.dim) else p for p in own
            ]
        self.refresh()

    def refresh(self) -> None:
        """Read the bounds."""
        param, box = self.param, cast(Box, self._term.sides(self.param))
        if self._placements:
            box = Box(
                *(
                    self.local(shard_like(s.expand(param.shape), param)) if s.ndim else s
                    for s in box
                )
            )
        self.box = Box(*(side.to(working_dtype(param.dtype)) for side in box))
        if self.dim is not None:
            low, high = (side.expand(self.local(param).shape).sum(self.dim) for side in self.box)
            slack = rounding_of(param.dtype).noise
            if (low > 1 + slack).any() or (high < 1 - slack).any():
                raise InfeasibleError(
                    f"The bounds on {self._term.name} leave no room for a sum of 1. Widen them."
                )

    def local(self, t: Any) -> Tensor:
        """Return this rank's part of a tensor like the parameter, in float32 at least."""
        t = t.detach()
        t = t.redistribute(placements=self._placements).to_local() if self._placements else t
        return cast(Tensor, t.to(working_dtype(t.dtype)))

    def like(self, x: Tensor, weight: Any) -> Tensor:
        """Undo `local`."""
        x = x.to(weight.dtype)
        if not self._placements:
            return x if x.stride() == weight.stride() else torch.empty_like(weight).copy_(x)
        from torch.distributed.tensor import DTensor

        whole = DTensor.from_local(
            x.contiguous(),
            weight.device_mesh,
            self._placements,
            shape=weight.shape,
            stride=weight.stride(),
        )
        return whole.redistribute(placements=weight.placements)

    def nearest(self, x: Tensor) -> Tensor:
        """That is x − τ within the bounds. Its sum is piecewise linear in τ, so sorting finds τ."""
        if (dim := self.dim) is None:
            return self.box.clamp(x)
        lower, upper = self.box.lower.expand_as(x), self.box.upper.clamp_max(1).expand_as(x)
        x = x - x.amax(dim, keepdim=True)
        # As τ falls, each entry begins to count at one knot, and stops at another.
        knots, order = torch.cat([x - lower, x - upper], dim).sort(dim, descending=True)
        counts = torch.where(order < x.shape[dim], 1, -1).cumsum(dim)
        rises = counts * -knots.diff(dim=dim, append=knots.narrow(dim, -1, 1))
        sums = lower.sum(dim, keepdim=True) + rises.cumsum(dim) - rises
        last = ((sums < 1).sum(dim, keepdim=True) - 1).clamp_min(0)
        slope = counts.gather(dim, last).clamp_min(1)
        shift = knots.gather(dim, last) - (1 - sums.gather(dim, last)) / slope
        x = (x - shift).clamp(lower, upper)
        is_free = (lower < x) & (x < upper)  # They take up the rounding of the long sums.
        error = (x.sum(dim, keepdim=True) - 1) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return (x - error * is_free).clamp(lower, upper)

    def settled(self, x: Tensor) -> Tensor:
        """Do `nearest` for a point that is all but there. An entry on a bound stays on it."""
        if self.dim is None:
            return x
        return self.nearest(x - (x <= self.box.lower).to(x) + (x >= self.box.upper).to(x))

    def level(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the multiplier of each sum: the mean of v, weighted by the room around x."""
        assert self.dim is not None
        room = (x - self.box.lower).minimum(self.box.upper - x).clamp_min(0)
        room = room + torch.finfo(x.dtype).eps ** 2 * x.abs().clamp_min(torch.finfo(x.dtype).eps)
        return (room * v).sum(self.dim, keepdim=True) / room.sum(self.dim, keepdim=True)

    def is_active(self, x: Tensor, v: Tensor) -> Tensor:
        """Mark the entries that are on a bound, where a step against v would cross it."""
        return ((x <= self.box.lower) & (v > 0)) | ((x >= self.box.upper) & (v < 0))

    def whole(self, t: Tensor) -> Tensor:
        """Return a local tensor like the parameter in full."""
        return cast(Any, self.like(t, self.param)).full_tensor() if self._placements else t


class BoundsUpdate(Update):
    term: InequalityTerm
    can_fail = False

    def __init__(self, term: InequalityTerm) -> None:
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
        self._found = level, r * projection.is_active(x, r)
        self.directions = [projection.like(r, self._weight)]
        yield from ()

    def multipliers(self) -> list[tuple[int, Tensor]]:
        assert self._kept is not None
        (level, bound_multipliers), projection = self._kept, self._projection
        sums = bound_multipliers.new_zeros(0)
        if level is not None and projection.dim is not None:
            sums = (
                projection.whole(level.expand_as(bound_multipliers))
                .select(projection.dim, 0)
                .flatten()
            )
        self.term.evaluate(
            [whole := projection.whole(bound_multipliers)]
        )  # That tells the term its shapes.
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
        updates = [projection.whole(x - projection.box.clamp(x)).flatten()]
        if projection.dim is not None:
            updates.append((projection.whole(x).sum(projection.dim) - 1).flatten())
        return norm(torch.cat(updates))

    def restoration(self) -> Callable[[], None]:
        x = self._projection.nearest(self._projection.local(self._weight))
        if not x.isfinite().all():
            raise unreachable(self.term.name, math.nan)
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._projection.like(x, self._weight))
