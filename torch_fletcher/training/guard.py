"""What a training step does about a NaN or inf, and when it may read a number from the device.

|                          | `Guard`                      | `CapturableGuard`                      |
|--------------------------|------------------------------|----------------------------------------|
| Reads from the device    | One, and one for each bucket | None                                   |
| A gradient is NaN or inf | Raises, and changes nothing  | Changes nothing, and says nothing      |
| A step is NaN or inf     | Drops it, and warns          | Drops it. ``violation()`` warns.       |
| A start is outside C     | Restores it, and warns       | Restores it if it was seen to change   |

C is the region ‖h‖ ≤ ``radius``. A first step that `CapturableGuard` skips still creates the base
optimizer's state, as zeros. A callable checks its own gradient, in `CallableUpdate.direction`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from ..errors import FletcherError, WarnOnce, warn
from ..terms.parameters import Group, ParameterTerm
from ..terms.term import restored_warning
from ..utils.torch_private import assert_on_device
from ..utils.transfers import Pending, upload
from .checksums import Checksum, checksum, read, require_finite

#: CUDA refuses an assertion whose message has 255 bytes or more, so it names no parameter.
OUTSIDE_MESSAGE = (
    "With capturable=True, a weight is outside the region of its constraint. It is singular, or it "
    "was changed through .data or between the replays of a graph. Call optimizer.restore() first."
)
#: Whether a captured step has been dropped, by the name and the device of each term.
DroppedSteps = dict[tuple[str, torch.device], Tensor]


class Guard:
    """The guard of one ordinary step. It raises before any write, and warns after the last.

    Args:
        checks_start: whether a weight may have been edited since the last step, and so have left C.
    """

    may_read = True
    #: A flag on the device that cancels the step. An ordinary step raises instead.
    is_skipped: Tensor | None = None
    #: Whether the weights may still be outside C after the step.
    may_stay_outside = False

    def __init__(self, checks_start: bool) -> None:
        self.checks_start = checks_start
        self._restored: list[str] = []
        self._pending_drops: list[tuple[str, Pending]] = []
        self._shortened: list[tuple[ParameterTerm, Pending | Tensor]] = []
        self._warnings: list[tuple[str | None, str]] = []
        self._error: FletcherError | None = None

    def check(self, checksums: Callable[[], Sequence[Checksum]]) -> None:
        """Raise `NonFiniteError` if a gradient is NaN or inf, as a sum over it then is."""
        found = checksums()
        for each, value in zip(found, read([each.value for each in found]), strict=True):
            if not math.isfinite(value):
                require_finite(each.named_params, refuses_overflow=each.refuses_overflow)

    def read(self, numbers: Sequence[Tensor]) -> Sequence[float | Tensor]:
        """Return floats if the host may read, and otherwise the tensors themselves."""
        return read(numbers)

    def keep(self, old: Tensor | None, new: Tensor) -> Tensor:
        """Return ``new``, or ``old`` if the step is skipped."""
        return new

    def or_skipped(self, mask: Tensor) -> Tensor:
        """Return the mask, or all true if the step is skipped."""
        return mask

    def restored(self, given: Tensor, nearest: Tensor) -> Tensor:
        """Return the start to step from, for one that has been projected onto its constraint."""
        return nearest

    def must_restore(self, is_outside: Tensor) -> bool:
        """Return whether some block turns out to have started outside C, by an edit of .data."""
        return bool(Pending(is_outside.any()).item())

    def note(self, kind: str | None, message: str) -> None:
        """Warn when the step has ended. A ``kind`` of warning is given only once."""
        self._warnings.append((kind, message))

    def note_restored(self, names: Sequence[str]) -> None:
        self._restored += names

    def note_dropped(self, term: ParameterTerm, is_dropped: bool | Tensor) -> None:
        """Note whether the base optimizer's step was NaN or inf, and so has been undone."""
        if isinstance(is_dropped, Tensor):  # It shares the next wait.
            self._pending_drops.append((term.name, Pending(is_dropped)))
        elif is_dropped:
            self.note("dropped", dropped_warning(term.name))

    def note_shortened(self, term: ParameterTerm, marks: Tensor) -> None:
        """Note whether the step was shortened: for each parameter of a stack, or for the term."""
        self._shortened.append((term, Pending(marks) if self.may_read else marks))

    def shortened(self) -> list[tuple[ParameterTerm, Tensor]]:
        """Return what was noted. The marks are on the host if it may read."""
        return [(term, m.get() if isinstance(m, Pending) else m) for term, m in self._shortened]

    def note_floor(self, term: ParameterTerm, floor: float) -> None:
        """Note the least ‖h‖ that rounding allows, where the step was asked for less."""
        self.note(
            "floor",
            f"In {term.params[0].dtype}, ‖h‖ of {term.name} falls only to about {floor:.1e}, so "
            "steps stop there. Raise feasibility_tol (and radius), or use a wider dtype. On a "
            "network, fewer equations help too.",
        )

    def note_error(self, error: FletcherError) -> None:
        """Raise when the step has ended, so that no other weight is left uncorrected."""
        self._error = self._error or error

    def report(self, warn_once: WarnOnce) -> None:
        if self._error:
            raise self._error
        if self._restored:
            warn_once("restored", restored_warning(self._restored))
        for name, is_dropped in self._pending_drops:
            if is_dropped.item():
                warn_once("dropped", dropped_warning(name))
        for kind, message in self._warnings:
            warn(message) if kind is None else warn_once(kind, message)


class CapturableGuard(Guard):
    """The guard under ``capturable=True``. The step launches the same kernels for any data.

    Args:
        found_inf, grad_scale: what ``GradScaler`` hands over. ``.grad`` is unscaled in place.
        dropped: where to record the steps that are dropped. It outlasts this step.
    """

    may_read = False
    is_skipped: Tensor

    def __init__(
        self,
        checks_start: bool,
        groups: Sequence[Group],
        device: torch.device,
        has_state: bool,
        found_inf: Tensor | None,
        grad_scale: Tensor | None,
        dropped: DroppedSteps,
    ) -> None:
        super().__init__(checks_start)
        rates = [group["lr"] for group in groups]
        if is_capturing(device) and any(isinstance(rate, Tensor) and rate.is_cpu for rate in rates):
            refuse("an lr on the CPU, which the graph would freeze", "Put it on the GPU.")
        grads = _unscaled_gradients(groups, grad_scale)
        size = checksum(grads).to(device) if grads else torch.zeros((), device=device)
        self.is_skipped, self._dropped = ~size.isfinite(), dropped
        if isinstance(found_inf, Tensor):
            self.is_skipped |= found_inf.to(device).squeeze() != 0
        # Checkpointing creates the state by a step whose rates and gradients are 0, on any weights.
        self._only_creates_state = None
        if not (has_state or any(rate for rate in rates if not isinstance(rate, Tensor))):
            tensors = [upload(rate, device).squeeze() for rate in rates if isinstance(rate, Tensor)]
            self._only_creates_state, self.may_stay_outside = sum(tensors, size) == 0, True
            self.is_skipped |= self._only_creates_state

    def check(self, checksums: Callable[[], Sequence[Checksum]]) -> None:
        """The constructor has checked the gradients, and set `is_skipped`."""

    def read(self, numbers: Sequence[Tensor]) -> Sequence[Tensor]:
        return numbers

    def keep(self, old: Tensor | None, new: Tensor) -> Tensor:
        """A graph's replays must write to the same memory, so this overwrites ``old``."""
        old = torch.zeros_like(new) if old is None else old
        return torch.where(self.is_skipped.to(new.device), old, new, out=old)

    def or_skipped(self, mask: Tensor) -> Tensor:
        return mask | self.is_skipped.to(mask.device)

    def restored(self, given: Tensor, nearest: Tensor) -> Tensor:
        stays = self._only_creates_state
        return nearest if stays is None else torch.where(stays.to(given.device), given, nearest)

    def must_restore(self, is_outside: Tensor) -> bool:
        assert_on_device(self.or_skipped(~is_outside.any()), OUTSIDE_MESSAGE)
        return False

    def note_dropped(self, term: ParameterTerm, is_dropped: bool | Tensor) -> None:
        assert isinstance(is_dropped, Tensor)
        if (key := (term.name, is_dropped.device)) not in self._dropped:
            self._dropped[key] = torch.zeros_like(is_dropped)
        self._dropped[key] |= is_dropped & ~self.is_skipped.to(is_dropped.device)


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _unscaled_gradients(groups: Sequence[Group], scale: Tensor | None) -> list[Tensor]:
    grads = [p.grad for group in groups for p in group["params"] if p.grad is not None]
    if any(grad.is_sparse for grad in grads):
        refuse("a sparse gradient", "Pass sparse=False to the embedding.")
    if scale is not None:
        for device in {grad.device for grad in grads}:
            own = [grad for grad in grads if grad.device == device]
            # CUDA would round the scale to float16 too, where 65,536 is inf.
            wide = [grad.float() if grad.dtype == torch.float16 else grad for grad in own]
            torch._foreach_div_(wide, scale.to(device).squeeze())
            for grad, unscaled in zip(own, wide, strict=True):
                if unscaled is not grad:
                    grad.copy_(unscaled)
    return grads


def refuse(feature: str, advice: str = "Leave capturable out.") -> NoReturn:
    raise ValueError(f"capturable=True cannot be used with {feature}. {advice}")


def dropped_warning(name: str) -> str:
    return (
        f"The update of {name} was NaN or inf, and was dropped. Lower the learning rate or reset "
        "the optimizer's state. In float16, raise eps to 1e-4."
    )
