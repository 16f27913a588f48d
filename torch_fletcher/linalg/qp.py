"""Small quadratic programs: the shortest step under linear constraints, and a general one.

Each is solved through its dual, a least-squares problem in one multiplier for each row. Those of
the inequalities are non-negative, and the positive ones belong to independent rows.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from ..utils.transfers import upload
from .formed import DenseJacobian, FormedJacobian
from .kernels import Array, Mask, like, on_host
from .normal_equations import unit_diagonal

# Added to the diagonal of K for rows of length 1, so that dependent rows can be factorised.
_REGULARISATION = 1e-11
# Non-negative least squares may take this many iterations for each row.
_ITERATIONS_PER_ROW = 30
# Its answer must meet the KKT conditions to this relative accuracy.
_KKT_TOLERANCE = 1e-8
# The point is moved along −Jᵀλ by this multiple of its largest distance from a row, so λ dominates.
_DISPLACEMENT = 100
# A curvature is raised until the unconstrained minimum is at most this far along its direction.
_FARTHEST = 1e4


def shortest_step(
    jacobian: FormedJacobian, value: Tensor, one_sided: Tensor, metric: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the d with least Σ dᵢ²/Dᵢ that has value + Jd ≤ 0, and the strongly active rows.

    Rows that are not ``one_sided`` are equations. D is ``metric``. Those two vectors of rows may be
    on the host, and the mask is then too.
    """
    dual = _dual_solution(jacobian.gram(metric), on_host(value), one_sided.cpu().numpy())
    multipliers = like(dual, value)
    step = jacobian.vjp(upload(-multipliers, jacobian.example.device))
    return step if metric is None else step.mul_(metric), ~one_sided | (multipliers > 0)


def strongly_active_rows(
    matrix: Tensor, value: Tensor, one_sided: Tensor, multipliers: Tensor
) -> Tensor:
    """Return a mask of the equations and the strongly active rows of value + Jd ≤ 0.

    Those are independent rows that either carry ``multipliers`` or would stay violated.
    """
    value, direction = value * one_sided, -(multipliers * one_sided) @ matrix
    farthest = (value.abs() / matrix.norm(dim=1)).nan_to_num(0.0, 0.0).max()
    if direction.any():
        value = value + matrix @ direction * (_DISPLACEMENT * farthest / direction.norm())
    return shortest_step(DenseJacobian(matrix), value, one_sided)[1]


def solve_qp(
    hessian: Array, gradient: Array, matrix: Array, value: Array, one_sided: Mask
) -> tuple[Array, Mask] | None:
    """Minimise ⟨gradient, d⟩ + ½⟨d, Hd⟩ subject to value + matrix·d ≤ 0, in few variables.

    Rows that are not ``one_sided`` are equations. H is first made positive definite on their null
    space. Return d and the strongly active rows, or ``None`` if no d is feasible.
    """
    lengths = np.linalg.norm(matrix, axis=1).clip(min=np.finfo(float).tiny)
    matrix, value, active = matrix / lengths[:, None], value / lengths, ~one_sided
    left, singular, right = np.linalg.svd(matrix[active])
    rank = np.count_nonzero(singular > _KKT_TOLERANCE)
    normal = -(value[active] @ left[:, :rank] / singular[:rank]) @ right[:rank]
    tangents = right[rank:]
    values, vectors = np.linalg.eigh(tangents @ hessian @ tangents.T)
    slopes = (gradient + hessian @ normal) @ tangents.T @ vectors
    least = np.abs(slopes) / _FARTHEST + _REGULARISATION * np.abs(values).max(initial=0.0)
    roots = np.sqrt(np.maximum(np.abs(values), least + _REGULARISATION * np.linalg.norm(gradient)))
    if not roots.all():
        return None
    # In these coordinates the problem is to find the point nearest to the unconstrained minimum.
    basis = tangents.T @ vectors / roots
    free, rows = normal - basis @ (slopes / roots), matrix[one_sided]
    if not (found := _least_distance(rows @ basis, value[one_sided] + rows @ free)):
        return None
    active[one_sided] = found[1]
    return free + basis @ found[0], active


def _least_distance(matrix: Array, value: Array) -> tuple[Array, Mask] | None:
    """Return the shortest y with value + matrix·y ≤ 0, and its strongly active rows.

    This is the method of Lawson and Hanson, whose cost is linear in the number of rows.
    """
    lengths = np.linalg.norm(matrix, axis=1)
    moves = lengths > _REGULARISATION * lengths.max(initial=0.0)
    active, distances = np.zeros_like(moves), value[moves] / lengths[moves]
    if not (size := distances.max(initial=0.0)) > 0:
        return np.zeros(matrix.shape[1]), active
    columns = np.vstack(
        [-matrix[moves].T / lengths[moves], distances.clip(min=-size / _REGULARISATION) / size]
    )
    columns, last = columns / np.linalg.norm(columns, axis=0), np.eye(len(columns))[-1]
    weights = _non_negative_fit(columns, last)
    *direction, shortfall = columns @ weights - last
    if not -shortfall > _REGULARISATION:
        return None
    active[moves] = weights > 0
    return np.array(direction) * (size / -shortfall), active


def _dual_solution(gram: np.ndarray, target: np.ndarray, one_sided: np.ndarray) -> np.ndarray:
    """Return the λ that minimises ½λᵀKλ − targetᵀλ, with λ ≥ 0 where ``one_sided``."""
    order, free = np.argsort(one_sided, kind="stable"), np.count_nonzero(~one_sided)
    unit, scales = unit_diagonal(gram[np.ix_(order, order)])
    # With K = RᵀR this is ‖Rλ − b‖², whose first rows the equations' multipliers bring to zero.
    root = cholesky(unit + _REGULARISATION * np.eye(len(unit)))
    b = solve_triangular(root, np.nan_to_num(target[order] * scales), trans="T")
    tail = _non_negative_fit(root[free:, free:], b[free:]) if free < len(b) else b[free:]
    head = b[:free] - root[:free, free:] @ tail
    head = solve_triangular(root[:free, :free], head) if free else head
    multipliers = np.empty_like(b)
    multipliers[order] = np.concatenate([head, tail]) * scales
    return multipliers


def _non_negative_fit(matrix: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the y ≥ 0 that minimises ‖matrix·y − b‖, for columns of length at most 1.

    SciPy's ``nnls`` is fast, but can stop at a wrong point when columns repeat. So its answer must
    pass the KKT conditions, or else the slower bounded-variable method decides.
    """
    from scipy.optimize import lsq_linear, nnls  # They are slow to load, and seldom needed.

    y = nnls(matrix, b, maxiter=_ITERATIONS_PER_ROW * len(b))[0]
    gradient, target = (matrix @ y - b) @ matrix, b @ matrix
    error = np.where(y > 0, np.abs(gradient), -gradient).max()
    if error <= _KKT_TOLERANCE * (size := y.sum() + target.clip(min=0).max()):
        return y
    # Its tolerances are absolute, so it gets a problem whose answer is of size 1.
    return size * lsq_linear(matrix, b / size, (0, np.inf), method="bvls", tol=_REGULARISATION).x
