"""The state of the members that are still in a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg.batched import largest, times
from ...problem.batch import Batch, taken
from ...problem.face import pushed_inside
from ...problem.sizes import finite_or
from ..interior_point import FIRST_SLACK, FIRST_WEIGHT

# The first trust radius for each variable, without limits and with them.
_FIRST_TRUST, _PATH_TRUST = 0.5, 10.0


@dataclass
class Members:
    """z is x followed by a slack for each inequality. Each tensor has a row for each member.

    Attributes:
        index: its place in the whole batch.
        units: that of each row.
        duals: the multipliers of the lower and of the upper bounds.
        ratios: each distance over its multiplier, at the end of the last stage.
        sides: on a face, marks the entries of z that a bound holds.
        weight: μ, which is 0 on a face. ``scale`` is the loss's largest term.
        parting: z where the path was left, and ``next_weight`` is μ for a return to it.
        least: the least infeasibility so far, and ``stuck`` counts the passes since.
        quiet: counts the steps that promised only rounding.
        changes: counts the changes of face.
    """

    index: Tensor
    z: Tensor
    lower: Tensor
    upper: Tensor
    units: Tensor
    duals: Tensor
    ratios: Tensor
    sides: Tensor
    weight: Tensor
    scale: Tensor
    trust: Tensor
    penalty: Tensor
    parting: Tensor
    next_weight: Tensor
    least: Tensor
    stuck: Tensor
    quiet: Tensor
    changes: Tensor
    steps: Tensor

    def __getitem__(self, kept: Tensor) -> Members:
        return Members(**taken(vars(self), kept))

    def gaps(self, z: Tensor) -> Tensor:
        """Return the distances to the lower and to the upper bounds. A fixed entry has none."""
        gaps = torch.stack([z - self.lower, self.upper - z], 1)
        return gaps.masked_fill_((self.lower == self.upper)[:, None], math.inf)

    def hold(self, sides: Tensor) -> None:
        """Put these entries on their bounds, for the steps to come."""
        self.sides = torch.where(sides != 0, sides, self.sides)
        self.z = torch.where(sides > 0, self.lower, torch.where(sides < 0, self.upper, self.z))


def begin(batch: Batch, index: Tensor, x: Tensor, lr: float) -> Members:
    """Return starts that are clear of every limit."""
    bounds, x = taken(batch.bounds, index), x.to(batch.wide)
    sizes = x.abs().clamp_min(1.0)
    x = batch.rounded(pushed_inside(x, bounds, sizes))
    jet = batch.jet(index, x)
    units = finite_or(jet.rows.abs() + times(jet.jacobian.abs(), sizes), 1.0)
    slack = (-jet.rows).maximum(FIRST_SLACK * units)[:, batch.inequalities]
    z = torch.cat([x, slack], 1)
    lower = torch.cat([bounds.lower, torch.zeros_like(slack)], 1)
    upper = torch.cat([bounds.upper, torch.full_like(slack, math.inf)], 1)
    has_path = ((lower.isfinite() | upper.isfinite()) & (lower < upper)).any(1)
    scale = finite_or(largest(jet.gradient * sizes), 1.0)
    trust = torch.where(has_path, _PATH_TRUST, _FIRST_TRUST).to(z) * lr * z.shape[1] ** 0.5
    members = Members(
        index=index,
        z=z,
        lower=lower,
        upper=upper,
        units=units,
        duals=z,
        ratios=torch.zeros_like(z),
        sides=torch.zeros_like(z, dtype=torch.int8),
        weight=FIRST_WEIGHT * scale * has_path,
        scale=scale,
        trust=trust,
        penalty=torch.zeros_like(scale),
        parting=z,
        next_weight=torch.zeros_like(scale),
        least=torch.full_like(scale, math.inf),
        **{name: torch.zeros_like(index) for name in ("stuck", "quiet", "changes", "steps")},
    )
    members.duals = members.weight[:, None, None] / members.gaps(z)
    return members
