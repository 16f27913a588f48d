"""Dense linear algebra on a batch of small problems. The first axis counts the members."""

from __future__ import annotations

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import identity_like
from .kernels import factorised

# Rows of length 1 are independent by a safe margin if no pivot of JJᵀ's factor is below this.
_SAFE_PIVOT = 1e-3
# Newton's method on the shift of a trust-region step is accurate enough after this many iterations.
_SHIFT_ITERATIONS = 5


class BatchSystem:
    """The pseudo-inverse of each member's Jacobian. Rows of zeros are ignored.

    Attributes:
        is_dependent: a mask of the members whose nonzero rows are dependent, or nearly so.
    """

    def __init__(self, jacobian: Tensor) -> None:
        row_lengths = torch.linalg.vector_norm(jacobian, dim=-1)
        scales = torch.where(row_lengths > 0, 1 / row_lengths, 0.0)
        unit = jacobian * scales[..., None]
        gram = unit @ unit.mT
        gram.diagonal(dim1=1, dim2=2).fill_(1.0)
        factor, failed = torch.linalg.cholesky_ex(gram)
        self.is_dependent = (failed > 0) | ~(factor.diagonal(dim1=1, dim2=2) > _SAFE_PIVOT).all(1)
        # The rows of basis = root·J are orthonormal or zero.
        root = torch.linalg.solve_triangular(factor, identity_like(scales[0]), upper=False)
        if self.is_dependent.any():
            root[self.is_dependent] = _pseudo_root(unit[self.is_dependent])
        self.jacobian, self._basis, self._root = jacobian, root @ unit, root * scales[:, None]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return λ and v − Jᵀλ. One refinement recovers the accuracy lost in forming JJᵀ."""
        multipliers = transpose_times(self._root, times(self._basis, v))
        rest = v - transpose_times(self.jacobian, multipliers)
        multipliers = multipliers + transpose_times(self._root, times(self._basis, rest))
        return multipliers, v - transpose_times(self.jacobian, multipliers)

    def pinv_product(self, w: Tensor) -> Tensor:
        """Return the shortest v whose Jv is nearest to w."""
        return transpose_times(self._basis, times(self._root, w))

    def normal_step(self, value: Tensor, max_length: Tensor) -> Tensor:
        """Return the v within this length that brings value + Jv nearest to zero."""
        step = -self.pinv_product(value)
        if (is_long := lengths(step) > max_length).any():
            rows = self.jacobian[is_long]
            squares, vectors = factorised(torch.linalg.eigh, rows @ rows.mT)
            roots = squares.clamp_min(rounding_of(rows.dtype).eps * squares[:, -1:]).sqrt()
            slopes = roots * transpose_times(vectors, value[is_long])
            weights = _shifted_solutions(roots * roots, slopes, max_length[is_long, None])
            step[is_long] = transpose_times(rows, times(vectors, weights / roots))
        return step

    def reduced(self, hessian: Tensor, is_fixed: Tensor) -> tuple[Tensor, Tensor]:
        """Return PHP + t(I − P) and t, where P projects onto ker J and t is twice ‖H‖.

        J and H must be zero at the fixed variables, and those are outside the range of P too.
        """
        top = 2 * torch.linalg.matrix_norm(hessian)
        top, basis = torch.where(top > 0, top, 1.0), self._basis
        images = basis @ hessian
        inner = images @ basis.mT
        inner.diagonal(dim1=1, dim2=2).add_(top[:, None])
        images.baddbmm_(inner, basis, alpha=-1 / 2)
        reduced = hessian.baddbmm(basis.mT, images, alpha=-1).baddbmm_(images.mT, basis, alpha=-1)
        reduced.diagonal(dim1=1, dim2=2).add_(top[:, None] * is_fixed)
        return reduced, top


def _pseudo_root(rows: Tensor) -> Tensor:
    left, values, _ = factorised(torch.linalg.svd, rows, full_matrices=False)
    inverse = torch.where(values > rounding_of(rows.dtype).half * values[:, :1], 1 / values, 0.0)
    missing = rows.shape[1] - values.shape[1]
    return torch.nn.functional.pad(left.mT * inverse[..., None], (0, 0, 0, missing))


def ball_minimiser(matrix: Tensor, c: Tensor, max_length: Tensor) -> Tensor:
    """Solve each member's trust-region subproblem, by eigenvalues unless the Newton step fits."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, c[..., None], upper=False)
    u = -torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    if (is_long := (failed > 0) | ~(lengths(u) <= max_length)).any():
        values, vectors = factorised(torch.linalg.eigh, matrix[is_long])
        slopes = transpose_times(vectors, c[is_long])
        weights = _shifted_solutions(values, slopes, max_length[is_long, None])
        u[is_long] = times(vectors, weights)
    return u


def _shifted_solutions(values: Tensor, c: Tensor, max_length: Tensor) -> Tensor:
    """Return `trust_region.shifted_solution` for each member, from ascending eigenvalues."""
    values = values - values[:, :1].clamp_max(0)
    shift = (c.abs() / max_length - values).amax(1, keepdim=True)
    shift = shift.clamp_min(torch.finfo(c.dtype).tiny)
    for _ in range(_SHIFT_ITERATIONS):
        length = lengths(u := c / (values + shift))[:, None]
        rate = ((u / length).square() / (values + shift)).sum(1, keepdim=True)
        shift = shift + ((length / max_length - 1) / rate).nan_to_num(0.0).clamp_min(0)
    return -u * (max_length / length).clamp_max(1)


def scaled_twice(hessian: Tensor, scales: Tensor) -> Tensor:
    """Return DHD for each member, where D is the diagonal matrix of its scales."""
    return (hessian * scales[:, None]).mul_(scales[..., None])


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return transpose_times(matrices.mT, vectors)


def transpose_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return Aᵀv for each member."""
    return torch.bmm(vectors[:, None], matrices)[:, 0]


def dots(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1)


def lengths(vectors: Tensor) -> Tensor:
    return dots(vectors, vectors).sqrt()


def largest(vectors: Tensor) -> Tensor:
    """Return each member's largest entry in size, or 0 if it has none."""
    return vectors.abs().amax(1) if vectors.shape[1] else vectors.new_zeros(len(vectors))


def chosen(marks: Tensor, these: Tensor, others: Tensor | float) -> Tensor:
    """Return ``torch.where`` for a mask with one entry for each member."""
    return torch.where(marks.view(-1, *[1] * (these.ndim - 1)), these, others)
