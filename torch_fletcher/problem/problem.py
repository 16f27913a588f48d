"""Minimise f(x) subject to h(x) = 0, for a flat real vector x."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..constraints.product import Product, ProductLinearization
from ..rounding import Rounding
from ..vectors import Variables
from .point import Evaluation, Point
from .sample import Sample


class Attached(NamedTuple):
    """f and h at a point, on the autograd graph of the tensors that now hold it."""

    loss: Tensor
    h: Tensor
    variables: Variables


class Units(NamedTuple):
    """x = columns·z, h = rows·ĥ and f = loss·f̂. Each is a power of 2, so it rounds nothing."""

    columns: Tensor | None = None
    rows: Tensor | None = None
    loss: float = 1.0


class Held(NamedTuple):
    """Which limits hold exactly.

    Attributes:
        sides: 1 for a variable on its lower bound, −1 on its upper one, and 0 for a free one.
        rows: marks the inequalities.
    """

    sides: Tensor
    rows: Tensor

    def __or__(self, other: Held) -> Held:
        return Held(self.sides.where(self.sides != 0, other.sides), self.rows | other.rows)

    def __sub__(self, other: Held) -> Held:
        return Held(self.sides * (other.sides == 0), self.rows & ~other.rows)

    @property
    def total(self) -> int:
        return int(self.sides.count_nonzero() + self.rows.count_nonzero())

    def where(self, of_sides: Tensor, of_rows: Tensor) -> Held:
        return Held(self.sides * of_sides, self.rows & of_rows)


class Blocked(NamedTuple):
    """A step runs straight into these inequalities, which are not in the working set."""

    by: Held


class Problem(ABC):
    """All that a solver knows. A subclass gives f, and may be made from another problem."""

    #: The user's loss is this times f.
    sign = 1.0
    #: How it differs from the problem as the user wrote it, if it is that in other units.
    units: Units | None = None
    #: If redundant rows leave λ open, it is the choice that is nearest to these, and not to zero.
    prior: Tensor | None = None
    #: The sizes of the variables, if an earlier phase of the solve has found them.
    known_sizes: Tensor | None = None

    def __init__(self, constraints: Product, rounding: Rounding) -> None:
        self.constraints, self.rounding = constraints, rounding

    @abstractmethod
    def evaluate(self, x: Tensor) -> Sample:
        """Return f at x, or raise `NonFiniteError`."""

    def at(self, x: Tensor) -> Point:
        """Return f and h at x, or raise `NonFiniteError`."""
        return self.point(self.constraints.linearize(x))

    def evaluation(self, x: Tensor) -> Evaluation:
        """Do `at`, without the multipliers."""
        return Evaluation(self, self.constraints.linearize(x), self.evaluate(x))

    def as_written(self, evaluation: Evaluation) -> Evaluation:
        """Return an evaluation in the user's units."""
        return evaluation

    def reported(self, point: Point) -> Point:
        """Return a point in the user's units."""
        return point

    def point(self, constraint: ProductLinearization) -> Point:
        """Do `at`, where h has been evaluated already."""
        return self.completed(Evaluation(self, constraint, self.evaluate(constraint.x)))

    def completed(self, evaluation: Evaluation) -> Point:
        """Add the multipliers."""
        return Point(self, evaluation.constraint, evaluation.sample)

    def room(self, start: Evaluation, step: Tensor) -> float | Blocked:
        """Return the share of a step that its limits allow, if it has any."""
        return 1.0

    def is_repeatable(self, point: Evaluation) -> bool:
        """Return whether f gives the same again at this point."""
        return True

    def any_rank(self) -> Callable[[bool], bool] | None:
        """If several ranks solve it together, return a way to ask whether any has set a flag."""
        return None

    def attached(self, point: Point) -> Attached | None:
        """Return f and h for third derivatives, if autograd can take them."""
        return None
