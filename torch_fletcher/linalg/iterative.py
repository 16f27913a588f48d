"""A linear system solved by conjugate gradients on the normal equations (CGLS), without J."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator, dot, norm
from .dense import Factorization
from .sparse.matrix import SparseMatrix
from .system import Jacobian, LinearSystem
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
    """Return the least-norm minimiser of ‖b − Ax‖ by CGLS, for A of any rank.

    It stops at rounding level, or earlier when ‖b − Ax‖ ≤ residual_tol·‖b‖, or when the residual
    is orthogonal to the range of A within ``angle_tol``, or when ‖x‖ reaches ``max_length``.
    """
    scale = b.abs().max().item() or 1.0
    residual = b / scale
    size = norm(residual)
    rounding = rounding_of(b.dtype)
    direction = adjoint(residual)
    x = torch.zeros_like(direction)
    square, a_norm, converged = dot(direction, direction), 0.0, False
    for _ in range(max_iterations):
        image = apply(direction)
        curvature = dot(image, image)
        if not 0 < curvature < math.inf:
            converged = curvature == 0
            break
        a_norm = max(a_norm, math.sqrt(curvature / square))  # ‖A‖, estimated from below.
        room = to_boundary(x, direction, max_length / scale) if max_length < math.inf else math.inf
        length = min(square / curvature, room)
        x.add_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        misfit = norm(residual)
        if converged := length == room or misfit <= max(residual_tol, rounding.noise) * size:
            break
        gradient = adjoint(residual)
        previous, square = square, dot(gradient, gradient)
        # Past rounding level the recurrence diverges, so stop once the gradient grows there.
        floor = size * (rounding.reordering if square > previous else rounding.noise)
        if converged := math.sqrt(square) <= a_norm * max(angle_tol * misfit, floor):
            break
        direction = torch.add(gradient, direction, alpha=square / previous)
    return Fit(x.mul_(scale), residual.mul_(scale), converged)


class NotConverged(Exception):
    """Conjugate gradients ran out of iterations, where a factorisation can take over."""


class IterativeSystem(LinearSystem):
    """Solves by least squares, from products with J and Jᵀ alone.

    Args:
        tolerance: the relative accuracy that will do, or 0 for all that rounding allows.
        budget: the most iterations for one solve.
        gives_up: whether to raise `NotConverged` after those, or to return what there is.
    """

    def __init__(self, jacobian: Jacobian, tolerance: float, budget: int, gives_up: bool) -> None:
        self.x, self.value, self._jacobian = jacobian.x, jacobian.value, jacobian
        self._tolerance, self._budget, self._gives_up = tolerance, budget, gives_up
        self._accurate = True

    def jvp(self, v: Tensor) -> Tensor:
        return self._jacobian.jvp(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._jacobian.vjp(w)

    def solve(self, w: Tensor) -> Tensor:
        # Two least-squares problems, unlike one system with K, allow w outside K's range.
        return self.decompose(self.pinv_product(w))[0]

    @property
    def accurate(self) -> bool:
        return self._accurate

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        fit = self._fit(self.vjp, self.jvp, v, angle_tol=self._tolerance)
        return fit.solution, fit.residual

    def pinv_product(self, w: Tensor) -> Tensor:
        return self._fit(self.jvp, self.vjp, w, residual_tol=self._tolerance).solution

    def normal_step(self, max_length: float) -> Tensor:
        if not self._tolerance:
            return super().normal_step(max_length)
        # Cut short at that length, conjugate gradients never reach J's small singular values.
        stopping = {"residual_tol": self._tolerance, "max_length": max_length}
        return -self._fit(self.jvp, self.vjp, self.value, **stopping).solution

    def as_matrix(self) -> Tensor:
        return self._jacobian.matrix

    def as_sparse(self) -> SparseMatrix | None:
        return self._jacobian.sparse

    def tangent_basis(self) -> Tensor:
        return Factorization(self._jacobian.matrix).null_space

    def _fit(self, apply: Operator, adjoint: Operator, b: Tensor, **stopping: float) -> Fit:
        fit = least_squares(apply, adjoint, b, max_iterations=self._budget, **stopping)
        if not fit.converged:
            if self._gives_up:
                raise NotConverged
            self._jacobian.require_finite(self.vjp(self.value))
            self._accurate = False
        return fit
