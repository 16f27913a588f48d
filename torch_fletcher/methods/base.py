"""The interface of a method: its initial state, its step, and the outcomes of a step."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, cast

from torch import Tensor

from ..errors import FletcherError
from ..problem.certificate import is_first_order, needed_certificate
from ..problem.problem import Blocked, Point
from ..problem.product import Product
from ..problem.tolerances import Tolerances
from ..results import Certificate, Status

S = TypeVar("S")


class Option(NamedTuple):
    """A method's option: its default, the open interval that it must lie in, and its type."""

    default: float | None
    low: float
    high: float
    kind: type = Real


class Traits(NamedTuple):
    """What the loop has to know of a method.

    Attributes:
        kind: which phases surround its steps. An "sqp" method (sequential quadratic programming)
            only proposes steps. The paper's, and a training method, stop by themselves.
        max_steps: the default budget of a solve.
        patience: how many steps in a row may bring no visible progress.
        expects_hessian: whether most points that it evaluates need second derivatives.
    """

    kind: Literal["sqp", "paper", "training"]
    max_steps: int
    patience: int = 0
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


class AcceptedStep(NamedTuple):
    """An accepted step, as the history shows it.

    Attributes:
        curvature: that of the point it left, if that was computed.
        met_edge: whether a longer step was tried that left the domain of f or h.
        share: the fraction of the proposed step that the inequalities allowed.
        ratio: the actual reduction in g over the predicted one, if a search compared them.
    """

    kind: str
    point: Point
    length: float
    penalty: float
    curvature: float = math.nan
    met_edge: bool = False
    share: float = 1.0
    ratio: float = math.nan


class Termination(NamedTuple):
    """The end of a solve at the current point, with its certificate."""

    certificate: Certificate
    penalty: float
    curvature: float = math.nan


class Failure(NamedTuple):
    """The end of a solve with no solution. ``step`` raises the error, and ``solve`` reports it."""

    error: FletcherError

    @classmethod
    def caught(cls, error: FletcherError) -> Failure:
        """Return the failure for an error that has a status, and raise any other again."""
        if error.status is None:
            raise error
        # Its traceback would keep the frames, and so their autograd graphs, alive in a cycle.
        return cls(error.with_traceback(None))

    @property
    def status(self) -> Status:
        return cast(Status, self.error.status)

    @property
    def message(self) -> str:
        return str(self.error)


#: ``None`` means that no step is acceptable.
Outcome = AcceptedStep | Termination | Failure | Blocked | None


class Method(ABC, Generic[S]):
    """A rule for taking steps. All that later steps depend on is in its state, a dataclass."""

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

    def init(self, point: Point) -> S:
        """Return the state for a start at this point."""
        return self.blank(point.problem.constraints, point.x)

    @abstractmethod
    def step(self, point: Point, state: S) -> tuple[Outcome, S]:
        """Take one step. Unless it is an `AcceptedStep`, the state that was passed still holds."""

    def confirm(self, state: S) -> S:
        """Make the changes that must wait until the last `AcceptedStep` is certain to be kept."""
        return state

    def resume(self, state: S) -> S:
        """Return the state to go on with, after a move that was not this method's own."""
        return state

    def conclude(self, point: Point, state: S) -> Termination | None:
        """Return the end of the solve if the point meets the tolerances, with no step taken."""
        if not is_first_order(point, self.tolerances):
            return None
        certificate = needed_certificate(point, self.tolerances)
        return Termination(certificate, self.settings.penalty or 0.0, certificate.min_curvature)


def evolved(state: S, **changes: Any) -> S:
    """Return a copy with these fields changed: ``dataclasses.replace`` in a fifth of its time."""
    new = object.__new__(type(state))
    object.__setattr__(new, "__dict__", state.__dict__ | changes)
    return new
