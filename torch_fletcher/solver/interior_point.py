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
from ..methods.base import Move, evolved
from ..methods.globalization import relaxed
from ..methods.trust_region import newton_step
from ..problem.magnitudes import finite_or, loss_terms
from ..problem.problem import Evaluation, Held, Point, Units
from ..problem.scaled import RescaledProblem
from ..problem.scaling import power_of_two, starting_units
from ..problem.tolerances import Tolerances
from .barrier_problem import BarrierProblem, Frame, gaps_of
from .optimality import LimitedPoint
from .working_set import Forces, pushed_inside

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
class Path:
    """Where on the path a solve is. Its vectors are laid out like the variables of a `Frame`.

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
    trust: float = 0.0
    penalty: float = 0.0


def begin_path(point: Point, weight: float | None = None) -> Interior:
    """Return a start that is clear of every limit, near this point."""
    problem, columns = point.problem, (starting_units(point) or Units()).columns
    sizes = point.x.abs().maximum(torch.ones_like(point.x) if columns is None else columns)
    bounds = problem.constraints.bounds(point.x)
    x = pushed_inside(point.x, bounds, sizes)
    at = point if torch.equal(x, point.x) else problem.evaluation(x)
    here = at.constraint
    if astray := [term for term, each in here.by_term() if each.retracts and not each.is_settled]:
        here = here.restored(astray)
        at = Evaluation(problem, here, problem.evaluate(here.x))
    sizes = sizes.minimum(finite_or(bounds.upper - bounds.lower, math.inf))
    rows = finite_or(here.value.abs() + here.row_terms(sizes), 1.0)
    frame = Frame(at)
    start = frame.enter(at, (-here.value).maximum(FIRST_SLACK * rows))
    slope, scale = (at.sample.gradient.abs() * sizes).max().item(), loss_terms(at, sizes) or 1.0
    weight = weight or FIRST_WEIGHT * max(slope, FIRST_WEIGHT * scale)
    x, rows = start.x, power_of_two(rows).masked_fill_(frame.rigid_rows, 1.0)
    duals, sizes = weight / gaps_of(x, frame.bounds), frame.narrowed(sizes, rows)
    path = Path(x, sizes, rows, duals, torch.zeros_like(x), x.new_zeros(0, len(x)), weight, scale)
    return Interior(frame, start, path)


def resume_path(at: Evaluation, path: Path) -> Interior | None:
    """Return the path's own point, if it still fits the problem that ``at`` is a point of."""
    frame = Frame(at)
    if (path.x.shape, path.rows.shape) != (frame.bounds.lower.shape, at.constraint.value.shape):
        return None
    gaps = gaps_of(path.x, frame.bounds)
    if not (gaps.min() > 0 and torch.equal(gaps < math.inf, path.duals > 0)):
        return None
    start = frame.enter(at, frame.slack_of(path.x))
    return Interior(
        frame, start if torch.equal(start.x, path.x) else frame.evaluation(path.x), path
    )


class Interior:
    """A point of the path, with its multipliers."""

    def __init__(self, frame: Frame, at: Evaluation, path: Path) -> None:
        self.frame, self.at, self.path = frame, at, path
        self._gaps, self._sizes = gaps_of(at.x, frame.bounds), path.sizes.maximum(at.x.abs())
        self._columns = power_of_two(self._sizes.minimum(self._gaps.amin(0)))
        self._columns.masked_fill_(frame.rigid_columns, 1.0)
        self._scaled = RescaledProblem(at, Units(self._columns, path.rows)).enter(at)
        push = (path.duals[0] - path.duals[1]) * self._columns
        gradient = self._scaled.sample.gradient - push
        self._multipliers, self._residual = self._scaled.constraint.decompose(gradient)
        #: The largest row, beside its own terms.
        self.infeasibility = self._scaled.constraint.value.abs().max().item()

    def point(self) -> LimitedPoint:
        """Return it as the user sees it."""
        frame, duals = self.frame, self.path.duals
        forces = Forces(
            self._multipliers / self.path.rows,
            frame.widened(duals[0] - duals[1]),
            frame.widened(self._residual / self._columns),
        )
        return LimitedPoint(frame.leave(self.at), forces)

    @property
    def is_centred(self) -> bool:
        """Whether this stage is done."""
        path, allowed = self.path, _STAGE_TOLERANCE * self.path.weight
        if self.infeasibility > max(allowed / path.scale, self.at.rounding.reordering):
            return False
        products = (self._gaps * path.duals).nan_to_num_(0.0).max().item()
        # Near a bound, the multiplier that would remove the residual must still be positive.
        is_near = (self._gaps.amin(0) < self._sizes).index_fill_(0, self.frame.slack_places, True)
        residual = self._residual.abs() * torch.where(is_near, _STAGE_TOLERANCE, 1)
        return max(residual.max().item(), products) <= allowed

    def next_stage(self) -> Interior:
        """Return the same point for a lower μ."""
        path, frame, lower = self.path, self.frame, copy.copy(self)
        scale = loss_terms(frame.leave(self.at), frame.widened(self._sizes)) or path.scale
        weight = path.weight * min(max(math.sqrt(path.weight / scale), MOST_CUT), _LEAST_CUT)
        past = {"stage_weight": path.weight, "ratios": self._ratios()}
        lower.path = evolved(path, weight=weight, scale=scale, **past)
        return lower

    def guess(self) -> tuple[Held, bool]:
        """Return the limits that seem active, and whether that is clear for all of them.

        As μ falls, an active limit's distance falls with it, and an idle one's multiplier does.
        Comparing the two changes needs no units (Tapia's indicator).
        """
        frame, path = self.frame, self.path
        trend = (self._ratios() - path.ratios) / math.log(path.stage_weight / path.weight)
        is_active = trend.nan_to_num_(1.0) < 0
        sides = torch.where(self._gaps[0] <= self._gaps[1], 1, -1).to(torch.int8) * is_active
        held = Held(frame.widened(sides), frame.slack_of(is_active))
        return held, bool((trend.abs() > 1 / 2).all())

    def _ratios(self) -> Tensor:
        gaps, nearer = self._gaps.min(0)
        return gaps.log() - self.path.duals.gather(0, nearer[None])[0].log()

    def step(self, lr: float, history: int) -> Interior | None:
        """Take a step that is more than rounding. ``history`` is 0 for the true Hessian."""
        path, frame = self.path, self.frame
        model = DirectHessian(path.pairs, FIRST_WEIGHT * path.scale) if history else None
        widest = _FIRST_TRUST * math.sqrt(len(path.x))
        trust = min(path.trust, widest / JAMMED) or lr * widest
        margins = (self._gaps * ((1 - MOST_SHARE) / 2)).nan_to_num_(posinf=0.0)
        frame.confine(Box(frame.bounds.lower + margins[0], frame.bounds.upper - margins[1]))
        try:
            move, after = newton_step(
                self._barrier(model), _TOLERANCES, trust, relaxed(path.penalty)
            )
        finally:
            frame.confine(None)
        if not (isinstance(move, Move) and move.length > self.at.rounding.half):
            return None
        is_feasible = self.infeasibility <= self.at.rounding.quarter
        if move.share < 1 and move.length > trust * move.share * _AT_RADIUS:
            # Both the radius and a bound cut it. Away from h = 0 only the full step is a guide.
            after = trust * (
                min(max(move.share / JAMMED, JAMMED), 1) if is_feasible else 1 / JAMMED
            )
        at, path = self._end_of(move, evolved(path, trust=after, penalty=move.penalty))
        if move.share < JAMMED and not is_feasible:
            path = evolved(path, weight=WEIGHT_GROWTH * path.weight, stage_weight=0.0)
        end = Interior(frame, at, _rescaled(frame, at, path))
        if model:
            end.path = evolved(end.path, pairs=model.learnt(*self._pair(end), history))
        return end

    def _barrier(self, model: DirectHessian | None) -> Point:
        path, gaps, columns, scaled = self.path, self._gaps, self._columns, self._scaled
        curvature = (path.duals * columns / gaps * columns).sum(0)
        is_bounded = gaps.isfinite().to(columns.dtype)
        tilt = (is_bounded[0] - is_bounded[1]) * columns / path.sizes / _TILT_DISTANCE
        bounds = Box(*(side / columns for side in self.frame.bounds))
        problem = BarrierProblem(scaled.problem, bounds, path.weight, curvature, tilt, MOST_SHARE)
        point = Point(problem, scaled.constraint, problem.sample_of(scaled.sample))
        if model:
            units = (columns / path.sizes).index_fill_(0, self.frame.slack_places, 0.0)
            point.hessian = Symmetric(lambda v: model(v * units) * units + curvature * v)
        return point

    def _end_of(self, move: Move, path: Path) -> tuple[Evaluation, Path]:
        frame, scaled, end = self.frame, self._scaled.problem, move.point
        at = scaled.as_written(Evaluation(scaled, end.constraint, cast(Any, end.sample).original))
        change = (at.x - self.at.x) / move.share  # The multipliers take the whole step.
        duals = (path.weight - path.duals * torch.stack([change, -change])) / self._gaps
        # A slack that is too small for its inequality can rise at no cost.
        written = frame.leave(at)
        at = frame.enter(written, frame.slack_of(at.x).maximum(-written.constraint.value))
        centre = path.weight / gaps_of(at.x, frame.bounds)
        least = torch.minimum(path.duals, centre)
        duals = duals.where(DUAL_FALL * duals > least, least)
        return at, evolved(
            path, x=at.x, duals=duals.clamp_(centre / _DUAL_SPREAD, centre * _DUAL_SPREAD)
        )

    def _pair(self, end: Interior) -> tuple[Tensor, Tensor]:
        """Return the step and the change in the Lagrangian's gradient, without the slacks."""
        multipliers, sizes = end._multipliers / end.path.rows, self.path.sizes
        old, new = (at.sample.gradient - at.constraint.vjp(multipliers) for at in (self.at, end.at))
        step = ((end.at.x - self.at.x) / sizes).index_fill_(0, self.frame.slack_places, 0.0)
        return step, (new - old) * sizes


def _rescaled(frame: Frame, at: Evaluation, path: Path) -> Path:
    """Follow the terms of the rows and of the loss. A start says little of either."""
    sizes, here = path.sizes.maximum(at.x.abs()), frame.leave(at).constraint
    terms = here.row_terms(frame.widened(sizes)) + here.value.abs()
    terms = power_of_two(finite_or(terms, path.rows))
    is_stale = (terms > _ROW_CHANGE * path.rows) | (terms * _ROW_CHANGE < path.rows)
    path = evolved(path, rows=torch.where(is_stale & ~frame.rigid_rows, terms, path.rows))
    slope = (at.sample.gradient.abs() * sizes).max().item()
    if (growth := slope / path.scale) <= _SCALE_GROWTH:
        return path
    grown = {"weight": growth * path.weight, "duals": growth * path.duals}
    return evolved(path, scale=slope, stage_weight=0.0, **grown)
