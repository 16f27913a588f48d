"""The training step under ``capturable=True``, which reads nothing from the device.

It has the phases of step.py. Where that raises on a gradient that is not finite, this hands a flag
to each phase, which then changes no value. So it does the same work for any data, as a CUDA graph
must.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import torch
from torch import Tensor

from ..utils.transfers import upload
from .finite import finite_probes
from .plan import Plan
from .step import TrainingStep
from .update import run_together


class CapturableStep(TrainingStep):
    #: What ``GradScaler`` hands over for one step: whether a gradient overflowed, and their scale.
    _found_inf: Tensor | None = None
    _grad_scale: Tensor | None = None

    @contextmanager
    def scaled(self, found_inf: Tensor, grad_scale: Tensor | None) -> Iterator[None]:
        self._found_inf, self._grad_scale = found_inf, grad_scale
        try:
            yield
        finally:
            self._found_inf = self._grad_scale = None

    def only_creates_state(self) -> bool:
        return False

    def _step(self, plan: Plan, check: Callable[[], None]) -> None:
        if plan.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            rates = [group["lr"] for group in self.groups]
            if any(isinstance(rate, Tensor) and rate.is_cpu for rate in rates):
                refuse("an lr on the CPU, which the graph would freeze", "Put it on the GPU.")
        is_skipped, gradient_norm = self._examine_gradients(plan.device)
        is_idle = self._is_idle(gradient_norm)
        is_skipped = is_skipped if is_idle is None else is_skipped | is_idle
        for base in plan.base_optimizers.values():
            base.is_skipped = is_skipped
        for update in plan.updates:
            device = update.term.variables.device
            update.is_skipped = is_skipped.to(device)
            update.is_idle = None if is_idle is None else is_idle.to(device)
        edited = plan.was_edited()
        run_together([u.project(plan.gradients(u.term, {}), edited) for u in plan.closed_form])
        self._move(plan, plan.unprojected_gradients(), edited)
        plan.mark(inside=is_idle is None)

    def _is_idle(self, gradient_norm: Tensor) -> Tensor | None:
        """Return whether this first step only creates the state, or ``None`` if it cannot.

        Checkpointing takes such a step, with all rates and gradients 0, on any weights.
        """
        rates = [group["lr"] for group in self.groups]
        if self.state or any(rate for rate in rates if not isinstance(rate, Tensor)):
            return None
        tensors = [upload(rate, gradient_norm.device) for rate in rates if isinstance(rate, Tensor)]
        return sum((rate.squeeze() for rate in tensors), gradient_norm) == 0

    def report_dropped_steps(self) -> None:
        if plan := self._plan:
            for update in plan.updates:
                update.dropped = bool(update.has_dropped)
            self._report(plan.updates)

    def _examine_gradients(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Unscale ``.grad`` as ``GradScaler`` would. Return whether to skip, and its size."""
        grads = [p.grad for group in self.groups for p in group["params"] if p.grad is not None]
        if any(grad.is_sparse for grad in grads):
            refuse("a sparse gradient", "Pass sparse=False to the embedding.")
        if (scale := self._grad_scale) is not None:
            for own in {grad.device for grad in grads}:
                torch._foreach_div_([g for g in grads if g.device == own], scale.to(own).squeeze())
        size = sum((t.to(device) for t in finite_probes(grads)), torch.zeros((), device=device))
        is_skipped = ~size.isfinite()
        if isinstance(self._found_inf, Tensor):
            is_skipped |= self._found_inf.to(device).squeeze() != 0
        return is_skipped, size


def refuse(feature: str, advice: str = "Leave capturable out.") -> NoReturn:
    raise ValueError(f"capturable=True cannot be used with {feature}. {advice}")
