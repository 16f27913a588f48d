"""`Sensitivity` for the certified members of a batch."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.batched import dots, largest, scaled_twice, times, transpose_times
from ...utils.vectors import gaussian_like
from ..barrier_problem import gaps_of
from ..sensitivity import MAX_CURVATURE_CHANGE, VANISHING, WEAKLY_ACTIVE, Linearized
from .certificate import BatchOptimality


def linearized(optimality: BatchOptimality, all_rows: Callable[[Tensor], Tensor]) -> Linearized:
    """Return the members' solutions. ``all_rows`` puts the constant rows back."""
    candidates = optimality.candidates
    dtype, rounding = optimality.batch.dtype, optimality.batch.rounding
    scales, solves = optimality.spectrum[:2]
    hessian = scaled_twice(candidates.hessian, scales)
    probe = gaussian_like(candidates.multipliers[0]) * candidates.rows
    redundancy = probe - solves.decompose(transpose_times(solves.jacobian, probe))[0]
    redundancy *= (largest(redundancy) > rounding.quarter)[:, None]

    def vjp(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u = _solved(optimality, c := gradient * scales)
        w, rest = solves.decompose(c - times(hessian, u))
        is_unexplained = ~(largest(rest) <= rounding.third * largest(c))
        return -(u * scales).to(dtype), -all_rows(w).to(dtype), is_unexplained

    multipliers, redundancy = (all_rows(t).to(dtype) for t in (candidates.multipliers, redundancy))
    return Linearized(candidates.x.to(dtype), multipliers, candidates.sides, redundancy, vjp)


def degeneracies(optimality: BatchOptimality) -> dict[str, Tensor]:
    """Return, for each reason why x may have no derivative, a mark of where it applies."""
    return {
        WEAKLY_ACTIVE: _has_weakly_active(optimality),
        VANISHING: _curvature_vanishes(optimality),
    }


def _solved(optimality: BatchOptimality, c: Tensor) -> Tensor:
    """Solve with the reduced Hessian as `Kkt.solve` does, in the scaling of the spectrum."""
    _, solves, values, vectors, noise = optimality.spectrum
    slopes = transpose_times(vectors, solves.decompose(c)[1])
    return times(vectors, torch.where(values > noise, slopes / values, 0.0))


def _has_weakly_active(optimality: BatchOptimality) -> Tensor:
    candidates, near = optimality.candidates, optimality.batch.rounding.margin * optimality.typical
    on_bound = (gaps_of(candidates.x, optimality.bounds).amin(0) <= near) & ~optimality.is_fixed
    evaluation = candidates.evaluation
    on_row = (evaluation.rows >= -times(evaluation.jacobian.abs(), near)) & ~candidates.rows
    return on_bound.any(1) | on_row.any(1)


def _curvature_vanishes(optimality: BatchOptimality) -> Tensor:
    """Mark the members whose curvature would change over the Newton step that is left."""
    batch, candidates, scales = optimality.batch, optimality.candidates, optimality.spectrum.scales
    step = -_solved(optimality, optimality.residual * scales) * scales
    if not (is_real := largest(step / optimality.typical) > batch.rounding.reordering).any():
        return is_real
    end = optimality.bounds.clamp(candidates.x + step)
    there = batch.hessian(candidates.members, end, candidates.multipliers)
    before, after = (dots(step, times(hessian, step)) for hessian in (candidates.hessian, there))
    return is_real & ~((after - before).abs() <= MAX_CURVATURE_CHANGE * before)
