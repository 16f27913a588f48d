"""The split step: project the gradient, let a stock optimizer move, guard, step normally.

It follows the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is ∇g up to a term of
order ‖h‖. The paper's complexity theorem does not cover it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints.base import in_order
from ..constraints.restoration import restored_warning
from ..context import FullPrecision, twice_differentiable
from ..interop.assignment import Groups
from ..interop.binding import bind_product
from ..methods.base import Method, State
from ..methods.merit import Move
from ..problem.certificate import first_order_certificate
from ..problem.objective import Closure
from ..problem.point import Point
from ..results import Certificate
from ..vectors import norm
from .estimate import Estimate
from .gradients import finite_probes, run_closure, set_grads
from .lockstep import read, run_together
from .part import Part
from .parts import surroundings_of
from .plan import Plan, signature_of
from .rollback import rollback
from .stage import Stage
from .stock import stocks_of


class Split(Method):
    """Any training method. Beside the state, a step holds a few copies of one stage's weights."""

    max_steps = 10_000
    monotone = False

    def __init__(
        self,
        groups: Groups,
        state: State,
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(groups, state)
        self._kinds, self._options = kinds, options
        self._plan: Plan | None = None
        self._last: list[Estimate | Part] = []

    def step(self, closure: Closure | None) -> Any:
        if closure is None:
            return self._update()
        loss = run_closure(closure, [p for group in self.groups for p in group["params"]])
        stuck = loss is not None and self.takes_eigensteps and self._gradient_is_small()
        if not (stuck and self.eigenstep(closure)):
            self._update()
        return loss

    def advance(self, point: Point) -> Move | Certificate:
        if first_order_certificate(point, self.tolerances).is_first_order:
            return self.finish(point, self.penalty)
        variables = point.objective.variables
        gradients = variables.like_params(point.objective.sign * point.sample.gradient)
        set_grads(variables.params, gradients)
        variables.load(point.x)
        self._update()
        moved = point.at(variables.read())
        return Move("split", moved, norm(moved.x - point.x), self.penalty)

    def multipliers(self) -> list[Tensor] | None:
        if not self._last:
            return super().multipliers()
        return in_order(
            [piece for each in self._last for piece in each.term.shaped(each.multipliers())]
        )

    def remember(self, point: Point) -> None:
        super().remember(point)
        self._last = []

    def _update(self) -> None:
        plan = self._plan
        if plan is None or plan.signature != signature_of(self.groups):
            stocks = (
                plan.stocks
                if plan
                else stocks_of(self._kinds, self._options, self.groups, self.state)
            )
            plan = self._plan = Plan(self.groups, stocks, surroundings_of(self))
        with torch.set_grad_enabled(False), FullPrecision(plan.device):
            plan.masters.refresh()
            if self._is_idle():
                return self._create_state(plan)
            if plan.general or plan.estimates:
                self._step_with_callables(plan)
            else:
                self._move(plan, *self._project(plan))
        torch.clear_autocast_cache()
        self._last = [*plan.estimates, *plan.parts]
        self._report(plan.parts)

    def _step_with_callables(self, plan: Plan) -> None:
        with twice_differentiable():
            projected = self._project(plan)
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
        for estimate in plan.estimates:
            estimate.create_state()

    def _is_idle(self) -> bool:
        """Return whether this is the step by which distributed checkpointing creates state."""
        if self.groups[0]["lr"] or any(group["lr"] for group in self.groups):
            return False
        grads = [p.grad for group in self.groups for p in group["params"] if p.grad is not None]
        return not any(read(finite_probes([grad.to_dense() for grad in grads])))

    def _gradient_is_small(self) -> bool:
        """Return whether ‖r‖ may be within ε₁, judging from ``.grad`` alone."""
        product = bind_product(self.groups, "A finite curvature_tol")
        variables = product.variables
        with torch.no_grad(), FullPrecision(variables.device):
            gradient = variables.flatten([p.grad for p in variables.params])
            tangent_gradient = product.linearize(variables.read()).project(gradient)
        tolerances = self.read_tolerances()
        default = tolerances.relative(variables.eps) * norm(gradient)
        return norm(tangent_gradient) <= (tolerances.gradient or default)

    def _report(self, parts: Sequence[Part]) -> None:
        given = self.warn_once.given
        for part in parts:
            if part.restored and "restored" not in given:
                names = [name for each in parts for name in each.restored]
                self.warn_once("restored", restored_warning(names))
            if part.dropped and "dropped" not in given:
                self.warn_once(
                    "dropped",
                    f"The update of {part.term.name} was NaN or inf, and was dropped. Lower the "
                    "learning rate or reset the optimizer's state. In float16, raise eps to 1e-4.",
                )
            if part.floor is not None and "floor" not in given:
                self.warn_once(
                    "floor",
                    f"In {part.term.params[0].dtype}, ‖h‖ of {part.term.name} falls only to about "
                    f"{part.floor:.1e}, so steps stop there. Raise feasibility_tol (and radius), "
                    "or use a wider dtype. On a network, fewer equations help too.",
                )
