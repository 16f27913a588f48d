"""The members of a batch at one point each, in the units that their steps are taken in."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.batched import Solves, chosen, largest, scaled_twice
from ...problem.batch import Batch, Faces, Jet, taken
from ...vectors import identity_like
from .members import Members


class Model:
    """On the path it is the barrier form. On a face, only the limits that are held are in it.

    Attributes:
        columns: the unit of each entry of z, or 0 for one that does not move.
        rows: marks those that count, and ``value`` has them in their units.
        tangent: the gradient without its part in the span of the rows.
    """

    def __init__(self, batch: Batch, members: Members, jet: Jet) -> None:
        self.batch, self.members, self.jet = batch, members, jet
        self.n = n = jet.gradient.shape[1]
        self.gaps, self.on_path = members.gaps(members.z), members.weight > 0
        #: The slacks' columns of the Jacobian.
        self._slacks = identity_like(batch.inequalities.to(batch.wide))[:, batch.inequalities]
        self._padding, sizes = self._slacks.shape[1], members.z[:, :n].abs().clamp_min(1.0)
        with_room = torch.cat([sizes, members.z[:, n:]], 1).minimum(self.gaps.amin(1))
        self.is_free = (members.sides == 0) & (members.lower < members.upper)
        self.columns = chosen(self.on_path, with_room, pad(sizes, (0, self._padding)))
        self.columns *= self.is_free
        is_held = members.sides[:, n:].to(sizes) @ self._slacks.T != 0
        self.rows = self.on_path[:, None] | ~batch.inequalities | is_held
        self._weights = self.rows / members.units
        whole = torch.cat([jet.jacobian, self._slacks.expand(len(sizes), -1, -1)], 2)
        self.solves = Solves(whole.mul_(self._weights[..., None]).mul_(self.columns[:, None]))
        self.value = self.residual(jet.rows, members.z)
        self.infeasibility = largest(self.value)
        self.decompose()

    def residual(self, rows: Tensor, z: Tensor) -> Tensor:
        return (rows + z[:, self.n :] @ self._slacks.T) * self._weights

    def decompose(self) -> None:
        """Find the multipliers and `tangent`, for the present μ."""
        pushes = chosen(self.on_path, self.members.weight[:, None, None] / self.gaps, 0.0)
        gradient = pad(self.jet.gradient, (0, self._padding)) - pushes[:, 0] + pushes[:, 1]
        self.multipliers, self.tangent = self.solves.decompose(gradient * self.columns)

    @cached_property
    def hessian(self) -> Tensor:
        """That of the Lagrangian, in the user's units."""
        members, multipliers = self.members, self.multipliers * self._weights
        return self.batch.hessian(members.index, members.z[:, : self.n], multipliers)

    @cached_property
    def is_smooth(self) -> Tensor:
        return self.hessian.sum((1, 2)).isfinite()

    def curvature(self) -> Tensor:
        """Return the Hessian of the model, with primal-dual weights for the barrier."""
        whole = pad(scaled_twice(self.hessian, self.columns[:, : self.n]), (0, self._padding) * 2)
        whole[~self.is_smooth] = 0.0
        barrier = chosen(self.on_path, (self.members.duals / self.gaps).sum(1), 0.0)
        whole.diagonal(dim1=1, dim2=2).add_(barrier * self.columns * self.columns)
        return whole

    def faces(self, marks: Tensor) -> Faces:
        members, n = self.members, self.n
        own = members.index, members.z[:, :n], members.sides[:, :n], self.rows
        multipliers = self.multipliers * self._weights
        return taken(Faces(*own, self.jet, multipliers, self.hessian, members.steps), marks)
