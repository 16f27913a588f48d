"""`Update`, the interface of one constraint's part in a training step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..errors import WarnOnce
from ..terms.parameters import ParameterTerm, tightest
from ..utils.shards import Replicas
from .guard import Guard

State = dict[Tensor, dict[str, Any]]


class StepContext(NamedTuple):
    """What a step may need of the optimizer."""

    state: State
    warn_once: WarnOnce
    #: Return the ranks that hold copies of the weights, and those whose batches make up a step.
    replicas: Callable[[], Replicas | None] = lambda: None
    data_parallel: Callable[[], Replicas | None] = lambda: None


class Update(ABC):
    """One term's part in a step. step.py calls the first four methods, in their order.

    "The start" is x before the step, and "the trial point" is x after the base optimizer's step.
    A step runs under the user's matmul precision, so each subclass overrides that where it must.
    """

    def __init__(self, term: ParameterTerm) -> None:
        self.term = term
        self.groups = [*{id(named.group): named.group for named in term.named_params}.values()]

    @property
    def tolerance(self) -> float | None:
        return tightest(self.groups, "feasibility_tol")

    @abstractmethod
    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        """Compute λ, and return r = ∇f − Jᵀλ for each parameter.

        If the start is outside C, they are those of the restored start, which is not yet written.
        """

    @abstractmethod
    def begin(self, guard: Guard) -> None:
        """Write the restored start, if there is one. Every check has passed by now."""

    @abstractmethod
    def measure(self) -> Tensor:
        """Return the number on which `correct` branches. It is finite if the trial point is."""

    @abstractmethod
    def correct(self, size: float | Tensor, guard: Guard) -> None:
        """Shorten the base optimizer's step if it is too long, then correct towards h = 0.

        ``size`` is from `measure`. It is still a tensor if the guard allows no read.
        """

    @abstractmethod
    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """After `direction`: return the component of a vector in the null space of J."""

    @abstractmethod
    def multipliers(self) -> list[tuple[int, Tensor]]:
        """Return λ of the last step, in the pieces of `Term.shaped`."""

    @abstractmethod
    def violations(self) -> list[float]:
        """Return the largest block's ‖h‖ now: for each parameter of a stack, or for the term."""

    @abstractmethod
    def diagnostics(self) -> dict[str, list[float]]:
        """Return figures of the last step by their names, each as `violations` does."""

    @abstractmethod
    def restoration(self) -> Callable[[], None]:
        """Find a point with ‖h‖ at rounding level, or raise. Return a function that writes it."""

    def create_state(self) -> None:  # noqa: B027
        """Add its own entries to the state, which the base optimizer has just created."""


class BuiltInUpdate(Update):
    """An `Update` by formulas. Unless it is a variant, all that can fail is known in advance."""

    @abstractmethod
    def check(self, guard: Guard) -> None:
        """Raise now if `direction` would: on a start that cannot be restored, or on bad bounds."""

    @abstractmethod
    def checksum(self) -> Tensor:
        """After `direction`: return a number that is finite if the gradients are."""
