"""A point of a problem with limits: which of them are active, and with what multipliers.

The certificate where there are limits: that of the face on which they press.

That face's feasibility is complementarity. The other inequalities need only hold.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.lanczos import Eigenpair
from ..methods.base import Finish, Move
from ..methods.globalization import search
from ..methods.negative_curvature import Eigendescent, leave_saddle
from ..problem.certificate import (
    against,
    curvature_reason,
    examine,
    feasibility,
    first_order_certificate,
    is_first_order,
    is_stationary,
    suitable_point,
)
from ..problem.derivative_check import wrong_derivative
from ..problem.feasibility import Finding, ratios, worst_of
from ..problem.problem import Blocked, Evaluation, Held, Point, Units
from ..problem.scaled import scaled
from ..problem.scaling import find_units
from ..problem.tolerances import Tolerances
from ..results import Certificate
from ..utils.vectors import dot, norm
from .working_set import Face, Forces, pushed_inside, spare_rows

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


# After this many attempts to slip past the idle limits, the curvature is taken along all of them.
_MAX_ATTEMPTS = 6
# A random probe of the derivatives stays within this many of its usual lengths.
_PROBE_ROOM = 8


class Way(NamedTuple):
    """A face, the point on it, its certificate, and a direction that crosses no other limit."""

    face: Face
    point: Point
    certificate: Certificate
    pair: Eigenpair


@is_stationary.register
def _(point: LimitedPoint, tolerances: Tolerances) -> bool:
    support = point.support(tolerances)
    return support.is_settled and is_stationary(support.point, tolerances)


@is_first_order.register
def _(point: LimitedPoint, tolerances: Tolerances) -> bool:
    support = point.support(tolerances)
    is_met = support.is_settled and _ignored_rows(point, tolerances).excess <= 1
    return is_met and is_first_order(support.point, tolerances)


@first_order_certificate.register
def _(point: LimitedPoint, tolerances: Tolerances) -> Certificate:
    support = point.support(tolerances)
    own, ignored = (
        first_order_certificate(support.point, tolerances),
        _ignored_rows(point, tolerances),
    )
    size = math.hypot(own.constraint_norm, norm(_ignored_violations(point, tolerances)))
    found = max(ignored, feasibility(support.point, tolerances), key=lambda each: each.excess)
    own = replace(own, constraint_norm=size, reason=found.reason or own.reason)
    if tolerances.feasibility is None and size and found.excess:
        own = replace(own, feasibility_tol=size / found.excess)
    if not support.is_settled:
        reason = own.reason or "No multipliers of the right signs were found."
        size = max(own.grad_norm, norm(support.forces.bounds), norm(support.forces.multipliers))
        return replace(own, grad_norm=size, grad_tol=min(own.grad_tol, size / 2), reason=reason)
    if own.is_first_order and (doubt := _wrong_derivative(point)):
        return replace(own, derivatives_agree=False, reason=doubt)
    return own


@examine.register
def _(point: LimitedPoint, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    first, way = first_order_certificate(point, tolerances), way_down(point, tolerances)
    second = way.certificate
    return replace(
        first,
        min_curvature=second.min_curvature,
        curvature_tol=second.curvature_tol,
        curvature_converged=second.curvature_converged,
        hessian=second.hessian,
        reason=first.reason or curvature_reason(second),
    ), way.pair


@leave_saddle.register
def _(point: LimitedPoint, tolerances: Tolerances, penalty: float) -> Move | Finish | Blocked:
    certificate = examine(point, tolerances)[0]
    if certificate.derivatives_agree and certificate.min_curvature < -certificate.curvature_tol:
        face, on_face, _, pair = way_down(point, tolerances)
        descent = Eigendescent(on_face, pair, 0.0)
        descent.direction = pair.vector()  # The other way may cross a limit.
        if isinstance(move := search(descent, penalty), Move):
            end = LimitedPoint(*face.forces(move.point))
            length, curvature = norm(end.x - point.x), certificate.min_curvature
            return move._replace(point=end, length=length, curvature=curvature)
    return Finish(certificate, penalty, certificate.min_curvature)


def with_distance(certificate: Certificate, distance: float) -> Certificate:
    """Return the certificate of a point that is this far from the one that was examined."""
    if not distance:
        return certificate
    moved = replace(certificate, constraint_norm=math.hypot(certificate.constraint_norm, distance))
    if moved.constraint_norm <= moved.feasibility_tol:
        return moved
    return replace(moved, reason="The point is outside its bounds, or f is not defined on them.")


def way_down(point: LimitedPoint, tolerances: Tolerances) -> Way:
    """Return the least curvature along the limits that press.

    A negative one counts only if its direction, one way or the other, crosses no idle limit. Else
    those that it crosses are held too, and the search begins again.
    """
    face, on_face, forces, idle, _ = point.support(tolerances)
    for attempt in range(_MAX_ATTEMPTS + 1):
        certificate, pair = examine(on_face, tolerances)
        if not (idle.total and certificate.min_curvature < -certificate.curvature_tol):
            break
        direction = pair.vector()
        v = face.widened(scaled(direction, (on_face.problem.units or Units()).columns))
        of_sides, of_rows = idle.sides * v, point.constraint.jvp(v)
        ahead, behind = (idle.where(s * of_sides < 0, s * of_rows > 0) for s in (1, -1))
        crossed = min(ahead, behind, key=lambda each: each.total)
        if not crossed.total:
            direction = direction if crossed is ahead else -direction
            return Way(face, on_face, certificate, pair._replace(vector=direction.clone))
        crossed = idle if attempt == _MAX_ATTEMPTS - 1 else crossed
        (face, on_face), idle = (
            point.on_face(face.held | crossed, forces.multipliers),
            idle - crossed,
        )
    return Way(face, on_face, certificate, pair)


def _ignored_violations(point: LimitedPoint, tolerances: Tolerances) -> Tensor:
    held = point.support(tolerances).face.held
    return point.violations * (point.constraint.inequalities & ~held.rows)


def _ignored_rows(point: LimitedPoint, tolerances: Tolerances) -> Finding:
    violations = _ignored_violations(point, tolerances)
    if not violations.any():
        return Finding(0.0)
    if (given := tolerances.feasibility) is not None:
        on_face = point.support(tolerances).point.reported.constraint_norm
        return against(math.hypot(on_face, norm(violations)), given, "‖h‖", "feasibility_tol")
    excess = ratios(violations, tolerances.floor(point.rounding) * point.row_sizes)
    return worst_of(point.constraint, excess, tolerances.floor(point.rounding))


def _wrong_derivative(point: LimitedPoint) -> str:
    """A face has no say on the variables that it holds, so all are checked from just inside."""
    bounds, sizes = point.problem.constraints.bounds(point.x), point.sizes
    x = pushed_inside(point.x, bounds, sizes, _PROBE_ROOM * point.rounding.third)
    try:
        inside = point.problem.evaluation(x)
    except NonFiniteError:
        return ""
    return wrong_derivative(inside, sizes.minimum(bounds.upper - bounds.lower))
