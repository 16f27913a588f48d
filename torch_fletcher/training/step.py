"""The training step, in order. ``training/__init__.py`` says where each constraint computes λ.

1. `Update.project` computes λ and r = ∇f − Jᵀλ for each constraint, and writes no weight.
2. `Bucket.step` lets the base optimizer step along r.
3. `Update.finish` shortens a step that is too long, and then corrects towards h = 0.

`TrainingStep._project` runs the first, and `TrainingStep._move_bucket` the other two. They follow
the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is the gradient of Fletcher's penalty
g up to O(‖h‖). The paper's complexity theorem does not cover this step.

An `Update` is an object, one for each constraint. What changes the weights is called a step.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from ..errors import FletcherError, warn
from ..terms.autograd import AutogradTerm
from ..terms.parameters import Group
from ..terms.term import in_order, restored_warning
from ..utils.context import (
    FullPrecision,
    outside_inference_mode,
    twice_differentiable,
    without_autocast,
)
from .averaged.feedback import unattainable_warning
from .averaged.stochastic import StochasticUpdate
from .base_optimizer import base_optimizers_of
from .bucket import Bucket
from .finite import finite_probes
from .plan import MovingTerms, Plan, signature_of
from .update import State, StepContext, Update, read, run_together


class TrainingStep:
    """Any training method's step. Its temporaries are a few copies of one bucket's weights.

    ``moving_terms`` binds the groups' constraints, in stacks of up to a given number of entries.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        moving_terms: Callable[[float], MovingTerms],
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
        context: StepContext,
    ) -> None:
        self.groups, self.state = groups, context.state
        self._moving_terms, self._context = moving_terms, context
        self._kinds, self._options = kinds, options
        self._plan: Plan | None = None
        self._last: list[StochasticUpdate | Update] = []

    def multipliers(self) -> list[Tensor]:
        """Return λ of the last step, or an empty list."""
        return in_order([piece for each in self._last for piece in each.multipliers()])

    def forget_multipliers(self) -> None:
        self._last = []

    def take(self, check: Callable[[], None] = lambda: None) -> None:
        """Take one training step from ``.grad``.

        ``check`` may raise before any weight is written. What it reads from the device shares the
        step's own wait.
        """
        if torch.is_inference_mode_enabled():  # The state must not be made of inference tensors.
            with outside_inference_mode():
                return self.take(check)
        plan = self._plan
        if plan is None or plan.signature != signature_of(self.groups):
            if plan:
                bases = plan.base_optimizers
            else:
                bases = base_optimizers_of(self._kinds, self._options, self.groups, self.state)
            plan = self._plan = Plan(self.groups, self._moving_terms, bases, self._context)
        with torch.set_grad_enabled(False), without_autocast(plan.device):
            plan.master_weights.refresh()
            if self.only_creates_state():
                check()
                return self._create_state(plan)
            self._step(plan, check)
        torch.clear_autocast_cache()
        self._last = [*plan.stochastic, *plan.updates]
        self._report(plan.updates)
        for stochastic in plan.stochastic:
            if stochastic.unattainable:
                warn(unattainable_warning(stochastic.unattainable))

    def report_dropped_steps(self) -> None:
        """Warn of what the steps so far could not read from the device."""
        if plan := self._plan:
            plan.read_faults()
            self._report(plan.updates)

    def _step(self, plan: Plan, check: Callable[[], None]) -> None:
        if plan.nonlinear or plan.stochastic:
            self._step_with_callables(plan, check)
        else:
            self._move(plan, *self._project(plan, check))

    def _step_with_callables(self, plan: Plan, check: Callable[[], None]) -> None:
        """Project and move, and undo the move if the user's code then raises."""
        with twice_differentiable():
            try:
                projected = self._project(plan, check)
            except RuntimeError as error:
                if not isinstance(error, FletcherError) or error.__cause__:
                    _require_fresh_graphs(plan)
                raise
            undoing = rollback(plan.buckets[0], self.groups, self.state)
            try:
                with undoing if plan.nonlinear else nullcontext():
                    self._move(plan, *projected)
            except BaseException:
                self._plan = None
                raise

    def _project(self, plan: Plan, check: Callable[[], None]) -> tuple[dict[Tensor, Tensor], bool]:
        """Compute λ and r, except in the later buckets, and run every check. Write no weight.

        Return the gradients that no `Update` projects, and whether a weight was edited between
        steps, so that it may be outside C.
        """
        unprojected, edited = plan.unprojected_gradients(), plan.was_edited()
        known = unprojected if plan.stochastic else {}
        self._project_closed_forms(plan, known, edited)
        probes, routines = plan.probes(unprojected), []
        try:
            for update in plan.nonlinear:
                routines.append(update.project(plan.gradients(update.term, known), True))
                next(routines[-1])
            # On an accelerator the host waits here, and reads what all of the above has asked for.
            check()
            plan.require_finite(probes)
            if plan.read_faults():
                self._project_closed_forms(plan, known, edited := True)
            for routine in routines:
                run_together([routine])
        finally:
            for routine in routines:
                routine.close()
        return unprojected, edited

    def _project_closed_forms(
        self, plan: Plan, known: Mapping[Tensor, Tensor], edited: bool
    ) -> None:
        run_together([u.project(plan.gradients(u.term, known), edited) for u in plan.closed_form])
        for update in plan.later_updates:
            update.check_bounds()
            if edited:
                run_together([update.check_start()])

    def _move(self, plan: Plan, gradients: Mapping[Tensor, Tensor], edited: bool) -> None:
        """Move the buckets one by one. A later bucket computes its λ and r only in its turn."""
        plan.mark(inside=False)
        for base in plan.base_optimizers.values():
            base.prepare()
        for bucket in plan.later_buckets if edited else ():
            bucket.prepare()
        for bucket in plan.buckets:
            self._move_bucket(plan, bucket, gradients)
        for bucket in plan.later_buckets:
            run_together([u.project(plan.gradients(u.term, {}), edited) for u in bucket.updates])
            self._move_bucket(plan, bucket, {})
        plan.mark(inside=True)

    def _move_bucket(self, plan: Plan, bucket: Bucket, gradients: Mapping[Tensor, Tensor]) -> None:
        """Let the base optimizers step along r, then shorten and correct their step."""
        for update in bucket.updates:
            update.begin()
        for stochastic in plan.stochastic:  # With any of these there is only one bucket.
            with FullPrecision():
                stochastic.begin()
        bucket.step(gradients)
        for stochastic in plan.stochastic:
            with FullPrecision():
                stochastic.finish()
        if plan.master_weights.is_used and plan.nonlinear:  # A callable may read the parameters.
            plan.master_weights.publish(bucket.params)
        run_together([update.finish() for update in bucket.updates])
        if plan.master_weights.is_used:
            plan.master_weights.publish(bucket.params)

    def _create_state(self, plan: Plan) -> None:
        """Have the base optimizers take a zero step. The weights may not be initialised yet."""
        for base in plan.base_optimizers.values():
            base.prepare()
        masters = plan.master_weights.copies
        for bucket in [*plan.buckets, *plan.later_buckets]:
            zeros = {p: torch.zeros_like(masters.get(p, p)) for p in bucket.params}
            for update in bucket.updates:
                update.directions = [zeros[p] for p in update.term.params]
            bucket.step(zeros)
            for update in bucket.updates:
                update.directions = ()
                update.create_state()
        for stochastic in plan.stochastic:
            stochastic.create_state()

    def only_creates_state(self) -> bool:
        """Return whether all rates and gradients are 0, as when checkpointing creates the state."""
        if self.groups[0]["lr"] or any(group["lr"] for group in self.groups):
            return False
        grads = [p.grad for group in self.groups for p in group["params"] if p.grad is not None]
        return not any(read(finite_probes([grad.to_dense() for grad in grads])))

    def _report(self, updates: Sequence[Update]) -> None:
        warn_once = self._context.warn_once
        given = warn_once.given
        for update in updates:
            if update.restored and "restored" not in given:
                names = [name for each in updates for name in each.restored]
                warn_once("restored", restored_warning(names))
            if update.dropped and "dropped" not in given:
                warn_once(
                    "dropped",
                    f"The update of {update.term.name} was NaN or inf, and was dropped. Lower the "
                    "learning rate or reset the optimizer's state. In float16, raise eps to 1e-4.",
                )
            if update.floor is not None and "floor" not in given:
                warn_once(
                    "floor",
                    f"In {update.term.params[0].dtype}, ‖h‖ of {update.term.name} falls only to "
                    f"about {update.floor:.1e}, so steps stop there. Raise feasibility_tol (and "
                    "radius), or use a wider dtype. On a network, fewer equations help too.",
                )


def _require_fresh_graphs(plan: Plan) -> None:
    """Raise a clearer error, if a callable's graph is why autograd has failed."""
    for term in [u.term for u in plan.stochastic] + [u.term for u in plan.nonlinear]:
        cast(AutogradTerm, term).require_fresh_graph()


@contextmanager
def rollback(bucket: Bucket, groups: Sequence[Group], state: State) -> Iterator[None]:
    """Put back a bucket's parameters, their state and the groups' entries if the body raises."""
    params, settings, known = bucket.params, [*map(dict, groups)], set(state)
    copies = {p: w for update in bucket.updates for p, w in update.copies.items()}
    weights = [copies[p] if p in copies else p.clone() for p in params]
    entries = {p: {k: _copy(v) for k, v in state[p].items()} for p in params if p in known}
    try:
        yield
    except BaseException:
        torch._foreach_copy_(params, weights)
        for p in set(state) - known:
            del state[p]
        state.update(entries)
        for group, saved in zip(groups, settings, strict=True):
            group.clear()
            group.update(saved)
        raise


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
