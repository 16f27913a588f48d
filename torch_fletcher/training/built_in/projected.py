"""`ProjectedUpdate`: the base optimizer steps, and a Euclidean projection follows.

Alone, that would stop Adam at a point that is not stationary, as Adam's step is not parallel to the
gradient. So each subclass first takes from the gradient those multipliers that couple entries:
bounds.py for `Bounds` and `Simplex`, and simple_sets.py for balls and bounds on a spectrum.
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
from ..finite import finite_probes
from ..update import Routine, Update


class ProjectedUpdate(Update):
    """One parameter, which every step leaves feasible. Subclasses work on this rank's shard."""

    can_fail = False

    def __init__(self, term: ParameterTerm, shard: Shard) -> None:
        super().__init__(term)
        self._shard, (self._weight,) = shard, term.variables.weights
        self._start: Tensor | None = None
        self._moves_start = self._has_new_bounds = False
        self._buffers: dict[str, Tensor] | None = None

    @abstractmethod
    def _nearest(self, x: Tensor) -> Tensor:
        """Return the Euclidean projection."""

    @abstractmethod
    def _reload_bounds(self) -> bool:
        """Return whether the user has changed the bounds in place, and check the new ones."""

    @abstractmethod
    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        """Return what the base optimizer gets in place of the gradient."""

    def _feasible_start(self, x: Tensor, *, was_edited: bool) -> Tensor:
        """Return a new tensor, for a start that may be outside."""
        return self._nearest(x)

    def prefer(self, *, memory: bool) -> None:
        self._buffers = None if memory else {}

    def _buffer(self, name: str, like: Tensor) -> Tensor:
        """Return space for one step. Fresh memory costs more than several passes over it."""
        if self._buffers is None:
            return torch.empty_like(like)
        if name not in self._buffers:
            self._buffers[name] = torch.empty_like(like)
        return self._buffers[name]

    def check_bounds(self) -> None:
        self._has_new_bounds |= self._reload_bounds()

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        self.check_bounds()
        self._moves_start, x = self._has_new_bounds or check_start, self._shard.local(self._weight)
        if check_start:
            yield from self.check_start()
        if self._moves_start:
            with FullPrecision():
                start = self._feasible_start(x, was_edited=check_start)
        else:
            start = self._buffer("start", x).copy_(x)
        direction = self._direction(start, self._shard.local(gradients[0]))
        self._start, self.directions = start, [self._shard.like(direction, self._weight)]

    def begin(self) -> None:
        self._has_new_bounds = False
        if self._moves_start and self._start is not None:
            self._write(self._start)

    def finish(self) -> Routine:
        start, trial = self._start, self._shard.local(self._weight)
        assert start is not None
        self.dropped = not math.isfinite((yield self._probe_step(start, trial)))
        with FullPrecision():
            self._write(start if self.dropped else self._end(trial))
        self._start, self.directions = None, ()

    def _probe_step(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return a number that is finite if the trial point is, and the same on every rank."""
        return finite_probes([self._weight])[0]

    def _end(self, trial: Tensor) -> Tensor:
        return self._nearest(trial)

    def restoration(self) -> Callable[[], None]:
        x = self._nearest(self._shard.local(self._weight))
        if not x.isfinite().all():
            raise unreachable(self.term.name, math.nan)
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._shard.like(x, self._weight))
