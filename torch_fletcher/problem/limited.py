"""A point of a problem with limits: which of them are active, and with what multipliers."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..vectors import dot, norm
from .certificate import suitable_point
from .face import Face, Forces, spare_rows
from .point import Evaluation, Point
from .problem import Held, Units
from .rescaled import scaled
from .tolerances import Tolerances
from .units import find_units

# So many rounds change all that is wrong at once. That can cycle, so later ones let go first.
_BLOCK_ROUNDS, _MAX_ROUNDS = 12, 30
_DEFAULTS = Tolerances()


class Support(NamedTuple):
    """The limits that press on a point, the point on their face, and the forces there.

    Attributes:
        idle: the limits that are active too, but with no multiplier.
        is_settled: whether every multiplier has the right sign.
    """

    face: Face
    point: Point
    forces: Forces
    idle: Held
    is_settled: bool


class LimitedPoint(Point):
    """Its ‖h‖ counts the violated inequalities too, and its r is what the active limits leave.

    Args:
        forces: a solver's own, if it has any.
        hint: the face that they come from, and the point on it.
        prior: multipliers of the right signs, for when dependent limits leave a choice.
    """

    def __init__(
        self,
        at: Evaluation,
        forces: Forces | None = None,
        hint: tuple[Face, Point] | None = None,
        prior: Tensor | None = None,
    ) -> None:
        self._prior = prior
        self._at, self._hint, self._supports = at, hint, dict[Tolerances, Support]()
        self.violations = violations_of(at)
        self.forces = forces = forces or self._first_forces()
        super().__init__(
            at.problem, at.constraint, at.sample, (forces.multipliers, forces.residual)
        )
        self.constraint_norm = norm(self.violations)
        self._lagrangian = at.sample.value - dot(forces.multipliers, self.violations)

    def _first_forces(self) -> Forces:
        """Far from the feasible set they are only a guide, and are not worth units or pivoting."""
        at = self._at
        if norm(self.violations) <= at.rounding.quarter * at.constraint.sensitivity:
            return self.support(_DEFAULTS).forces
        held = Held(torch.zeros_like(at.x, dtype=torch.int8), self.violations > 0)
        face = Face(at, held, torch.ones_like(at.x))
        return face.forces(Point.of(face.enter(at)))[1]

    def shaped_multipliers(self) -> list[Tensor]:
        """Once a certificate has been made, they are those whose signs it has checked."""
        forces = [*self._supports.values()][-1].forces if self._supports else self.forces
        return self.constraint.shaped(forces.multipliers, forces.bounds)

    @cached_property
    def sizes(self) -> Tensor:
        """A size for each variable, as the point alone tells it."""
        columns = (find_units(self._at) or Units()).columns
        return self._at.x.abs().maximum(torch.ones_like(self._at.x) if columns is None else columns)

    @cached_property
    def row_sizes(self) -> Tensor:
        return self._at.constraint.row_terms(self.sizes)

    def support(self, tolerances: Tolerances) -> Support:
        if tolerances not in self._supports:
            self._supports[tolerances] = self._supported(tolerances)
        return self._supports[tolerances]

    def on_face(self, held: Held, prior: Tensor | None) -> tuple[Face, Point]:
        face = Face(self._at, held, self.sizes, prior)
        return face, suitable_point(face.enter(self._at))

    def _active(self, tolerances: Tolerances) -> Held:
        """Return the limits that hold exactly, within the tolerance, or are violated."""
        at, floor, given = self._at, tolerances.floor(self._at.rounding), tolerances.feasibility
        lower, upper = at.problem.constraints.bounds(at.x)
        below, above = at.x - lower, upper - at.x
        is_near = below.minimum(above) <= (floor * self.sizes if given is None else given)
        sides = torch.where(below <= above, 1, -1).to(torch.int8) * (is_near & (lower < upper))
        rows = at.constraint.value >= -(floor * self.row_sizes if given is None else given)
        return Held(sides, rows & at.constraint.inequalities & ~spare_rows(at))

    def _supported(self, tolerances: Tolerances) -> Support:
        """Find multipliers of the right signs by pivoting, as for non-negative least squares.

        A limit whose multiplier has the wrong sign is let go, so that its pull shows in r.
        """
        at, active = self._at, self._active(tolerances)
        face, point = self._hint or self.on_face(active, None)
        active |= face.held
        for done in range(_MAX_ROUNDS):
            forces, held = face.forces(point)[1], face.held
            of_sides, of_rows, least = weights_of(at, forces, self.sizes, self.row_sizes)
            # What r would gain along the limits that are not held counts as their multiplier.
            of_sides = active.sides * (of_sides + forces.residual * self.sizes)
            along = at.constraint.jvp(_ascent(face, point, forces, self.sizes)) / self.row_sizes
            of_rows = -torch.where(held.rows, of_rows, along.nan_to_num_(0.0, 0.0, 0.0))
            wrong = held.where(of_sides <= least, of_rows <= least)
            missed = (active - held).where(of_sides > 2 * least, of_rows > 2 * least)
            if done >= _BLOCK_ROUNDS and wrong.total:
                missed = missed - missed
            if not (wrong.total or missed.total) or done == _MAX_ROUNDS - 1:
                break
            if not done and self._prior is not None:
                face, point = self.on_face(held, self._prior)
                continue
            held = (held - wrong) | missed
            is_kept = held.rows | ~at.constraint.inequalities
            face, point = self.on_face(held, forces.multipliers * is_kept)
        return Support(face, point, forces, active - face.held, not wrong.total)


def _ascent(face: Face, point: Point, forces: Forces, sizes: Tensor) -> Tensor:
    """Return the steepest ascent along the face, over a distance of the variables' sizes.

    It must be tangent. Else a row that is nearly parallel to a held one gets its rate from the
    normal component, and is let go and taken up again for ever.
    """
    v = face.widened(scaled(point.tangent_gradient, (point.problem.units or Units()).columns))
    return v * (norm(forces.residual * sizes) / (norm(v / sizes) or 1.0))


def violations_of(at: Evaluation) -> Tensor:
    """Return the value without the inequalities that hold."""
    value = at.constraint.value
    return value.masked_fill(at.constraint.inequalities & (value < 0), 0.0)


def weights_of(
    at: Evaluation, forces: Forces, sizes: Tensor, row_sizes: Tensor
) -> tuple[Tensor, Tensor, float]:
    """Return what each bound and each row weighs in the Lagrangian, and what is only rounding."""
    pulls = at.sample.gradient.abs() + at.constraint.column_terms(forces.multipliers.abs())
    least = at.rounding.margin * (pulls * sizes).max().item()
    return forces.bounds * sizes, forces.multipliers * row_sizes, least
