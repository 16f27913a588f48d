"""Each built-in constraint as a set with a Euclidean projection, on this rank's part of a weight.

A *normal* is a vector of the set's normal cone at x. At a solution it is −Jᵀλ.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from ...errors import InfeasibleError
from ...linalg.alternating import block_norms
from ...terms.inequality import BoxTerm, InequalityTerm
from ...terms.parameters import ParameterTerm
from ...terms.quadratic import QuadraticTerm
from ...terms.simple_set import SetTerm
from ...terms.term import Box
from ...utils.hermitian import hermitian_part
from ...utils.rounding import rounding_of
from ...utils.shards import Shard, is_sharded, shard_like
from ...utils.torch_private import versions
from ...utils.transfers import has_data
from ...utils.vectors import copy_each, gaussian_like, norm, to_real, working_dtype

#: The multipliers of each constraint, in the user's shapes.
Multipliers = dict[ParameterTerm, list[Tensor]]


class Projection(ABC):
    #: The dimensions along which one block runs, and those that a rank must hold whole.
    dims: tuple[int, ...]
    unsharded_dims: tuple[int, ...]

    @abstractmethod
    def nearest(self, x: Tensor) -> Tensor:
        """Return the projection. It may share the memory of x."""

    def write_nearest(self, x: Tensor, out: Tensor) -> Tensor:
        return out.copy_(self.nearest(x))

    def reload(self, shard: Shard) -> bool:
        """Return whether the user has changed the bounds in place, and check the new ones."""
        return False

    def least_penalty(self, x: Tensor, normal: Tensor) -> Tensor | None:
        """If it is not convex: return a 1/t for each block, at which x + t·normal projects to x."""
        return None

    @abstractmethod
    def tangent(self, x: Tensor, normal: Tensor, v: Tensor) -> Tensor:
        """Return the component of v along the face that ``normal`` exposes."""

    @abstractmethod
    def multipliers(self, x: Tensor, normal: Tensor, shard: Shard) -> Multipliers: ...

    @abstractmethod
    def violations(self, x: Tensor, shard: Shard) -> Tensor:
        """Return ‖h‖ for each of its blocks."""


class SetProjection(Projection):
    """A `Ball`, or bounds on a spectrum."""

    def __init__(self, term: SetTerm) -> None:
        self._term, self._set, ndim = term, term.given, term.params[0].ndim
        self.dims, self.unsharded_dims = (
            self._set._block_dims(ndim),
            self._set._unsharded_dims(ndim),
        )
        self._bounds = [t for t in self._set._tensors if not t.is_inference()]
        self._versions: list[float] | None = None

    def nearest(self, x: Tensor) -> Tensor:
        return self._set.nearest(x)

    def write_nearest(self, x: Tensor, out: Tensor) -> Tensor:
        return self._set._write_nearest(x, out)

    def reload(self, shard: Shard) -> bool:
        pairs = zip(self._bounds, versions(self._bounds), strict=True)
        found = [version if t.ndim else t.item() for t, version in pairs]
        if is_new := found != self._versions:
            self._set._check_bounds()
            self._versions = found
        return is_new

    def least_penalty(self, x: Tensor, normal: Tensor) -> Tensor | None:
        penalty = self._set._least_penalty(x, normal)
        return None if penalty is None else penalty.view(*penalty.shape, *[1] * len(self.dims))

    def tangent(self, x: Tensor, normal: Tensor, v: Tensor) -> Tensor:
        v = hermitian_part(v) if self._set._is_hermitian else v
        if (is_fixed := self._set._fixed_entries(x, normal)) is not None:
            v, normal = v * ~is_fixed, normal * ~is_fixed
        unit = (normal / block_norms(normal, self.dims)).nan_to_num_(0.0, 0.0, 0.0)
        return v - (unit.conj() * v).real.sum(self.dims, keepdim=True) * unit

    def multipliers(self, x: Tensor, normal: Tensor, shard: Shard) -> Multipliers:
        normal = hermitian_part(normal) if self._set._is_hermitian else normal
        return {self._term: [self._set._multipliers(shard.whole(x), shard.whole(normal))]}

    def violations(self, x: Tensor, shard: Shard) -> Tensor:
        if not (x := shard.whole(x)).isfinite().all():
            return x.real.new_full((), math.nan)
        return self._set._distances(x)


class BoxProjection(Projection):
    """Any number of `Bounds`, and at most one `Simplex`."""

    box: Box

    def __init__(self, boxes: Sequence[BoxTerm]) -> None:
        self._term, self._param = InequalityTerm(boxes), boxes[0].params[0]
        self.dims = self.unsharded_dims = tuple(
            box.dim % self._param.ndim for box in boxes if box.dim is not None
        )
        #: The dimension that sums to 1, if one does.
        self.dim = next(iter(self.dims), None)
        sides = [side for box in boxes for side in (box.given.lower, box.given.upper)]
        self._bounds = [t for t in sides if isinstance(t, Tensor) and not t.is_inference()]
        self._versions: list[int] | None = None

    def reload(self, shard: Shard) -> bool:
        if is_new := (found := versions(self._bounds)) != self._versions:
            self._load(shard)
            self._versions = found
        return is_new

    def _load(self, shard: Shard) -> None:
        param, box = self._param, cast(Box, self._term.sides(self._param))
        if is_sharded(param):
            box = Box(
                *(
                    shard.local(shard_like(s.expand(param.shape), param)) if s.ndim else s
                    for s in box
                )
            )
        box = Box(*(side.to(working_dtype(param.dtype)) for side in box))
        if self.dim is not None and len(self._term.boxes) > 1 and has_data(param):
            low, high = (side.expand(shard.local(param).shape).sum(self.dim) for side in box)
            noise = rounding_of(param.dtype).noise
            if (low > 1 + noise).any() or (high < 1 - noise).any():
                raise InfeasibleError(
                    f"The bounds on {self._term.name} leave no room for a sum of 1. Widen them."
                )
        if self._versions is not None and [t.shape for t in self.box] == [t.shape for t in box]:
            copy_each(self.box, box)  # A CUDA graph may address them.
        else:
            self.box = Box(*(side.clone() for side in box))

    def nearest(self, x: Tensor) -> Tensor:
        """Return clamp(x − τ). Its sum is piecewise linear, so sorting finds τ."""
        if (dim := self.dim) is None:
            return self.box.clamp(x)
        lower, upper = self.box.lower.expand_as(x), self.box.upper.clamp_max(1).expand_as(x)
        x = x - x.amax(dim, keepdim=True)
        # As τ falls, each entry leaves its lower bound at one knot, and meets its upper at another.
        knots, order = torch.cat([x - lower, x - upper], dim).sort(dim, descending=True)
        counts = torch.where(order < x.shape[dim], 1, -1).cumsum(dim)
        rises = counts * -knots.diff(dim=dim, append=knots.narrow(dim, -1, 1))
        sums = lower.sum(dim, keepdim=True) + rises.cumsum(dim) - rises
        last = ((sums < 1).sum(dim, keepdim=True) - 1).clamp_min(0)
        slope = counts.gather(dim, last).clamp_min(1)
        shift = knots.gather(dim, last) - (1 - sums.gather(dim, last)) / slope
        x = (x - shift).clamp(lower, upper)
        is_free = (lower < x) & (x < upper)  # These absorb the rounding error of the sums.
        error = (x.sum(dim, keepdim=True) - 1) / is_free.sum(dim, keepdim=True).clamp_min(1)
        return (x - error * is_free).clamp(lower, upper)

    def decompose(self, x: Tensor, v: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        """Return the sums' multipliers, v less those, and a mask of the strongly active bounds.

        A sum's multiplier is the mean of v, weighted by each entry's slack. A bound is strongly
        active if a step against the rest of v would cross it.
        """
        of_sums, (lower, upper), eps = None, self.box, torch.finfo(x.dtype).eps
        if (dim := self.dim) is not None:
            slack = (x - lower).minimum(upper - x).clamp_min(0) + eps**2 * x.abs().clamp_min(eps)
            of_sums = (slack * v).sum(dim, keepdim=True) / slack.sum(dim, keepdim=True)
            v = v - of_sums
        return of_sums, v, ((x <= lower) & (v > 0)) | ((x >= upper) & (v < 0))

    def tangent(self, x: Tensor, normal: Tensor, v: Tensor) -> Tensor:
        return self.along_face(self.decompose(x, -normal)[2], v)

    def along_face(self, is_active: Tensor, v: Tensor) -> Tensor:
        v = v * (is_free := ~is_active)
        if (dim := self.dim) is None:
            return v
        return v - is_free * v.sum(dim, keepdim=True) / is_free.sum(dim, keepdim=True).clamp_min(1)

    def multipliers(self, x: Tensor, normal: Tensor, shard: Shard) -> Multipliers:
        return self.shaped(*self.decompose(x, -normal), shard)

    def shaped(
        self, of_sums: Tensor | None, r: Tensor, is_active: Tensor, shard: Shard
    ) -> Multipliers:
        """Return the multipliers from a result of `decompose`."""
        boxes, of_bounds = self._term.boxes, shard.whole(r * is_active)
        of_bounds = hermitian_part(of_bounds) if boxes[0].is_mirrored else of_bounds
        shares = self._term.per_box(self._param, of_bounds)
        found: Multipliers = {box: [shares[box]] for box in boxes}
        if of_sums is not None and self.dim is not None:
            simplex = next(box for box in boxes if box.dim is not None)
            found[simplex].insert(0, shard.whole(of_sums.expand_as(r)).select(self.dim, 0))
        return found

    def violations(self, x: Tensor, shard: Shard) -> Tensor:
        parts = [shard.whole(x - self.box.clamp(x))]
        parts += [] if self.dim is None else [shard.whole(x).sum(self.dim) - 1]
        return x.new_full((), math.hypot(*map(norm, parts)))


class QuadraticProjection(Projection):
    """A `Stiefel` or a `Sphere` that shares its weight with another constraint."""

    def __init__(self, term: QuadraticTerm) -> None:
        self._term, self._algebra, self._blocks = term, term.algebra, term.blocks
        self.dims = self.unsharded_dims = term.constraint._block_dims(term.params[0].ndim)

    def nearest(self, x: Tensor) -> Tensor:
        """A singular block has many nearest points, and a little noise picks one."""
        algebra, blocks = self._algebra, self._blocks
        end = algebra.orthonormalize(blocks.stack(x))
        ranks = algebra.unscaled(algebra.mean_squares(end))  # They are fractions of the full rank.
        if (is_singular := ranks < 1 - 1 / (2 * algebra.order)).any():
            noise = blocks.stack(gaussian_like(x)) * is_singular * algebra.scale
            end = algebra.orthonormalize(end.add(noise, alpha=rounding_of(x.dtype).half))
        return blocks.unstack(end)[0]

    def tangent(self, x: Tensor, normal: Tensor, v: Tensor) -> Tensor:
        return self.tangents(x, v[None])[0]

    def tangents(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the tangent component of each of a stack of directions, by two products."""
        x, v = self._blocks.stack(x), self._blocks.stack(rows)
        x = x.expand(len(rows), *x.shape).flatten(0, 1)
        return self._blocks.unstack(
            self._algebra.add_product(v, x, self._algebra.cross(x, v), -0.5)
        )

    def curvature(self, x: Tensor, normal: Tensor, v: Tensor) -> Tensor:
        """Return the constraint's part in the Hessian of the Lagrangian, −Σλᵢ∇²hᵢ·v."""
        product = self._algebra.product(self._blocks.stack(v), self._cross(x, normal))
        return self._blocks.unstack(product)[0] / 2

    def multipliers(self, x: Tensor, normal: Tensor, shard: Shard) -> Multipliers:
        pieces = self._term.shaped(to_real(self._cross(x, normal) * (self._algebra.scale**2 / -4)))
        return {self._term: [piece for _, piece in pieces]}

    def violations(self, x: Tensor, shard: Shard) -> Tensor:
        return self._algebra.norms(self._algebra.value(self._blocks.stack(x)))

    def _cross(self, x: Tensor, v: Tensor) -> Tensor:
        return self._algebra.cross(self._blocks.stack(x), self._blocks.stack(v))
