"""A closure and constrained parameters as a `Problem`, for the length of one call."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..constraints.parameters import require_agreement
from ..errors import NonFiniteError
from ..problem.objective import LossEvaluation
from ..problem.problem import AttachedValues, Evaluation, Point, Problem
from ..solver.optimality import InequalityPoint
from ..solver.working_set import moved_inside
from ..utils.vectors import gaussian_like
from .binding import ParameterProduct
from .closure import ClosureEvaluation, Objective


class ClosureProblem(Problem):
    """A `Problem` whose evaluations write x to the parameters. They are left at ``accepted``."""

    def __init__(self, objective: Objective, product: ParameterProduct) -> None:
        super().__init__(product, product.variables.rounding)
        self.objective, self.product, self.sign = objective, product, objective.sign
        self.start = self.accepted = product.variables.read()
        if product.has_inequalities:
            objective.bounds = product.bounds(self.start)

    def completed(self, evaluation: Evaluation) -> Point:
        if self.product.has_inequalities:
            return InequalityPoint(evaluation)
        return super().completed(evaluation)

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return self.objective.evaluate(x)

    def first_evaluation(self) -> Evaluation:
        point = self._near_start()
        if replicas := self.objective.replicas:
            if not replicas.agree((self.start @ gaussian_like(self.start))[None]):
                # A lazy wrapper copies the first rank's weights in its first forward pass.
                self.start = self.accepted = self.product.variables.read()
                point = self._near_start()
            require_agreement(replicas, point.constraint)
        return point

    def _near_start(self) -> Evaluation:
        """Start within the bounds, and a little inside them if f or h is not defined on them."""
        if (bounds := self.objective.bounds) is None:
            return self.evaluation(self.start)
        x = bounds.clamp(self.start)
        try:
            return self.evaluation(self.start if torch.equal(x, self.start) else x)
        except NonFiniteError:
            return self.evaluation(moved_inside(x, bounds, x.abs().where(x != 0, 1.0)))

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.objective.is_repeatable(point.loss)

    def any_rank(self) -> Callable[[bool], bool] | None:
        replicas = self.objective.replicas
        return partial(replicas.any, device=self.start.device) if replicas else None

    def attached(self, point: Point) -> AttachedValues | None:
        evaluation = cast(ClosureEvaluation, point.loss)
        if self.objective.replicas or evaluation.exact_hessian(gaussian_like(point.x)) is None:
            return None
        self.product.variables.load(point.x)
        with torch.enable_grad():
            return self.product.attach(self.sign * evaluation.loss)


@contextmanager
def evaluating(
    objective: Objective, product: ParameterProduct, *, keep_side_effects: bool
) -> Iterator[ClosureProblem]:
    """Yield the problem, and always leave the parameters at its accepted point afterwards.

    ``keep_side_effects`` is as for `Objective.session`.
    """
    with objective.session(keep_side_effects=keep_side_effects):
        problem = ClosureProblem(objective, product)
        try:
            yield problem
        finally:
            moved = problem.accepted is not problem.start
            (product.variables.write if moved else product.variables.load)(problem.accepted)
