"""Running several routines so that they share their host synchronisations.

One term's share of a split step.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..constraints.parameters import ParameterTerm, tightest
from ..errors import FletcherError, WarnOnce
from ..utils.shards import Replicas
from .gradients import finite_probes

#: A routine yields a one-element tensor wherever it needs the number, and is sent that number.
Routine = Generator[Tensor, float, None]


def run_together(routines: Sequence[Routine]) -> None:
    """Advance all routines by one ``yield`` at a time, with one read from the device per round.

    If one fails, the others still run to their end, so that none is left half done.
    """
    if len(routines) == 1:
        try:
            question = next(routines[0])
            while True:
                question = routines[0].send(question.item())
        except StopIteration:
            return
    failure: FletcherError | None = None
    waiting = list(routines)
    answers: Sequence[Any] = [None] * len(waiting)
    while waiting:
        asked, questions = [], []
        for routine, answer in zip(waiting, answers, strict=True):
            try:
                questions.append(routine.send(answer))
                asked.append(routine)
            except StopIteration:
                pass
            except FletcherError as error:
                failure = failure or error
        waiting, answers = asked, read(questions)
    if failure:
        raise failure


def read(scalars: Sequence[Tensor]) -> list[float]:
    if len(scalars) <= 1:
        return [scalar.item() for scalar in scalars]
    device = scalars[0].device
    return torch.stack([s if s.device == device else s.to(device) for s in scalars]).tolist()


State = dict[Tensor, dict[str, Any]]


class StepContext(NamedTuple):
    """What a part may need of the optimizer."""

    state: State
    replicas: Callable[[], Replicas | None]
    warn_once: WarnOnce


class Update(ABC):
    """A step calls `project`, then `begin`, then the stock optimizer, then `finish`."""

    #: After `project`: r for each parameter.
    directions: Sequence[Tensor]
    #: Whether `finish` runs the user's code, so that the step may have to be undone.
    can_fail: ClassVar[bool]

    def __init__(self, term: ParameterTerm) -> None:
        self.term = term
        #: The parameters that this step found outside C.
        self.restored: list[str] = []
        #: Whether this step's update was NaN or inf, and so was dropped.
        self.dropped = False
        #: After `project`: copies of the weights, if it had to make them anyway.
        self.copies: dict[Tensor, Tensor] = {}
        self.groups = [*{id(named.group): named.group for named in term.named_params}.values()]
        #: The least ‖h‖ that rounding allows, if this step was asked for less.
        self.floor: float | None = None

    @property
    def tolerance(self) -> float | None:
        return tightest(self.groups, "feasibility_tol")

    @abstractmethod
    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        """Rebuild λ and r, at the restored point if the start is outside C. Write nothing."""

    # A part that cannot fail may wait for a later stage. These three are asked only of such a part.

    def prefer(self, *, memory: bool) -> None:  # noqa: B027
        """Choose between saving memory and saving time."""

    def check_start(self) -> Routine:
        """Raise now if `project` would fail to restore the start."""
        yield from ()

    def probe(self) -> Tensor:
        """After `project`: return a number that is finite if the gradients are."""
        return torch.stack(finite_probes(self.directions)).sum()

    def create_state(self) -> None:  # noqa: B027
        """Add its own entries to the state, which the stock optimizer has just created."""

    @abstractmethod
    def multipliers(self) -> list[tuple[int, Tensor]]:
        """Return λ of the last step, as `Term.shaped` cuts it."""

    @abstractmethod
    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """After `project`: return the part of a direction that leaves h unchanged."""

    @abstractmethod
    def begin(self) -> None:
        """Write the restored start, if there is one."""

    @abstractmethod
    def finish(self) -> Routine:
        """Shorten the step that the parameters have taken if it is too long, then step normally."""

    @abstractmethod
    def violation(self) -> float:
        """Return the largest block's ‖h‖ at the parameters."""

    @abstractmethod
    def restoration(self) -> Callable[[], None]:
        """Find a point with ‖h‖ at rounding, or raise. Return a function that writes it."""
