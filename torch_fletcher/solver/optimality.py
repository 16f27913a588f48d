"""The KKT conditions and the certificate for a problem with bounds and inequalities.

Pivoting finds the strongly active inequalities. With those as equalities, the certificate for
equalities applies, and its test of feasibility is that of complementarity. The other inequalities
need only hold.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConstraintError, NonFiniteError
from ..linalg.lanczos import Eigenpair
from ..methods.base import AcceptedStep, Termination
from ..methods.globalization import search
from ..methods.negative_curvature import NegativeCurvatureSteps, leave_saddle
from ..problem.certificate import (
    against,
    curvature_reason,
    examine,
    feasibility,
    first_order_certificate,
    is_first_order,
    is_stationary,
    well_scaled_point,
)
from ..problem.derivative_check import wrong_derivative
from ..problem.feasibility import Finding, judge_distance, ratios, worst_of
from ..problem.problem import Blocked, Evaluation, Point, WorkingSet
from ..problem.scaling import find_scaling, variable_sizes
from ..problem.tolerances import Tolerances
from ..results import Certificate
from ..terms.restoration import noise_of
from ..utils.vectors import dot, norm
from .working_set import EqualitySubproblem, KktMultipliers, constant_rows, moved_inside

# The first rounds of pivoting add and drop inequalities together. That can cycle, so later rounds
# add none until none is left to drop. The second number limits the rounds in all.
_BLOCK_ROUNDS, _MAX_ROUNDS = 12, 30
# After this many searches of the critical cone, all weakly active inequalities become equalities.
_MAX_ATTEMPTS = 6
# The derivative check starts this many of its step lengths inside the bounds, so as to stay inside.
_PROBE_ROOM = 8
# Among many rows, the rounding in some is this many times what a few evaluations have shown.
_NOISE_MARGIN = 2
_DEFAULTS = Tolerances()


class ActiveSet(NamedTuple):
    """The subproblem of the strongly active inequalities, the point in it, and the multipliers.

    Attributes:
        weakly_active: the inequalities that are active too, but with a zero multiplier.
        is_dual_feasible: whether every multiplier has the right sign.
    """

    subproblem: EqualitySubproblem
    point: Point
    kkt: KktMultipliers
    weakly_active: WorkingSet
    is_dual_feasible: bool


class InequalityPoint(Point):
    """A point with inequalities: ‖h‖ includes their violations, and r = ∇f − Jᵀλ − ν.

    Args:
        kkt: a solver's own multipliers, if it has any.
        hint: the subproblem that they come from, and the point in it.
    """

    def __init__(
        self,
        at: Evaluation,
        kkt: KktMultipliers | None = None,
        hint: tuple[EqualitySubproblem, Point] | None = None,
    ) -> None:
        self._at, self._hint, self._active_sets = at, hint, dict[Tolerances, ActiveSet]()
        value = at.constraint.value
        #: The constraints' values, with zero for each inequality that holds.
        self.violations = value.masked_fill(at.constraint.inequalities & (value < 0), 0.0)
        self._kkt_multipliers = kkt = kkt or self._first_multipliers()
        super().__init__(at.problem, at.constraint, at.loss, (kkt.multipliers, kkt.residual))
        self.constraint_norm = norm(self.violations)
        self._lagrangian = at.loss.value - dot(kkt.multipliers, self.violations)

    @classmethod
    def from_subproblem(cls, subproblem: EqualitySubproblem, inner: Point) -> InequalityPoint:
        """Return a point of the subproblem as one of the user's problem."""
        return cls(*subproblem.kkt_multipliers(inner), (subproblem, inner))

    def _first_multipliers(self) -> KktMultipliers:
        """Estimate the multipliers. Far from feasibility, skip the scaling and the pivoting."""
        at = self._at
        if norm(self.violations) <= at.rounding.quarter * at.constraint.magnitude:
            return self.active_set(_DEFAULTS).kkt
        working_set = WorkingSet(torch.zeros_like(at.x, dtype=torch.int8), self.violations > 0)
        subproblem = EqualitySubproblem(at, working_set, torch.ones_like(at.x))
        return subproblem.kkt_multipliers(Point.of(subproblem.enter(at)))[1]

    def shaped_multipliers(self) -> list[tuple[int, Tensor]]:
        """Return the multipliers for the user: those of the last active set found, if any."""
        found = [*self._active_sets.values()]
        kkt = found[-1].kkt if found else self._kkt_multipliers
        return self.constraint.shaped(kkt.multipliers, kkt.bounds)

    @cached_property
    def sizes(self) -> Tensor:
        """The typical magnitude of each variable, estimated from this point alone."""
        return variable_sizes(self._at.x, find_scaling(self._at))

    @cached_property
    def row_sizes(self) -> Tensor:
        return self._at.constraint.row_magnitudes(self.sizes)

    @cached_property
    def row_noise(self) -> Tensor:
        """The measured rounding in each row, which cancellation can put far above its magnitude."""
        at, constraints = self._at, self.problem.constraints
        x = moved_inside(at.x, constraints.bounds(at.x), self.sizes, at.rounding.quarter)
        return _NOISE_MARGIN * noise_of(constraints.linearize, x, self.sizes, at.rounding)

    def active_set(self, tolerances: Tolerances) -> ActiveSet:
        if tolerances not in self._active_sets:
            self._active_sets[tolerances] = self._find_active_set(tolerances)
        return self._active_sets[tolerances]

    def on_working_set(
        self, working_set: WorkingSet, prior: Tensor | None
    ) -> tuple[EqualitySubproblem, Point]:
        subproblem = EqualitySubproblem(self._at, working_set, self.sizes, prior)
        return subproblem, well_scaled_point(subproblem.enter(self._at))

    def _active(self, tolerances: Tolerances) -> WorkingSet:
        """Return the inequalities that are active to within the tolerance, or violated."""
        at, floor, given = self._at, tolerances.floor(self._at.rounding), tolerances.feasibility
        lower, upper = at.problem.constraints.bounds(at.x)
        below, above = at.x - lower, upper - at.x
        is_near = below.minimum(above) <= (floor * self.sizes if given is None else given)
        sides = torch.where(below <= above, 1, -1).to(torch.int8) * (is_near & (lower < upper))
        rows = at.constraint.value >= -(floor * self.row_sizes if given is None else given)
        return WorkingSet(sides, rows & at.constraint.inequalities & ~constant_rows(at))

    def _find_active_set(self, tolerances: Tolerances) -> ActiveSet:
        """Find multipliers of the right signs by pivoting, as for non-negative least squares.

        An inequality whose multiplier has the wrong sign is dropped, so that the error shows in r.
        """
        at, active = self._at, self._active(tolerances)
        subproblem, point = self._hint or self.on_working_set(active, None)
        active |= subproblem.working_set
        for done in range(_MAX_ROUNDS):
            kkt, working_set = subproblem.kkt_multipliers(point)[1], subproblem.working_set
            sizes, row_sizes = self.sizes, self.row_sizes
            of_sides, of_rows = kkt.bounds * sizes, kkt.multipliers * row_sizes
            least = _multiplier_noise(at, kkt.multipliers, sizes)
            # Outside the working set, r's component along an inequality acts as its multiplier.
            of_sides = active.sides * (of_sides + kkt.residual * sizes)
            along = at.constraint.jvp(_ascent(subproblem, point, kkt.residual, sizes)) / row_sizes
            of_rows = -torch.where(working_set.rows, of_rows, along.nan_to_num_(0.0, 0.0, 0.0))
            wrong = working_set.where(of_sides <= least, of_rows <= least)
            missed = (active - working_set).where(of_sides > 2 * least, of_rows > 2 * least)
            if done >= _BLOCK_ROUNDS and wrong.total:
                missed = missed - missed
            if not (wrong.total or missed.total) or done == _MAX_ROUNDS - 1:
                break
            working_set = (working_set - wrong) | missed
            subproblem, point = self._on_changed_set(working_set, kkt.multipliers)
        if not wrong.total and (released := _released(subproblem, point, tolerances)).total:
            working_set = subproblem.working_set - released
            subproblem, point = self._on_changed_set(working_set, kkt.multipliers)
            kkt = subproblem.kkt_multipliers(point)[1]
        return ActiveSet(subproblem, point, kkt, active - subproblem.working_set, not wrong.total)

    def _on_changed_set(
        self, working_set: WorkingSet, multipliers: Tensor
    ) -> tuple[EqualitySubproblem, Point]:
        """Return `on_working_set`, without the multipliers of the rows that have left it."""
        is_kept = working_set.rows | ~self._at.constraint.inequalities
        return self.on_working_set(working_set, multipliers * is_kept)


def _released(subproblem: EqualitySubproblem, point: Point, tolerances: Tolerances) -> WorkingSet:
    """Return the inequalities of a stationary point whose multipliers Newton's step would flip."""
    working_set = subproblem.working_set
    if working_set.total and tolerances.gradient is None and is_stationary(point, tolerances):
        with suppress(NonFiniteError, ConstraintError):
            kkt = subproblem.newton_multipliers(point)
            return working_set.where(working_set.sides * kkt.bounds < 0, kkt.multipliers > 0)
    return working_set - working_set


def _ascent(
    subproblem: EqualitySubproblem, point: Point, residual: Tensor, sizes: Tensor
) -> Tensor:
    """Return the subproblem's direction of steepest ascent, scaled by the variables' sizes.

    It must be tangent. Else a row nearly parallel to one in the working set gets its rate from the
    normal component, and is dropped and added again for ever.
    """
    v = subproblem.unscaled_direction(point, point.tangent_gradient)
    return v * (norm(residual * sizes) / (norm(v / sizes) or 1.0))


def _multiplier_noise(at: Evaluation, multipliers: Tensor, sizes: Tensor) -> float:
    """Return the rounding level of a multiplier times the size of its variable or row."""
    magnitudes = at.loss.gradient.abs() + at.constraint.column_magnitudes(multipliers.abs())
    return at.rounding.margin * (magnitudes * sizes).max().item()


class CriticalDirection(NamedTuple):
    """A direction of least curvature in the critical cone, with the subproblem it was found in."""

    subproblem: EqualitySubproblem
    point: Point
    certificate: Certificate
    pair: Eigenpair


@is_stationary.register
def _is_stationary(point: InequalityPoint, tolerances: Tolerances) -> bool:
    active_set = point.active_set(tolerances)
    return active_set.is_dual_feasible and is_stationary(active_set.point, tolerances)


@is_first_order.register
def _is_first_order(point: InequalityPoint, tolerances: Tolerances) -> bool:
    active_set = point.active_set(tolerances)
    is_met = active_set.is_dual_feasible and _ignored_rows(point, tolerances).excess <= 1
    return is_met and is_first_order(active_set.point, tolerances)


@first_order_certificate.register
def _first_order_certificate(point: InequalityPoint, tolerances: Tolerances) -> Certificate:
    active_set = point.active_set(tolerances)
    own = first_order_certificate(active_set.point, tolerances)
    ignored = _ignored_rows(point, tolerances)
    size = math.hypot(own.constraint_norm, norm(_ignored_violations(point, tolerances)))
    found = max(ignored, feasibility(active_set.point, tolerances), key=lambda each: each.excess)
    own = replace(own, constraint_norm=size, reason=found.reason or own.reason)
    if tolerances.feasibility is None and size and found.excess:
        own = replace(own, feasibility_tol=size / found.excess)
    if not active_set.is_dual_feasible:
        reason = own.reason or "No multipliers of the right signs were found."
        size = max(own.grad_norm, norm(active_set.kkt.bounds), norm(active_set.kkt.multipliers))
        return replace(own, grad_norm=size, grad_tol=min(own.grad_tol, size / 2), reason=reason)
    if own.is_first_order and (doubt := _wrong_derivative(point)):
        return replace(own, derivatives_agree=False, reason=doubt)
    return own


@examine.register
def _examine(point: InequalityPoint, tolerances: Tolerances) -> tuple[Certificate, Eigenpair]:
    first = first_order_certificate(point, tolerances)
    found = least_curvature_in_cone(point, tolerances)
    second = found.certificate
    return replace(
        first,
        min_curvature=second.min_curvature,
        curvature_tol=second.curvature_tol,
        curvature_converged=second.curvature_converged,
        hessian=second.hessian,
        reason=first.reason or curvature_reason(second),
    ), found.pair


@leave_saddle.register
def _leave_saddle(
    point: InequalityPoint, tolerances: Tolerances, penalty: float
) -> AcceptedStep | Termination | Blocked:
    certificate = examine(point, tolerances)[0]
    if certificate.derivatives_agree and certificate.min_curvature < -certificate.curvature_tol:
        subproblem, inner, _, pair = least_curvature_in_cone(point, tolerances)
        trials = NegativeCurvatureSteps(inner, pair, 0.0)
        trials.direction = pair.vector()  # Its opposite may violate an inequality.
        if isinstance(move := search(trials, penalty), AcceptedStep):
            end = InequalityPoint(*subproblem.kkt_multipliers(move.point))
            length, curvature = norm(end.x - point.x), certificate.min_curvature
            return move._replace(point=end, length=length, curvature=curvature)
    return Termination(certificate, penalty, certificate.min_curvature)


def with_distance(certificate: Certificate, distance: float) -> Certificate:
    """Return the certificate of a point that is this far from the one that was examined."""
    if not distance:
        return certificate
    moved = replace(certificate, constraint_norm=math.hypot(certificate.constraint_norm, distance))
    if moved.constraint_norm <= moved.feasibility_tol:
        return moved
    return replace(moved, reason="The point is outside its bounds, or f is not defined on them.")


def least_curvature_in_cone(point: InequalityPoint, tolerances: Tolerances) -> CriticalDirection:
    """Search the critical cone for the least curvature.

    It begins in the null space of the strongly active constraints. Negative curvature counts only
    if its direction, or the opposite one, violates no weakly active inequality. Else those that it
    violates become equalities too, and the search is repeated.
    """
    subproblem, inner, kkt, weakly_active, _ = point.active_set(tolerances)
    for attempt in range(_MAX_ATTEMPTS + 1):
        certificate, pair = examine(inner, tolerances)
        if not (weakly_active.total and certificate.min_curvature < -certificate.curvature_tol):
            break
        direction = pair.vector()
        v = subproblem.unscaled_direction(inner, direction)
        of_sides, of_rows = weakly_active.sides * v, point.constraint.jvp(v)
        ahead, behind = (weakly_active.where(s * of_sides < 0, s * of_rows > 0) for s in (1, -1))
        crossed = min(ahead, behind, key=lambda each: each.total)
        if not crossed.total:
            direction = direction if crossed is ahead else -direction
            pair = pair._replace(vector=direction.clone)
            break
        crossed = weakly_active if attempt == _MAX_ATTEMPTS - 1 else crossed
        subproblem, inner = point.on_working_set(subproblem.working_set | crossed, kkt.multipliers)
        weakly_active -= crossed
    return CriticalDirection(subproblem, inner, certificate, pair)


def _ignored_violations(point: InequalityPoint, tolerances: Tolerances) -> Tensor:
    working_set = point.active_set(tolerances).subproblem.working_set
    return point.violations * (point.constraint.inequalities & ~working_set.rows)


def _ignored_rows(point: InequalityPoint, tolerances: Tolerances) -> Finding:
    """Test the feasibility of the inequalities outside the working set."""
    violations = _ignored_violations(point, tolerances)
    if not violations.any():
        return Finding(0.0)
    if (given := tolerances.feasibility) is not None:
        size = point.active_set(tolerances).point.unscaled.constraint_norm
        return against(math.hypot(size, norm(violations)), given, "‖h‖", "feasibility_tol")
    excess = ratios(violations, tolerances.floor(point.rounding) * point.row_sizes)
    if excess.max() > 1:
        # The measured rounding excuses a row only if, at these multipliers, it hardly changes f.
        cost = dot(
            point.active_set(tolerances).kkt.multipliers.abs(), point.row_noise.expand_as(excess)
        )
        if cost <= _NOISE_MARGIN * point.rounding.quarter * abs(point.loss.value):
            excess = excess.minimum(ratios(violations, point.row_noise))
    found = worst_of(point.constraint, excess, tolerances.floor(point.rounding))
    return found if found.excess > 1 else max(found, judge_distance(point, violations, tolerances))


def _wrong_derivative(point: InequalityPoint) -> str:
    """Check the derivatives just inside the bounds, as a subproblem omits fixed variables."""
    bounds, sizes = point.problem.constraints.bounds(point.x), point.sizes
    x = moved_inside(point.x, bounds, sizes, _PROBE_ROOM * point.rounding.third)
    try:
        inside = point.problem.evaluation(x)
    except NonFiniteError:
        return ""
    return wrong_derivative(inside, sizes.minimum(bounds.upper - bounds.lower))
