"""The state of the members that are still in a batch, and the scaled model of their next step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.batched import BatchSystem, chosen, largest, scaled_twice, times
from ...problem.magnitudes import finite_or
from ...utils.vectors import identity_like
from ..interior_point import FIRST_MU, FIRST_SLACK
from ..working_set import moved_inside
from .problem import Batch, BatchEvaluation, Candidates, taken

# The first trust radius over √n: with equalities alone, and in the barrier method, whose scale
# factors are small near a bound.
_FIRST_RADIUS, _BARRIER_RADIUS = 0.5, 10.0


@dataclass
class BatchState:
    """The iterates and counters. Each tensor has a row for each member.

    Attributes:
        index: its place in the whole batch.
        z: x, followed by a slack for each inequality.
        scales: the scale factor of each row.
        duals: the multipliers of the lower and of the upper bounds.
        ratios: each distance to a bound over its multiplier, when μ was last lowered.
        sides: on a working set, marks the entries of z that are fixed at a bound.
        mu: the barrier parameter, or 0 on a working set. ``scale`` is the loss's magnitude.
        crossover_z: z at the last crossover, and ``next_mu`` is μ for a return to it.
        least: the least infeasibility so far, and ``stuck`` counts the passes since.
        quiet: counts the steps in a row whose predicted reduction was at rounding level.
        changes: counts the changes of working set.
    """

    index: Tensor
    z: Tensor
    lower: Tensor
    upper: Tensor
    scales: Tensor
    duals: Tensor
    ratios: Tensor
    sides: Tensor
    mu: Tensor
    scale: Tensor
    trust_radius: Tensor
    penalty: Tensor
    crossover_z: Tensor
    next_mu: Tensor
    least: Tensor
    stuck: Tensor
    quiet: Tensor
    changes: Tensor
    steps: Tensor

    def __getitem__(self, kept: Tensor) -> BatchState:
        return BatchState(**taken(vars(self), kept))

    def gaps(self, z: Tensor) -> Tensor:
        """Return the distances to the lower and to the upper bounds. A fixed entry has none."""
        gaps = torch.stack([z - self.lower, self.upper - z], 1)
        return gaps.masked_fill_((self.lower == self.upper)[:, None], math.inf)

    def fix_at_bounds(self, sides: Tensor) -> None:
        """Put these entries on their bounds, for the steps to come."""
        self.sides = torch.where(sides != 0, sides, self.sides)
        self.z = torch.where(sides > 0, self.lower, torch.where(sides < 0, self.upper, self.z))


def begin(batch: Batch, index: Tensor, x: Tensor, lr: float) -> BatchState:
    """Return starts that are strictly inside their bounds, with positive slacks."""
    bounds, x = taken(batch.bounds, index), x.to(batch.wide)
    sizes = x.abs().clamp_min(1.0)
    x = batch.rounded(moved_inside(x, bounds, sizes))
    evaluation = batch.evaluation(index, x)
    scales = finite_or(evaluation.rows.abs() + times(evaluation.jacobian.abs(), sizes), 1.0)
    slack = (-evaluation.rows).maximum(FIRST_SLACK * scales)[:, batch.inequalities]
    z = torch.cat([x, slack], 1)
    lower = torch.cat([bounds.lower, torch.zeros_like(slack)], 1)
    upper = torch.cat([bounds.upper, torch.full_like(slack, math.inf)], 1)
    has_barrier = ((lower.isfinite() | upper.isfinite()) & (lower < upper)).any(1)
    scale = finite_or(largest(evaluation.gradient * sizes), 1.0)
    first_radius = torch.where(has_barrier, _BARRIER_RADIUS, _FIRST_RADIUS).to(z)
    members = BatchState(
        index=index,
        z=z,
        lower=lower,
        upper=upper,
        scales=scales,
        duals=z,
        ratios=torch.zeros_like(z),
        sides=torch.zeros_like(z, dtype=torch.int8),
        mu=FIRST_MU * scale * has_barrier,
        scale=scale,
        trust_radius=first_radius * lr * z.shape[1] ** 0.5,
        penalty=torch.zeros_like(scale),
        crossover_z=z,
        next_mu=torch.zeros_like(scale),
        least=torch.full_like(scale, math.inf),
        **{name: torch.zeros_like(index) for name in ("stuck", "quiet", "changes", "steps")},
    )
    members.duals = members.mu[:, None, None] / members.gaps(z)
    return members


class Model:
    """Each member's scaled subproblem: the barrier subproblem, or that of its working set.

    Attributes:
        columns: the scale factor of each entry of z, or 0 for one that is fixed.
        rows: marks the rows that are equalities in it, and ``value`` has their scaled values.
        tangent: the gradient, projected on the null space of those rows.
    """

    def __init__(self, batch: Batch, members: BatchState, evaluation: BatchEvaluation) -> None:
        self.batch, self.members, self.evaluation = batch, members, evaluation
        self.n = n = evaluation.gradient.shape[1]
        self.gaps, self.in_barrier = members.gaps(members.z), members.mu > 0
        #: The slacks' columns of the Jacobian.
        self._slacks = identity_like(batch.inequalities.to(batch.wide))[:, batch.inequalities]
        self._padding, sizes = self._slacks.shape[1], members.z[:, :n].abs().clamp_min(1.0)
        with_room = torch.cat([sizes, members.z[:, n:]], 1).minimum(self.gaps.amin(1))
        self.is_free = (members.sides == 0) & (members.lower < members.upper)
        self.columns = chosen(self.in_barrier, with_room, pad(sizes, (0, self._padding)))
        self.columns *= self.is_free
        is_working = members.sides[:, n:].to(sizes) @ self._slacks.T != 0
        self.rows = self.in_barrier[:, None] | ~batch.inequalities | is_working
        self._weights = self.rows / members.scales
        whole = torch.cat([evaluation.jacobian, self._slacks.expand(len(sizes), -1, -1)], 2)
        self.solves = BatchSystem(whole.mul_(self._weights[..., None]).mul_(self.columns[:, None]))
        self.value = self.residual(evaluation.rows, members.z)
        self.infeasibility = largest(self.value)
        self.decompose()

    def residual(self, rows: Tensor, z: Tensor) -> Tensor:
        return (rows + z[:, self.n :] @ self._slacks.T) * self._weights

    def decompose(self) -> None:
        """Find the multipliers and `tangent`, for the present μ."""
        barrier_slopes = chosen(self.in_barrier, self.members.mu[:, None, None] / self.gaps, 0.0)
        gradient = pad(self.evaluation.gradient, (0, self._padding))
        gradient = gradient - barrier_slopes[:, 0] + barrier_slopes[:, 1]
        self.multipliers, self.tangent = self.solves.decompose(gradient * self.columns)

    @cached_property
    def hessian(self) -> Tensor:
        """The unscaled Hessian of the Lagrangian."""
        members, multipliers = self.members, self.multipliers * self._weights
        return self.batch.hessian(members.index, members.z[:, : self.n], multipliers)

    @cached_property
    def is_smooth(self) -> Tensor:
        return self.hessian.sum((1, 2)).isfinite()

    def curvature(self) -> Tensor:
        """Return the Hessian of the model, with the primal-dual diagonal for the barrier."""
        whole = pad(scaled_twice(self.hessian, self.columns[:, : self.n]), (0, self._padding) * 2)
        whole[~self.is_smooth] = 0.0
        barrier = chosen(self.in_barrier, (self.members.duals / self.gaps).sum(1), 0.0)
        whole.diagonal(dim1=1, dim2=2).add_(barrier * self.columns * self.columns)
        return whole

    def candidates(self, marks: Tensor) -> Candidates:
        members, n = self.members, self.n
        own = members.index, members.z[:, :n], members.sides[:, :n], self.rows
        multipliers = self.multipliers * self._weights
        everyone = Candidates(*own, self.evaluation, multipliers, self.hessian, members.steps)
        return taken(everyone, marks)
