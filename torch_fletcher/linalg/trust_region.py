"""The trust-region subproblem: minimise ⟨c, u⟩ + ½⟨u, Hu⟩ over the ball ‖u‖ ≤ max_length."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..utils.vectors import Operator, dot, norm
from .kernels import Array, like, on_host

# The search for the shift stops once the step is at most this factor too long, or after this many
# iterations. The step is then scaled into the ball.
_LENGTH_TOLERANCE, _MAX_SHIFTS = 1.001, 50
# A ball smaller than this is a point. Dividing by its radius would overflow.
_MIN_RADIUS = 1e-150


def to_boundary(u: Tensor, direction: Tensor, max_length: float) -> float:
    """Return the t ≥ 0 with ‖u + t·direction‖ = max_length, for u inside the ball."""
    a, b = dot(direction, direction), dot(u, direction)
    return (math.sqrt(b * b + a * max(max_length * max_length - dot(u, u), 0.0)) - b) / a


def truncated_cg(
    hessian: Operator,
    project: Operator,
    c: Tensor,
    max_length: float,
    tol: float,
    max_iterations: int,
) -> tuple[Tensor, float, bool]:
    """Run Steihaug's CG (Nocedal and Wright, Algorithm 7.2) on the range of ``project``.

    c must lie there. Return u, ⟨u, Hu⟩, and whether it met ``tol`` or the boundary in time.
    """
    # Working on c/‖c‖ keeps squares of a tiny or huge gradient inside float32's range.
    scale = norm(c)
    u, curvature = torch.zeros_like(c), 0.0
    if scale == 0:
        return u, curvature, True
    residual = c / scale
    direction, square = -residual, 1.0
    # Conjugacy gives ‖u‖², ⟨u, direction⟩ and ‖direction‖² without a pass over the vectors.
    uu, ud, dd = 0.0, 0.0, 1.0
    for _ in range(max_iterations):
        image = hessian(direction)
        dhd = dot(direction, image)
        t = scale * square / dhd if dhd > 0 else math.inf
        if not uu + t * (2 * ud + t * dd) < max_length * max_length:
            t = to_boundary(u, direction, max_length)
            return u.add_(direction, alpha=t), curvature + t * t * dhd, True
        u.add_(direction, alpha=t)
        curvature += t * t * dhd
        residual = project(torch.add(residual, image, alpha=t / scale))
        previous, square = square, dot(residual, residual)
        if scale * math.sqrt(square) <= tol:
            return u, curvature, True
        ratio = square / previous
        uu, ud, dd = uu + t * (2 * ud + t * dd), ratio * (ud + t * dd), square + ratio**2 * dd
        direction = direction.mul(ratio).sub_(residual)
    return u, curvature, False


def diagonal_minimiser(diagonal: Tensor, c: Tensor, max_length: float) -> Tensor:
    """Solve the subproblem for a diagonal H. This is `shifted_solution` for tensors."""
    return like(shifted_solution(on_host(diagonal), on_host(c), max_length), c)


def shifted_solution(diagonal: Array, c: Array, max_length: float) -> Array:
    """Return −c/(diagonal + μ) for the least μ ≥ max(0, −diagonal) that fits in the ball."""
    if not (max_length > _MIN_RADIUS and c.any()):
        return np.zeros_like(c)
    if (least := diagonal.min()) <= 0:
        diagonal = np.where(c == 0, 1.0, diagonal - least)
    # Moré and Sorensen's Newton iteration on 1/‖u(μ)‖ rises monotonically from this lower bound.
    shift = max((np.abs(c) / max_length - diagonal).max(), 0.0)
    for _ in range(_MAX_SHIFTS):
        shifted = diagonal + shift
        u = c / shifted
        if (length := math.sqrt(u.dot(u))) <= _LENGTH_TOLERANCE * max_length:
            break
        shift += (length / max_length - 1) / (unit := u / length).dot(unit / shifted)
    return u * -min(1.0, max_length / length if length else 1.0)
