"""The training step in the form of a solver's method, so that ``solve`` can run it."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from torch import Tensor

from ..methods.base import AcceptedStep, Method, Outcome, Settings, Traits
from ..methods.negative_curvature import finish
from ..problem.certificate import is_first_order, is_nearly_critical
from ..problem.problem import Point
from ..problem.product import Product
from ..solver.polish import polished_if_tiny
from ..training.base_optimizer import set_grads
from ..utils.vectors import norm
from .problem import ClosureProblem


class TrainingMethod(Method[None]):
    """The training step as a `Method`, for ``solve``. The base optimizer holds its state."""

    traits = Traits("training", max_steps=10_000)

    def __init__(self, take_step: Callable[[], None], settings: Settings) -> None:
        super().__init__(settings)
        self._take_step = take_step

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
        self._take_step()
        moved = problem.at(problem.product.read())
        return AcceptedStep("split", moved, norm(moved.x - point.x), penalty), None
