"""`Sensitivity` for the certified members of a batch."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.batched import dots, largest, pulled, scaled_twice, times
from ...utils.vectors import gaussian_like
from ..barrier_problem import gaps_of
from ..sensitivity import FADE, FADING, IDLE, Linearized
from .certificate import Verdicts


def linearized(verdicts: Verdicts, all_rows: Callable[[Tensor], Tensor]) -> Linearized:
    """Return the members' solutions. ``all_rows`` puts the constant rows back."""
    faces, dtype, rounding = verdicts.faces, verdicts.batch.dtype, verdicts.batch.rounding
    units, solves = verdicts.spectrum[:2]
    hessian = scaled_twice(faces.hessian, units)
    probe = gaussian_like(faces.multipliers[0]) * faces.rows
    redundancy = probe - solves.decompose(pulled(solves.jacobian, probe))[0]
    redundancy *= (largest(redundancy) > rounding.quarter)[:, None]

    def pull(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        u = _solved(verdicts, c := gradient * units)
        w, rest = solves.decompose(c - times(hessian, u))
        is_unexplained = ~(largest(rest) <= rounding.third * largest(c))
        return -(u * units).to(dtype), -all_rows(w).to(dtype), is_unexplained

    multipliers, redundancy = (all_rows(t).to(dtype) for t in (faces.multipliers, redundancy))
    return Linearized(faces.x.to(dtype), multipliers, faces.sides, redundancy, pull)


def doubts(verdicts: Verdicts) -> dict[str, Tensor]:
    """Return, for each reason why x may have no derivative, a mark of where it applies."""
    return {IDLE: _touches_idle_limit(verdicts), FADING: _fades(verdicts)}


def _solved(verdicts: Verdicts, c: Tensor) -> Tensor:
    """Do `Kkt.solve`, in the units of the spectrum."""
    _, solves, values, vectors, noise = verdicts.spectrum
    slopes = pulled(vectors, solves.decompose(c)[1])
    return times(vectors, torch.where(values > noise, slopes / values, 0.0))


def _touches_idle_limit(verdicts: Verdicts) -> Tensor:
    faces, near = verdicts.faces, verdicts.batch.rounding.margin * verdicts.plain
    on_bound = (gaps_of(faces.x, verdicts.bounds).amin(0) <= near) & ~verdicts.is_fixed
    on_row = (faces.jet.rows >= -times(faces.jet.jacobian.abs(), near)) & ~faces.rows
    return on_bound.any(1) | on_row.any(1)


def _fades(verdicts: Verdicts) -> Tensor:
    """Mark the members whose curvature would change over the Newton step that is left."""
    batch, faces, units = verdicts.batch, verdicts.faces, verdicts.spectrum.units
    step = -_solved(verdicts, verdicts.residual * units) * units
    if not (is_real := largest(step / verdicts.plain) > batch.rounding.reordering).any():
        return is_real
    there = batch.hessian(faces.members, verdicts.bounds.clamp(faces.x + step), faces.multipliers)
    before, after = (dots(step, times(hessian, step)) for hessian in (faces.hessian, there))
    return is_real & ~((after - before).abs() <= FADE * before)
