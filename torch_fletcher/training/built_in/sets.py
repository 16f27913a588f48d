"""Training within a `SimpleSet`, for any base optimizer, from the Euclidean projection P alone.

The state holds a vector n of the normal cone at x, which estimates −Jᵀλ. One step is

    y = the base optimizer's step from x, along ∇f + n
    z = y + t·n,    x ← P(z),    n ← (z − x)/t.

This is the method of multipliers, with 1/t as its penalty parameter and one step for each update of
n. If neither x nor n changes, then y = x and so ∇f + n = 0. That is the KKT condition, whatever
metric the base optimizer has. Inside the set n is 0, and the steps are the base optimizer's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...terms.simple_set import SetTerm
from ...terms.term import unreachable
from ...utils.hermitian import hermitian_part
from ...utils.rounding import rounding_of
from ...utils.shards import Shard
from ...utils.torch_private import versions
from ...utils.vectors import working_dtype
from ..checksums import checksum
from ..guard import Guard
from ..update import State
from .projected import ProjectedUpdate

# The state's keys: n, and each block's running means of the lengths of the step and of ∇f + n.
_NORMAL, _MEANS = "normal", ("mean_step_norm", "mean_gradient_norm")
# n follows the gradient over about this many steps, and so do the means. If it were faster than the
# base optimizer's momentum, it would overshoot and throw x off the boundary.
_MEMORY = 10
# z is at most this many times as long as x, since projecting from there loses as many digits.
_MAX_EXTENSION = 10
# This keeps quotients finite where x or the gradient is 0. Its square is a normal float32.
_TINY = 1e-18


class SetUpdate(ProjectedUpdate):
    term: SetTerm

    def __init__(self, term: SetTerm, state: State, saves_memory: bool) -> None:
        (named,), self._set, self._state = term.named_params, term.given, state
        self._param, ndim = named.param, named.param.ndim
        super().__init__(term, Shard(named.param, self._set._unsharded_dims(ndim)), saves_memory)
        self._dims, self._rounding = self._set._block_dims(ndim), rounding_of(self._weight.dtype)
        self._dtype = working_dtype(self._weight.dtype)
        self._bounds = self._set._tensors
        self._versions: list[float] | None = None
        #: From `direction` until `correct`: n, the two means, and this step's lengths for them.
        self._normal: Tensor
        self._means: list[Tensor] = []
        self._step_norms = self._gradient_norms = torch.empty(0)
        #: Each block's ‖∇f + n‖ in the last step.
        self._r_norms: Tensor

    def check(self, guard: Guard) -> None:
        super().check(guard)
        if guard.checks_start:
            self._require_finite_weight()

    def _require_finite_weight(self) -> None:
        if not checksum([self._weight]).isfinite():
            raise unreachable(self.term.name, math.nan)

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        self._normal, self._means = self._saved()
        return super().direction(gradients, guard)

    def _nearest(self, x: Tensor) -> Tensor:
        return self._set.nearest(x)

    def _reload_bounds(self) -> bool:
        bounds = [t for t in self._bounds if not t.is_inference()]
        found = [n if t.ndim else t.item() for t, n in zip(bounds, versions(bounds), strict=True)]
        if is_new := found != self._versions:
            self._set._check_bounds()
            self._versions = found
        return is_new

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        """Project the start onto the set, beyond rounding. Reset n wherever it is not normal."""
        if guard.checks_start and self._normal.any():
            z = x + self._normal / self._penalty(x, self._normal, self._norms(x))
            self._normal = self._normal * self._is_rounding(self._nearest(z) - x, z)
        return torch.where(self._is_rounding((nearest := self._nearest(x)) - x, x), x, nearest)

    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        gradient = hermitian_part(gradient) if self._set._is_hermitian else gradient
        direction = self._with_normal(gradient, out=self._buffer("direction", start))
        self._gradient_norms = self._norms(direction)
        return direction

    def _with_normal(self, gradient: Tensor, out: Tensor) -> Tensor:
        return torch.add(gradient, self._normal, out=out)

    def checksum(self) -> Tensor:
        return self._shard.total(self._gradient_norms)

    def measure(self) -> Tensor:
        trial, spent = map(self._shard.local, (self._weight, self._r))  # r's memory is free now.
        self._r_norms = self._gradient_norms
        self._step_norms = self._norms(torch.sub(trial, self._start, out=spent))
        return self._shard.total(self._step_norms)

    def _end(self, trial: Tensor) -> Tensor:
        normal, means, sizes = self._normal, self._means, self._norms(trial)
        # A step that is lost in rounding counts as long as the rounding, or n would be all noise.
        self._step_norms.add_(sizes, alpha=self._rounding.noise).clamp_min_(_TINY)
        torch._foreach_lerp_(means, [self._step_norms, self._gradient_norms], 1 / _MEMORY)
        penalty = self._penalty(self._start, normal, sizes)
        z = torch.addcdiv(trial, normal, penalty, out=normal)  # It becomes the next n in place.
        x = self._set._write_nearest(z, out=trial)
        self._save(z.sub_(x).mul_(penalty), means)
        return x

    def _penalty(self, x: Tensor, normal: Tensor, sizes: Tensor) -> Tensor:
        """Return 1/t for each block. t is a multiple of the base optimizer's mean step size."""
        step, gradient = self._means
        least = self._norms(normal).div_(sizes + step).mul_(1 / _MAX_EXTENSION)
        penalty = least.addcdiv_(gradient, step, value=1 / _MEMORY).clamp_min_(_TINY)
        needed = self._set._least_penalty(x, normal)
        return penalty if needed is None else penalty.maximum(needed.view_as(penalty))

    def create_state(self) -> None:
        self._save(*self._saved())

    def multipliers(self) -> list[tuple[int, Tensor]]:
        shard = self._shard
        x, normal = shard.whole(shard.local(self._weight)), shard.whole(self._saved()[0])
        multipliers = self._set._multipliers(x, normal)
        return [(self.term.named_params[0].place, multipliers)]

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return the component along the supporting hyperplane that n defines."""
        v = self._shard.local(tensors[0])
        v = hermitian_part(v) if self._set._is_hermitian else v
        unit = (self._normal / self._norms(self._normal)).nan_to_num_(0.0, 0.0, 0.0)
        along = (unit.conj() * v).real.sum(self._dims, keepdim=True)
        return [self._shard.like(v - along * unit, self._weight)]

    def violations(self) -> list[float]:
        x = self._shard.whole(self._shard.local(self._weight))
        return [self._norms(self._set.value(x)).max().item() if x.isfinite().all() else math.nan]

    def diagnostics(self) -> dict[str, list[float]]:
        return {"grad_norm": [self._shard.total(self._r_norms.square()).sqrt().item()]}

    def restoration(self) -> Callable[[], None]:
        self._set._check_bounds()
        self._require_finite_weight()
        return super().restoration()

    def _norms(self, t: Tensor) -> Tensor:
        norms: Tensor = torch.linalg.vector_norm(t, dim=self._dims, keepdim=True)
        return norms

    def _is_rounding(self, change: Tensor, x: Tensor) -> Tensor:
        return self._norms(change) <= self._rounding.margin * self._norms(x)

    def _saved(self) -> tuple[Tensor, list[Tensor]]:
        entry, local = self._state.get(self._param, {}), self._shard.local
        if _NORMAL not in entry:
            x = local(self._weight)
            return torch.zeros_like(x), [torch.zeros_like(self._norms(x)) for _ in _MEANS]
        normal, *means = (local(entry[key]) for key in (_NORMAL, *_MEANS))
        if (dtype := self._dtype) != normal.dtype or dtype.to_real() != means[0].dtype:
            return normal.to(dtype), [mean.to(dtype.to_real()) for mean in means]  # It was cast.
        return normal, means

    def _save(self, normal: Tensor, means: Sequence[Tensor]) -> None:
        shape = [1 if dim in self._dims else size for dim, size in enumerate(self._param.shape)]
        entry: dict[str, Any] = self._state[self._param]
        entry[_NORMAL] = self._shard.like(normal, self._weight)
        entry.update(zip(_MEANS, (self._shard.joined(t, shape) for t in means), strict=True))


class ProjectedGradientUpdate(SetUpdate):
    """SGD's metric is Euclidean already, so x ← P(y) is right. Here n is only for reporting."""

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        return x.clone()

    def _with_normal(self, gradient: Tensor, out: Tensor) -> Tensor:
        return out.copy_(gradient)

    def _end(self, trial: Tensor) -> Tensor:
        """n is the share of the gradient that the projection takes from the step."""
        removed, step = trial - (x := self._nearest(trial)), self._step_norms
        normal = removed * (self._gradient_norms / step.maximum(self._norms(removed)))
        self._r_norms = self._r_norms * (self._norms(self._start.sub_(x)) / step).nan_to_num_(0.0)
        is_visible = step > self._rounding.margin * self._norms(x)
        self._save(torch.where(is_visible, normal, self._normal), self._means)
        return x
