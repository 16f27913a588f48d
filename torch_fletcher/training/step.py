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

from ..constraints.autograd import RecordedTerm
from ..constraints.base import in_order, restored_warning
from ..constraints.parameters import Group
from ..errors import FletcherError, warn
from ..utils.context import FullPrecision, twice_differentiable
from .base_optimizer import stocks_of
from .bucket import Stage
from .feedback import out_of_reach_warning
from .gradients import finite_probes
from .plan import Constraints, Plan, signature_of
from .stochastic import Estimate
from .update import Part, State, Surroundings, read, run_together


class Split:
    """Any training method. Beside the state, a step holds a few copies of one stage's weights."""

    def __init__(
        self,
        groups: Sequence[Group],
        constraints: Constraints,
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
        surroundings: Surroundings,
    ) -> None:
        self.groups, self.state = groups, surroundings.state
        self._constraints, self._surroundings = constraints, surroundings
        self._kinds, self._options = kinds, options
        self._plan: Plan | None = None
        self._last: list[Estimate | Part] = []

    def multipliers(self) -> list[Tensor]:
        """Return λ of the last step, or nothing."""
        return in_order([piece for each in self._last for piece in each.multipliers()])

    def forget_multipliers(self) -> None:
        self._last = []

    def update(self) -> None:
        """Take one step from ``.grad``."""
        plan = self._plan
        if plan is None or plan.signature != signature_of(self.groups):
            stocks = (
                plan.stocks
                if plan
                else stocks_of(self._kinds, self._options, self.groups, self.state)
            )
            plan = self._plan = Plan(self.groups, self._constraints, stocks, self._surroundings)
        with torch.set_grad_enabled(False), FullPrecision(plan.device):
            plan.masters.refresh()
            if self.is_idle():
                return self._create_state(plan)
            if plan.general or plan.estimates:
                self._step_with_callables(plan)
            else:
                self._move(plan, *self._project(plan))
        torch.clear_autocast_cache()
        self._last = [*plan.estimates, *plan.parts]
        self._report(plan.parts)
        for estimate in plan.estimates:
            if estimate.out_of_reach:
                warn(out_of_reach_warning(estimate.out_of_reach))

    def _step_with_callables(self, plan: Plan) -> None:
        with twice_differentiable():
            try:
                projected = self._project(plan)
            except RuntimeError as error:
                if not isinstance(error, FletcherError) or error.__cause__:
                    _explain(plan)
                raise
            if not plan.general:
                return self._move(plan, *projected)
            try:
                with rollback(plan.stages[0], self.groups, self.state):
                    self._move(plan, *projected)
            except BaseException:
                self._plan = None
                raise

    def _project(self, plan: Plan) -> tuple[dict[Tensor, Tensor], bool]:
        """Find all that can fail, and give the first stages' parts their directions. Write nothing.

        Return the other parameters' gradients, and whether a weight was edited between steps.
        """
        loose, touched = plan.loose_gradients(), plan.was_touched()
        known = loose if plan.estimates else {}
        run_together([p.project(plan.gradients(p.term, known), touched) for p in plan.closed])
        for later in plan.later_parts if touched else ():
            run_together([later.check_start()])
        plan.require_finite(list(loose.values()))
        for part in plan.general:
            run_together([part.project(plan.gradients(part.term, known), True)])
        return loose, touched

    def _move(self, plan: Plan, gradients: Mapping[Tensor, Tensor], touched: bool) -> None:
        plan.mark(inside=False)
        for stock in plan.stocks.values():
            stock.prepare()
        for stage in plan.later if touched else ():
            stage.prepare()
        for stage in plan.stages:
            self._move_stage(plan, stage, gradients)
        for stage in plan.later:
            run_together([p.project(plan.gradients(p.term, {}), touched) for p in stage.parts])
            self._move_stage(plan, stage, {})
        plan.mark(inside=True)

    def _move_stage(self, plan: Plan, stage: Stage, gradients: Mapping[Tensor, Tensor]) -> None:
        for part in stage.parts:
            part.begin()
        for estimate in plan.estimates:  # With any of these there is only one stage.
            estimate.begin()
        stage.step(gradients)
        for estimate in plan.estimates:
            estimate.finish()
        if plan.masters.is_used and plan.general:  # A callable may read the parameters themselves.
            plan.masters.publish(stage.params)
        run_together([part.finish() for part in stage.parts])
        if plan.masters.is_used:
            plan.masters.publish(stage.params)

    def _create_state(self, plan: Plan) -> None:
        """Have the stock optimizers take an empty step. The weights may not be initialised yet."""
        for stock in plan.stocks.values():
            stock.prepare()
        for stage in [*plan.stages, *plan.later]:
            zeros = {p: torch.zeros_like(plan.masters.copies.get(p, p)) for p in stage.params}
            for part in stage.parts:
                part.directions = [zeros[p] for p in part.term.params]
            stage.step(zeros)
            for part in stage.parts:
                part.directions = ()
                part.create_state()
        for estimate in plan.estimates:
            estimate.create_state()

    def is_idle(self) -> bool:
        """Return whether this is the step by which distributed checkpointing creates state."""
        if self.groups[0]["lr"] or any(group["lr"] for group in self.groups):
            return False
        grads = [p.grad for group in self.groups for p in group["params"] if p.grad is not None]
        return not any(read(finite_probes([grad.to_dense() for grad in grads])))

    def _report(self, parts: Sequence[Part]) -> None:
        warn_once = self._surroundings.warn_once
        given = warn_once.given
        for part in parts:
            if part.restored and "restored" not in given:
                names = [name for each in parts for name in each.restored]
                warn_once("restored", restored_warning(names))
            if part.dropped and "dropped" not in given:
                warn_once(
                    "dropped",
                    f"The update of {part.term.name} was NaN or inf, and was dropped. Lower the "
                    "learning rate or reset the optimizer's state. In float16, raise eps to 1e-4.",
                )
            if part.floor is not None and "floor" not in given:
                warn_once(
                    "floor",
                    f"In {part.term.params[0].dtype}, ‖h‖ of {part.term.name} falls only to about "
                    f"{part.floor:.1e}, so steps stop there. Raise feasibility_tol (and radius), "
                    "or use a wider dtype. On a network, fewer equations help too.",
                )


def _explain(plan: Plan) -> None:
    """Raise a clearer error, if a callable's graph is why autograd has failed."""
    for term in [e.term for e in plan.estimates] + [part.term for part in plan.general]:
        cast(RecordedTerm, term).require_fresh_graph()


@contextmanager
def rollback(stage: Stage, groups: Sequence[Group], state: State) -> Iterator[None]:
    """Put a stage's parameters, their state and the groups' entries back if anything is raised."""
    params, settings, known = stage.params, [*map(dict, groups)], set(state)
    copies = {p: w for part in stage.parts for p, w in part.copies.items()}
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
