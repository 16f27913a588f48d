"""Training under `Bounds` and `Simplex`: the base optimizer steps, and a projection follows.

A bound's multiplier is not subtracted from the gradient. If it were, the base optimizer would see
only the noise that points inwards, and would keep moving the entry off its bound.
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
    """The Euclidean projection of one parameter onto its bounds, and its simplex if it has one.

    A sharded parameter is projected shard by shard, unless a sum runs across the shards.
    """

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
        """Read the bounds again, and raise if they allow no sum of 1."""
        param, box = self.param, cast(Box, self._term.sides(self.param))
        if self._placements:
            sides = (
                self.local(shard_like(s.expand(param.shape), param)) if s.ndim else s for s in box
            )
            box = Box(*sides)
        self.box = Box(*(side.to(working_dtype(param.dtype)) for side in box))
        if self.dim is not None:
            low, high = (side.expand(self.local(param).shape).sum(self.dim) for side in self.box)
            noise = rounding_of(param.dtype).noise
            if (low > 1 + noise).any() or (high < 1 - noise).any():
                raise InfeasibleError(
                    f"The bounds on {self._term.name} leave no room for a sum of 1. Widen them."
                )

    def local(self, t: Any) -> Tensor:
        """Return this rank's shard of a tensor like the parameter, in float32 at least."""
        t = t.detach()
        t = t.redistribute(placements=self._placements).to_local() if self._placements else t
        return cast(Tensor, t.to(working_dtype(t.dtype)))

    def like(self, x: Tensor, weight: Any) -> Tensor:
        """Undo `local`: return x with the dtype and layout of ``weight``."""
        x = x.to(weight.dtype)
        if not self._placements:
            return x if x.stride() == weight.stride() else torch.empty_like(weight).copy_(x)
        from torch.distributed.tensor import DTensor

        mesh, shape, stride = weight.device_mesh, weight.shape, weight.stride()
        local = x.contiguous()
        whole = DTensor.from_local(local, mesh, self._placements, shape=shape, stride=stride)
        return whole.redistribute(placements=weight.placements)

    def nearest(self, x: Tensor) -> Tensor:
        """Return the projection, clamp(x − τ). Its sum is piecewise linear, so sorting finds τ."""
        if (dim := self.dim) is None:
            return self.box.clamp(x)
        lower, upper = self.box.lower.expand_as(x), self.box.upper.clamp_max(1).expand_as(x)
        x = x - x.amax(dim, keepdim=True)
        # As τ falls, each entry leaves its lower bound at one knot, and meets its upper at another.
        knots, order = torch.cat([x - lower, x - upper], dim).sort(dim, descending=True)
        counts = torch.where(order < x.shape[dim], 1, -1).cumsum(dim)
        rises = counts * -knots.diff(dim=dim, append=knots.narrow(dim, -1, 1))
        sums = lower.sum(dim, keepdim=True) + rises.cumsum(dim) - rises
        last = ((sums < 1).sum(dim, keepdim=True) - 1).clamp_min(0)
        slope = counts.gather(dim, last).clamp_min(1)
        shift = knots.gather(dim, last) - (1 - sums.gather(dim, last)) / slope
        x = (x - shift).clamp(lower, upper)
        is_free = (lower < x) & (x < upper)  # These absorb the rounding error of the sums.
        error = (x.sum(dim, keepdim=True) - 1) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return (x - error * is_free).clamp(lower, upper)

    def nearest_keeping_bounds(self, x: Tensor) -> Tensor:
        """Project a nearly feasible point, and keep any entry that is on a bound there."""
        if self.dim is None:
            return x
        return self.nearest(x - (x <= self.box.lower).to(x) + (x >= self.box.upper).to(x))

    def sum_multipliers(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the multiplier of each sum: the mean of v, weighted by each entry's slack."""
        assert self.dim is not None
        slack = (x - self.box.lower).minimum(self.box.upper - x).clamp_min(0)
        slack = slack + torch.finfo(x.dtype).eps ** 2 * x.abs().clamp_min(torch.finfo(x.dtype).eps)
        return (slack * v).sum(self.dim, keepdim=True) / slack.sum(self.dim, keepdim=True)

    def is_strongly_active(self, x: Tensor, v: Tensor) -> Tensor:
        """Mark the entries that are on a bound, where a step against v would cross it."""
        return ((x <= self.box.lower) & (v > 0)) | ((x >= self.box.upper) & (v < 0))

    def whole(self, t: Tensor) -> Tensor:
        """Gather a `local` tensor from all ranks into the parameter's full shape."""
        return cast(Any, self.like(t, self.param)).full_tensor() if self._placements else t


class BoundsUpdate(Update):
    """One parameter with bounds, a simplex or both. Every step ends feasible."""

    term: InequalityTerm
    can_fail = False

    def __init__(self, term: InequalityTerm) -> None:
        super().__init__(term)
        term.has_new_bounds()
        self._projection, (self._weight,) = Projection(term, term.params[0]), term.variables.weights
        self._start: Tensor | None = None
        self._moves_start = False
        #: The multipliers of the sums and of the bounds: of the step under way, and of the last.
        self._pending_multipliers: tuple[Tensor | None, Tensor] | None = None
        self._last_multipliers: tuple[Tensor | None, Tensor] | None = None

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        projection, of_sums = self._projection, None
        if self.term.has_new_bounds():
            projection.refresh()
            check_start = True
        x, r = projection.local(self._weight), projection.local(gradients[0])
        x = projection.nearest(x) if check_start else x.clone()
        if projection.dim is not None:
            r = r - (of_sums := projection.sum_multipliers(x, r))
        self._start, self._moves_start = x, check_start
        self._pending_multipliers = of_sums, r * projection.is_strongly_active(x, r)
        self.directions = [projection.like(r, self._weight)]
        yield from ()

    def multipliers(self) -> list[tuple[int, Tensor]]:
        assert self._last_multipliers is not None
        (of_sums, of_bounds), projection = self._last_multipliers, self._projection
        sums = of_bounds.new_zeros(0)
        if of_sums is not None and projection.dim is not None:
            sums = projection.whole(of_sums.expand_as(of_bounds))
            sums = sums.select(projection.dim, 0).flatten()
        self.term.evaluate([whole := projection.whole(of_bounds)])  # The term learns its shapes.
        return self.term.shaped_multipliers(torch.cat([sums, sums.new_zeros(1)]), whole.flatten())

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        assert self._start is not None and self._pending_multipliers is not None
        projection, is_free = self._projection, self._pending_multipliers[1] == 0
        v = projection.local(tensors[0]) * is_free
        if (dim := projection.dim) is not None:
            v = v - is_free * v.sum(dim, keepdim=True) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return [projection.like(v, self._weight)]

    def begin(self) -> None:
        self._last_multipliers = self._pending_multipliers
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
        pieces = [projection.whole(x - projection.box.clamp(x)).flatten()]
        if projection.dim is not None:
            pieces.append((projection.whole(x).sum(projection.dim) - 1).flatten())
        return norm(torch.cat(pieces))

    def restoration(self) -> Callable[[], None]:
        x = self._projection.nearest(self._projection.local(self._weight))
        if not x.isfinite().all():
            raise unreachable(self.term.name, math.nan)
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._projection.like(x, self._weight))
