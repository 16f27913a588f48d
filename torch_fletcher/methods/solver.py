"""What a solver is: a start and a step, with a typed state that is passed and returned."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from ..constraints.product import Product
from ..problem.certificate import is_first_order, needed_certificate
from ..problem.point import Evaluation, Point
from ..problem.tolerances import Tolerances
from ..results import Certificate

S = TypeVar("S")


class Option(NamedTuple):
    """A method's option: its default, the open interval that it must lie in, and its type."""

    default: float | None
    low: float
    high: float
    kind: type = Real


class Traits(NamedTuple):
    """What the loop has to know of a solver.

    Attributes:
        max_steps: the default budget of a solve.
        patience: how many steps in a row may bring no visible progress.
        assisted: whether it only proposes steps, and leaves stopping and rescues to `Assisted`.
        monotone: whether each step improves on the last, so that the last point is the best.
        has_penalty_gradient: whether it computes ∇g at every point.
        expects_hessian: whether most points that it evaluates need second derivatives.
    """

    max_steps: int
    patience: int = 0
    assisted: bool = False
    monotone: bool = True
    has_penalty_gradient: bool = False
    expects_hessian: bool = False


@dataclass(frozen=True)
class Settings:
    """What the user chose. ``penalty`` is the paper's β, and ``options`` are the method's own."""

    tolerances: Tolerances
    lr: float = 1.0
    penalty: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class BaseState:
    """What the state of every method begins with: its β, and how many steps it has taken."""

    penalty: float = 0.0
    step: int = 0


class Move(NamedTuple):
    """An accepted step, as the history shows it.

    Attributes:
        curvature: that of the point it left, if that was computed.
        met_edge: whether a longer step was tried that left the domain of f or h.
        share: how much of the step that was proposed a bound let it take.
    """

    kind: str
    point: Point
    length: float
    penalty: float
    curvature: float = math.nan
    met_edge: bool = False
    share: float = 1.0


class Finish(NamedTuple):
    """The end of a solve, at the point that the step was asked from."""

    certificate: Certificate
    penalty: float
    curvature: float = math.nan


#: ``None`` means that no step is acceptable.
Outcome = Move | Finish | None


class Solver(ABC, Generic[S]):
    """The state is a dataclass of numbers and tensors, and all that later steps depend on."""

    traits: Traits
    options: ClassVar[dict[str, Option]] = {}

    def __init__(self, settings: Settings) -> None:
        self.settings, self.tolerances = settings, settings.tolerances

    @classmethod
    def check(cls, settings: Settings, radius: float) -> None:
        """Raise ``ValueError`` if the settings do not suit this method together."""

    @abstractmethod
    def blank(self, constraints: Product, like: Tensor) -> S:
        """Return the state before any evaluation. ``like`` has the dtype and device of x."""

    def begin(self, start: Evaluation, saved: Mapping[str, Any] | None) -> tuple[Point, S]:
        """Return the first point, and the state that was saved or else a new one."""
        point = Point.of(start)
        return point, self.load(saved, point) if saved else self.init(point)

    def init(self, point: Point) -> S:
        """Return the state for a start at this point."""
        return self.blank(point.problem.constraints, point.x)

    @abstractmethod
    def step(self, point: Point, state: S) -> tuple[Outcome, S]:
        """Take one step. Unless that gives a `Move`, the state that was passed still holds."""

    def confirm(self, state: S) -> S:
        """Make the changes that must wait until the last `Move` is certain to be kept."""
        return state

    def resume(self, state: S) -> S:
        """Return the state to go on with, after a move that was not this solver's own."""
        return state

    def conclude(self, point: Point, state: S) -> Finish | None:
        """Return the end of the solve if the point meets the tolerances, with no step taken."""
        if not is_first_order(point, self.tolerances):
            return None
        certificate = needed_certificate(point, self.tolerances)
        return Finish(certificate, self.settings.penalty or 0.0, certificate.min_curvature)

    def save(self, state: S) -> dict[str, Any]:
        """Return the state as one flat table."""
        return flattened(state)

    def load(self, saved: Mapping[str, Any], point: Point) -> S:
        """Undo `save`, to go on from this point."""
        return filled(self.init(point), saved)


def evolved(state: S, **changes: Any) -> S:
    """Do ``dataclasses.replace`` in a fifth of its time, for the states of every step."""
    new = object.__new__(type(state))
    vars(new).update(vars(state), **changes)
    return new


def flattened(state: Any) -> dict[str, Any]:
    """Return the fields of a dataclass and of those within it, but for any that are ``None``."""
    table: dict[str, Any] = {}
    for name in state.__dataclass_fields__:
        if (value := getattr(state, name)) is not None:
            table.update(flattened(value) if dataclasses.is_dataclass(value) else {name: value})
    return table


def filled(template: Any, table: Mapping[str, Any]) -> Any:
    """Undo `flattened`. What the table lacks is taken from the template."""
    values = {name: getattr(template, name) for name in template.__dataclass_fields__}
    return type(template)(
        **{
            name: filled(value, table)
            if dataclasses.is_dataclass(value)
            else table.get(name, value)
            for name, value in values.items()
        }
    )
