"""`ProjectedUpdate`: the base optimizer steps, and a Euclidean projection follows.

Alone, that would stop Adam at a point that is not stationary, as Adam's step is not parallel to the
gradient. So each subclass first takes from the gradient those multipliers that couple entries:
bounds.py for `Bounds` and `Simplex`, and sets.py for balls and bounds on a spectrum.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...terms.parameters import ParameterTerm
from ...terms.term import unreachable
from ...utils.context import FullPrecision
from ...utils.shards import Shard
from ..checksums import checksum
from ..guard import Guard
from ..update import BuiltInUpdate


class ProjectedUpdate(BuiltInUpdate):
    """One parameter, which every step leaves feasible. Subclasses work on this rank's shard."""

    def __init__(self, term: ParameterTerm, shard: Shard, saves_memory: bool) -> None:
        super().__init__(term)
        self._shard, (self._weight,) = shard, term.variables.weights
        #: The step under way: its start, and its r.
        self._start: Tensor
        self._r: Tensor
        self._moves_start = self._has_new_bounds = False
        self._buffers: dict[str, Tensor] | None = None if saves_memory else {}

    @abstractmethod
    def _nearest(self, x: Tensor) -> Tensor:
        """Return the Euclidean projection."""

    @abstractmethod
    def _reload_bounds(self) -> bool:
        """Return whether the user has changed the bounds in place, and check the new ones."""

    @abstractmethod
    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        """Return what the base optimizer gets in place of the gradient."""

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        """Return a new tensor, for a start that may be outside."""
        return guard.restored(x, self._nearest(x))

    def _buffer(self, name: str, like: Tensor) -> Tensor:
        """Return space for one step. Fresh memory costs more than several passes over it."""
        if self._buffers is None:
            return torch.empty_like(like)
        if name not in self._buffers:
            self._buffers[name] = torch.empty_like(like)
        return self._buffers[name]

    def check(self, guard: Guard) -> None:
        self._has_new_bounds |= self._reload_bounds()

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        self.check(guard)
        x = self._shard.local(self._weight)
        self._moves_start = self._has_new_bounds or guard.checks_start
        if self._moves_start:
            with FullPrecision():
                self._start = self._feasible_start(x, guard)
        else:
            self._start = self._buffer("start", x).copy_(x)
        r = self._direction(self._start, self._shard.local(gradients[0]))
        self._r = self._shard.like(r, self._weight)
        return [self._r]

    def checksum(self) -> Tensor:
        return checksum([self._r])

    def begin(self, guard: Guard) -> None:
        self._has_new_bounds = False
        if self._moves_start:
            self._write(self._start)

    def measure(self) -> Tensor:
        return checksum([self._weight])

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        start, trial = self._start, self._shard.local(self._weight)
        with FullPrecision():
            if isinstance(size, Tensor):
                guard.note_dropped(self.term, is_dropped := ~size.isfinite())
                self._write(torch.where(guard.or_skipped(is_dropped), start, self._end(trial)))
            elif math.isfinite(size):
                self._write(self._end(trial))
            else:
                guard.note_dropped(self.term, True)
                self._write(start)
        del self._start, self._r

    def _end(self, trial: Tensor) -> Tensor:
        return self._nearest(trial)

    def restoration(self) -> Callable[[], None]:
        x = self._nearest(self._shard.local(self._weight))
        if not x.isfinite().all():
            raise unreachable(self.term.name, math.nan)
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._shard.like(x, self._weight))
