"""Following the barrier path: Newton's trust-region steps, with primal-dual weights.

Each inequality gets a slack. Each variable and each slack is measured in units of its distance to
its bound, so that the trust region has the shape of the room that is left (Byrd, Hribar and
Nocedal). The multipliers of the equations stay the least-squares ones, in those units.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.base import Box
from ..linalg.quasi_newton import DirectHessian
from ..linalg.symmetric import Symmetric
from ..methods.base import AcceptedStep, evolved
from ..methods.globalization import relaxed
from ..methods.trust_region import newton_step
from ..problem.magnitudes import finite_or, loss_magnitude
from ..problem.problem import Evaluation, Point, Scaling, WorkingSet
from ..problem.scaled import ScaledProblem
from ..problem.scaling import initial_scaling, power_of_two
from ..problem.tolerances import Tolerances
from .barrier_problem import BarrierProblem, SlackProblem, gaps_of
from .optimality import InequalityPoint
from .working_set import KktMultipliers, pushed_inside

# The first μ is this share of the loss's largest slope, or its square of the largest term.
FIRST_WEIGHT = 1e-2
# A slack starts at this share of its row's terms at least.
FIRST_SLACK = 1e-2
# The first trust radius, for each variable. One that leaves its bound grows by many times its unit.
_FIRST_TRUST = 30
# A stage is done once its errors are within this many μ. Then μ falls by between these factors.
_STAGE_TOLERANCE, _LEAST_CUT, MOST_CUT = 10, 0.2, 0.05
# A step goes at most this share of the way to a bound. Its corrections may go half of the rest.
MOST_SHARE = 0.99
# A step is jammed if a bound cuts it to less than this share. If h is not met yet, μ then grows.
JAMMED, WEIGHT_GROWTH = 0.25, 3
# A step of this share of the trust radius was limited by it.
_AT_RADIUS = 0.9
# μ also grows with the slope of the loss, once that is this many times the scale.
_SCALE_GROWTH = 100
# A lone bound's barrier is levelled out this many sizes away from it.
_TILT_DISTANCE = 100
# A multiplier falls by at most the first factor at once, and stays within the second of its centre.
DUAL_FALL, _DUAL_SPREAD = 100, 1e10
# The unit of a row is renewed when its terms have changed by this factor.
_ROW_CHANGE = 16
_TOLERANCES = Tolerances(second_order=False, sharp=True)


@dataclass(frozen=True)
class BarrierState:
    """The barrier method's state. Its vectors are laid out like the variables of a `SlackProblem`.

    Attributes:
        rows: the unit of each row.
        duals: the multipliers of the lower and of the upper bounds, as two rows.
        ratios: the logarithm of each distance over its multiplier, at the end of the last stage.
        pairs: those of a `DirectHessian` in units of ``sizes``, if one stands in for the true one.
        weight: μ.
        scale: the largest term of the loss, which μ is small beside or not.
        stage_weight: μ in the last stage, or 0 if it has grown since.
    """

    x: Tensor
    sizes: Tensor
    rows: Tensor
    duals: Tensor
    ratios: Tensor
    pairs: Tensor
    weight: float
    scale: float
    stage_weight: float = 0.0
    trust_radius: float = 0.0
    penalty: float = 0.0


def begin_barrier(point: Point, weight: float | None = None) -> BarrierPoint:
    """Return a start that is clear of every limit, near this point."""
    problem, columns = point.problem, (initial_scaling(point) or Scaling()).columns
    sizes = point.x.abs().maximum(torch.ones_like(point.x) if columns is None else columns)
    bounds = problem.constraints.bounds(point.x)
    x = pushed_inside(point.x, bounds, sizes)
    at = point if torch.equal(x, point.x) else problem.evaluation(x)
    here = at.constraint
    if astray := [
        term for term, each in here.by_term() if each.retracts and not each.is_at_rounding
    ]:
        here = here.restored(astray)
        at = Evaluation(problem, here, problem.evaluate(here.x))
    sizes = sizes.minimum(finite_or(bounds.upper - bounds.lower, math.inf))
    rows = finite_or(here.value.abs() + here.row_magnitudes(sizes), 1.0)
    slack_problem = SlackProblem(at)
    start = slack_problem.enter(at, (-here.value).maximum(FIRST_SLACK * rows))
    slope, scale = (at.loss.gradient.abs() * sizes).max().item(), loss_magnitude(at, sizes) or 1.0
    weight = weight or FIRST_WEIGHT * max(slope, FIRST_WEIGHT * scale)
    x, rows = start.x, power_of_two(rows).masked_fill_(slack_problem.fixed_scale_rows, 1.0)
    duals, sizes = weight / gaps_of(x, slack_problem.bounds), slack_problem.narrowed(sizes, rows)
    barrier = BarrierState(
        x, sizes, rows, duals, torch.zeros_like(x), x.new_zeros(0, len(x)), weight, scale
    )
    return BarrierPoint(slack_problem, start, barrier)


def resume_barrier(at: Evaluation, barrier: BarrierState) -> BarrierPoint | None:
    """Return the path's own point, if it still fits the problem that ``at`` is a point of."""
    slack_problem = SlackProblem(at)
    if (barrier.x.shape, barrier.rows.shape) != (
        slack_problem.bounds.lower.shape,
        at.constraint.value.shape,
    ):
        return None
    gaps = gaps_of(barrier.x, slack_problem.bounds)
    if not (gaps.min() > 0 and torch.equal(gaps < math.inf, barrier.duals > 0)):
        return None
    start = slack_problem.enter(at, slack_problem.slack_of(barrier.x))
    return BarrierPoint(
        slack_problem,
        start if torch.equal(start.x, barrier.x) else slack_problem.evaluation(barrier.x),
        barrier,
    )


class BarrierPoint:
    """A point of the path, with its multipliers."""

    def __init__(self, slack_problem: SlackProblem, at: Evaluation, barrier: BarrierState) -> None:
        self.slack_problem, self.at, self.barrier = slack_problem, at, barrier
        self._gaps, self._sizes = (
            gaps_of(at.x, slack_problem.bounds),
            barrier.sizes.maximum(at.x.abs()),
        )
        self._columns = power_of_two(self._sizes.minimum(self._gaps.amin(0)))
        self._columns.masked_fill_(slack_problem.fixed_scale_columns, 1.0)
        self._scaled = ScaledProblem(at, Scaling(self._columns, barrier.rows)).enter(at)
        push = (barrier.duals[0] - barrier.duals[1]) * self._columns
        gradient = self._scaled.loss.gradient - push
        self._multipliers, self._residual = self._scaled.constraint.decompose(gradient)
        #: The largest row, beside its own terms.
        self.infeasibility = self._scaled.constraint.value.abs().max().item()

    def point(self) -> InequalityPoint:
        """Return it as the user sees it."""
        slack_problem, duals = self.slack_problem, self.barrier.duals
        kkt_multipliers = KktMultipliers(
            self._multipliers / self.barrier.rows,
            slack_problem.widened(duals[0] - duals[1]),
            slack_problem.widened(self._residual / self._columns),
        )
        return InequalityPoint(slack_problem.leave(self.at), kkt_multipliers)

    @property
    def is_centred(self) -> bool:
        """Whether this stage is done."""
        barrier, allowed = self.barrier, _STAGE_TOLERANCE * self.barrier.weight
        if self.infeasibility > max(allowed / barrier.scale, self.at.rounding.reordering):
            return False
        products = (self._gaps * barrier.duals).nan_to_num_(0.0).max().item()
        # Near a bound, the multiplier that would remove the residual must still be positive.
        is_near = (self._gaps.amin(0) < self._sizes).index_fill_(
            0, self.slack_problem.slack_places, True
        )
        residual = self._residual.abs() * torch.where(is_near, _STAGE_TOLERANCE, 1)
        return max(residual.max().item(), products) <= allowed

    def next_stage(self) -> BarrierPoint:
        """Return the same point for a lower μ."""
        barrier, slack_problem, lower = self.barrier, self.slack_problem, copy.copy(self)
        scale = (
            loss_magnitude(slack_problem.leave(self.at), slack_problem.widened(self._sizes))
            or barrier.scale
        )
        weight = barrier.weight * min(max(math.sqrt(barrier.weight / scale), MOST_CUT), _LEAST_CUT)
        past = {"stage_weight": barrier.weight, "ratios": self._ratios()}
        lower.barrier = evolved(barrier, weight=weight, scale=scale, **past)
        return lower

    def guess(self) -> tuple[WorkingSet, bool]:
        """Return the limits that seem active, and whether that is clear for all of them.

        As μ falls, an active limit's distance falls with it, and an idle one's multiplier does.
        Comparing the two changes needs no units (Tapia's indicator).
        """
        slack_problem, barrier = self.slack_problem, self.barrier
        trend = (self._ratios() - barrier.ratios) / math.log(barrier.stage_weight / barrier.weight)
        is_active = trend.nan_to_num_(1.0) < 0
        sides = torch.where(self._gaps[0] <= self._gaps[1], 1, -1).to(torch.int8) * is_active
        working_set = WorkingSet(slack_problem.widened(sides), slack_problem.slack_of(is_active))
        return working_set, bool((trend.abs() > 1 / 2).all())

    def _ratios(self) -> Tensor:
        gaps, nearer = self._gaps.min(0)
        return gaps.log() - self.barrier.duals.gather(0, nearer[None])[0].log()

    def step(self, lr: float, history: int) -> BarrierPoint | None:
        """Take a step that is more than rounding. ``history`` is 0 for the true Hessian."""
        barrier, slack_problem = self.barrier, self.slack_problem
        model = DirectHessian(barrier.pairs, FIRST_WEIGHT * barrier.scale) if history else None
        widest = _FIRST_TRUST * math.sqrt(len(barrier.x))
        trust_radius = min(barrier.trust_radius, widest / JAMMED) or lr * widest
        margins = (self._gaps * ((1 - MOST_SHARE) / 2)).nan_to_num_(posinf=0.0)
        slack_problem.confine(
            Box(slack_problem.bounds.lower + margins[0], slack_problem.bounds.upper - margins[1])
        )
        try:
            move, after = newton_step(
                self._barrier(model), _TOLERANCES, trust_radius, relaxed(barrier.penalty)
            )
        finally:
            slack_problem.confine(None)
        if not (isinstance(move, AcceptedStep) and move.length > self.at.rounding.half):
            return None
        is_feasible = self.infeasibility <= self.at.rounding.quarter
        if move.share < 1 and move.length > trust_radius * move.share * _AT_RADIUS:
            # Both the radius and a bound cut it. Away from h = 0 only the full step is a guide.
            after = trust_radius * (
                min(max(move.share / JAMMED, JAMMED), 1) if is_feasible else 1 / JAMMED
            )
        at, barrier = self._end_of(move, evolved(barrier, trust_radius=after, penalty=move.penalty))
        if move.share < JAMMED and not is_feasible:
            barrier = evolved(barrier, weight=WEIGHT_GROWTH * barrier.weight, stage_weight=0.0)
        end = BarrierPoint(slack_problem, at, _rescaled(slack_problem, at, barrier))
        if model:
            end.barrier = evolved(end.barrier, pairs=model.with_pair(*self._pair(end), history))
        return end

    def _barrier(self, model: DirectHessian | None) -> Point:
        barrier, gaps, columns, scaled = self.barrier, self._gaps, self._columns, self._scaled
        curvature = (barrier.duals * columns / gaps * columns).sum(0)
        is_bounded = gaps.isfinite().to(columns.dtype)
        tilt = (is_bounded[0] - is_bounded[1]) * columns / barrier.sizes / _TILT_DISTANCE
        bounds = Box(*(side / columns for side in self.slack_problem.bounds))
        problem = BarrierProblem(
            scaled.problem, bounds, barrier.weight, curvature, tilt, MOST_SHARE
        )
        point = Point(problem, scaled.constraint, problem.loss_of(scaled.loss))
        if model:
            scaling = (columns / barrier.sizes).index_fill_(0, self.slack_problem.slack_places, 0.0)
            point.hessian = Symmetric(lambda v: model(v * scaling) * scaling + curvature * v)
        return point

    def _end_of(self, move: AcceptedStep, barrier: BarrierState) -> tuple[Evaluation, BarrierState]:
        slack_problem, scaled, end = self.slack_problem, self._scaled.problem, move.point
        at = scaled.unscaled_evaluation(
            Evaluation(scaled, end.constraint, cast(Any, end.loss).original)
        )
        change = (at.x - self.at.x) / move.share  # The multipliers take the whole step.
        duals = (barrier.weight - barrier.duals * torch.stack([change, -change])) / self._gaps
        # A slack that is too small for its inequality can rise at no cost.
        unscaled = slack_problem.leave(at)
        at = slack_problem.enter(
            unscaled, slack_problem.slack_of(at.x).maximum(-unscaled.constraint.value)
        )
        centre = barrier.weight / gaps_of(at.x, slack_problem.bounds)
        least = torch.minimum(barrier.duals, centre)
        duals = duals.where(DUAL_FALL * duals > least, least)
        return at, evolved(
            barrier, x=at.x, duals=duals.clamp_(centre / _DUAL_SPREAD, centre * _DUAL_SPREAD)
        )

    def _pair(self, end: BarrierPoint) -> tuple[Tensor, Tensor]:
        """Return the step and the change in the Lagrangian's gradient, without the slacks."""
        multipliers, sizes = end._multipliers / end.barrier.rows, self.barrier.sizes
        old, new = (at.loss.gradient - at.constraint.vjp(multipliers) for at in (self.at, end.at))
        step = ((end.at.x - self.at.x) / sizes).index_fill_(0, self.slack_problem.slack_places, 0.0)
        return step, (new - old) * sizes


def _rescaled(slack_problem: SlackProblem, at: Evaluation, barrier: BarrierState) -> BarrierState:
    """Follow the terms of the rows and of the loss. A start says little of either."""
    sizes, here = barrier.sizes.maximum(at.x.abs()), slack_problem.leave(at).constraint
    terms = here.row_magnitudes(slack_problem.widened(sizes)) + here.value.abs()
    terms = power_of_two(finite_or(terms, barrier.rows))
    is_stale = (terms > _ROW_CHANGE * barrier.rows) | (terms * _ROW_CHANGE < barrier.rows)
    barrier = evolved(
        barrier, rows=torch.where(is_stale & ~slack_problem.fixed_scale_rows, terms, barrier.rows)
    )
    slope = (at.loss.gradient.abs() * sizes).max().item()
    if (growth := slope / barrier.scale) <= _SCALE_GROWTH:
        return barrier
    grown = {"weight": growth * barrier.weight, "duals": growth * barrier.duals}
    return evolved(barrier, scale=slope, stage_weight=0.0, **grown)
