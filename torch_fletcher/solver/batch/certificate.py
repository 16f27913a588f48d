"""The certificate for a batch: the single-problem tests, stricter and without special cases.

A member that fails here goes on to the single-problem solver and its certificate.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...linalg.batched import BatchSystem, largest, lengths, scaled_twice, times, transpose_times
from ...linalg.kernels import factorised
from ...problem.feasibility import ratios
from ...problem.magnitudes import equilibrate, finite_or
from ...problem.tolerances import Tolerances
from ...utils.vectors import gaussian_like
from .problem import Batch, BatchEvaluation, Candidates, taken

# The tests of r and h are stricter than the single ones by eps to this power.
_MARGIN_POWER = 0.1
# An equilibrated scale factor is capped at this many times the larger of ‖x‖∞ and 1.
_MAX_SCALE = 1e6
# `BatchSystem.reduced` gives the normal directions one large eigenvalue. If the least is above this
# fraction of it, there is no tangent direction.
_OFF_TANGENT = 0.75


class Spectrum(NamedTuple):
    """J and the eigenpairs of PHP, with the variables equilibrated by ``scales``.

    Attributes:
        noise: the curvature that counts as zero.
    """

    scales: Tensor
    solves: BatchSystem
    values: Tensor
    vectors: Tensor
    noise: Tensor


class BatchOptimality:
    """The optimality tests of some candidates. Every figure is unscaled.

    Attributes:
        bound_multipliers: ν in ∇f = Jᵀλ + ν + r, where r is ``residual``.
        typical: a size for each variable, which no large multiplier has inflated.
        weakly_active_sides: the active bounds whose multiplier is zero or of the wrong sign.
            ``weakly_active_rows`` marks the same among the inequalities.
    """

    def __init__(
        self, batch: Batch, candidates: Candidates, tolerances: Tolerances, radius: float
    ) -> None:
        self.batch, self.candidates, self.tolerances = batch, candidates, tolerances
        evaluation, multipliers = candidates.evaluation, candidates.multipliers
        rounding = batch.rounding
        self.bounds = taken(batch.bounds, candidates.members)
        self._floor = tolerances.floor(rounding)
        self.is_fixed = (candidates.sides != 0) | (self.bounds.lower == self.bounds.upper)
        rest = evaluation.gradient - transpose_times(evaluation.jacobian, multipliers)
        self.bound_multipliers, self.residual = rest * self.is_fixed, rest * ~self.is_fixed
        violations = torch.where(candidates.rows, evaluation.rows, evaluation.rows.clamp_min(0))
        self._norms = lengths(violations), lengths(self.residual)

        slopes, margin = evaluation.jacobian.abs(), rounding.eps**_MARGIN_POWER
        first_order = evaluation.gradient.abs() + transpose_times(slopes, multipliers.abs())
        row_magnitudes = times(slopes, candidates.x.abs())
        inverses = torch.where(candidates.rows & (row_magnitudes > 0), 1 / row_magnitudes, 0.0)
        allowed_h = margin * self._floor * row_magnitudes
        allowed_r = self._equilibrate(first_order, transpose_times(slopes, inverses), margin)
        #: How many times too large h and r are.
        self._excess = (
            _excess(violations, allowed_h, self._norms[0], tolerances.feasibility),
            _excess(self.residual, allowed_r, self._norms[1], tolerances.gradient),
        )
        self.is_first_order = (torch.maximum(*self._excess) <= 1) & (self._norms[0] <= radius)

        dominant = largest(first_order * self.typical)
        least = rounding.reordering * dominant[:, None]
        of_sides = candidates.sides * self.bound_multipliers * self.typical
        self.weakly_active_sides = (candidates.sides != 0) & (of_sides <= least)
        is_strongly_active = -multipliers * times(slopes, self.typical) > least
        self.weakly_active_rows = candidates.rows & batch.inequalities & ~is_strongly_active
        # Where the magnitude of Jᵀλ dwarfs ∇f, its rounding could hide a real slope.
        steepest = largest(evaluation.gradient * self.typical)
        self._is_regular = rounding.quarter * dominant <= steepest

    def _equilibrate(self, first_order: Tensor, in_rows: Tensor, margin: float) -> Tensor:
        """Find the sizes as `Equilibration` does, and return what each entry of r is allowed."""
        candidates, rounding, floor = self.candidates, self.batch.rounding, self._floor
        relative, magnitudes = self.tolerances.relative(rounding), candidates.hessian.abs()
        share, is_free = floor / relative, ~self.is_fixed
        x = candidates.x.abs() * is_free
        first, second = share * first_order, times(magnitudes, x)
        least = torch.finfo(self.batch.dtype).tiny ** 0.5
        self._magnitude = magnitude = finite_or(largest(x * (first + second))[:, None], least)
        self._sizes = equilibrate(
            first / magnitude, lambda sizes: times(magnitudes, sizes * is_free) / magnitude, x
        )
        self.typical = finite_or(self._sizes, 1.0).clamp_max(1.0).maximum(candidates.x.abs())
        own = largest(x * (candidates.evaluation.gradient.abs() + share * second))[:, None]
        lost = torch.maximum(margin * floor * magnitude, rounding.residual * own)
        balanced = margin * relative * own.minimum(magnitude) / self._sizes + lost * in_rows
        # An entry that passes only if its curvature persists is left to the single certificate.
        robust = margin * (rounding.quarter * second + floor * first_order)
        return balanced.minimum(robust + lost * in_rows.maximum(1 / x.clamp_min(1.0)))

    @cached_property
    def spectrum(self) -> Spectrum:
        most = _MAX_SCALE * largest(self.candidates.x).clamp_min(1.0)[:, None]
        scales = finite_or(self._sizes, 1.0).minimum(most) * ~self.is_fixed
        scales = scales / finite_or(largest(scales), 1.0)[:, None]
        solves, reduced, top = self._reduced(scales)
        values, vectors = factorised(torch.linalg.eigh, reduced)
        noise = self.batch.rounding.margin * top[:, None]
        return Spectrum(scales, solves, values, vectors, noise)

    def _reduced(self, scales: Tensor) -> tuple[BatchSystem, Tensor, Tensor]:
        candidates = self.candidates
        jacobian = candidates.evaluation.jacobian * candidates.rows[..., None]
        solves = BatchSystem(jacobian * scales[:, None])
        return solves, *solves.reduced(scaled_twice(candidates.hessian, scales), self.is_fixed)

    @cached_property
    def _least_curvature(self) -> Tensor:
        _, reduced, top = self._reduced((~self.is_fixed).to(self.batch.wide))
        least = factorised(torch.linalg.eigvalsh, reduced)[:, 0]
        return cast(Tensor, least.masked_fill(least > _OFF_TANGENT * top, math.inf))

    def passes(self) -> Tensor:
        """Mark the members that are certified."""
        candidates, given, spectrum = self.candidates, self.tolerances, self.spectrum
        has_weak = self.weakly_active_sides.any(1) | self.weakly_active_rows.any(1)
        passes = self.is_first_order & ~has_weak
        # Dependent inequalities leave a choice of multipliers, which takes pivoting.
        active_rows = candidates.rows & self.batch.inequalities
        has_inequalities = candidates.sides.any(1) | active_rows.any(1)
        passes &= ~(has_inequalities & spectrum.solves.is_dependent)
        passes &= (spectrum.values >= -spectrum.noise).all(1) & self._derivatives_agree()
        if given.gradient is None:
            passes &= self._is_regular & self._cannot_decrease()
        if given.gradient is None or given.feasibility is None:
            passes &= ~self._has_small_set()
        if given.curvature is not None:
            passes &= self._least_curvature >= -given.curvature
        return passes

    def _cannot_decrease(self) -> Tensor:
        """Mark where flat directions have no slope, and the others no predicted reduction."""
        scales, _, values, vectors, noise = self.spectrum
        evaluation, rounding = self.candidates.evaluation, self.batch.rounding
        slopes = transpose_times(vectors, self.residual * scales)
        steepest = largest(evaluation.gradient * scales)
        is_level = largest(slopes * (values <= noise)) <= rounding.noise * steepest
        reduction = torch.where(values > noise, slopes * slopes / values, 0.0).sum(1)
        allowed = self._floor * evaluation.f.abs() + rounding.rank**2 * self._magnitude[:, 0]
        return is_level & (reduction <= allowed)

    @cached_property
    def _nearby(self) -> tuple[Tensor, Tensor, BatchEvaluation]:
        """The sizes of x, the end of a short random step, and the evaluation there."""
        candidates, rounding, x = self.candidates, self.batch.rounding, self.candidates.x
        sizes = torch.where(x != 0, x.abs(), largest(x).clamp_min(1.0)[:, None])
        step = rounding.third * sizes * gaussian_like(x[0])
        step = torch.where(candidates.sides != 0, candidates.sides * step.abs(), step)
        end = self.batch.rounded(self.bounds.clamp(x + step))
        return sizes, end, self.batch.evaluation(candidates.members, end)

    def _has_small_set(self) -> Tensor:
        """Mark where an active row curves so much that the tolerance on x is large for its set."""
        (sizes, _, there), here = self._nearby, self.candidates.evaluation
        rounding, turns = self.batch.rounding, times((there.jacobian - here.jacobian).abs(), sizes)
        allowed = self.tolerances.relative(rounding) * times(here.jacobian.abs(), sizes)
        return (self.candidates.rows & (self._floor * turns > rounding.third * allowed)).any(1)

    def _derivatives_agree(self) -> Tensor:
        """Compare the changes over a short step with the trapezoid rule, as `wrong_derivative`."""
        candidates, rounding, x = self.candidates, self.batch.rounding, self.candidates.x
        _, end, there = self._nearby

        def stacked(evaluation: BatchEvaluation) -> tuple[Tensor, Tensor]:
            slopes = torch.cat([evaluation.gradient[:, None], evaluation.jacobian], 1)
            return torch.cat([evaluation.f[:, None], evaluation.rows], 1), slopes

        a, before = stacked(candidates.evaluation)
        b, after = stacked(there)
        magnitudes = a.abs() + times(before.abs(), x.abs())
        magnitudes[:, :1] += self._magnitude
        changes = times(before.abs() + after.abs(), (end - x).abs())
        gaps = b - a - times(before + after, end - x) / 2
        return (gaps.abs() <= rounding.margin * magnitudes + rounding.quarter * changes).all(1)

    def figures(self) -> dict[str, Tensor]:
        """Return the numbers of a `Certificate`."""
        least, given = self._least_curvature, self.tolerances

        def tolerance(own: float | None, default: Tensor) -> Tensor:
            return default if own is None or own == math.inf else torch.full_like(default, own)

        pairs = zip(self._norms, self._excess, strict=True)
        of_h, of_r = (torch.where(excess > 0, size / excess, self._floor) for size, excess in pairs)
        flat = self._floor * torch.linalg.matrix_norm(self.candidates.hessian)
        return {
            "constraint_norm": self._norms[0],
            "grad_norm": self._norms[1],
            "min_curvature": least,
            "feasibility_tol": tolerance(given.feasibility, of_h),
            "grad_tol": tolerance(given.gradient, of_r),
            "curvature_tol": tolerance(given.curvature, flat.maximum(-least)),
        }


def _excess(entries: Tensor, allowed: Tensor, size: Tensor, given: float | None) -> Tensor:
    """Return the norm ``size`` over a given tolerance, or else the worst entry over its own."""
    if given is None:
        return largest(ratios(entries.abs(), allowed))
    return ratios(size, size.new_tensor(given))
