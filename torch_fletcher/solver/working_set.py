"""The equality-constrained subproblem of a working set (Nocedal and Wright, Section 16.5).

The inequalities in the set are equalities there. The others only limit the length of a step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.formed import DenseJacobian
from ..linalg.qp import shortest_step
from ..linalg.select import ROUGH
from ..problem.problem import Blocked, Evaluation, Point, WorkingSet
from ..problem.scaled import scaled
from ..terms.term import Box
from .restriction import RestrictedProblem

# An inequality blocks a step at once if it is within this fraction of the variables' sizes.
_BLOCKING_DISTANCE = 1e-4
# Finding which of the crossed rows block a step costs a solve for each, so it stops at this many.
_MAX_PROJECTED = 400


class KktMultipliers(NamedTuple):
    """λ, ν and r in ∇f = Jᵀλ + ν + r, unscaled. ν ≥ 0 at a lower bound, and ≤ 0 at an upper."""

    multipliers: Tensor
    bounds: Tensor
    residual: Tensor


def constant_rows(at: Evaluation) -> Tensor:
    """Mark the constant last row of each term with inequalities."""
    here, marks = at.constraint, torch.zeros_like(at.constraint.inequalities)
    for term, piece in zip(here.product.terms, here.cut(marks), strict=True):
        piece[-1:] = term.has_inequalities
    return marks


class EqualitySubproblem(RestrictedProblem):
    """The problem on a working set. Its fixed variables keep the values that they have in ``at``.

    Args:
        prior: multipliers for all the rows, which settle any choice that dependent ones leave.
        walls: the bounds that block a step. At the others f is not defined.
    """

    def __init__(
        self,
        at: Evaluation,
        working_set: WorkingSet,
        sizes: Tensor,
        prior: Tensor | None = None,
        walls: Box | None = None,
    ) -> None:
        bounds, constant = at.problem.constraints.bounds(at.x), constant_rows(at)
        self.working_set, self.sizes, self._walls = working_set, sizes, walls or bounds
        self._free = (working_set.sides == 0) & (bounds.lower < bounds.upper)
        kept = ~at.constraint.inequalities | working_set.rows | constant
        super().__init__(at, self._free, kept, constant)
        self._ignored, self.known_sizes = ~kept, self.narrowed(sizes, 1.0)
        self.prior = None if prior is None else prior.masked_fill(constant, 0.0)[self.rows]

    def kkt_multipliers(self, point: Point) -> tuple[Evaluation, KktMultipliers]:
        """Return a point of this subproblem as one of the original, with all its multipliers."""
        unscaled = point.unscaled
        at, multipliers = self.leave(unscaled), self.all_rows(unscaled.multipliers)
        rest = at.lagrangian_gradient(multipliers)
        residual = self.widened(unscaled.tangent_gradient)
        return at, KktMultipliers(multipliers, rest.masked_fill_(self._free, 0.0), residual)

    def newton_multipliers(self, point: Point) -> KktMultipliers:
        """Return the multipliers at the end of Newton's step from a point of this subproblem.

        Where the Hessian is ill-conditioned, a negligible step can change their signs.
        """
        (at, now), (_, rows, loss) = self.kkt_multipliers(point), point.scale_factors
        longest, normal = point.size / point.rounding.quarter, point.constraint.gauss_newton
        c = point.tangent_gradient + point.hessian(normal)
        step = normal + point.kkt.minimize(c, longest, lambda size: ROUGH.tolerance * size)[0]
        change = loss * point.constraint.decompose(point.hessian(step))[0]
        change = self.all_rows(change if rows is None else change / rows)
        v = self.unscaled_direction(point, step)
        rest = at.loss_hessian(v) - at.curvature(now.multipliers)(v) - at.constraint.vjp(change)
        bounds = now.bounds + rest.masked_fill(self._free, 0.0)
        return KktMultipliers(now.multipliers + change, bounds, now.residual)

    def unscaled_direction(self, point: Point, v: Tensor) -> Tensor:
        """Return a direction at a point of this subproblem in the original's variables."""
        return self.widened(scaled(v, point.scale_factors.columns))

    def step_share(self, start: Evaluation, step: Tensor) -> float | Blocked:
        """Do the ratio test: stop just short of a blocking inequality, or report one next to x."""
        at, v = self.leave(start), self.widened(step)
        of_bounds = (torch.where(v < 0, *self._walls) - at.x) / v
        of_bounds = of_bounds.masked_fill_(v == 0, math.inf)
        of_rows = torch.full_like(at.constraint.value, math.inf)
        if self._ignored.any():
            rates = at.constraint.jvp(v)
            is_nearing = self._ignored & (rates > 0)
            of_rows = torch.where(is_nearing, -at.constraint.value / rates, of_rows)
        if (share := min(of_bounds.min().item(), of_rows.min().item())) >= 1:
            return 1.0
        length = (v / self.sizes.maximum(at.x.abs())).abs().max().item()
        near = min(_BLOCKING_DISTANCE / length, 1.0)
        if share > near:
            return share - near / 2
        rows = self._blocking_rows(start, at, of_rows <= near, near * v)
        return Blocked(WorkingSet((-v.sign() * (of_bounds <= near)).to(torch.int8), rows))

    def _blocking_rows(
        self, start: Evaluation, at: Evaluation, crossed: Tensor, step: Tensor
    ) -> Tensor:
        """Mark the crossed rows that are active once the step's end is projected back onto them.

        Nearly parallel rows are crossed together, but are all zero only far from here.
        """
        if not 1 < (count := int(crossed.sum())) <= _MAX_PROJECTED:
            return crossed
        here, places = at.constraint, torch.arange(len(crossed), device=crossed.device)
        normals = [here.vjp((places == row).to(step.dtype)) for row in places[crossed]]
        matrix = torch.stack([start.constraint.project(self.narrowed(n)) for n in normals])
        value = (here.value + here.jvp(step))[crossed]
        active = shortest_step(DenseJacobian(matrix), value, crossed.new_ones(count))[1]
        return crossed.masked_scatter(crossed, active) if active.any() else crossed


def moved_inside(x: Tensor, bounds: Box, sizes: Tensor, share: float = 1e-2) -> Tensor:
    """Return the nearest point that is clear of the bounds by a share of its size or width."""
    margin = share * sizes.minimum(bounds.upper - bounds.lower)
    return x.clamp(bounds.lower + margin, bounds.upper - margin)
