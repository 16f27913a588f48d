"""The training step under ``capturable=True``, which reads nothing from the device.

It has the phases of step.py. Where that raises on a gradient that is not finite, this hands a flag
to each phase, which then changes no value. So it does the same work for any data, as a CUDA graph
must.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..utils.transfers import has_data
from .gradients import finite_probes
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

    def _step(self, plan: Plan, may_move: Callable[[], bool] | None) -> bool:
        # Checkpointing creates the state by a first step at rate 0, on weights that may be junk.
        is_idle = not self.state and all(_is_known_zero(group["lr"]) for group in self.groups)
        is_skipped, gradient_norm = self._examine_gradients(plan.device)
        for base in plan.base_optimizers.values():
            base.is_skipped = is_skipped | (gradient_norm == 0) if is_idle else is_skipped
        stays = torch.ones_like(is_skipped) if is_idle else is_skipped
        for update in plan.updates:
            update.is_skipped = stays.to(update.term.variables.device)
        edited = plan.was_edited() and not is_idle
        run_together([u.project(plan.gradients(u.term, {}), edited) for u in plan.closed_form])
        self._move(plan, plan.unprojected_gradients(), edited)
        plan.mark(inside=not is_idle)
        return True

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


def _is_known_zero(rate: Any) -> bool:
    if isinstance(rate, Tensor):
        return rate.is_cpu and has_data(rate) and not any(rate.flatten().tolist())
    return not rate
