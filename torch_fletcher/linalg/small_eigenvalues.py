"""Measuring again those eigenvalues of a Hessian that are lost in the rounding of its largest.

A product Hv is often far more accurate than eps·‖H‖ if v is nearly flat. For least squares it is
Aᵀ(Av), so ⟨v, Hv⟩ is right while ‖Av‖ is above eps·‖A‖, and the condition number may reach eps⁻².
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator
from .kernels import Array, Mask, like, on_host

# Each pass begins from the last one's eigenvectors, and the last two must agree to this fraction.
_PASSES, _AGREEMENT = 3, 0.25


def refined(
    hessian: Operator, values: Array, directions: Tensor, is_small: Mask, scale: float
) -> tuple[Array, Tensor, Mask]:
    """Return the eigenvalues and their directions, and a mask of those that are not rounding.

    Each pass takes the Schur complement of the large ones, from products along the small ones.
    """
    large, large_values = (host := on_host(directions))[~is_small], values[~is_small]
    small, small_values = host[is_small], values[is_small]
    for done in range(_PASSES):
        # Each pass has another factor, so that it has other rounding errors too.
        rows = like(small * (factor := 1 + done / 7), directions)
        small, images = on_host(rows) / factor, on_host(hessian(rows)) / factor
        if not np.isfinite(images).all():
            return values, directions, ~is_small
        coupling = images @ large.T
        schur = images @ small.T - coupling / large_values @ coupling.T
        earlier, (small_values, vectors) = small_values, np.linalg.eigh((schur + schur.T) / 2)
        small = vectors.T @ (small - coupling / large_values @ large)
    least = rounding_of(directions.dtype).noise ** 2 * scale
    is_resolved = np.abs(small_values - earlier) + least < _AGREEMENT * small_values
    return (
        np.concatenate([small_values, large_values]),
        like(np.concatenate([small, large]), directions),
        np.concatenate([is_resolved, np.ones(len(large), dtype=bool)]),
    )
