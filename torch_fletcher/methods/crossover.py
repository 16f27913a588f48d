"""Moving from a point near a face onto it, and beginning a solver there."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..constraints.base import Box
from ..errors import NonFiniteError
from ..problem.face import Face, Held
from ..problem.limited import LimitedPoint
from ..problem.point import Evaluation, Point
from ..problem.sizes import finite_or
from ..vectors import norm
from .solver import Solver

# The most evaluations that may go to finding the bounds on which f is not defined.
_MAX_PROBES = 64
# A face is out of reach if its linearization leaves more than this share of h.
_LEFT_SHARE = 1e-2


@dataclass(frozen=True)
class OnFace:
    """The state of a solve on a face.

    Attributes:
        sides, rows: its `Held` limits.
        open_sides: the bounds on which f or h is not defined, so that they cannot be active.
        prior: the path's multipliers.
        changes: how often the face has changed since the path was left.
        is_released: whether the certificate has made one of those changes.
        inner: the state of the solver there.
    """

    sides: Tensor
    rows: Tensor
    open_sides: Tensor
    sizes: Tensor
    prior: Tensor
    changes: int = 0
    is_released: bool = False
    inner: Any = None

    @classmethod
    def near(cls, point: LimitedPoint, held: Held, sizes: Tensor) -> OnFace:
        """Multipliers blow up where the feasible set has no interior, and are then no guide."""
        prior = point.multipliers * (point.cancellation <= 1 / point.rounding.quarter)
        return cls(*held, torch.zeros_like(held.sides), finite_or(sizes, 1.0), prior)

    def changed(self, held: Held) -> OnFace:
        return replace(self, sides=held.sides, rows=held.rows, changes=self.changes + 1)

    def fits(self, at: Evaluation) -> bool:
        """Return whether a saved state is for this problem, and this point is on its face."""
        if (self.sides.shape, self.rows.shape) != (at.x.shape, at.constraint.value.shape):
            return False
        target = torch.where(self.sides > 0, *at.problem.constraints.bounds(at.x))
        return bool(((at.x == target) | (self.sides == 0)).all())

    def point(self, face: Face, inner: Point) -> LimitedPoint:
        """Return the solver's point as the user sees it. Its ``hint`` leads back."""
        return LimitedPoint(*face.forces(inner), (face, inner), self.prior)


def entered(
    solver: Solver[Any], point: LimitedPoint, on: OnFace
) -> tuple[LimitedPoint, OnFace] | None:
    """Put the variables that are held on their bounds, unless the face's equations conflict."""
    at, undefined = _snapped(point, on.sides)
    on = replace(on, sides=on.sides * (undefined == 0), open_sides=undefined | on.open_sides)
    try:
        end, on = begun(solver, at, on, None)
    except NonFiniteError:
        return None
    assert end.hint is not None
    here = end.hint[1].constraint
    left, size = norm(here.value + here.jvp(here.gauss_newton)), norm(here.value)
    is_met = left <= max(_LEFT_SHARE * size, end.rounding.half * here.sensitivity)
    return (end, on) if is_met else None


def begun(
    solver: Solver[Any], at: Evaluation, on: OnFace, saved: Mapping[str, Any] | None
) -> tuple[LimitedPoint, OnFace]:
    """Do `Solver.begin` on the face through this point."""
    lower, upper = at.problem.constraints.bounds(at.x)
    walls = Box(
        lower.masked_fill(on.open_sides > 0, -math.inf),
        upper.masked_fill(on.open_sides < 0, math.inf),
    )
    face = Face(at, Held(on.sides, on.rows), on.sizes, walls=walls)
    inner, state = solver.begin(face.enter(at), saved)
    return on.point(face, inner), replace(on, inner=state)


def _snapped(point: LimitedPoint, sides: Tensor) -> tuple[Evaluation, Tensor]:
    """Return the point with these variables on their bounds, but for any where that gives NaN.

    Second come the sides of those. Halving the set finds them.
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
