"""`Update`, the interface of one constraint's work in a training step.

Its methods are generators where they need a number from the device, so that `run_together` can
serve many constraints with one host synchronisation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..errors import FletcherError, WarnOnce
from ..terms.parameters import ParameterTerm, tightest
from ..utils.shards import Replicas
from ..utils.transfers import Pending
from .finite import finite_probes

#: A routine yields a one-element tensor wherever it needs the number, and is sent that number.
Routine = Generator[Tensor, float, None]

#: CUDA refuses an assertion whose message has 255 bytes or more, so it names no parameter.
OUTSIDE_MESSAGE = (
    "With capturable=True, a weight is outside the region of its constraint. It is singular, or it "
    "was changed through .data or between the replays of a graph. Call optimizer.restore() first."
)


def run_together(routines: Sequence[Routine]) -> None:
    """Advance all routines by one ``yield`` at a time, with one read from the device per round.

    If one fails, the others still run to their end, so that none is left half done.
    """
    if len(routines) == 1:
        try:
            question = next(routines[0], None)
            while question is not None:
                question = routines[0].send(question.item())
        except StopIteration:
            pass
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
    """Return the values of one-element tensors, with one read from the device."""
    return stacked(scalars).tolist() if scalars else []


def stacked(scalars: Sequence[Tensor]) -> Tensor:
    """Return tensors of no dimensions as one vector, on the device of the first."""
    device = scalars[0].device
    return torch.stack([s if s.device == device else s.to(device) for s in scalars])


State = dict[Tensor, dict[str, Any]]


class StepContext(NamedTuple):
    """What an `Update` may need of the optimizer."""

    state: State
    replicas: Callable[[], Replicas | None]
    warn_once: WarnOnce


class Update(ABC):
    """One term's work in a step: `project`, then `begin`, the base optimizer's step, and `finish`.

    "The start" is x before the step, and "the trial point" is x after the base optimizer's step.
    A step runs under the user's matmul precision, so each subclass overrides that where it must.
    """

    #: After `project`: the tangent gradient r, for each parameter.
    directions: Sequence[Tensor]
    #: Whether `finish` runs the user's code, so that the step may have to be undone.
    can_fail: ClassVar[bool]

    def __init__(self, term: ParameterTerm) -> None:
        self.term = term
        #: The names of the parameters that this step found outside C, and restored.
        self.restored: list[str] = []
        #: Whether the base optimizer's step was NaN or inf, and so was undone.
        self.dropped = False
        #: Under ``capturable=True``: whether this step is to change nothing.
        self.is_skipped: Tensor | None = None
        #: On its first step: whether that only creates the state, and so must restore nothing.
        self.is_idle: Tensor | None = None
        #: If `finish` could not read: whether it dropped the step, and whether the start was
        #: outside C. They are read with the next step's gradient.
        self.faults: Pending | None = None
        #: In their place under ``capturable=True``: whether any step so far was dropped.
        self.has_dropped: Tensor | None = None
        self._is_on_host = term.variables.device.type == "cpu"
        #: After `project`: copies of the weights, if it had to make them anyway.
        self.copies: dict[Tensor, Tensor] = {}
        self.groups = [*{id(named.group): named.group for named in term.named_params}.values()]
        #: The least ‖h‖ that rounding allows, if this step was asked for less.
        self.floor: float | None = None

    @property
    def tolerance(self) -> float | None:
        return tightest(self.groups, "feasibility_tol")

    @property
    def can_read(self) -> bool:
        """Whether a read takes no wait. If not, a closed-form `finish` must not branch."""
        return self._is_on_host and self.is_skipped is None

    def _keep(self, last: Tensor | None, new: Tensor) -> Tensor:
        """Return the multipliers to keep. A captured step writes them to the same memory."""
        if self.is_skipped is None:
            return new
        last = torch.zeros_like(new) if last is None else last
        return torch.where(self.is_skipped, last, new, out=last)

    def _note_faults(self, is_dropped: Tensor, is_outside: Tensor | None = None) -> None:
        """Keep what `finish` could not read: whether it dropped the step, or started outside C."""
        if self.is_skipped is None:
            is_outside = torch.zeros_like(is_dropped) if is_outside is None else is_outside
            self.faults = Pending(torch.stack([is_dropped, is_outside]))
            return
        if self.has_dropped is None:
            self.has_dropped = torch.zeros_like(is_dropped)
        self.has_dropped |= is_dropped & ~self.is_skipped
        if is_outside is not None:
            torch._assert_async(~is_outside | self.is_skipped, OUTSIDE_MESSAGE)

    @abstractmethod
    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        """Compute λ and r, at the restored start if the start is outside C. Write no weight."""

    # Only an `Update` that cannot fail may be in a later bucket, or is asked for these four.

    def prefer(self, *, memory: bool) -> None:  # noqa: B027
        """Choose between saving memory and saving time."""

    def check_bounds(self) -> None:  # noqa: B027
        """Raise now if `project` would refuse bounds that the user has changed in place."""

    def check_start(self) -> Routine:
        """Raise now if `project` would fail to restore the start."""
        yield from ()

    def probe(self) -> Tensor:
        """After `project`: return a number that is finite if the gradients are."""
        return torch.stack(finite_probes(self.directions)).sum()

    def create_state(self) -> None:  # noqa: B027
        """Add its own entries to the state, which the base optimizer has just created."""

    @abstractmethod
    def multipliers(self) -> list[tuple[int, Tensor]]:
        """Return λ of the last step, in the pieces of `Term.shaped`."""

    @abstractmethod
    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """After `project`: return the component of a direction in the null space of J."""

    @abstractmethod
    def begin(self) -> None:
        """Write the restored start, if there is one."""

    @abstractmethod
    def finish(self) -> Routine:
        """Shorten the base optimizer's step if it is too long, then correct towards h = 0."""

    @abstractmethod
    def violation(self) -> float:
        """Return the largest block's ‖h‖ at the parameters."""

    @abstractmethod
    def restoration(self) -> Callable[[], None]:
        """Find a point with ‖h‖ at rounding level, or raise. Return a function that writes it."""
