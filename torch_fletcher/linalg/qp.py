"""The shortest step that satisfies a few linear equations and inequalities, within a box.

It is found from its dual, a least-squares problem in one weight for each row. The weights of the
inequalities are non-negative, and those that are positive belong to independent rows.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import cholesky, solve_triangular
from torch import Tensor

from .kernels import like, on_host
from .normal_equations import gram_matrix, unit_diagonal

# Added to the diagonal of K for rows of length 1, so that dependent rows can be factorised.
_SHIFT = 1e-11
# Each round of this many takes the entries that the last one left on a side of the box as fixed.
_MAX_ROUNDS = 8
_ITERATIONS_PER_ROW = 30
# A force moves the point by this many times its distance from the farthest row.
_PUSH = 100


def shortest_step(
    matrix: Tensor,
    value: Tensor,
    one_sided: Tensor,
    metric: Tensor | None,
    box: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, Tensor]:
    """Return the d with least Σ dᵢ²/Dᵢ that has value + Jd ≤ 0, and the rows that press on it.

    Rows that are not ``one_sided`` are equations. D is ``metric``.
    """
    metric = torch.ones_like(matrix[0]) if metric is None else metric
    fixed_step, is_free = torch.zeros_like(metric), torch.ones_like(metric, dtype=torch.bool)
    for _ in range(_MAX_ROUNDS):
        gram = gram_matrix(matrix, (metric * is_free).sqrt())
        target = on_host(torch.addmv(value, matrix, fixed_step))
        weights = like(_dual_weights(gram, target, one_sided.cpu().numpy()), matrix)
        wanted = -(weights @ matrix) * metric
        step = wanted if box is None else wanted.clamp(*box)
        was_free, is_free = is_free, step == wanted
        if torch.equal(is_free, was_free):
            break
        fixed_step = step * ~is_free
    return step, ~one_sided | (weights > 0)


def strongly_active_rows(
    matrix: Tensor, value: Tensor, one_sided: Tensor, multipliers: Tensor
) -> Tensor:
    """Mark the equations, and the rows of value + Jd ≤ 0 that bear the force of ``multipliers``.

    Among independent rows, those have a multiplier or would stay violated.
    """
    value, push = value * one_sided, -(multipliers * one_sided) @ matrix
    farthest = (value.abs() / matrix.norm(dim=1)).nan_to_num(0.0, 0.0).max()
    if push.any():
        value = value + matrix @ push * (_PUSH * farthest / push.norm())
    return shortest_step(matrix, value, one_sided, None, None)[1]


def _dual_weights(gram: np.ndarray, target: np.ndarray, one_sided: np.ndarray) -> np.ndarray:
    """Return the μ that makes ½μᵀKμ − targetᵀμ least, with μ ≥ 0 where ``one_sided``."""
    from scipy.optimize import nnls  # It is slow to load, and only inequalities need it.

    order, free = np.argsort(one_sided, kind="stable"), np.count_nonzero(~one_sided)
    unit, scales = unit_diagonal(gram[np.ix_(order, order)])
    # With K = RᵀR this is ‖Rμ − b‖², whose first rows the equations' weights bring to zero.
    root = cholesky(unit + _SHIFT * np.eye(len(unit)))
    b = solve_triangular(root, np.nan_to_num(target[order] * scales), trans="T")
    if free < len(b):
        tail = nnls(root[free:, free:], b[free:], maxiter=_ITERATIONS_PER_ROW * len(b))[0]
    else:
        tail = b[free:]
    head = b[:free] - root[:free, free:] @ tail
    head = solve_triangular(root[:free, :free], head) if free else head
    weights = np.empty_like(b)
    weights[order] = np.concatenate([head, tail]) * scales
    return weights
