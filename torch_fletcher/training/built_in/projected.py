"""`ProjectedUpdate`: the base optimizer steps, and a Euclidean projection follows.

Alone, that would stop Adam at a point that is not stationary, as Adam's step is not parallel to the
gradient. So the multipliers are first taken out of the gradient, in sets.py. bounds.py is a
shortcut for where most of them need not be.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...terms.parameters import ParameterTerm
from ...utils.context import FullPrecision
from ..checksums import checksum
from ..guard import Guard
from ..update import BuiltInUpdate
from .intersection import Intersection
from .projections import Multipliers


class ProjectedUpdate(BuiltInUpdate):
    """One parameter, which every step leaves feasible. Subclasses work on this rank's shard."""

    def __init__(self, term: ParameterTerm, sets: Intersection, saves_memory: bool) -> None:
        super().__init__(term)
        self._sets, self._shard, (self._weight,) = sets, sets.shard, term.variables.weights
        #: The step under way: its start, and its r.
        self._start: Tensor
        self._r: Tensor
        self._moves_start = self._has_new_bounds = False
        self._buffers: dict[str, Tensor] | None = None if saves_memory else {}

    @abstractmethod
    def _multipliers(self) -> Multipliers: ...

    @abstractmethod
    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        """Return what the base optimizer gets in place of the gradient."""

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        """Return a new tensor, for a start that may be outside."""
        return guard.restored(x, self._sets.nearest_unless_near(x))

    def _buffer(self, name: str, like: Tensor) -> Tensor:
        """Return space for one step. Fresh memory costs more than several passes over it."""
        if self._buffers is None:
            return torch.empty_like(like)
        if name not in self._buffers:
            self._buffers[name] = torch.empty_like(like)
        return self._buffers[name]

    def check(self, guard: Guard) -> None:
        self._has_new_bounds |= self._sets.reload()

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        self._has_new_bounds |= self._sets.reload()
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
                self._write(
                    torch.where(guard.or_skipped(is_dropped), start, self._end(trial, guard))
                )
            elif math.isfinite(size):
                self._write(self._end(trial, guard))
            else:
                guard.note_dropped(self.term, True)
                self._write(start)
        del self._start, self._r

    def _end(self, trial: Tensor, guard: Guard) -> Tensor:
        return self._sets.projections[0].nearest(trial)

    def multipliers(self) -> list[tuple[int, Tensor]]:
        found, place = self._multipliers(), self.term.named_params[0].place
        return [(place, piece) for term in self._sets.terms for piece in found[term]]

    def violations(self) -> list[float]:
        self._has_new_bounds |= self._sets.reload()
        return [self._sets.violation(self._shard.local(self._weight))]

    def restoration(self) -> Callable[[], None]:
        self._has_new_bounds |= self._sets.reload()
        with FullPrecision():
            x = self._sets.restored(self._shard.local(self._weight))
        return lambda: self._write(x)

    def _write(self, x: Tensor) -> None:
        self._weight.copy_(self._shard.like(x, self._weight))
