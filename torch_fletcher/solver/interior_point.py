"""The barrier method: primal-dual trust-region steps, after Byrd, Hribar and Nocedal.

Each inequality gets a slack. Variables and slacks are scaled by their distance to the nearest
bound, which shapes the trust region (Nocedal and Wright, Section 19.5). The multipliers of the
equalities are the least-squares ones under that scaling. ``inequalities.barrier`` runs the loop.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from ..linalg.quasi_newton import DirectHessian
from ..linalg.symmetric import Symmetric
from ..methods.base import AcceptedStep, evolved
from ..methods.globalization import relaxed
from ..methods.trust_region import newton_step
from ..problem.magnitudes import finite_or, loss_magnitude
from ..problem.problem import Evaluation, Point, Scaling, WorkingSet
from ..problem.scaled import ScaledProblem
from ..problem.scaling import LEEWAY, initial_scaling, joint_factor, power_of_two, variable_sizes
from ..problem.tolerances import Tolerances
from ..terms.term import Box
from .barrier_problem import TO_BOUNDARY, BarrierProblem, SlackProblem, gaps_of
from .optimality import InequalityPoint
from .working_set import KktMultipliers, moved_inside

# The first μ is this fraction of the largest scaled entry of ∇f, and at least its square times the
# loss's magnitude. The first quasi-Newton Hessian is this fraction of that magnitude too.
FIRST_MU = 1e-2
# A slack starts at no less than this fraction of its row's magnitude, to be clear of its bound.
FIRST_SLACK = 1e-2
# The first trust radius, over √n. It is large, as a variable that leaves its bound moves by many
# times its scale factor.
_FIRST_RADIUS = 30
# A barrier subproblem is solved once its errors are within this many μ. Then μ is multiplied by a
# factor between the other two, which is smaller as μ gets small.
_CENTRING_TOLERANCE, _MAX_MU_FACTOR, MIN_MU_FACTOR = 10, 0.2, 0.05
# A step is jammed if a bound cuts it below this fraction. At an infeasible point μ then grows by
# this factor, to move the iterates away from the bounds.
JAMMED, MU_GROWTH = 0.25, 3
# A step of at least this fraction of the trust radius counts as having reached it.
_AT_RADIUS = 0.9
# μ grows in proportion to the scaled ∇f once that is this many times the recorded magnitude of f.
_SCALE_GROWTH = 100
# For a variable with one bound, damping cancels the barrier's gradient this many sizes from it.
_DAMPING_DISTANCE = 100
# A bound's multiplier is reset if a step would shrink it by more than the first factor. It is kept
# within the second factor of μ/distance, so that the primal-dual Hessian stays near the primal one.
_MAX_DUAL_SHRINK, _DUAL_SPREAD = 100, 1e10
# A row's scale factor is renewed only once its magnitude has changed by this factor.
_ROW_CHANGE = 16
# At the start, the linearized constraints may ask of a variable this many times its whole range.
_MAX_OVERSHOOT = 2
_TOLERANCES = Tolerances(second_order=False, converges_fast=True)


@dataclass(frozen=True)
class BarrierState:
    """The barrier method's state. Its vectors are laid out like the variables of a `SlackProblem`.

    Attributes:
        sizes, rows: the typical magnitude of each variable, and the scale factor of each row.
        duals: the multipliers of the lower and of the upper bounds, as two rows.
        ratios: log(distance to the nearer bound / its multiplier), when μ was last lowered.
        pairs: the curvature pairs of a `DirectHessian`, if one is used, scaled by ``sizes``.
        scale: the magnitude of the loss, which μ is measured against.
        previous_mu: μ before it was last lowered, or 0 if it has grown since.
    """

    x: Tensor
    sizes: Tensor
    rows: Tensor
    duals: Tensor
    ratios: Tensor
    pairs: Tensor
    mu: float
    scale: float
    previous_mu: float = 0.0
    trust_radius: float = 0.0
    penalty: float = 0.0


def begin_barrier(point: Point, mu: float | None = None) -> BarrierPoint:
    """Return a start near this point that is strictly inside its bounds, with positive slacks.

    In a long chain of equations, such as a trajectory, the states may have to move far beyond their
    sizes. Those then grow to match, or the steps would load it all on the bounded controls.
    """
    problem, sizes = point.problem, variable_sizes(point.x, initial_scaling(point))
    bounds = problem.constraints.bounds(point.x)
    x = moved_inside(point.x, bounds, sizes)
    at = point if torch.equal(x, point.x) else problem.evaluation(x)
    here = at.constraint
    if off_manifold := [
        term for term, each in here.by_term() if each.retracts and not each.is_at_rounding
    ]:
        here = here.restored(off_manifold)
        at = Evaluation(problem, here, problem.evaluate(here.x))
    sizes = sizes.minimum(finite_or(bounds.upper - bounds.lower, math.inf))
    start, most = _start(at, sizes, mu), joint_factor(at)
    is_free = bounds.upper - bounds.lower == math.inf
    while most > LEEWAY and is_free.any() and (overshoot := start.overshoot) > _MAX_OVERSHOOT:
        growth = min(_MAX_OVERSHOOT * overshoot, most)
        sizes, most = torch.where(is_free, growth * sizes, sizes), most / growth
        if not (larger := _start(at, sizes, mu)).overshoot < overshoot / 2:
            break
        start = larger
    return start


def _start(at: Evaluation, sizes: Tensor, mu: float | None) -> BarrierPoint:
    here = at.constraint
    rows = finite_or(here.value.abs() + here.row_magnitudes(sizes), 1.0)
    slack_problem = SlackProblem(at)
    start = slack_problem.enter(at, (-here.value).maximum(FIRST_SLACK * rows))
    slope, scale = (at.loss.gradient.abs() * sizes).max().item(), loss_magnitude(at, sizes) or 1.0
    mu = mu or FIRST_MU * max(slope, FIRST_MU * scale)
    x, rows = start.x, power_of_two(rows).masked_fill_(slack_problem.fixed_scale_rows, 1.0)
    duals, sizes = mu / gaps_of(x, slack_problem.bounds), slack_problem.narrowed(sizes, rows)
    ratios, pairs = torch.zeros_like(x), x.new_zeros(0, len(x))
    barrier = BarrierState(x, sizes, rows, duals, ratios, pairs, mu, scale)
    return BarrierPoint(slack_problem, start, barrier)


def resume_barrier(at: Evaluation, barrier: BarrierState) -> BarrierPoint | None:
    """Return the saved iterate, if it still fits the problem that ``at`` is a point of."""
    problem = SlackProblem(at)
    shapes = problem.bounds.lower.shape, at.constraint.value.shape
    if (barrier.x.shape, barrier.rows.shape) != shapes:
        return None
    gaps = gaps_of(barrier.x, problem.bounds)
    if not (gaps.min() > 0 and torch.equal(gaps < math.inf, barrier.duals > 0)):
        return None
    start = problem.enter(at, problem.slack_of(barrier.x))
    if not torch.equal(start.x, barrier.x):
        start = problem.evaluation(barrier.x)
    return BarrierPoint(problem, start, barrier)


class BarrierPoint:
    """An iterate of the barrier method, with its multipliers."""

    def __init__(self, problem: SlackProblem, at: Evaluation, barrier: BarrierState) -> None:
        self.problem, self.at, self.barrier = problem, at, barrier
        self._gaps = gaps_of(at.x, problem.bounds)
        self._sizes = barrier.sizes.maximum(at.x.abs())
        self._columns = power_of_two(self._sizes.minimum(self._gaps.amin(0)))
        self._columns.masked_fill_(problem.fixed_scale_columns, 1.0)
        self._scaled = ScaledProblem(at, Scaling(self._columns, barrier.rows)).enter(at)
        bound_multipliers = (barrier.duals[0] - barrier.duals[1]) * self._columns
        gradient = self._scaled.loss.gradient - bound_multipliers
        self._multipliers, self._residual = self._scaled.constraint.decompose(gradient)
        #: The largest violation of a row, relative to its magnitude.
        self.infeasibility = self._scaled.constraint.value.abs().max().item()

    @property
    def overshoot(self) -> float:
        """The longest move of the Gauss-Newton step, as a multiple of the room between bounds."""
        lower, upper = self.problem.bounds
        if not (upper - lower < math.inf).any():
            return 0.0
        step = self._scaled.constraint.gauss_newton * self._columns
        return (step / (upper - lower)).abs().max().item()

    def point(self) -> InequalityPoint:
        """Return it as a point of the user's problem."""
        problem, duals = self.problem, self.barrier.duals
        bounds = problem.widened(duals[0] - duals[1])
        residual = problem.widened(self._residual / self._columns)
        kkt = KktMultipliers(self._multipliers / self.barrier.rows, bounds, residual)
        return InequalityPoint(problem.leave(self.at), kkt)

    @property
    def is_centred(self) -> bool:
        """Whether the barrier subproblem for this μ is solved accurately enough."""
        barrier, allowed = self.barrier, _CENTRING_TOLERANCE * self.barrier.mu
        if self.infeasibility > max(allowed / barrier.scale, self.at.rounding.reordering):
            return False
        products = (self._gaps * barrier.duals).nan_to_num_(0.0).max().item()
        # Near a bound, the multiplier that would remove the residual must still be positive.
        is_near = (self._gaps.amin(0) < self._sizes).index_fill_(0, self.problem.slack_places, True)
        residual = self._residual.abs() * torch.where(is_near, _CENTRING_TOLERANCE, 1)
        return max(residual.max().item(), products) <= allowed

    def with_lower_mu(self) -> BarrierPoint:
        """Return the same point for a lower μ."""
        barrier, problem, lower = self.barrier, self.problem, copy.copy(self)
        scale = loss_magnitude(problem.leave(self.at), problem.widened(self._sizes))
        scale = scale or barrier.scale
        mu = barrier.mu * min(max(math.sqrt(barrier.mu / scale), MIN_MU_FACTOR), _MAX_MU_FACTOR)
        past = {"previous_mu": barrier.mu, "ratios": self._ratios()}
        lower.barrier = evolved(barrier, mu=mu, scale=scale, **past)
        return lower

    def guess_active_set(self) -> tuple[WorkingSet, bool]:
        """Return the inequalities that seem active, and whether that is clear for all of them.

        As μ decreases, so does an active inequality's slack, and an inactive one's multiplier.
        Comparing the two rates is scale-invariant (Tapia's indicator).
        """
        problem, barrier = self.problem, self.barrier
        trend = (self._ratios() - barrier.ratios) / math.log(barrier.previous_mu / barrier.mu)
        is_active = trend.nan_to_num_(1.0) < 0
        sides = torch.where(self._gaps[0] <= self._gaps[1], 1, -1).to(torch.int8) * is_active
        working_set = WorkingSet(problem.widened(sides), problem.slack_of(is_active))
        return working_set, bool((trend.abs() > 1 / 2).all())

    def _ratios(self) -> Tensor:
        gaps, nearer = self._gaps.min(0)
        return gaps.log() - self.barrier.duals.gather(0, nearer[None])[0].log()

    def step(self, lr: float, history: int) -> BarrierPoint | None:
        """Return the next iterate, or ``None`` at a stall. ``history`` is 0 for exact Hessians."""
        barrier, problem = self.barrier, self.problem
        model = DirectHessian(barrier.pairs, FIRST_MU * barrier.scale) if history else None
        widest = _FIRST_RADIUS * math.sqrt(len(barrier.x))
        trust_radius = min(barrier.trust_radius, widest / JAMMED) or lr * widest
        margins = (self._gaps * ((1 - TO_BOUNDARY) / 2)).nan_to_num_(posinf=0.0)
        problem.confine(Box(problem.bounds.lower + margins[0], problem.bounds.upper - margins[1]))
        try:
            start, penalty = self._barrier(model), relaxed(barrier.penalty)
            move, after = newton_step(start, _TOLERANCES, trust_radius, penalty)
        finally:
            problem.confine(None)
        if not (isinstance(move, AcceptedStep) and move.length > self.at.rounding.half):
            return None
        is_feasible = self.infeasibility <= self.at.rounding.quarter
        if move.share < 1 and move.length > trust_radius * move.share * _AT_RADIUS:
            # Both the radius and a bound cut it. Away from h = 0 only the full step is a guide.
            factor = min(max(move.share / JAMMED, JAMMED), 1) if is_feasible else 1 / JAMMED
            after = trust_radius * factor
        at, barrier = self._end_of(move, evolved(barrier, trust_radius=after, penalty=move.penalty))
        if move.share < JAMMED and not is_feasible:
            barrier = evolved(barrier, mu=MU_GROWTH * barrier.mu, previous_mu=0.0)
        end = BarrierPoint(problem, at, _rescaled(problem, at, barrier))
        if model:
            end.barrier = evolved(end.barrier, pairs=model.with_pair(*self._pair(end), history))
        return end

    def _barrier(self, model: DirectHessian | None) -> Point:
        """Return this iterate as a point of the scaled barrier subproblem."""
        barrier, gaps, columns, scaled = self.barrier, self._gaps, self._columns, self._scaled
        curvature = (barrier.duals * columns / gaps * columns).sum(0)
        is_bounded = gaps.isfinite().to(columns.dtype)
        damping = (is_bounded[0] - is_bounded[1]) * columns / barrier.sizes / _DAMPING_DISTANCE
        bounds = Box(*(side / columns for side in self.problem.bounds))
        subproblem = BarrierProblem(scaled.problem, bounds, barrier.mu, curvature, damping)
        point = Point(subproblem, scaled.constraint, subproblem.loss_of(scaled.loss))
        if model:
            scaling = (columns / barrier.sizes).index_fill_(0, self.problem.slack_places, 0.0)
            point.hessian = Symmetric(lambda v: model(v * scaling) * scaling + curvature * v)
        elif (point.multipliers[rows := self.problem.slack_rows] > 0).any():
            # A multiplier of the wrong sign makes a convex inequality look concave.
            duals = -barrier.rows[rows] * barrier.duals[0, self.problem.slack_places]
            signed = point.multipliers[rows].where(point.multipliers[rows] <= 0, duals)
            multipliers = point.multipliers.index_copy(0, rows, signed)
            point.hessian = point.loss_hessian - point.curvature(multipliers)
        return point

    def _end_of(self, move: AcceptedStep, barrier: BarrierState) -> tuple[Evaluation, BarrierState]:
        """Return the end of a step, and the state with the bounds' multipliers updated."""
        problem, scaled, end = self.problem, self._scaled.problem, move.point
        loss = cast(Any, end.loss).original
        at = scaled.unscaled_evaluation(Evaluation(scaled, end.constraint, loss))
        change = (at.x - self.at.x) / move.share  # The multipliers take the whole step.
        # A slack that is too small for its inequality can rise at no cost.
        original = problem.leave(at)
        at = problem.enter(original, problem.slack_of(at.x).maximum(-original.constraint.value))
        centre = barrier.mu / gaps_of(at.x, problem.bounds)
        duals = updated_duals(barrier.duals, barrier.mu, self._gaps, change, centre)
        duals.clamp_(centre / _DUAL_SPREAD, centre * _DUAL_SPREAD)
        return at, evolved(barrier, x=at.x, duals=duals)

    def _pair(self, end: BarrierPoint) -> tuple[Tensor, Tensor]:
        """Return the step and the change in the Lagrangian's gradient, without the slacks."""
        multipliers, sizes = end._multipliers / end.barrier.rows, self.barrier.sizes
        old, new = (at.lagrangian_gradient(multipliers) for at in (self.at, end.at))
        step = ((end.at.x - self.at.x) / sizes).index_fill_(0, self.problem.slack_places, 0.0)
        return step, (new - old) * sizes


def updated_duals(
    duals: Tensor, mu: Tensor | float, gaps: Tensor, change: Tensor, centre: Tensor
) -> Tensor:
    """Return the bounds' multipliers after x changes. ``centre`` is μ/distance at the new x."""
    new = (mu - duals * torch.stack([change, -change], -2)) / gaps
    least = duals.minimum(centre)
    return new.where(_MAX_DUAL_SHRINK * new > least, least)


def _rescaled(problem: SlackProblem, at: Evaluation, barrier: BarrierState) -> BarrierState:
    """Update the magnitudes of the rows and of the loss, which may be far from the start's."""
    sizes, here = barrier.sizes.maximum(at.x.abs()), problem.leave(at).constraint
    magnitudes = here.row_magnitudes(problem.widened(sizes)) + here.value.abs()
    magnitudes = power_of_two(finite_or(magnitudes, barrier.rows))
    is_stale = (magnitudes > _ROW_CHANGE * barrier.rows) | (magnitudes * _ROW_CHANGE < barrier.rows)
    is_stale &= ~problem.fixed_scale_rows
    barrier = evolved(barrier, rows=torch.where(is_stale, magnitudes, barrier.rows))
    slope = (at.loss.gradient.abs() * sizes).max().item()
    if (growth := slope / barrier.scale) <= _SCALE_GROWTH:
        return barrier
    grown = {"mu": growth * barrier.mu, "duals": growth * barrier.duals}
    return evolved(barrier, scale=slope, previous_mu=0.0, **grown)
