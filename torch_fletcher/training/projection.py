"""The nearest point within bounds or on a simplex, for one parameter that may be sharded."""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.base import Box
from ..constraints.limited import LimitedTerm
from ..errors import InfeasibleError
from ..rounding import rounding_of
from ..shards import is_sharded, shard_like
from ..vectors import working_dtype


class Projection:
    """It works on the local shard, unless a sum runs across the shards."""

    def __init__(self, term: LimitedTerm, param: Tensor) -> None:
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

    def is_pressed(self, x: Tensor, v: Tensor) -> Tensor:
        """Mark the entries that are on a bound, where a step against v would cross it."""
        return ((x <= self.box.lower) & (v > 0)) | ((x >= self.box.upper) & (v < 0))

    def whole(self, t: Tensor) -> Tensor:
        """Return a local tensor like the parameter in full."""
        return cast(Any, self.like(t, self.param)).full_tensor() if self._placements else t
