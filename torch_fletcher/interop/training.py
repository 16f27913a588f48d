"""The `Driver` for training methods. It runs the training step for ``step`` and for ``solve``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..closures.gradients import run_closure
from ..closures.objective import Closure
from ..closures.problem import ClosureProblem
from ..errors import ConstraintError
from ..methods.base import AcceptedStep, Method, Outcome, Settings, Traits
from ..methods.negative_curvature import finish
from ..problem.certificate import is_first_order, is_nearly_critical
from ..problem.problem import Evaluation, Point
from ..problem.product import Product
from ..solver.polish import polished_if_tiny
from ..training.averaged.lagrangian import Lagrangian
from ..training.averaged.rows import Values
from ..training.base_optimizer import set_grads
from ..training.capturable import CapturableStep, refuse
from ..training.step import TrainingStep
from ..training.update import State
from ..utils.context import FullPrecision, without_autocast
from ..utils.vectors import norm
from .assignment import Groups, has_inequalities
from .binding import bind_product, moving_terms
from .capture import check_capturable, is_capturable
from .driver import Driver, settings_of
from .ranks import Ranks


class TrainingDriver(Driver):
    def __init__(
        self,
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
        groups: Groups,
        state: State,
        ranks: Ranks,
        lagrangian: Lagrangian,
    ) -> None:
        super().__init__(groups, state, ranks)
        self._ranks, self._lagrangian = ranks, lagrangian
        self._is_unconstrained = not groups.has_constraint
        terms = partial(moving_terms, groups)
        check_capturable(groups, kinds)
        kind = CapturableStep if is_capturable(groups) else TrainingStep
        self._training_step = kind(groups, terms, kinds, options, self.context)

    def method(self) -> Method[Any]:
        settings = settings_of(self.groups, (), converges_fast=False)
        return _TrainingMethod(self._training_step, settings)

    def step(self, closure: Closure | None) -> Any:
        if closure is None:
            return self._take_step()
        loss = run_closure(closure, self._params)
        may_be_stuck = loss is not None and self._takes_eigensteps and self._gradient_is_small()
        if not (may_be_stuck and self.eigenstep(closure)):
            self._take_step()
        return loss

    def scaled(self, found_inf: Tensor, grad_scale: Tensor | None) -> AbstractContextManager[None]:
        step = self._training_step
        return (
            step.scaled(found_inf, grad_scale)
            if isinstance(step, CapturableStep)
            else nullcontext()
        )

    def report_dropped_steps(self) -> None:
        self._training_step.report_dropped_steps()

    def lagrangian(
        self, loss: Tensor, equalities: Values | None, inequalities: Values | None
    ) -> Tensor:
        if isinstance(self._training_step, CapturableStep):
            refuse("lagrangian, whose multipliers are computed on the host")
        if self._takes_eigensteps:
            raise ValueError(_needs_callables("A finite curvature_tol"))
        maximize = self.maximizes("lagrangian")
        return self._lagrangian.evaluate(loss, equalities, inequalities, self._params, maximize)

    def multipliers(self) -> list[Tensor] | None:
        own = self._training_step.multipliers() or super().multipliers() or []
        return own + self._lagrangian.multipliers(self._params[0]) or None

    @contextmanager
    def problem_of(
        self, closure: Closure | None, feature: str, *, keep_side_effects: bool
    ) -> Iterator[ClosureProblem]:
        if self._lagrangian.is_used or self._needs_lagrangian:
            raise ValueError(_needs_callables(feature))
        with super().problem_of(closure, feature, keep_side_effects=keep_side_effects) as problem:
            yield problem

    def start(self, problem: ClosureProblem) -> Evaluation:
        start = super().start(problem)
        if self._lagrangian.is_used:  # The closure has just called it, for the first time.
            self._lagrangian.load(None)
            raise ValueError(_needs_callables("Solving or certifying"))
        return start

    @property
    def _takes_eigensteps(self) -> bool:
        return any(group["curvature_tol"] != math.inf for group in self.groups)

    @property
    def _needs_lagrangian(self) -> bool:
        """Whether all the constraints are to come from ``lagrangian``."""
        return self._is_unconstrained and any(group.get("stochastic") for group in self.groups)

    def _take_step(self) -> None:
        """Step from ``.grad``, and then update the multipliers of ``lagrangian``."""
        lagrangian = self._lagrangian
        if not (lagrangian.is_used or self._needs_lagrangian):
            self._training_step.take()
            return
        replicas = self._ranks.data_parallel(self._params)
        means = lagrangian.read_batches(replicas, self._params[0])

        def check() -> None:
            if means() is None and not self._training_step.only_creates_state():
                self._report_missing_batch()

        self._training_step.take(check)
        lagrangian.finish_step(means(), max(float(group["lr"]) for group in self.groups))

    def _report_missing_batch(self) -> None:
        if self._lagrangian.is_used and all(p.grad is None for p in self._params):
            return  # The batch was skipped, as when Lightning's training_step returns None.
        advice = "Call optimizer.lagrangian(loss, ...).backward() before each step."
        if not self.groups.has_constraint:
            raise ConstraintError(f"This step has no constraint. Nothing was changed. {advice}")
        self._lagrangian.warn_once(
            "missing", f"This step leaves out the constraints that lagrangian was given. {advice}"
        )

    def accept(self, problem: ClosureProblem, point: Point) -> None:
        super().accept(problem, point)
        self._training_step.forget_multipliers()

    def _gradient_is_small(self) -> bool:
        """Return whether ‖r‖ may be within ε₁, judging from ``.grad`` alone."""
        product = bind_product(self.groups, "A finite curvature_tol")
        if has_inequalities(self.groups):  # Only the certificate can tell which of them are active.
            return True
        variables, tolerances = product.variables, self.method().tolerances
        with torch.no_grad(), without_autocast(variables.device), FullPrecision():
            gradient = variables.flatten([p.grad for p in variables.params])
            tangent_gradient = product.linearize(variables.read()).project(gradient)
        default = tolerances.relative(variables.rounding) * norm(gradient)
        return norm(tangent_gradient) <= (tolerances.gradient or default)


def _needs_callables(feature: str) -> str:
    return (
        f"{feature} must evaluate every constraint at points of its own, which it cannot do for "
        "those that lagrangian brings. Build an optimizer that has them as callables."
    )


class _TrainingMethod(Method[None]):
    """The training step as a `Method`, for ``solve``. The base optimizer holds its state."""

    traits = Traits("training", max_steps=10_000)

    def __init__(self, training_step: TrainingStep, settings: Settings) -> None:
        super().__init__(settings)
        self._training_step = training_step

    def blank(self, constraints: Product, like: Tensor) -> None:
        return None

    def step(self, point: Point, state: None) -> tuple[Outcome, None]:
        penalty, problem = self.settings.penalty or 0.0, cast(ClosureProblem, point.problem)
        if is_nearly_critical(point, self.tolerances) and is_first_order(point, self.tolerances):
            return finish(point, self.tolerances, penalty), None
        if accepted := polished_if_tiny(point, self.tolerances, penalty):
            return accepted, None
        variables = problem.product.variables
        set_grads(variables.params, variables.like_params(problem.sign * point.loss.gradient))
        variables.load(point.x)
        self._training_step.take()
        moved = problem.at(problem.product.read())
        return AcceptedStep("split", moved, norm(moved.x - point.x), penalty), None
