"""Crossover: moving from an interior point to the working set that it suggests."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..constraints.base import Box
from ..errors import NonFiniteError
from ..problem.magnitudes import finite_or
from ..problem.problem import Evaluation, Point, WorkingSet
from ..utils.vectors import norm
from .optimality import InequalityPoint
from .working_set import EqualitySubproblem

# The most evaluations that may go to finding the bounds on which f is not defined.
_MAX_PROBES = 64
# A working set is inconsistent if its Gauss-Newton step leaves more than this fraction of ‖h‖.
_INCONSISTENT_SHARE = 1e-2


@dataclass(frozen=True)
class WorkingSetState:
    """The state of a solve on a working set.

    Attributes:
        sides, rows: the fields of its `WorkingSet`.
        open_sides: the bounds on which f or h is not defined, so that they cannot be active.
        changes: how often the working set has changed since the crossover.
        has_dropped: whether one of those changes dropped an inequality for its multiplier.
    """

    sides: Tensor
    rows: Tensor
    open_sides: Tensor
    sizes: Tensor
    changes: int = 0
    has_dropped: bool = False

    @classmethod
    def first(cls, working_set: WorkingSet, sizes: Tensor) -> WorkingSetState:
        return cls(*working_set, torch.zeros_like(working_set.sides), finite_or(sizes, 1.0))

    def changed(self, working_set: WorkingSet) -> WorkingSetState:
        sides, rows = working_set
        return replace(self, sides=sides, rows=rows, changes=self.changes + 1)

    def fits(self, at: Evaluation) -> bool:
        """Return whether a saved state has this problem's shapes, and x is on its bounds."""
        if (self.sides.shape, self.rows.shape) != (at.x.shape, at.constraint.value.shape):
            return False
        target = torch.where(self.sides > 0, *at.problem.constraints.bounds(at.x))
        return bool(((at.x == target) | (self.sides == 0)).all())

    def subproblem(self, at: Evaluation) -> EqualitySubproblem:
        """Return the equality-constrained subproblem through this point."""
        lower, upper = at.problem.constraints.bounds(at.x)
        walls = Box(
            lower.masked_fill(self.open_sides > 0, -math.inf),
            upper.masked_fill(self.open_sides < 0, math.inf),
        )
        return EqualitySubproblem(at, WorkingSet(self.sides, self.rows), self.sizes, walls=walls)


def moved_to_bounds(
    point: InequalityPoint, on: WorkingSetState
) -> tuple[Evaluation, WorkingSetState]:
    """Put the working set's variables on their bounds. One where f is NaN leaves the set."""
    at, undefined = _snapped(point, on.sides)
    return at, replace(on, sides=on.sides * (undefined == 0), open_sides=undefined | on.open_sides)


def is_consistent(inner: Point) -> bool:
    """Return whether the linearized equalities of a subproblem have a solution, or nearly."""
    here = inner.constraint
    left, size = norm(here.value + here.jvp(here.gauss_newton)), norm(here.value)
    return left <= max(_INCONSISTENT_SHARE * size, inner.rounding.half * here.magnitude)


def _snapped(point: InequalityPoint, sides: Tensor) -> tuple[Evaluation, Tensor]:
    """Return the point with these variables on their bounds, and the sides that gave NaN.

    Those are found by bisection, and their variables are left where they were.
    """
    target = torch.where(sides > 0, *point.problem.constraints.bounds(point.x))
    at: Evaluation = point
    pending, undefined = [((sides != 0) & (target != point.x)).nonzero()[:, 0]], sides * 0
    for done in itertools.count():
        if not (pending and len(group := pending.pop(0))):
            break
        with suppress(NonFiniteError):
            if done < _MAX_PROBES:
                there = point.problem.evaluation(at.x.index_copy(0, group, target[group]))
                there.constraint.vjp(there.constraint.value)
                at = there
                continue
        if len(group) > 1 and done < _MAX_PROBES:
            pending += group.tensor_split(2)
        else:
            undefined[group] = sides[group]
    return at, undefined
