"""A point in the intersection of some sets, by alternating projections with extrapolation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator

_MAX_SUBSPACE_SWEEPS = 20


class Found(NamedTuple):
    """A point of the last set.

    Attributes:
        gap: a bound on each block's distance from every other set.
        is_done: whether each block's gap is as small as was asked.
        moves: each set's share in the way from the start.
    """

    x: Tensor
    gap: Tensor
    is_done: Tensor
    moves: list[Tensor]


def alternating_projections(
    x: Tensor,
    projections: Sequence[Operator],
    dims: tuple[int, ...],
    reach: Tensor,
    max_sweeps: int,
    *,
    level: float,
    reduction: float = 0.0,
) -> Found:
    """Sweep through the projections, for all the independent blocks of x that run along ``dims``.

    A block is done when its gap is within ``level``·‖x‖, or ``reduction`` times the first.

    Plain sweeps crawl where sets meet at a small angle. But if the sets are convex, a sweep that
    moves x by d = Σdᵢ shows that each common point c has ⟨d, c − x⟩ ≥ (‖d‖² + Σ‖dᵢ‖²)/2. So x goes
    to the nearest point of that half-space (Gearhart and Koshy) and of the one before. For two
    affine sets that is a method of conjugate directions. If that point is beyond ``reach``, so is
    the intersection, and the block is given up.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(dims, keepdim=True)

    totals = [torch.zeros_like(x) for _ in projections]
    last = [torch.zeros_like(x) for _ in projections]
    least = None
    for count in range(1, max_sweeps + 1):
        end, moves = x, []
        for project in projections:
            start, end = end, project(end)
            moves.append(end - start)
        lengths = torch.stack([block_norms(move, dims) for move in moves])
        gap = lengths[1:].sum(0)
        least = gap * max(reduction, rounding_of(x.dtype).eps) if least is None else least
        d, before = end - x, _sum(last)
        overlap = (inner(d, before) / inner(before, before)).nan_to_num_(0.0).clamp_max_(0)
        size = block_norms(d - overlap * before, dims)
        length = (inner(d, d) + lengths.square().sum(0)) / (2 * size)
        is_done = gap <= least.maximum(level * block_norms(end, dims))
        goes_on = ~is_done & (length <= reach)
        if count == max_sweeps or not goes_on.any():
            break
        factor = torch.where(goes_on, length / size, 0.0)
        for total, earlier, move in zip(totals, last, moves, strict=True):
            total.add_(earlier.mul_(-overlap).add_(move).mul_(factor))
        x = x + _sum(last)
    torch._foreach_add_(totals, moves)
    return Found(end, gap, is_done, totals)


def along_all(v: Tensor, projectors: Sequence[Operator]) -> Tensor:
    """Return the component of v in the intersection of subspaces, given their projectors."""
    if len(projectors) == 1:
        return projectors[0](v)
    level = rounding_of(v.dtype).half
    found = alternating_projections(
        v,
        projectors,
        (),
        2 * block_norms(v, ()),
        _MAX_SUBSPACE_SWEEPS,
        level=level,
        reduction=level,
    )
    return found.x


def block_norms(t: Tensor, dims: tuple[int, ...]) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(t, dim=dims, keepdim=True)
    return norms


def _sum(tensors: Sequence[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
