"""Seeded problems that are built around their answers: offsets, spectra, LPs and flat minima.

Each family returns a `Problem`. Its ``error`` is computed in float64, and up to 1 counts as solved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_fletcher import (
    Ball,
    Bounds,
    EigenvalueBounds,
    Inequality,
    Simplex,
    SingularValueBounds,
    Status,
    minimize,
)

# The error that a success may have: in the loss for its range, and in h for the size of the set.
_ALLOWED = {torch.float32: 1e-3, torch.float64: 1e-7}


class Problem(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    constraint: Any
    error: Callable[[np.ndarray], float]


def _rounded(dtype: torch.dtype, *arrays: Any) -> tuple[list[Tensor], list[np.ndarray]]:
    """Return the arrays as tensors of this dtype, and those again as exact arrays."""
    tensors = [torch.tensor(array, dtype=dtype) for array in arrays]
    return tensors, [t.double().numpy() for t in tensors]


def offset(rng: np.random.Generator, dtype: torch.dtype) -> Problem:
    """The nearest point of a ball or a sphere, whose centre may be very many radii from 0."""
    n, radius = rng.integers(2, 6), 10 ** rng.uniform(-4, 2)
    center = radius * rng.normal(size=n) * torch.finfo(dtype).eps ** -rng.uniform(0, 0.8)
    direction = rng.normal(size=n)
    target = center + direction / np.linalg.norm(direction) * radius * 10 ** rng.uniform(0.2, 4)
    start = center + radius * rng.normal(size=n) * 10 ** rng.uniform(-1, 1)
    (c, t, x0), (center, target, _) = _rounded(dtype, center, target, start)

    def h(x: Tensor) -> Tensor:
        return (x - c).square().sum() - radius**2

    def error(x: np.ndarray) -> float:
        # An entry can be no nearer than its spacing, which moves x along the sphere too.
        gap = np.linalg.norm(x - target) - (np.linalg.norm(center - target) - radius)
        spacing = torch.finfo(dtype).eps * np.linalg.norm(center)
        allowed = 10 * _ALLOWED[dtype] * radius
        outside = np.linalg.norm(x - center) - radius
        return max(outside / allowed, gap / (allowed + spacing + _noise(dtype, target - center)))

    constraint = [Ball(radius, center=c), Inequality(h), h][rng.integers(3)]
    return Problem(lambda x: (x - t).square().sum(), x0, constraint, error)


def _noise(dtype: torch.dtype, terms: np.ndarray) -> float:
    return 100 * torch.finfo(dtype).eps * float(np.abs(terms).sum())


def spectrum(rng: np.random.Generator, dtype: torch.dtype) -> Problem:
    """Least squares between two bounds on a spectrum, with several values on each of them.

    It is weighted for eigenvalues. For singular values the set is not convex, so it is a projection
    of a tall matrix, which has no other local minimum.
    """
    n, is_symmetric, size = rng.integers(2, 5), rng.random() < 0.5, 10 ** rng.uniform(-3, 3)
    lower = size * rng.uniform(-1 if is_symmetric else 0.2, 0.9)
    right = np.linalg.qr(rng.normal(size=(n, n)))[0]
    left = right if is_symmetric else np.linalg.qr(rng.normal(size=(n + 1, n)))[0]
    sides = rng.integers(-1, 2, n)
    values = np.choose(sides + 1, [lower, rng.uniform(lower, size, n), size])
    pushes = sides * rng.uniform(0.1, 0.9, n) * (size if is_symmetric else lower)
    weights = rng.uniform(0.2, 1, (n, n)) if is_symmetric else np.ones((n + 1, n))
    weights = weights + weights.T if is_symmetric else weights
    answer = left * values @ right.T
    target = answer + left * pushes @ right.T / weights
    start = size * rng.normal(size=answer.shape) * rng.integers(2)
    (w, t, x0), (weights, target, _) = _rounded(dtype, weights, target, start)

    def error(x: np.ndarray) -> float:
        found = np.linalg.eigvalsh(x) if is_symmetric else np.linalg.svd(x, compute_uv=False)
        outside = max(lower - found.min(), found.max() - size) / (size - lower)
        gap = (weights * ((x - target) ** 2 - (answer - target) ** 2)).sum() / size**2
        return max(outside, gap) / _ALLOWED[dtype]

    constraint = (EigenvalueBounds if is_symmetric else SingularValueBounds)(lower, size)
    return Problem(lambda x: (w * (x - t).square()).sum(), x0, constraint, error)


def linear_programme(rng: np.random.Generator, dtype: torch.dtype) -> Problem:
    """A linear programme in a box and in mixed units. Its minimum may be degenerate, or a face."""
    n, m = rng.integers(2, 25), rng.integers(1, 30)
    units, rows = 2.0 ** rng.integers(-8, 9, n), rng.normal(size=(m, n))
    sides, is_active = rng.integers(-1, 2, n), rng.random(m) < rng.random()
    answer = np.where(sides == 0, rng.uniform(-1, 1, n), sides)
    # The centre of the box is strictly feasible, so that rounding cannot empty the set.
    rows *= np.sign(rows @ answer)[:, None]
    limits = rows @ answer + ~is_active * rng.uniform(0.1, 1, m)
    costs = -rows.T @ (is_active * rng.random(m) * (rng.random(m) < 0.7)) - sides * rng.random(n)
    costs = costs if costs.any() else rng.normal(size=n)
    arrays = costs / units, rows / units, limits, units
    (c, a, b, u), (costs, rows, limits, units) = _rounded(dtype, *arrays)
    least = scipy.optimize.linprog(costs * units, rows * units, limits, bounds=(-1, 1)).fun

    def error(x: np.ndarray) -> float:
        outside = max(((rows @ x - limits) / (abs(rows) @ units)).max(), (abs(x) / units - 1).max())
        return max(outside, (costs @ x - least) / (abs(costs) @ units)) / _ALLOWED[dtype]

    return Problem(lambda x: c @ x, 0 * c, [Bounds(-u, u), Inequality(lambda x: a @ x - b)], error)


def flat_minimum(rng: np.random.Generator, dtype: torch.dtype) -> Problem:
    """wᵀSw on a simplex, for an S of low rank whose null space meets it, perhaps only in a face."""
    n = rng.integers(4, 46)
    answer = rng.dirichlet(np.ones(n)) * (rng.random(n) < rng.uniform(0.3, 1.5)) + np.eye(n)[0] / n
    factor = rng.normal(size=(rng.integers(1, n // 2), n)) * 10 ** rng.uniform(-3, 3)
    factor -= np.outer(factor @ answer, answer) / (answer @ answer)
    (s, x0), _ = _rounded(dtype, factor.T @ factor, np.full(n, 1 / n))

    def error(w: np.ndarray) -> float:
        outside = max(abs(w.sum() - 1), -w.min()) / _ALLOWED[dtype]
        return max(outside, np.square(factor @ w).sum() / _noise(dtype, (abs(factor) @ w) ** 2))

    return Problem(lambda w: w @ s @ w, x0, Simplex(), error)


FAMILIES = offset, spectrum, linear_programme, flat_minimum


def outcome(
    family: Callable[..., Problem], seed: int, dtype: torch.dtype, method: str = "newton"
) -> tuple[Status, float]:
    """Solve one draw, and return the status with the error."""
    problem = family(np.random.default_rng(seed), dtype)
    steps = 150 if method == "newton" else 500
    result = minimize(problem.loss, problem.start, problem.constraint, method, max_steps=steps)
    return result.status, problem.error(result.x.double().numpy())
