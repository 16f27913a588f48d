"""The limited-memory BFGS inverse Hessian, in compact form."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..vectors import dot

Array = NDArray[np.float64]


class InverseHessian:
    """A view of the entries of a state dictionary that hold the last pairs (s, y).

    With R the upper triangle of SᵀY in order of age, D its diagonal and p = R⁻¹Sᵀr,

        Hr = γr + S·R⁻ᵀ((D + γYᵀY)p − γYᵀr) − γYp.

    So a step makes two passes over the pairs: one for `products` and one for `descent`. The pairs
    sit in a ring, and R⁻¹ is kept in the ring's order, where forgetting the oldest pair just
    clears its row and column.
    """

    def __init__(self, memo: dict[str, Any]) -> None:
        self._memo, self._pairs = memo, memo["pairs"]
        self._inverse_r, self._yy, tail = self._products = np.array(memo["pair_products"])
        self._sy = tail[0]

    @staticmethod
    def empty(capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
        return {
            "pairs": torch.zeros(2 * capacity, size, dtype=dtype, device=device),
            # Python numbers survive loading, where a tensor would be cast and moved.
            "pair_products": np.zeros((3, capacity, capacity)).tolist(),
            "pair_count": 0,
            "gamma": 0.0,
        }

    def __len__(self) -> int:
        return min(self._memo["pair_count"], len(self._sy))

    def products(self, r: Tensor) -> Array:
        """Return ⟨s, r⟩ and ⟨y, r⟩ for each pair, interleaved."""
        return torch.mv(self._pairs[: 2 * len(self)], r).cpu().numpy().astype(np.float64)

    def descent(self, r: Tensor, products: Array) -> Tensor:
        """Return −Hr."""
        k, gamma = len(self), self._memo["gamma"]
        inverse_r = self._inverse_r[:k, :k]
        p = inverse_r @ products[0::2]
        weights = np.empty(2 * k)
        weights[0::2] = (
            self._sy[:k] * p + gamma * (self._yy[:k, :k] @ p - products[1::2])
        ) @ inverse_r
        weights[1::2] = -gamma * p
        mix = torch.from_numpy(weights).to(r)
        return torch.addmv(r, self._pairs[: 2 * k].T, mix, beta=-gamma, alpha=-1)

    def learn(self, s: Tensor, y: Tensor, before: Array, r: Tensor) -> Array | None:
        """Add a pair whose curvature is positive, and return the `products` with the new r.

        ``before`` holds the products with r − y, so those with y need no pass of their own.
        """
        sy, yy = dot(s, y), dot(y, y)
        if not sy > torch.finfo(s.dtype).eps * (yy * dot(s, s)) ** 0.5 > 0:
            return None
        slot, known = self._memo["pair_count"] % len(self._sy), len(before) // 2
        self._pairs[2 * slot], self._pairs[2 * slot + 1] = s, y
        self._memo["pair_count"] += 1
        self._memo["gamma"] = sy / yy
        after = self.products(r)
        with_y = after[: 2 * known] - before
        inverse_r = self._inverse_r
        inverse_r[slot, :] = inverse_r[:, slot] = 0
        inverse_r[:known, slot] = inverse_r[:known, :known] @ with_y[0::2] / -sy
        self._yy[slot, :known] = self._yy[:known, slot] = with_y[1::2]
        inverse_r[slot, slot], self._yy[slot, slot], self._sy[slot] = 1 / sy, yy, sy
        self._memo["pair_products"] = self._products.tolist()
        return after
