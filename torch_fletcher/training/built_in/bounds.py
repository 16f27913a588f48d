"""Training under `Bounds` and `Simplex`, by projection.

A bound's multiplier is not subtracted from the gradient. If it were, the base optimizer would see
only the noise that points inwards, and would keep moving the entry off its bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ...errors import InfeasibleError
from ...terms.inequality import InequalityTerm
from ...terms.term import Box
from ...utils.rounding import rounding_of
from ...utils.shards import Shard, is_sharded, shard_like
from ...utils.transfers import has_data
from ...utils.vectors import norm, working_dtype
from ..guard import Guard
from .projected import ProjectedUpdate


class Projection:
    """The Euclidean projection of one parameter onto its bounds, and its simplex if it has one.

    A sharded parameter is projected shard by shard, unless a sum runs across the shards.
    """

    def __init__(self, term: InequalityTerm, param: Tensor) -> None:
        self._term, self.param = term, param
        dims = [box.dim for box in term.boxes if box.params[0] is param and box.dim is not None]
        #: The dimension that sums to 1, if just one does.
        self.dim = dims[0] % param.ndim if len(dims) == 1 else None
        self.shard = Shard(param, [] if self.dim is None else [self.dim])
        self.refresh()

    def refresh(self) -> None:
        """Read the bounds again, and raise if they allow no sum of 1."""
        param, box = self.param, cast(Box, self._term.sides(self.param))
        local = self.shard.local
        if is_sharded(param):
            sides = (local(shard_like(s.expand(param.shape), param)) if s.ndim else s for s in box)
            box = Box(*sides)
        self.box = Box(*(side.to(working_dtype(param.dtype)) for side in box))
        if self.dim is not None and len(self._term.boxes) > 1 and has_data(param):
            low, high = (side.expand(local(param).shape).sum(self.dim) for side in self.box)
            noise = rounding_of(param.dtype).noise
            if (low > 1 + noise).any() or (high < 1 - noise).any():
                raise InfeasibleError(
                    f"The bounds on {self._term.name} leave no room for a sum of 1. Widen them."
                )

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


class BoundsUpdate(ProjectedUpdate):
    """One parameter with bounds, a simplex or both."""

    term: InequalityTerm

    def __init__(self, term: InequalityTerm, saves_memory: bool) -> None:
        term.has_new_bounds()
        self._projection = Projection(term, term.params[0])
        super().__init__(term, self._projection.shard, saves_memory)
        #: The multipliers of the sums, r, and the mask of the strongly active bounds, on which r
        #: holds their multipliers. They are of the step under way, and of the last.
        self._pending: tuple[Tensor | None, Tensor, Tensor]
        self._last: tuple[Tensor | None, Tensor, Tensor] | None = None

    def _nearest(self, x: Tensor) -> Tensor:
        return self._projection.nearest(x)

    def _reload_bounds(self) -> bool:
        if is_new := self.term.has_new_bounds():
            self._projection.refresh()
        return is_new

    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        projection, r, of_sums = self._projection, gradient, None
        if projection.dim is not None:
            r = r - (of_sums := projection.sum_multipliers(start, r))
        self._pending = of_sums, r.clone(), projection.is_strongly_active(start, r)
        return r

    def multipliers(self) -> list[tuple[int, Tensor]]:
        assert self._last is not None
        (of_sums, r, is_active), dim = self._last, self._projection.dim
        of_bounds = r * is_active
        sums = of_bounds.new_zeros(0)
        if of_sums is not None and dim is not None:
            sums = self._shard.whole(of_sums.expand_as(of_bounds)).select(dim, 0).flatten()
        self.term.evaluate([whole := self._shard.whole(of_bounds)])  # The term learns its shapes.
        return self.term.shaped_multipliers(torch.cat([sums, sums.new_zeros(1)]), whole.flatten())

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        is_free = ~self._pending[2]
        v = self._shard.local(tensors[0]) * is_free
        if (dim := self._projection.dim) is not None:
            v = v - is_free * v.sum(dim, keepdim=True) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return [self._shard.like(v, self._weight)]

    def begin(self, guard: Guard) -> None:
        (of_sums, r, is_active), last = self._pending, self._last or (None, None, None)
        of_sums = None if of_sums is None else guard.keep(last[0], of_sums)
        self._last = of_sums, guard.keep(last[1], r), guard.keep(last[2], is_active)
        super().begin(guard)

    def violations(self) -> list[float]:
        shard, (box, dim) = self._shard, (self._projection.box, self._projection.dim)
        x = shard.local(self._weight)
        pieces = [shard.whole(x - box.clamp(x)).flatten()]
        if dim is not None:
            pieces.append((shard.whole(x).sum(dim) - 1).flatten())
        return [norm(torch.cat(pieces))]

    def diagnostics(self) -> dict[str, list[float]]:
        assert self._last is not None
        _, r, is_active = self._last
        return {"grad_norm": [self._shard.total((r * ~is_active).square()).sqrt().item()]}
