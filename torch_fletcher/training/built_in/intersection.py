"""`Intersection`: all the built-in constraints on one weight, as one set."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...errors import InfeasibleError
from ...linalg.alternating import Found, alternating_projections, block_norms
from ...terms.inequality import BoxTerm
from ...terms.parameters import ParameterTerm
from ...terms.quadratic import QuadraticTerm
from ...terms.simple_set import SetTerm
from ...terms.term import unreachable
from ...utils.rounding import rounding_of
from ...utils.shards import Shard
from ...utils.vectors import Operator, norm
from ..guard import Guard
from .projections import BoxProjection, Projection, QuadraticProjection, SetProjection

# The most sweeps in a step, and in one search for a start.
_MAX_SWEEPS, _MAX_START_SWEEPS = 100, 1000
# A start is sought up to this many times as far away as the sets' own nearest points are from 0.
_START_REACH = 100
# Between sets that are not convex the search can get stuck. It then has so many random starts.
_MAX_RESTARTS = 20


class Intersection:
    """The last of its ``projections`` holds exactly, and that is the one with the `Bounds`.

    The others are within `Rounding.half` of each block's norm, and as a rule within ``margin``.
    A block is the least part of the weight that no constraint ties to the rest. They are nearer if
    ``feasibility_tol`` asks for that.
    """

    def __init__(self, terms: Sequence[ParameterTerm]) -> None:
        self.terms, (self.named,) = terms, terms[0].named_params
        sets = [term for term in terms if isinstance(term, SetTerm)]
        boxes = [term for term in terms if isinstance(term, BoxTerm)]
        #: Whether the weight is a Hermitian matrix. Only mirrored bounds follow that projection.
        self.is_hermitian = any(term.given._is_hermitian for term in sets)
        further = [box for box in boxes if box.dim is not None][1:]
        self.manifolds = [QuadraticProjection(t) for t in terms if isinstance(t, QuadraticTerm)]
        self.projections: list[Projection] = [
            *self.manifolds,
            *map(SetProjection, sorted(sets, key=lambda term: term.given._is_hermitian)),
            *(BoxProjection([simplex]) for simplex in further),
            *([BoxProjection([box for box in boxes if box not in further])] if boxes else []),
        ]
        for box in boxes:
            box.is_mirrored = self.is_hermitian
        param, self.is_single = self.named.param, len(self.projections) == 1
        self.is_manifold = self.is_single and bool(self.manifolds)
        self.dims = tuple(sorted({dim for each in self.projections for dim in each.dims}))
        self.shard = Shard(param, [dim for each in self.projections for dim in each.unsharded_dims])

    def reload(self) -> bool:
        """Return whether the user has changed a bound in place, and check the new ones."""
        return any([each.reload(self.shard) for each in self.projections])  # noqa: C419

    def norms(self, t: Tensor) -> Tensor:
        return block_norms(t, self.dims)

    def inside(self, x: Tensor, start: Tensor) -> tuple[Found, Tensor]:
        """Move x into the set, or else back to ``start``. Also mark the blocks that go back."""
        reach, rounding = 2 * self.norms(x - start), rounding_of(x.dtype)
        for level in rounding.margin, rounding.eps:
            found = self._sweeps(x, reach, _MAX_SWEEPS, level)
            if self._meets_tolerance(found.x):
                break
        goes_back = ~self._is_within(found.gap, found.x)
        moves = [move.masked_fill_(goes_back, 0) for move in found.moves]
        return found._replace(x=torch.where(goes_back, start, found.x), moves=moves), goes_back

    def start(self, x: Tensor) -> Tensor:
        """Return `restored`, but keep each block that is as near to the set as a step leaves it."""
        self._require_finite(x)
        if self.is_single:
            return self.nearest_unless_near(x)
        gaps = torch.stack([self.norms(each.nearest(x) - x) for each in self.projections])
        stays = self._is_within(gaps.amax(0) / 2, x)
        return torch.where(stays, self._clamped(x), x if stays.all() else self.restored(x))

    def nearest_unless_near(self, x: Tensor) -> Tensor:
        """Return `start` for a single constraint, with no check. Bounds need no read for it."""
        nearest = self.projections[0].nearest(x)
        stays = self.norms(nearest - x) <= rounding_of(x.dtype).margin * self.norms(x)
        return torch.where(stays, self._clamped(x), nearest)

    def check(self, x: Tensor) -> None:
        """Raise if `start` would."""
        self._require_finite(x) if self.is_single else self.start(x)

    def _clamped(self, x: Tensor) -> Tensor:
        last = self.projections[-1]
        return last.box.clamp(x) if isinstance(last, BoxProjection) else x

    def is_outside(self, x: Tensor) -> bool:
        """Return whether x is outside the region C of a `Stiefel` or a `Sphere`."""
        radius = self.terms[0].radius
        return any((each.violations(x, self.shard) > radius).any() for each in self.manifolds)

    def restored(self, x: Tensor) -> Tensor:
        """Return a point of the set near x, which for a single constraint is the nearest."""
        self._require_finite(x)
        if self.is_single:
            return self.projections[0].nearest(x)
        size = torch.stack([self.norms(each.nearest(x)) for each in self.projections]).sum(0)
        penalties = (each.least_penalty(x, x) for each in self.projections)
        is_convex = not self.manifolds and all(penalty is None for penalty in penalties)
        generator, least = torch.Generator("cpu").manual_seed(0), math.inf
        for _ in range(1 if is_convex else _MAX_RESTARTS):
            reach, level = _START_REACH * size + self.norms(x), rounding_of(x.dtype).margin
            x, gap, *_ = self._sweeps(x, reach, _MAX_START_SWEEPS, level)
            if not (is_stuck := ~self._is_within(gap, x)).any():
                return x
            least = min(least, gap.max().item())
            noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device="cpu").to(x)
            x = x + noise * (is_stuck * size / self.norms(noise))
        described = " and ".join(term.label for term in self.terms)
        raise InfeasibleError(
            f"Cannot restore {self.named.name}: no point was found that meets {described}. The "
            f"search ended up to {least:.3g} from one of them. Loosen one, or leave it out."
        )

    def violation(self, x: Tensor) -> float:
        """Return that of the worst block under one constraint, and of the whole under several."""
        found = [each.violations(x, self.shard) for each in self.projections]
        return found[0].max().item() if self.is_single else math.hypot(*map(norm, found))

    def check_tolerance(self, x: Tensor, guard: Guard) -> None:
        """Warn if a step has ended beyond ``feasibility_tol``."""
        if not (self.is_single or self._meets_tolerance(x)):
            guard.note_floor(self.terms[0], self.violation(x))

    def _meets_tolerance(self, x: Tensor) -> bool:
        tolerance = self.named.group["feasibility_tol"]
        return tolerance is None or self.violation(x) <= tolerance

    def _sweeps(self, x: Tensor, reach: Tensor, count: int, level: float) -> Found:
        projections: list[Operator] = [each.nearest for each in self.projections]
        return alternating_projections(x, projections, self.dims, reach, count, level=level)

    def _is_within(self, distances: Tensor, x: Tensor) -> Tensor:
        return distances <= rounding_of(x.dtype).half * self.norms(x)

    def _require_finite(self, x: Tensor) -> None:
        if not self.shard.total(x).isfinite():
            raise unreachable(self.named.name, math.nan)
