"""Conjugate gradients on the normal equations (CGLS)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..rounding import rounding_of
from ..vectors import Operator, dot, norm
from .trust_region import to_boundary


class Fit(NamedTuple):
    solution: Tensor
    residual: Tensor
    converged: bool


def least_squares(
    apply: Operator,
    adjoint: Operator,
    b: Tensor,
    *,
    max_iterations: int,
    residual_tol: float = 0.0,
    angle_tol: float = 0.0,
    max_length: float = math.inf,
) -> Fit:
    """Return the least-norm minimiser of ‖b − Ax‖, for A of any rank.

    It stops at rounding level, or earlier when ‖b − Ax‖ ≤ residual_tol·‖b‖, or when the residual
    is orthogonal to the range of A within ``angle_tol``, or when ‖x‖ reaches ``max_length``.
    """
    scale = b.abs().max().item() or 1.0
    residual = b / scale
    size = norm(residual)
    rounding = rounding_of(b.dtype)
    direction = adjoint(residual)
    x = torch.zeros_like(direction)
    square, gain, converged = dot(direction, direction), 0.0, False
    for _ in range(max_iterations):
        image = apply(direction)
        stretch = dot(image, image)
        if not 0 < stretch < math.inf:
            converged = stretch == 0
            break
        gain = max(gain, math.sqrt(stretch / square))  # An estimate of ‖A‖.
        room = to_boundary(x, direction, max_length / scale) if max_length < math.inf else math.inf
        length = min(square / stretch, room)
        x.add_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        left = norm(residual)
        if converged := length == room or left <= max(residual_tol, rounding.noise) * size:
            break
        gradient = adjoint(residual)
        previous, square = square, dot(gradient, gradient)
        # Past rounding level the recurrence diverges, so stop when it first turns round there.
        floor = size * (rounding.reordering if square > previous else rounding.noise)
        if converged := math.sqrt(square) <= gain * max(angle_tol * left, floor):
            break
        direction = torch.add(gradient, direction, alpha=square / previous)
    return Fit(x.mul_(scale), residual.mul_(scale), converged)
