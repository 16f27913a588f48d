"""The split step: project the gradient, let a stock optimizer move, guard, step normally.

It follows the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is ∇g up to a term of
order ‖h‖. The paper's complexity theorem does not cover it.

Undoing a step, for when a callable fails after the stock optimizer has moved.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.autograd import AutogradTerm
from ..constraints.base import in_order, restored_warning
from ..constraints.parameters import Group
from ..errors import FletcherError, warn
from ..utils.context import FullPrecision, twice_differentiable
from .base_optimizer import base_optimizers_of
from .bucket import Bucket
from .feedback import out_of_reach_warning
from .gradients import finite_probes
from .plan import Constraints, Plan, signature_of
from .stochastic import StochasticUpdate
from .update import State, StepContext, Update, read, run_together


class TrainingStep:
    """Any training method. Beside the state, a step holds a few copies of one stage's weights."""

    def __init__(
        self,
        groups: Sequence[Group],
        constraints: Constraints,
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
        context: StepContext,
    ) -> None:
        self.groups, self.state = groups, context.state
        self._constraints, self._context = constraints, context
        self._kinds, self._options = kinds, options
        self._plan: Plan | None = None
        self._last: list[StochasticUpdate | Update] = []

    def multipliers(self) -> list[Tensor]:
        """Return λ of the last step, or nothing."""
        return in_order([piece for each in self._last for piece in each.multipliers()])

    def forget_multipliers(self) -> None:
        self._last = []

    def update(self) -> None:
        """Take one step from ``.grad``."""
        plan = self._plan
        if plan is None or plan.signature != signature_of(self.groups):
            base_optimizers = (
                plan.base_optimizers
                if plan
                else base_optimizers_of(self._kinds, self._options, self.groups, self.state)
            )
            plan = self._plan = Plan(self.groups, self._constraints, base_optimizers, self._context)
        with torch.set_grad_enabled(False), FullPrecision(plan.device):
            plan.master_weights.refresh()
            if self.is_idle():
                return self._create_state(plan)
            if plan.nonlinear or plan.stochastic_updates:
                self._step_with_callables(plan)
            else:
                self._move(plan, *self._project(plan))
        torch.clear_autocast_cache()
        self._last = [*plan.stochastic_updates, *plan.updates]
        self._report(plan.updates)
        for stochastic_update in plan.stochastic_updates:
            if stochastic_update.out_of_reach:
                warn(out_of_reach_warning(stochastic_update.out_of_reach))

    def _step_with_callables(self, plan: Plan) -> None:
        with twice_differentiable():
            try:
                projected = self._project(plan)
            except RuntimeError as error:
                if not isinstance(error, FletcherError) or error.__cause__:
                    _explain(plan)
                raise
            if not plan.nonlinear:
                return self._move(plan, *projected)
            try:
                with rollback(plan.buckets[0], self.groups, self.state):
                    self._move(plan, *projected)
            except BaseException:
                self._plan = None
                raise

    def _project(self, plan: Plan) -> tuple[dict[Tensor, Tensor], bool]:
        """Find all that can fail, and give the first stages' parts their directions. Write nothing.

        Return the other parameters' gradients, and whether a weight was edited between steps.
        """
        loose, touched = plan.loose_gradients(), plan.was_touched()
        known = loose if plan.stochastic_updates else {}
        run_together([p.project(plan.gradients(p.term, known), touched) for p in plan.closed_form])
        for later in plan.later_updates if touched else ():
            run_together([later.check_start()])
        plan.require_finite(list(loose.values()))
        for update in plan.nonlinear:
            run_together([update.project(plan.gradients(update.term, known), True)])
        return loose, touched

    def _move(self, plan: Plan, gradients: Mapping[Tensor, Tensor], touched: bool) -> None:
        plan.mark(inside=False)
        for base in plan.base_optimizers.values():
            base.prepare()
        for bucket in plan.later if touched else ():
            bucket.prepare()
        for bucket in plan.buckets:
            self._move_bucket(plan, bucket, gradients)
        for bucket in plan.later:
            run_together([p.project(plan.gradients(p.term, {}), touched) for p in bucket.updates])
            self._move_bucket(plan, bucket, {})
        plan.mark(inside=True)

    def _move_bucket(self, plan: Plan, bucket: Bucket, gradients: Mapping[Tensor, Tensor]) -> None:
        for update in bucket.updates:
            update.begin()
        for (
            stochastic_update
        ) in plan.stochastic_updates:  # With any of these there is only one stage.
            stochastic_update.begin()
        bucket.step(gradients)
        for stochastic_update in plan.stochastic_updates:
            stochastic_update.finish()
        if (
            plan.master_weights.is_used and plan.nonlinear
        ):  # A callable may read the parameters themselves.
            plan.master_weights.publish(bucket.params)
        run_together([update.finish() for update in bucket.updates])
        if plan.master_weights.is_used:
            plan.master_weights.publish(bucket.params)

    def _create_state(self, plan: Plan) -> None:
        """Have the stock optimizers take an empty step. The weights may not be initialised yet."""
        for base in plan.base_optimizers.values():
            base.prepare()
        for bucket in [*plan.buckets, *plan.later]:
            zeros = {
                p: torch.zeros_like(plan.master_weights.copies.get(p, p)) for p in bucket.params
            }
            for update in bucket.updates:
                update.directions = [zeros[p] for p in update.term.params]
            bucket.step(zeros)
            for update in bucket.updates:
                update.directions = ()
                update.create_state()
        for stochastic_update in plan.stochastic_updates:
            stochastic_update.create_state()

    def is_idle(self) -> bool:
        """Return whether this is the step by which distributed checkpointing creates state."""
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
                    f"about {update.floor:.1e}, so steps stop there. Raise feasibility_tol (and radius), "
                    "or use a wider dtype. On a network, fewer equations help too.",
                )


def _explain(plan: Plan) -> None:
    """Raise a clearer error, if a callable's graph is why autograd has failed."""
    for term in [e.term for e in plan.stochastic_updates] + [
        update.term for update in plan.nonlinear
    ]:
        cast(AutogradTerm, term).require_fresh_graph()


@contextmanager
def rollback(bucket: Bucket, groups: Sequence[Group], state: State) -> Iterator[None]:
    """Put a stage's parameters, their state and the groups' entries back if anything is raised."""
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
