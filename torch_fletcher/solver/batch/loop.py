"""The loop over a batch: lowering μ, crossing over to a working set, and leaving when done."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ...linalg.batched import chosen, largest
from ...methods.base import Settings
from ..interior_point import MIN_MU_FACTOR
from ..progress import NEW_LOW
from .certificate import BatchOptimality
from .problem import Batch, Candidates, taken
from .state import BatchState, Model, begin
from .step import take_step

# A member leaves for the single solver after so many passes, or changes of its working set.
_MAX_PASSES, _MAX_CHANGES = 100, 12
# It also does if so many passes have not taken its infeasibility to a new low.
_PATIENCE = 10
# It goes back from a working set to the barrier method after so many such passes.
_WORKING_SET_PATIENCE = 1
# It is as near to a solution as it will get after so many steps that predicted only rounding.
_MAX_QUIET = 3
# It crosses over to a working set once μ is below this fraction of the loss's magnitude.
_CROSSOVER_SHARE = 1e-3


def solve_vectorized(
    batch: Batch, index: Tensor, x: Tensor, settings: Settings, radius: float, max_steps: int
) -> Iterator[Candidates]:
    """Yield members as they converge. Those that get stuck are left out."""
    members = begin(batch, index, x, settings.lr)
    for left in range(min(max_steps, _MAX_PASSES), -1, -1):
        _return_to_barrier(members, batch.rounding.margin)
        evaluation = batch.evaluation(members.index, members.z[:, : x.shape[1]])
        is_sound = evaluation.is_finite() & (members.trust_radius > batch.rounding.half)
        is_sound &= (members.changes <= _MAX_CHANGES) & (members.stuck <= _PATIENCE)
        if not is_sound.any():
            return
        if not is_sound.all():
            members, evaluation = members[is_sound], taken(evaluation, is_sound)
        model = Model(batch, members, evaluation)
        _note_progress(model)
        has_changed = _lower_mu(model)
        is_done, has_dropped = _examined(model, ~has_changed, settings, radius)
        if is_done.any():
            yield model.candidates(is_done)
        if (is_gone := is_done | ~model.is_smooth).all() or not left:
            return
        take_step(model, ~(has_changed | has_dropped), radius)
        members = members[~is_gone] if is_gone.any() else members


def _note_progress(model: Model) -> None:
    members = model.members
    is_feasible = model.infeasibility <= model.batch.rounding.quarter
    is_low = model.infeasibility < NEW_LOW * members.least
    members.least = torch.where(is_low, model.infeasibility, members.least)
    members.least.masked_fill_(is_feasible, torch.inf)
    members.stuck = (members.stuck + 1) * ~(is_low | is_feasible)


def _lower_mu(model: Model) -> Tensor:
    """Lower μ where the barrier subproblem is solved. Mark the members that cross over instead."""
    members, mu = model.members, model.members.mu
    is_centred = model.in_barrier & (largest(model.tangent) <= mu)
    is_centred &= model.infeasibility * members.scale <= mu
    if not is_centred.any():
        return is_centred
    # An active inequality's slack decreases with μ, and an inactive one's multiplier does.
    gaps, nearer = model.gaps.min(1)
    ratios = gaps / members.duals.gather(1, nearer[:, None])[:, 0]
    leaves = is_centred & (mu <= _CROSSOVER_SHARE * members.scale) & members.ratios.any(1)
    members.crossover_z = chosen(leaves, members.z, members.crossover_z)
    members.next_mu = torch.where(leaves, MIN_MU_FACTOR * mu, members.next_mu)
    sides = (1 - 2 * nearer).to(torch.int8) * (ratios < members.ratios)
    members.fix_at_bounds(sides * leaves[:, None])
    members.ratios = chosen(is_centred, ratios, members.ratios)
    members.mu = torch.where(is_centred, MIN_MU_FACTOR * mu * ~leaves, mu)
    model.decompose()
    return leaves


def _return_to_barrier(members: BatchState, least_share: float) -> None:
    """Give up the working sets that have no feasible point nearby, or that keep changing."""
    is_wrong = (members.stuck > _WORKING_SET_PATIENCE) | (members.changes > _MAX_CHANGES)
    is_wrong &= (members.mu == 0) & (members.next_mu > least_share * members.scale)
    if is_wrong.any():
        members.z = chosen(is_wrong, members.crossover_z, members.z)
        members.mu = torch.where(is_wrong, members.next_mu, members.mu)
        radius = members.trust_radius
        members.trust_radius = torch.where(is_wrong, radius.clamp_min(1.0), radius)
        for counts in members.sides, members.stuck, members.changes:
            counts[is_wrong] = 0


def _examined(
    model: Model, is_current: Tensor, settings: Settings, radius: float
) -> tuple[Tensor, Tensor]:
    """Mark the members that are done, and those that have dropped a weakly active inequality."""
    members, batch, tolerances = model.members, model.batch, settings.tolerances
    is_due = is_current & ~model.in_barrier & model.is_smooth
    if tolerances.feasibility is None:
        is_due &= model.infeasibility <= batch.rounding.half
    is_done, has_dropped = torch.zeros_like(is_due), torch.zeros_like(is_due)
    if is_due.any():
        optimality = BatchOptimality(batch, model.candidates(is_due), tolerances, radius)
        has_converged = optimality.is_first_order | (members.quiet[is_due] >= _MAX_QUIET)
        weak_rows = optimality.weakly_active_rows[:, batch.inequalities]
        weak = torch.cat([optimality.weakly_active_sides, weak_rows], 1) & has_converged[:, None]
        members.sides[is_due] *= ~weak
        is_done[is_due], has_dropped[is_due] = has_converged & ~weak.any(1), weak.any(1)
        members.changes = members.changes + has_dropped
    return is_done, has_dropped
