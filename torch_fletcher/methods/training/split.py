"""The split step: project the gradient, let a stock optimizer move, guard, step normally.

It follows the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is ∇g up to a term of
order ‖h‖. The paper's complexity theorem does not cover it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...certificate import first_order_certificate
from ...constraints.base import Group, Term, in_order
from ...constraints.binding import bind_product
from ...context import full_precision, twice_differentiable
from ...objective import Closure
from ...point import Point
from ...results import Certificate
from ...vectors import norm
from ..base import Method, State
from ..merit import Move
from ..restoration import restored_warning
from .gradients import finite_probes, run_closure, set_grads
from .lockstep import read, run_together
from .part import Part
from .parts import surroundings_of
from .plan import Plan, signature_of
from .rollback import rollback
from .stock import Stock


class Split(Method):
    """Any training method. A step holds about three more copies of the constrained weights."""

    max_steps = 10_000
    monotone = False

    def __init__(
        self,
        groups: Sequence[Group],
        state: State,
        kind: type[Optimizer],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(groups, state)
        self._kind, self._options = kind, options
        self._plan: Plan | None = None
        self._last: list[tuple[Term, Callable[[], Tensor]]] = []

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
        return in_order([piece for term, compute in self._last for piece in term.shaped(compute())])

    def remember(self, point: Point) -> None:
        super().remember(point)
        self._last = []

    def _update(self) -> None:
        plan = self._plan
        if plan is None or plan.signature != signature_of(self.groups):
            stock = (
                plan.stock if plan else Stock(self._kind, self._options, self.groups, self.state)
            )
            plan = self._plan = Plan(self.groups, stock, surroundings_of(self))
        idle = self._is_idle()
        with torch.set_grad_enabled(False), full_precision(plan.device):
            if plan.general or plan.estimates:
                self._step_with_callables(plan, idle)
            else:
                self._move(plan, self._project(plan, idle), idle)
        torch.clear_autocast_cache()
        if not idle:
            self._last = [(each.term, each.multipliers) for each in plan.estimates]
            self._last += [(part.term, part.multipliers) for part in plan.parts]
            self._report(plan.parts)

    def _step_with_callables(self, plan: Plan, idle: bool) -> None:
        with twice_differentiable():
            gradients = self._project(plan, idle)
            if not plan.general:
                return self._move(plan, gradients, idle)
            try:
                with rollback(plan.stages[0], self.groups, self.state):
                    self._move(plan, gradients, idle)
            except BaseException:
                self._plan = None
                raise

    def _project(self, plan: Plan, idle: bool) -> dict[Tensor, Tensor]:
        """Give each part its direction, and return the other parameters'. Write nothing."""
        loose, touched = plan.loose_gradients(), not idle and plan.was_touched()
        known = loose if plan.estimates else {}
        run_together(
            [part.project(plan.gradients(part.term, known), touched) for part in plan.closed]
        )
        plan.require_finite(list(loose.values()))
        for part in plan.general:
            run_together([part.project(plan.gradients(part.term, known), not idle)])
        return loose

    def _move(self, plan: Plan, gradients: Mapping[Tensor, Tensor], idle: bool) -> None:
        plan.mark(inside=False)
        for stage in plan.stages:
            for part in stage.parts:
                part.begin()
            for estimate in plan.estimates:  # With any of these there is only one stage.
                estimate.begin()
            stage.step(gradients)
            for estimate in plan.estimates:
                estimate.finish(idle=idle)
            if not idle:
                run_together([part.finish() for part in stage.parts])
        plan.mark(inside=not idle)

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
        with torch.no_grad(), full_precision(variables.device):
            gradient = variables.flatten([p.grad for p in variables.params])
            residual = product.linearize(variables.read()).project(gradient)
        tolerances = self.read_tolerances()
        default = tolerances.relative(variables.eps) * norm(gradient)
        return norm(residual) <= (tolerances.gradient or default)

    def _report(self, parts: Sequence[Part]) -> None:
        for part in parts:
            if part.restored:
                names = [name for each in parts for name in each.restored]
                self.warn_once("restored", restored_warning(names))
            if part.dropped:
                self.warn_once(
                    "dropped",
                    f"The update of {part.term.name} was NaN or inf, and was dropped. Lower the "
                    "learning rate or reset the optimizer's state. In float16, raise eps to 1e-4.",
                )
            if part.floor is not None:
                self.warn_once(
                    "floor",
                    f"In {part.term.params[0].dtype}, ‖h‖ of {part.term.name} falls only to about "
                    f"{part.floor:.1e}, so steps stop there. Raise feasibility_tol (and radius), "
                    "or use a wider dtype. On a network, fewer equations help too.",
                )
