"""The multipliers of an `Intersection`, as a vector nᵢ of each set's normal cone at x.

The base optimizer steps from x to y along ∇f + Σnᵢ. Then for each set in turn, with projection Pᵢ,

    z = y + t·nᵢ,    y ← Pᵢ(z),    nᵢ ← (z − y)/t.

That is a sweep of Dykstra's method, from the last step's corrections. For one set it is the method
of multipliers, with 1/t as its penalty parameter. If nothing changes then y = x, so ∇f + Σnᵢ = 0.
That is the KKT condition, whatever metric the base optimizer has. Inside the sets every nᵢ is 0,
and the steps are the base optimizer's own.

A `Stiefel` or `Sphere` among the sets has a formula for its n, so for it z = y.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...utils.hermitian import hermitian_part
from ...utils.rounding import rounding_of
from ...utils.vectors import Operator, working_dtype
from ..update import State
from .intersection import Intersection
from .projections import BoxProjection, Multipliers, Projection

# The state's keys for each block's running means of the lengths of the step and of its direction.
_MEANS = "mean_step_norm", "mean_gradient_norm"
# n follows the gradient over about this many steps, and so do the means. If it were faster than the
# base optimizer's momentum, it would overshoot and throw x off the boundary.
_MEMORY = 10
# z is at most this many times as long as x, since projecting from there loses as many digits.
_MAX_EXTENSION = 10
# This keeps quotients finite where x or the gradient is 0. Its square is a normal float32.
_TINY = 1e-18


class Normals:
    """They live in the optimizer's state, and a step works on them from `load` until `save`."""

    def __init__(self, sets: Intersection, weight: Tensor, state: State) -> None:
        self._sets, self._weight, self._state = sets, weight, state
        self._keys = ["normal", *(f"normal_{k + 2}" for k in range(len(sets.projections) - 1))]
        self._dtype, self._rounding = working_dtype(weight.dtype), rounding_of(weight.dtype)
        self.vectors: list[Tensor]
        self._means: list[Tensor]
        #: Each block's 1/t in the step under way.
        self._penalty: Tensor

    def load(self) -> None:
        entry, local = self._state.get(self._sets.named.param, {}), self._sets.shard.local
        if all(key in entry for key in self._keys):
            self.vectors = [_cast(local(entry[key]), self._dtype) for key in self._keys]
            self._means = [_cast(local(entry[key]), self._dtype.to_real()) for key in _MEANS]
        else:
            x = local(self._weight)
            self.vectors = [torch.zeros_like(x) for _ in self._keys]
            self._means = [torch.zeros_like(self._sets.norms(x)) for _ in _MEANS]

    def save(self) -> None:
        sets, shard = self._sets, self._sets.shard
        shape = [1 if dim in sets.dims else size for dim, size in enumerate(self._weight.shape)]
        entry: dict[str, Any] = self._state[sets.named.param]
        entry.update(
            zip(self._keys, (shard.like(n, self._weight) for n in self.vectors), strict=True)
        )
        entry.update(zip(_MEANS, (shard.joined(t, shape) for t in self._means), strict=True))

    def reset_stale(self, x: Tensor) -> None:
        """After an edit of x: zero each nᵢ that would move it farther than the last steps did."""
        if any(n.any() for n in self.vectors):
            penalty, norms = self._penalty_at(x, self._sets.norms(x)), self._sets.norms
            for k, each, n in self._swept():
                z = x + n / penalty
                limit = self._rounding.margin * norms(z) + _MEMORY * self._means[0]
                self.vectors[k] = n * (norms(each.nearest(z) - x) <= limit)

    def add_to(self, gradient: Tensor, out: Tensor, where: Tensor | None = None) -> Tensor:
        """Return ∇f + Σnᵢ, in the blocks that are marked."""
        total = sum(self.vectors[1:], self.vectors[0])
        if self._sets.is_hermitian:
            gradient = hermitian_part(gradient)
            total = total if self._sets.is_single else hermitian_part(total)
        if where is None:
            return torch.add(gradient, total, out=out)
        return torch.addcmul(gradient, total, where, out=out)

    def without_unbalanced(self, r: Tensor) -> Tensor:
        """Return r, with 0 in the blocks where it is Σnᵢ alone, as in a row not looked up."""
        return (
            r * self._sets.norms(r - self.add_to(torch.zeros_like(r), torch.empty_like(r))).sign_()
        )

    def along_manifolds(self, x: Tensor, r: Tensor) -> Tensor:
        """Return r = ∇f + Σnᵢ after giving each manifold, in turn, the nᵢ that makes r least."""
        for k, each in enumerate(self._sets.manifolds):
            r = each.tangent(x, self.vectors[k], rest := r - self.vectors[k])
            self.vectors[k] = r - rest
        return r

    def choose_penalty(self, start: Tensor, trial: Tensor, steps: Tensor, slopes: Tensor) -> None:
        """Fix t, given each block's lengths of the step and of its direction."""
        sets, sizes = self._sets, self._sets.norms(trial)
        if (momentum := self._state[sets.named.param].get("momentum_buffer")) is not None:
            # Muon scales up this mean of the directions, which is far shorter if they are noisy.
            slopes = slopes.minimum(sets.norms(sets.shard.local(momentum)))
        # A step that is lost in rounding counts as long as the rounding, or n would be all noise.
        steps = steps.add_(sizes, alpha=self._rounding.noise).clamp_min_(_TINY)
        torch._foreach_lerp_(self._means, [steps, slopes], 1 / _MEMORY)
        self._penalty = self._penalty_at(start, sizes)

    def sweep(self, y: Tensor) -> Tensor:
        """Take the sweep above, in place."""
        for manifold in self._sets.manifolds:
            y = manifold.write_nearest(y, out=y)
        for _, each, n in self._swept():
            z = torch.addcdiv(y, n, self._penalty, out=n)
            z.sub_(y := each.write_nearest(z, out=y)).mul_(self._penalty)
        return y

    def add_moves(self, moves: Sequence[Tensor]) -> None:
        """Count what further projections onto each set have done to y."""
        for k, _, n in self._swept():
            n.addcmul_(moves[k], self._penalty, value=-1)

    def tangents(self, x: Tensor) -> list[Operator]:
        """Return the projectors onto the faces that the nᵢ expose."""
        return [
            partial(each.tangent, x, n)
            for each, n in zip(self._sets.projections, self.vectors, strict=True)
        ]

    def multipliers(self, *, is_alone: bool) -> Multipliers:
        self.load()
        sets, found = self._sets, Multipliers()
        x = sets.shard.local(self._weight)
        for manifold, n in zip(sets.manifolds, self.vectors, strict=False):
            found |= manifold.multipliers(x, n, sets.shard)
        for _, each, n in self._swept():
            end = x
            if not is_alone:  # Then nᵢ is normal only at the end of its own projection.
                penalty = self._penalty_at(x, sets.norms(x))
                n = ((z := x + n / penalty) - (end := each.nearest(z))) * penalty
            found |= each.multipliers(end, n, sets.shard)
        return found

    def on_face(self, x: Tensor) -> Tensor:
        """Project onto the last set, and keep those of its bounds active that have a multiplier."""
        last, n = self._sets.projections[-1], self.vectors[-1]
        return last.nearest(x + n / self._penalty if isinstance(last, BoxProjection) else x)

    def _penalty_at(self, x: Tensor, sizes: Tensor) -> Tensor:
        """Return 1/t for each block. t is a multiple of the base optimizer's mean step size."""
        (step, slope), sets = self._means, self._sets
        first, *others = map(sets.norms, self.vectors)
        least = sum(others, first).div_(sizes + step).mul_(1 / _MAX_EXTENSION)
        penalty = least.addcdiv_(slope, step, value=1 / _MEMORY).nan_to_num_().clamp_min_(_TINY)
        for _, each, n in self._swept():
            if (needed := each.least_penalty(x, n)) is not None:
                penalty = penalty.maximum(needed.amax(sets.dims, keepdim=True))
        return penalty

    def _swept(self) -> list[tuple[int, Projection, Tensor]]:
        """Return the sets that are no manifolds, each with its index and its n."""
        projections, first = self._sets.projections, len(self._sets.manifolds)
        return [(k, projections[k], self.vectors[k]) for k in range(first, len(projections))]


def _cast(t: Tensor, dtype: torch.dtype) -> Tensor:
    return t if t.dtype == dtype else t.to(dtype)
