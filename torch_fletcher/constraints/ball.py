"""The `Ball` constraint: a cap on the Euclidean norm or the L1 norm of vectors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.shards import gathered, shares_memory
from .simple_set import Number, SimpleSet, as_number, plain
from .sphere import as_dims, vector_dims


@dataclass(frozen=True, eq=False, repr=False)
class Ball(SimpleSet):
    """Keep ‖w − center‖ₚ at or below ``radius``, for every vector w along some dimensions.

    Args:
        radius: a number, or a tensor with no dimensions.
        dim: the dimension that the vectors run along, several of them, or ``None`` for the whole
            tensor. The default makes each row a vector, and ``(1, 2, 3)`` each filter.
        p: 2 for the Euclidean norm, or 1 for the sum of the absolute values of real entries.
        center: a number, or a tensor that broadcasts to the parameter's shape. By default it is 0.

    Example:
        >>> from torch_fletcher import minimize
        >>> target = torch.tensor([3.0, 4.0])
        >>> minimize(lambda x: (x - target).square().sum(), [0.0, 0.0], Ball()).x
        tensor([0.6000, 0.8000], dtype=torch.float64)
    """

    radius: Number = 1.0
    dim: int | tuple[int, ...] | None = -1
    p: int = 2
    center: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.p, bool | Tensor) or self.p not in (1, 2):
            raise ValueError(f"p must be 1 or 2; got {self.p!r}. For the maximum norm, use Bounds.")
        radius, center = as_number(self.radius, "radius"), _as_center(self.center)
        vars(self).update(radius=radius, dim=as_dims(self.dim), p=int(self.p), center=center)
        self._check_bounds()

    def check(self, shape: torch.Size) -> None:
        if shape.numel() == 0:
            raise ValueError("it is empty.")
        self._block_dims(len(shape))
        if isinstance(self.center, Tensor):
            try:
                torch.empty(self.center.shape, device="meta").expand(shape)
            except RuntimeError:
                given = tuple(self.center.shape)
                raise ValueError(f"a center of shape {given} does not broadcast to it.") from None

    def _nearest(self, x: Tensor) -> Tensor:
        offset, dims, radius = self._offset(x), self._block_dims(x.ndim), plain(self.radius)
        if self.p == 2:
            norms = torch.linalg.vector_norm(offset, 2, dims, keepdim=True)
            shrunk = offset * (radius / norms)
        else:
            norms = (sizes := offset.abs()).sum(dims, keepdim=True)
            sizes = _soft_thresholded(sizes, radius, dims)
            excess = sizes.sum(dims, keepdim=True).div_(radius).clamp_min_(1)  # From rounding.
            shrunk = sizes.div_(excess).copysign_(offset)
        return torch.where(norms > radius, shrunk.add_(self._center(x)), x)

    def _write_nearest(self, x: Tensor, out: Tensor) -> Tensor:
        if self.p == 1 or self.center is not None:
            return super()._write_nearest(x, out)
        norms = torch.linalg.vector_norm(x, 2, self._block_dims(x.ndim), keepdim=True)
        return torch.div(x, norms.div_(plain(self.radius)).clamp_min_(1), out=out)

    def _check_parameter(self, param: Tensor) -> None:
        has_center = isinstance(self.center, Tensor)
        if param.is_complex() and self.p == 1:
            raise ValueError("p=1 needs real numbers, and it is complex.")
        if has_center and self.center.is_complex() and not param.is_complex():
            raise ValueError("it is real, and the center is complex.")
        if has_center and shares_memory(self.center, param):
            raise ValueError("the center would move with it. Pass weight.detach().clone().")

    def _check_bounds(self) -> None:
        if not 0 < (radius := plain(self.radius)) < math.inf:
            raise ValueError(f"radius must be finite and above 0; got {radius}")
        center = torch.as_tensor(0.0 if self.center is None else self.center)
        if not (center.is_meta or gathered(center).isfinite().all()):
            raise ValueError("The center is NaN or inf.")

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        return vector_dims(self.dim, ndim)

    def _unsharded_dims(self, ndim: int) -> tuple[int, ...]:
        shape = getattr(self.center, "shape", ())
        varying = [dim for dim, size in enumerate(shape, ndim - len(shape)) if size > 1]
        return (*self._block_dims(ndim), *varying)

    def _multipliers(self, x: Tensor, normal: Tensor) -> Tensor:
        dual = 2 if self.p == 2 else math.inf
        return -torch.linalg.vector_norm(normal, dual, self._block_dims(x.ndim))

    def _fixed_entries(self, x: Tensor, normal: Tensor) -> Tensor | None:
        return (self._offset(x) == 0) & (normal != 0) if self.p == 1 else None

    # For p = 1, a solver has w − center = u − v and Σ(u + v) + s = radius, with slacks u, v, s ≥ 0.

    def _slack_shapes(self, shape: torch.Size) -> list[tuple[int, ...]]:
        if self.p == 2:
            return []
        return [shape, shape, self._sums(torch.empty(shape, device="meta")).shape]

    def _slacks(self, x: Tensor) -> list[Tensor]:
        """Share what is left of the radius among the slacks, so that none is on its bound."""
        if self.p == 2:
            return []
        offset, radius, rounding = self._offset(x), plain(self.radius), rounding_of(x.dtype)
        spare = radius - self._sums(offset.abs(), keepdim=True)
        spare = spare * (spare > rounding.noise * radius)
        share = spare * (spare.numel() / x.numel() / 4)
        return [offset.relu() + share, (-offset).relu() + share, self._sums(spare) / 2]

    def _rows(self, x: Tensor, slacks: Sequence[Tensor]) -> list[Tensor]:
        offset = self._offset(x)
        if self.p == 1:
            positive, negative, spare = slacks
            budget = self._sums(positive + negative) + spare - self.radius
            return [budget, offset - positive + negative]
        # On the sphere this has the gradient of the norm, and so its multiplier.
        return [(self._sums((offset.conj() * offset).real) / self.radius - self.radius) / 2]

    def _snapped(self, x: Tensor, slacks: Sequence[Tensor]) -> Tensor:
        if self.p == 2:
            return x
        return torch.where(slacks[0] + slacks[1] == 0, self._center(x), x)

    def _row_multipliers(self, param: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        return multipliers[0]

    def _sums(self, t: Tensor, *, keepdim: bool = False) -> Tensor:
        return t.sum(self._block_dims(t.ndim), keepdim=keepdim)

    def _offset(self, x: Tensor) -> Tensor:
        return x if self.center is None else x - self._center(x)

    def _center(self, x: Tensor) -> Any:
        is_tensor = isinstance(self.center, Tensor)
        return gathered(self.center).to(x) if is_tensor else self.center or 0.0


def _soft_thresholded(sizes: Tensor, total: float, dims: tuple[int, ...]) -> Tensor:
    """Return max(sizes − τ, 0), with the τ for which each vector sums to ``total``.

    The sum is convex and piecewise linear in τ, so Newton's method finds τ from below, in a few
    steps (Michelot, 1986). Measuring τ from the largest entry keeps a far point accurate.
    ``sizes`` is overwritten.
    """
    largest = sizes.amax(dims, keepdim=True)
    gaps, excess = sizes.sub_(largest), torch.empty_like(sizes)
    threshold, counted = -largest.clamp_max(total), math.inf
    while True:
        sums = torch.sub(gaps, threshold, out=excess).clamp_min_(0).sum(dims, keepdim=True)
        counts = excess.sign_().sum(dims, keepdim=True)
        if not (count := counts.long().sum().item()) < counted:
            return gaps.sub_(threshold).clamp_min_(0)
        threshold, counted = threshold + (sums - total).clamp_min(0) / counts.clamp_min(1), count


def _as_center(given: Any) -> Tensor | float | None:
    if given is None or isinstance(given, Tensor):
        return given
    try:
        np.negative(given)  # This refuses text, which the conversion would parse.
        center = torch.from_numpy(
            np.array(given, dtype=complex if np.iscomplexobj(given) else float)
        )
    except (TypeError, ValueError):
        raise TypeError(f"center must be a number, a tensor or None; got {given!r}") from None
    return center if center.ndim or center.is_complex() else center.item()
