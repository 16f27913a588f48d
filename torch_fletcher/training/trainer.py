"""`Trainer`: what training keeps between steps, and the settings under which a step runs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import WarnOnce
from ..terms.parameters import Group
from ..utils.context import outside_inference_mode, without_autocast
from .averaged.lagrangian import Lagrangian
from .averaged.stochastic import StochasticUpdate
from .callables.failures import differentiating_callables
from .checksums import checksum
from .guard import CapturableGuard, DroppedSteps, Guard, dropped_warning, is_capturing
from .plan import Plan
from .shortened import ShortenedSteps
from .step import take_step
from .update import Update


class Trainer:
    """One optimizer's training steps. Only `lagrangian` affects those that follow."""

    def __init__(self) -> None:
        self.lagrangian = Lagrangian()
        #: The updates of the last step.
        self.last: Sequence[StochasticUpdate | Update] = ()
        self._dropped: DroppedSteps = {}
        self._shortened = ShortenedSteps()

    def step(
        self, plan: Plan, found_inf: Tensor | None = None, grad_scale: Tensor | None = None
    ) -> None:
        """Take one step from ``.grad``. ``GradScaler`` gives the tensors, to a capturable step."""
        if torch.is_inference_mode_enabled():  # The state must not be made of inference tensors.
            with outside_inference_mode():
                return self.step(plan, found_inf, grad_scale)
        groups, context, lagrangian = plan.groups, plan.context, self.lagrangian
        with torch.set_grad_enabled(False), without_autocast(plan.device):
            plan.master_weights.refresh()
            guard, means = Guard(plan.was_edited()), None
            if plan.is_capturable:
                plan.was_captured |= is_capturing(plan.device)
                scaling, has_state = (found_inf, grad_scale), bool(context.state)
                guard = CapturableGuard(
                    guard.checks_start, groups, plan.device, has_state, *scaling, self._dropped
                )
            elif _only_creates_state(groups):
                lagrangian.discard_batches()
                return _create_state(plan)
            if has_lagrangian := lagrangian.is_expected(groups, plan.has_constraint):
                means = lagrangian.means(context.data_parallel(), plan.params, plan.has_constraint)
            if plan.differentiated:
                with differentiating_callables(plan.differentiated):
                    take_step(plan, guard)
            else:
                take_step(plan, guard)
        torch.clear_autocast_cache()
        self.last = plan.stochastic + plan.updates
        if not guard.may_stay_outside:
            plan.mark_inside()
        self._shortened.add_step(shortened := guard.shortened())
        guard.report(context.warn_once)
        if shortened and guard.may_read:
            self._shortened.report(context.warn_once)
        if has_lagrangian:
            lagrangian.finish_step(means, max(float(group["lr"]) for group in groups))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        """Return λ of the last step in the pieces of `Term.shaped`, or an empty list."""
        return [piece for each in self.last for piece in each.multipliers()]

    def forget_multipliers(self) -> None:
        self.last = ()

    def report_captured_steps(self, warn_once: WarnOnce) -> None:
        """Warn of steps that were dropped or shortened, which under ``capturable`` cannot."""
        self._shortened.report(warn_once)
        for (name, _), is_dropped in self._dropped.items():
            if is_dropped:
                warn_once("dropped", dropped_warning(name))


def _only_creates_state(groups: Sequence[Group]) -> bool:
    """Return whether all rates and gradients are 0, as when checkpointing creates the state."""
    if groups[0]["lr"] or any(group["lr"] for group in groups):
        return False
    grads = [p.grad for group in groups for p in group["params"] if p.grad is not None]
    return not (grads and checksum(grads))


def _create_state(plan: Plan) -> None:
    """Have the base optimizers take a zero step. The weights may not be initialised yet."""
    for base in plan.base_optimizers.values():
        base.prepare()
    masters = plan.master_weights.copies
    for bucket in plan.buckets:
        zeros = {p: torch.zeros_like(masters.get(p, p)) for p in bucket.params}
        bucket.step(zeros, {u: [zeros[p] for p in u.term.params] for u in bucket.updates}, None)
        for update in bucket.updates:
            update.create_state()
    for estimate in plan.stochastic:
        estimate.create_state()
    plan.scales.save(plan.context.state, lambda old, _: old)
