"""The limited-memory BFGS Hessian, and its inverse in Byrd, Nocedal and Schnabel's compact form."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import dot
from .kernels import Array, like, on_host

# The usual γ = ⟨s, y⟩/⟨y, y⟩ favours the largest curvature. A unit step along that direction
# still descends for any factor below 2, and the flatter ones converge sooner.
_GAMMA_FACTOR = 1.5
# Powell's value: a damped pair keeps at least this fraction of the model's curvature along it.
_POWELL_DAMPING = 0.2


@dataclass(eq=False)
class InverseHessian:
    """The L-BFGS inverse Hessian H: the last curvature pairs (s, y), and their inner products.

    With R the upper triangle of SᵀY in order of age, D its diagonal and p = R⁻¹Sᵀr,

        Hr = γr + S·R⁻ᵀ((D + γYᵀY)p − γYᵀr) − γYp.

    So a step makes two passes over the pairs: one for `products` and one for `descent`. The pairs
    are updated in place in a ring buffer. R⁻¹ is kept in the buffer's order, where dropping a pair
    just clears its row and column.
    """

    pairs: Tensor
    #: In double precision, on the host.
    pair_products: Tensor

    def __post_init__(self) -> None:
        self._rows, self._small = self.pairs.unbind(), self.pair_products.numpy()
        self._inverse_r, self._yy, rest = self._small
        self._sy, self._scalars = rest[0], rest[1]  # The scalars are γ and the next slot.
        self._eps = rounding_of(self.pairs.dtype).eps
        self._known: tuple[Tensor, Array] | None = None

    @classmethod
    def empty(cls, capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> Self:
        """Return room for ``capacity`` pairs, which must be at least two."""
        products = torch.zeros(3, capacity, capacity, dtype=torch.float64, device="cpu")
        return cls(torch.zeros(2 * capacity, size, dtype=dtype, device=device), products)

    def __bool__(self) -> bool:
        return bool(self._scalars[0])

    def clear(self) -> None:
        self._small[:] = 0

    def products(self, r: Tensor) -> Array:
        """Return ⟨s, r⟩ and ⟨y, r⟩ for each pair, interleaved."""
        if self._known is None or self._known[0] is not r:
            self._known = r, on_host(torch.mv(self.pairs, r))
        return self._known[1]

    def descent(self, r: Tensor, r_norm: float) -> tuple[Tensor, float]:
        """Return −Hr, and its product with r."""
        gamma, products = float(self._scalars[0]), self.products(r)
        p = self._inverse_r @ products[0::2]
        weights = np.empty(len(products))
        weights[0::2] = (gamma * (products[1::2] - self._yy @ p) - self._sy * p) @ self._inverse_r
        weights[1::2] = gamma * p
        slope = float(weights @ products) - gamma * r_norm * r_norm
        return self._combine(weights).sub_(r, alpha=gamma), slope

    def step_to(self, goal: float, r: Tensor, r_norm: float) -> Tensor | None:
        """Return the step in the span of S that minimises ‖r‖, if it predicts ‖r‖ ≤ goal."""
        with_r = self.products(r)[1::2]
        try:
            mix = np.linalg.solve(self._yy, with_r)
        except np.linalg.LinAlgError:
            return None
        if not (self._inverse_r.diagonal().all() and r_norm * r_norm - mix @ with_r <= goal * goal):
            return None
        weights = np.zeros(2 * len(mix))
        weights[0::2] = -mix
        return self._combine(weights)

    def add_pair(self, s: Tensor, length: float, slope: float, old: Tensor, new: Tensor) -> bool:
        """Replace the oldest pair by s and y = new − old. Return whether it has positive curvature.

        ``length`` is ‖s‖ and ``slope`` is ⟨s, old⟩. Products with y are differences of those with
        ``new`` and ``old``, so they need no pass of their own.
        """
        slot, inverse_r = int(self._scalars[1]), self._inverse_r
        before = self.products(old)
        self._rows[2 * slot].copy_(s)
        y = torch.sub(new, old, out=self._rows[2 * slot + 1])
        yy, self._known = dot(y, y), None
        after = self.products(new)
        sy, with_y = after[2 * slot] - slope, after - before
        inverse_r[slot, :] = inverse_r[:, slot] = 0
        if not sy > self._eps * length * yy**0.5 > 0:
            return False
        inverse_r[:, slot] = inverse_r @ with_y[0::2] / -sy
        self._yy[slot, :] = self._yy[:, slot] = with_y[1::2]
        inverse_r[slot, slot], self._yy[slot, slot], self._sy[slot] = 1 / sy, yy, sy
        self._scalars[:2] = _GAMMA_FACTOR * sy / yy, (slot + 1) % len(self._sy)
        return True

    def _combine(self, weights: Array) -> Tensor:
        return like(weights, self.pairs) @ self.pairs


class DirectHessian:
    """The L-BFGS Hessian itself, for steps that add other curvature, such as a barrier's, to it.

    Args:
        pairs: s and y in turn, as rows, from the oldest on.
        first: the multiple of the identity that it is while it has no pairs.
    """

    def __init__(self, pairs: Tensor, first: float) -> None:
        self.pairs, self._gamma = pairs, first
        if len(pairs):
            self._gamma = dot(pairs[-2], pairs[-1]) / dot(pairs[-2], pairs[-2])
        self._added = self._removed = pairs[:0]
        for s, y in zip(pairs[0::2], pairs[1::2], strict=True):
            if (curvature := dot(s, image := self(s))) > 0:
                self._removed = torch.cat([self._removed, image[None] / curvature**0.5])
                self._added = torch.cat([self._added, y[None] / dot(s, y) ** 0.5])

    def __call__(self, v: Tensor) -> Tensor:
        added, removed = self._added, self._removed
        return self._gamma * v + v @ added.T @ added - v @ removed.T @ removed

    def with_pair(self, s: Tensor, y: Tensor, capacity: int) -> Tensor:
        """Return the pairs with this one added, after Powell's damping has made ⟨s, y⟩ positive."""
        curvature, observed = dot(s, image := self(s)), dot(s, y)
        if observed < _POWELL_DAMPING * curvature:
            y = torch.lerp(image, y, (1 - _POWELL_DAMPING) * curvature / (curvature - observed))
        if not 0 < dot(s, y) < math.inf:
            return self.pairs
        return torch.cat([self.pairs, s[None], y[None]])[-2 * capacity :]
