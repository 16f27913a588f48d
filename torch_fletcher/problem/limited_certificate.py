"""The certificate where there are limits: that of the face on which they press.

That face's feasibility is complementarity. The other inequalities need only hold.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.lanczos import Eigenpair
from ..methods.eigenstep import Eigendescent, leave_saddle
from ..methods.search import search
from ..methods.solver import Finish, Move
from ..results import Certificate
from ..vectors import norm
from .certificate import (
    against,
    curvature_reason,
    examine,
    feasibility,
    first_order_certificate,
    is_first_order,
    is_stationary,
)
from .consistency import wrong_derivative
from .face import Face, pushed_inside
from .feasibility import Finding, ratios, worst_of
from .limited import LimitedPoint
from .point import Point
from .problem import Blocked, Units
from .rescaled import scaled
from .tolerances import Tolerances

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
