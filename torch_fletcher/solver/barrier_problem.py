"""The slack formulation c(x) + s = 0, s ≥ 0, and its barrier subproblem.

The subproblem minimises f − μ·Σ log(distance to each bound), subject to the equalities alone.
"""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.kernels import on_host
from ..linalg.sparse.matrix import Block, SparseMatrix, assembled, diagonal
from ..problem.magnitudes import fixed_scale_masks
from ..problem.objective import LossEvaluation
from ..problem.problem import Evaluation, Problem
from ..terms.term import Box
from ..utils.vectors import dot
from .restriction import RestrictedProblem
from .working_set import constant_rows

# The fraction-to-the-boundary rule. Second-order corrections may go half of the remaining way.
TO_BOUNDARY = 0.99


class SlackProblem(RestrictedProblem):
    """The problem with a slack for each inequality, and without its fixed variables."""

    def __init__(self, at: Evaluation) -> None:
        here, (lower, upper) = at.constraint, at.problem.constraints.bounds(at.x)
        super().__init__(at, lower < upper, torch.ones_like(here.inequalities), here.inequalities)
        least = torch.zeros_like(here.value).masked_fill_(constant_rows(at), -math.inf)
        self.bounds = Box(self.narrowed(lower, least), self.narrowed(upper, math.inf))
        columns, self.fixed_scale_rows = fixed_scale_masks(at)
        self.fixed_scale_columns = self.narrowed(columns)

    def slack_of(self, x: Tensor) -> Tensor:
        """Return the slacks, laid out like the rows."""
        slack = x.new_zeros(len(self.rows))
        return slack.index_copy_(0, self.slack_rows, x[self.slack_places])


class BarrierProblem(Problem):
    """The barrier subproblem for one step. Its Hessian depends on the current bound multipliers.

    Args:
        curvature: the primal-dual diagonal, which replaces the Hessian of the logarithms.
        damping: a small linear cost, so that a variable with one bound is not driven off for ever.
    """

    def __init__(
        self, original: Problem, bounds: Box, mu: float, curvature: Tensor, damping: Tensor
    ) -> None:
        super().__init__(original.constraints, original.rounding)
        self.original, self.bounds, self.mu = original, bounds, mu
        self.curvature, self.damping = curvature, damping

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return self.loss_of(self.original.evaluate(x))

    def loss_of(self, original: LossEvaluation) -> LossEvaluation:
        return _BarrierLoss(self, original)

    def step_share(self, start: Evaluation, step: Tensor) -> float:
        nearing = (step / (torch.where(step < 0, *self.bounds) - start.x)).max().item()
        return TO_BOUNDARY / nearing if nearing > TO_BOUNDARY else 1.0


def gaps_of(x: Tensor, bounds: Box) -> Tensor:
    """Return the distances to the lower and to the upper bounds, as two rows."""
    return torch.stack([x - bounds.lower, bounds.upper - x])


class _BarrierLoss(LossEvaluation):
    def __init__(self, problem: BarrierProblem, original: LossEvaluation) -> None:
        self.original, self._curvature, x = original, problem.curvature, original.x
        gaps = gaps_of(x, problem.bounds)
        if not gaps.min() > 0:
            raise NonFiniteError("The point is on one of its bounds.")
        below, above = gaps.reciprocal()
        barrier = dot(problem.damping, x) - gaps.log().nan_to_num_(posinf=0.0).sum().item()
        value = original.value + problem.mu * barrier
        gradient = torch.add(original.gradient, problem.damping - below + above, alpha=problem.mu)
        super().__init__(problem.evaluate, problem.rounding, x, value, gradient)

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        return self.original.hessian(v) + self._curvature * v

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse_hessian) is None:
            return None
        return assembled([Block(matrix), Block(diagonal(on_host(self._curvature)))], matrix.shape)
