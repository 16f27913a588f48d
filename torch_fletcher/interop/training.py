"""The split step behind the optimizer's interface: with a closure, and as a solver."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.product import Product
from ..context import FullPrecision
from ..methods.eigenstep import finish
from ..methods.polish import vanished
from ..methods.solver import Move, Outcome, Settings, Solver, Traits
from ..problem.certificate import is_first_order, is_nearly_critical
from ..problem.point import Point
from ..training.gradients import run_closure, set_grads
from ..training.part import State
from ..training.split import Split
from ..vectors import norm
from .assignment import Groups
from .binding import Binder, bind_product
from .closures import Closure
from .driver import Driver, settings_of
from .ranks import Ranks
from .visit import Visit


class TrainingDriver(Driver):
    def __init__(
        self,
        kinds: Mapping[str, Any],
        options: Mapping[str, Any],
        groups: Groups,
        state: State,
        ranks: Ranks,
    ) -> None:
        super().__init__(groups, state, ranks)
        self._split = Split(groups, Binder(groups), kinds, options, self.surroundings)

    def solver(self) -> Solver[Any]:
        return _SplitSolver(self._split, settings_of(self.groups, (), sharp=False))

    def step(self, closure: Closure | None) -> Any:
        if closure is None:
            return self._split.update()
        loss = run_closure(closure, [p for group in self.groups for p in group["params"]])
        takes_eigensteps = any(group["curvature_tol"] != math.inf for group in self.groups)
        may_be_stuck = loss is not None and takes_eigensteps and self._gradient_is_small()
        if not (may_be_stuck and self.eigenstep(closure)):
            self._split.update()
        return loss

    def multipliers(self) -> list[Tensor] | None:
        return self._split.multipliers() or super().multipliers()

    def accept(self, visit: Visit, point: Point) -> None:
        super().accept(visit, point)
        self._split.forget_multipliers()

    def _gradient_is_small(self) -> bool:
        """Return whether ‖r‖ may be within ε₁, judging from ``.grad`` alone."""
        product = bind_product(self.groups, "A finite curvature_tol")
        if product.has_limits:  # Only the certificate can tell which of them are active.
            return True
        variables, tolerances = product.variables, self.solver().tolerances
        with torch.no_grad(), FullPrecision(variables.device):
            gradient = variables.flatten([p.grad for p in variables.params])
            tangent_gradient = product.linearize(variables.read()).project(gradient)
        default = tolerances.relative(variables.rounding) * norm(gradient)
        return norm(tangent_gradient) <= (tolerances.gradient or default)


class _SplitSolver(Solver[None]):
    """It moves the parameters themselves, and its state is the stock optimizer's."""

    traits = Traits(max_steps=10_000, monotone=False)

    def __init__(self, split: Split, settings: Settings) -> None:
        super().__init__(settings)
        self._split = split

    def blank(self, constraints: Product, like: Tensor) -> None:
        return None

    def step(self, point: Point, state: None) -> tuple[Outcome, None]:
        penalty, visit = self.settings.penalty or 0.0, cast(Visit, point.problem)
        if is_nearly_critical(point, self.tolerances) and is_first_order(point, self.tolerances):
            return finish(point, self.tolerances, penalty), None
        if move := vanished(point, self.tolerances, penalty):
            return move, None
        variables = visit.product.variables
        set_grads(variables.params, variables.like_params(visit.sign * point.sample.gradient))
        variables.load(point.x)
        self._split.update()
        moved = visit.at(variables.read())
        return Move("split", moved, norm(moved.x - point.x), penalty), None
