"""Crossover: moving from an interior point to the working set that it suggests."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import NonFiniteError
from ..linalg.kernels import like, on_host
from ..linalg.qp import solve_qp
from ..linalg.system import NoDoubleBackward
from ..problem.magnitudes import finite_or
from ..problem.problem import Evaluation, Point, WorkingSet
from ..terms.term import Box
from ..utils.vectors import norm
from .optimality import InequalityPoint
from .working_set import EqualitySubproblem

# The most evaluations that may go to finding the bounds on which f is not defined.
_MAX_PROBES = 64
# A working set is inconsistent if its Gauss-Newton step leaves more than this fraction of ‖h‖.
_INCONSISTENT_SHARE = 1e-2
# A quadratic program chooses the working set for up to the first number of variables, if there are
# the second number of inequalities for each, and the third besides.
_MAX_QP_VARIABLES, _ROWS_PER_VARIABLE, _FEW_ROWS = 150, 2, 10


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


def moved_to_bounds(point: Evaluation, on: WorkingSetState) -> tuple[Evaluation, WorkingSetState]:
    """Put the working set's variables on their bounds. One where f is NaN leaves the set."""
    at, undefined = evaluated_on_bounds(point, on.sides)
    return at, replace(on, sides=on.sides * (undefined == 0), open_sides=undefined | on.open_sides)


def has_many_rows(point: Evaluation) -> bool:
    """Return whether far more inequalities than variables may crowd around the solution.

    Those that seem active are then dependent, as on a fine grid, and only `after_qp` can choose.
    """
    count, n = int(point.constraint.inequalities.sum()), len(point.x)
    return n <= _MAX_QP_VARIABLES and count > _ROWS_PER_VARIABLE * n + _FEW_ROWS


def after_qp(point: InequalityPoint, on: WorkingSetState) -> tuple[Evaluation, WorkingSetState]:
    """Return the end of an SQP step with all the inequalities, and the working set there."""
    here, x, scales = point.constraint, point.x, on.sizes.maximum(point.x.abs()).diag()
    bounds = point.problem.constraints.bounds(x)
    value = torch.cat([here.value, bounds.lower - x, x - bounds.upper])
    matrix = torch.cat([here.as_matrix() @ scales, -scales, scales])
    one_sided = pad(here.inequalities, (0, 2 * len(x)), value=True)
    is_used = value.isfinite() & matrix.any(1)
    try:
        model = point.hessian(scales) @ scales, point.loss.gradient @ scales
    except NoDoubleBackward:  # L-BFGS can do without.
        return point, on
    hessian, gradient, slopes, values = map(on_host, (*model, matrix[is_used], value[is_used]))
    if not np.isfinite(hessian).all():
        return point, on
    if not (found := solve_qp(hessian, gradient, slopes, values, one_sided[is_used].cpu().numpy())):
        return point, on
    active = is_used.masked_scatter(is_used, torch.from_numpy(found[1]).to(x.device))
    rows, below, above = (active & one_sided).split([len(here.value), len(x), len(x)])
    sides = (below.to(torch.int8) - above.to(torch.int8)) * (bounds.lower < bounds.upper)
    try:
        end = point.problem.evaluation(bounds.clamp(x + like(found[0], x) @ scales))
    except NonFiniteError:
        return point, on
    return end, replace(on, sides=sides, rows=rows)


def is_consistent(inner: Point) -> bool:
    """Return whether the linearized equalities of a subproblem have a solution, or nearly."""
    here = inner.constraint
    left, size = norm(here.value + here.jvp(here.gauss_newton)), norm(here.value)
    return left <= max(_INCONSISTENT_SHARE * size, inner.rounding.half * here.magnitude)


def evaluated_on_bounds(point: Evaluation, sides: Tensor) -> tuple[Evaluation, Tensor]:
    """Return the point with these variables on their bounds, and the sides that gave NaN.

    Those are found by bisection, and their variables are left where they were.
    """
    target = torch.where(sides > 0, *point.problem.constraints.bounds(point.x))
    at = point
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
