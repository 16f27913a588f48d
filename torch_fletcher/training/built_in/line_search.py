"""How far a block of `Stiefel` or `Sphere` may go along a step E that was too long.

Along it, h(X + tE) = h₀ + tA + t²B exactly, so a search for t needs only those small matrices.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.algebra import Algebra

# Each costs one product of small matrices. The bracket begins with ends up to about 100 times
# apart, so this many leave them 15% apart.
_BISECTIONS = 5


def longest_step(
    algebra: Algebra,
    h: Tensor,
    linear: Tensor,
    quadratic: Tensor,
    limit: float,
    length: Tensor,
    bound_at_length: Tensor,
) -> Tensor:
    """Return nearly the largest t ≤ ``length`` at which ‖h(t)²‖^½ ≤ ``limit``, or 0 for a NaN.

    The bracket depends only on the direction. So all steps that are too long end at the same t.
    """
    a, b, c = algebra.norms(linear), algebra.norms(quadratic), algebra.norms(h)
    # For matrices of order p, ‖h‖/p^¼ ≤ ‖h²‖^½ ≤ ‖h‖. And ‖h‖ is within c + ta of t²b.
    low = 2 * (limit - c) / (a + (a * a + 4 * b * (limit - c)).sqrt())
    high = (a + (a * a + 4 * b * (limit * algebra.order**0.25 + c)).sqrt()) / (2 * b)
    too_far = length.masked_fill(bound_at_length <= limit, torch.inf)
    for _ in range(_BISECTIONS):
        t = (low * high).sqrt()
        bound = algebra.spectral_bounds(linear.addcmul(quadratic, t).mul_(t).add_(h))
        is_safe = (bound <= limit) & (t < too_far)
        low, high = t.where(is_safe, low), high.where(is_safe, t)
    return low.minimum(length).nan_to_num_(0.0, 0.0, 0.0)
