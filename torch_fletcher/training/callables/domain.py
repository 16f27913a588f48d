"""The built-in constraints on a callable's weights, as the domain on which it is evaluated.

A weight whose only built-in constraint is `Stiefel` or `Sphere` is eliminated. Each point is
retracted to the manifold, and each row of the callable's Jacobian is made tangent to it, by the
closed form. So m equations need an m × m system, however many the manifold has.

Any other weight is in an `Intersection`, and has `Normals`. A projection onto those sets would undo
the callable's correction, so its linearization takes part in the sweeps as one more set.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.alternating import Found, alternating_projections, block_norms
from ...linalg.select import ROUGH
from ...terms.domain import Domain
from ...utils.rounding import rounding_of
from ...utils.vectors import Operator, Variables, from_real, slices_of, to_real
from ..built_in.intersection import Intersection
from ..built_in.normals import Normals
from ..built_in.projections import QuadraticProjection

# The most sweeps that include a linearization. What they leave is for the next correction.
_MAX_SWEEPS = 20
# They may go this many times as far as the point is from the one before.
_REACH = 10
# The normals count what moves the trial point and its first correction. Any later point is a small
# refinement, or tries a shorter step.
_COUNTED_POINTS = 2
# Rows are made tangent about so many entries at a time.
_CHUNK_ENTRIES = 2**18


class Part(NamedTuple):
    """One weight's built-in constraints, and its place in x."""

    sets: Intersection
    place: slice

    def of(self, v: Tensor) -> Tensor:
        """Return its piece of a vector like x, or of each row of a matrix, in its own shape."""
        param = self.sets.named.param
        return from_real(v[..., self.place], (*v.shape[:-1], *param.shape), param.is_complex())

    def put(self, v: Tensor, piece: Tensor) -> None:
        v[..., self.place] = to_real(piece).view(*v.shape[:-1], -1)

    @property
    def manifold(self) -> QuadraticProjection:
        return self.sets.manifolds[0]


class BuiltInDomain(Domain):
    def __init__(self, variables: Variables, intersections: Sequence[Intersection]) -> None:
        places = dict(zip(variables.params, slices_of(variables.sizes), strict=True))
        self.parts = [Part(sets, places[sets.named.param]) for sets in intersections]
        self.manifolds = [part for part in self.parts if part.sets.is_manifold]
        self.sets = [part for part in self.parts if not part.sets.is_manifold]
        self.is_curved = bool(self.manifolds)
        #: The last point that was given, and the point of the domain that it was moved to.
        self._last: tuple[Tensor, Tensor] | None = None
        #: While a step is corrected: each set's normals, and how many points have been moved.
        self._normals: Sequence[Normals] = ()
        self._points = 0
        #: Whether the sweeps have failed in some block since `begin_correction`.
        self.has_gone_back = False

    def start(self, x: Tensor, *, to_rounding: bool = False) -> Tensor | None:
        """Return `Intersection.start` for every weight, or ``None`` if x is where a step ended."""
        self._normals = ()
        if any([part.sets.reload() for part in self.parts]) or to_rounding:  # noqa: C419
            self._last = None
        if self._last and torch.equal(x, self._last[1]):
            return None
        end = x.clone()
        for part in self.parts:
            part.put(end, (part.sets.restored if to_rounding else part.sets.start)(part.of(x)))
        self._last = x, end
        return end

    def begin_correction(self, normals: Sequence[Normals]) -> None:
        """Let the next point take the `Normals.sweep`, and count the first moves in the normals."""
        self._normals, self._points, self.has_gone_back = normals, 0, False

    def end_correction(self, end: Tensor) -> None:
        self._normals, self._last = (), (end, end)

    def within(self, x: Tensor, tangent: Operator | None = None) -> Tensor:
        assert self._last is not None
        given, last = self._last
        if x is last or torch.equal(x, last) or not x.sum().isfinite():
            return x
        if torch.equal(x, given):
            return last
        end = self._in_sets(x, last, tangent) if self.sets else x.clone()
        for part in self.manifolds:
            part.put(end, part.manifold.nearest(part.of(end)))
        self._last = x, end
        return end

    def _in_sets(self, x: Tensor, last: Tensor, tangent: Operator | None) -> Tensor:
        end, self._points = x.clone(), self._points + 1
        counted = self._normals if self._points <= _COUNTED_POINTS else ()
        if sweeps := bool(counted) and self._points == 1:
            for part, normals in zip(self.sets, counted, strict=True):
                part.put(end, normals.sweep(part.of(end)))
        if tangent:
            reach = _REACH * block_norms(x - last, (0,))
            end, _, is_done, moves = self._along(end, lambda v: x + tangent(v - x), reach)
            for part, normals in zip(self.sets, counted if is_done else (), strict=False):
                normals.add_moves([part.of(move) for move in moves[-len(normals.vectors) :]])
        for k, part in enumerate(self.sets):
            if not (part.sets.is_single and (sweeps or tangent)):
                found, goes_back = part.sets.inside(part.of(end), part.of(last))
                part.put(end, found.x)
                self.has_gone_back |= bool(goes_back.any())
                if counted:
                    counted[k].add_moves(found.moves)
        return end

    def projected(self, x: Tensor) -> Tensor:
        end = x.clone()
        for part in self.sets if x.isfinite().all() else ():
            for projection in part.sets.projections:
                part.put(end, projection.nearest(part.of(end)))
        return end

    def _along(self, x: Tensor, linearization: Operator, reach: Tensor) -> Found:
        """Sweep through the linearization and the sets. First try to keep active bounds active."""
        plain = [[each.nearest for each in part.sets.projections] for part in self.sets]
        on_faces = [[*own[:-1], n.on_face] for own, n in zip(plain, self._normals, strict=False)]
        level, count = rounding_of(x.dtype).eps, max(map(len, plain))
        for lists in filter(None, [on_faces, plain]):
            stages = [linearization]
            stages += [partial(self._stage, lists, k) for k in range(-count, 0)]
            found = alternating_projections(
                x, stages, (0,), reach, _MAX_SWEEPS, level=level, reduction=ROUGH.tolerance
            )
            if found.is_done:
                break
        return found

    def _stage(self, lists: Sequence[Sequence[Operator]], k: int, x: Tensor) -> Tensor:
        """Apply to each weight the projection that has the negative index k in its list."""
        end = x.clone()
        for part, projections in zip(self.sets, lists, strict=True):
            if len(projections) >= -k:
                part.put(end, projections[k](part.of(x)))
        return end

    def tangent(self, x: Tensor, v: Tensor) -> Tensor:
        """What is only rounding becomes 0, as for an equation that the manifold implies."""
        result, level = v.clone(), rounding_of(v.dtype).rank
        for part in self.manifolds:
            size = max(1, _CHUNK_ENTRIES // (part.place.stop - part.place.start))
            for rows in torch.atleast_2d(result).split(size):
                before = block_norms(own := rows[:, part.place], (1,))
                part.put(rows, part.manifold.tangents(part.of(x), part.of(rows)))
                own.mul_(block_norms(own, (1,)) > level * before)
        return result

    def curvature(self, x: Tensor, gradient: Tensor, v: Tensor) -> Tensor:
        result = torch.zeros_like(v)
        for part in self.manifolds:
            part.put(result, part.manifold.curvature(part.of(x), -part.of(gradient), part.of(v)))
        return result
