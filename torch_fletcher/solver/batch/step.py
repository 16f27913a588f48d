"""One trial of `newton_step` for each member of a batch, and what follows from its outcome."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batched import ball_minimiser, chosen, dots, largest, lengths, times
from ...methods.globalization import PENALTY_DECAY, PENALTY_MARGIN
from ...methods.trust_region import ACCEPT_RATIO, CUT, GOOD_RATIO, GROWTH, NORMAL_SHARE, POOR_RATIO
from ...terms.term import Box
from ..barrier_problem import TO_BOUNDARY
from ..interior_point import JAMMED, MU_GROWTH, updated_duals
from .state import Model

# The most second-order corrections of a trial step. Each costs an evaluation of the whole batch.
_CORRECTIONS = 2
# In the barrier method, a normal step takes a typical entry at most this far towards its bound.
_NORMAL_ROOM = 0.5


class _Trial(NamedTuple):
    """``miss`` is how far the rows are from those that the step aimed at."""

    z: Tensor
    f: Tensor
    rows: Tensor
    miss: Tensor


def take_step(model: Model, moves: Tensor, radius: float) -> None:
    """Try a step for every member, and keep it where it is acceptable and ``moves`` is set."""
    members = model.members
    step, change, slope, quadratic = _proposal(model)
    nearing = torch.stack([-step, step], 1) * model.columns[:, None] / model.gaps
    share = TO_BOUNDARY / chosen(model.in_barrier, nearing.amax((1, 2)), 0.0).clamp_min(TO_BOUNDARY)
    target = model.value + share[:, None] * change
    trial = _corrected_point(model, share[:, None] * step, target)
    ratio, penalty, is_quiet = _judged(model, trial, target, share * (slope + share * quadratic))

    before, after = (_violation(model, rows) for rows in (model.evaluation.rows, trial.rows))
    ratio = torch.where(after <= before.clamp_min(radius), ratio.nan_to_num(-1.0), -1.0)
    is_kept, length = moves & (ratio >= ACCEPT_RATIO), share * lengths(step)
    old = members.trust_radius
    new = torch.where(ratio > GOOD_RATIO, old.maximum(GROWTH * length), old)
    new = torch.where(ratio < POOR_RATIO, length / torch.where(is_kept, 2, CUT), new)
    members.trust_radius = torch.where(moves, new, old)
    members.penalty = torch.where(is_kept, penalty, members.penalty)
    members.steps = members.steps + is_kept
    members.quiet = (members.quiet + 1) * (moves & is_quiet)
    _move(model, is_kept, trial, step * model.columns)
    is_jammed = is_kept & (share < JAMMED) & (model.infeasibility > model.batch.rounding.quarter)
    members.mu = torch.where(is_jammed, MU_GROWTH * members.mu, members.mu)
    members.ratios = chosen(~is_jammed, members.ratios, 0.0)


def _proposal(model: Model) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return a step, its change in the rows, and its model's linear and quadratic parts."""
    solves, trust_radius, hessian = model.solves, model.members.trust_radius, model.curvature()
    near = trust_radius.clamp_max(_NORMAL_ROOM * model.columns.shape[1] ** 0.5)
    normal_radius = NORMAL_SHARE * chosen(model.in_barrier, near, trust_radius)
    normal = solves.normal_step(model.value, normal_radius)
    c = solves.decompose(model.tangent + times(hessian, normal))[1]
    reduced, top = solves.reduced(hessian, model.columns == 0)
    # As for one problem, rounding must not drive a step along a flat direction.
    reduced.diagonal(dim1=1, dim2=2).add_(model.batch.rounding.noise / 2 * top[:, None])
    tangent = ball_minimiser(reduced, c, trust_radius)
    step = normal + tangent
    slope, quadratic = dots(model.tangent, tangent), dots(step, times(hessian, step)) / 2
    return step, times(solves.jacobian, normal), slope, quadratic


def _corrected_point(model: Model, step: Tensor, target: Tensor) -> _Trial:
    """Return the end of a step, with second-order corrections."""
    members, batch, n, rounding = model.members, model.batch, model.n, model.batch.rounding
    margins = chosen(model.in_barrier, model.gaps * ((1 - TO_BOUNDARY) / 2), 0.0)
    margins = margins.nan_to_num(posinf=0.0)
    room = Box(members.lower + margins[:, 0], members.upper - margins[:, 1])
    # What is left of an entry that a step has cancelled is rounding, and has no size.
    lost = rounding.noise * largest(step)[:, None] * model.columns
    lost = lost.maximum(rounding.rank * members.z.abs())

    def at(z: Tensor) -> _Trial:
        z = room.clamp((z * (z.abs() > lost)).nan_to_num())
        z[:, :n] = batch.rounded(z[:, :n])
        f, rows = batch.values(members.index, z[:, :n])
        return _Trial(z, f, rows, model.residual(rows, z) - target)

    best = at(members.z + step * model.columns)
    for _ in range(_CORRECTIONS):
        if not (is_off := largest(best.miss) > rounding.residual).any():
            break
        trial = at(best.z - model.solves.pinv_product(best.miss) * model.columns)
        is_better = is_off & (lengths(trial.miss) < lengths(best.miss))
        best = _Trial(*(chosen(is_better, *pair) for pair in zip(trial, best, strict=True)))
    return best


def _judged(
    model: Model, trial: _Trial, target: Tensor, predicted: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the ratio of actual to predicted reduction, β, and where the prediction is rounding.

    g keeps the multipliers of the step's start, so that a trial needs no derivatives.
    """
    members, evaluation, rounding = model.members, model.evaluation, model.batch.rounding
    magnitudes = evaluation.f.abs() + dots(evaluation.gradient.abs(), members.z[:, : model.n].abs())
    magnitudes += model.multipliers.abs().sum(1) + members.scale * model.in_barrier
    noise = rounding.noise * magnitudes + torch.finfo(model.batch.dtype).tiny ** 0.5
    size, value = dots(model.value, model.value), model.residual(trial.rows, trial.z)
    gain = size - dots(target, target)
    needed = torch.where(gain > 0, PENALTY_MARGIN * (predicted.clamp_min(0) + noise) / gain, 0.0)
    penalty = (members.penalty / PENALTY_DECAY).maximum(needed) * (size > rounding.reordering**2)

    is_barred = model.in_barrier[:, None, None] & model.gaps.isfinite()
    logs = torch.where(is_barred, (members.gaps(trial.z) / model.gaps).log(), 0.0).sum((1, 2))
    rise = trial.f - evaluation.f - members.mu * logs - dots(model.multipliers, value - model.value)
    ratio = noise - rise + penalty * (size - dots(value, value))
    ratio /= noise - predicted + penalty * gain
    return ratio, penalty, (predicted.abs() <= noise) & (model.infeasibility <= rounding.half)


def _violation(model: Model, rows: Tensor) -> Tensor:
    return lengths(torch.where(model.batch.inequalities, rows.clamp_min(0), rows))


def _move(model: Model, is_kept: Tensor, trial: _Trial, change: Tensor) -> None:
    """Update z and the bounds' multipliers. Add any crossed inequality to the working set."""
    members, n, in_barrier = model.members, model.n, model.in_barrier
    slack = -trial.rows[:, model.batch.inequalities]
    end = chosen(in_barrier, trial.z[:, n:].maximum(slack), slack * model.is_free[:, n:])
    members.z = z = chosen(is_kept, torch.cat([trial.z[:, :n], end], 1), members.z)

    mu = members.mu[:, None, None]
    duals = updated_duals(members.duals, mu, model.gaps, change, mu / members.gaps(z))
    members.duals = chosen(is_kept & in_barrier, duals, members.duals)

    below = torch.cat([((z <= members.lower) & (change < 0))[:, :n], slack < 0], 1)
    sides = below.to(torch.int8) - ((z >= members.upper) & (change > 0)).to(torch.int8)
    members.fix_at_bounds(sides := sides * (model.is_free & (is_kept & ~in_barrier)[:, None]))
    members.changes = members.changes + sides.any(1)
