"""What the split step needs of a callable's Jacobian, however that is held."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..constraints.base import Linearization
from ..constraints.recorded import RecordedTerm, Recording

#: Returns the weights D of the stock optimizer's metric, or ``None`` for the Euclidean one.
Metric = Callable[[], Tensor | None]


#: The longest pull towards h = 0 in one step, relative to 1 + ‖x‖.
REACH = 0.1


class Position(NamedTuple):
    """A point, its h, and its ‖h‖, which may be NaN."""

    x: Tensor
    value: Tensor
    violation: float

    @classmethod
    def of(cls, here: Linearization) -> Position:
        return cls(here.x, here.value, here.violation)


class Route(ABC):
    """A callable at the start of one step, with the gradient of the loss there."""

    #: The multipliers λ, and r = ∇f − Jᵀλ.
    multipliers: Tensor
    tangent_gradient: Tensor
    #: False if an iterative solve ran out of iterations.
    accurate = True

    def __init__(self, term: RecordedTerm, start: Recording) -> None:
        self.term, self.start = term, start
        #: The scale of x, for lengths that have no other.
        self._size = 1 + start.x_norm

    @abstractmethod
    def tangent(self, v: Tensor) -> Tensor:
        """Return the part of v that leaves h unchanged to first order."""

    @abstractmethod
    def land(self, trial: Tensor, goal: float) -> Position | None:
        """Correct the point that the stock optimizer reached, or return ``None`` if that fails.

        Further corrections follow while they are cheap, until ‖h‖ is within ``goal``.
        """
