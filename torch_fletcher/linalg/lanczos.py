"""The Lanczos method for the least eigenvalue of a symmetric operator, in a few vectors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator, dot, gaussian_like, norm

# The cap on the cost of one run.
MAX_ITERATIONS = 2000
# The accepted chance of missing an eigenvalue. A smaller one takes more iterations.
MISS_PROBABILITY = 1e-6
# Ritz values cost more than an iteration, so each check comes this factor later than the last.
_CHECK_SPACING = 1.2


class Eigenpair(NamedTuple):
    """The least eigenvalue, the largest magnitude seen, and a way to get the unit eigenvector."""

    value: float
    scale: float
    converged: bool
    vector: Callable[[], Tensor]
    #: How far below zero an eigenvalue can lie and still go unseen.
    resolution: float = 0.0


def least_eigenpair(
    apply: Operator,
    like: Tensor,
    *,
    project: Operator = lambda v: v,
    threshold: Callable[[float], float] | None = None,
    accuracy: float = 1e-4,
    noise: float = 0.0,
) -> Eigenpair:
    """Run Lanczos from a random start, on the range of the orthogonal projector ``project``.

    It has converged when the Ritz residual is at most ``accuracy`` times the scale, or ``noise``.
    A small residual does not rule out a lower eigenvalue, so a value above ``threshold(scale)``
    must also pass `_rules_out`. No basis is kept: the vector costs a second run.
    """
    random, rounding = gaussian_like(like), rounding_of(like.dtype)
    start = project(project(random))
    if norm(start) <= rounding.margin * norm(random):
        return Eigenpair(math.inf, 0.0, True, lambda: start)
    alphas: list[float] = []
    betas: list[float] = []
    next_check, scale = 1, 0.0
    for count, (_, alpha, beta) in enumerate(_recurrence(apply, project, start), 1):
        if not math.isfinite(alpha + beta):
            return Eigenpair(math.nan, math.nan, False, lambda: start)
        alphas.append(alpha)
        betas.append(beta)
        scale = max(scale, abs(alpha))
        exhausted = beta <= rounding.noise * scale
        if count < next_check and not exhausted:
            continue
        next_check = min(MAX_ITERATIONS, int(_CHECK_SPACING * count) + 1)
        value, scale, weights = _ritz(alphas, betas)
        converged = exhausted or beta * abs(weights[-1]) <= max(accuracy * scale, noise)
        if converged and not exhausted and threshold and value >= threshold(scale):
            converged = _rules_out(threshold(scale), alphas, betas, len(like))
        if converged or count == MAX_ITERATIONS:
            break

    def vector() -> Tensor:
        total = torch.zeros_like(start)
        for weight, (v, _, _) in zip(weights, _recurrence(apply, project, start), strict=False):
            total.add_(v, alpha=weight)
        return total / norm(total)

    return Eigenpair(value, scale, converged, vector)


def spectral_norm(gram: Operator, like: Tensor, accuracy: float) -> float:
    """Return ‖A‖, given the operator AAᵀ."""
    least = least_eigenpair(lambda w: -gram(w), like, accuracy=accuracy).value
    return math.sqrt(abs(least))


def _recurrence(
    apply: Operator, project: Operator, start: Tensor
) -> Iterator[tuple[Tensor, float, float]]:
    previous, v, beta = start, start / norm(start), 0.0
    while True:
        w = torch.sub(apply(v), previous, alpha=beta)
        alpha = dot(v, w)
        w = project(w.sub_(v, alpha=alpha))
        beta = norm(w)
        yield v, alpha, beta
        previous, v = v, w / beta


def _ritz(alphas: list[float], betas: list[float]) -> tuple[float, float, list[float]]:
    diagonal, below = (torch.tensor(v, dtype=torch.float64, device="cpu") for v in (alphas, betas))
    values, vectors = torch.linalg.eigh(diagonal.diag() + below[:-1].diag(-1))
    return values[0].item(), values.abs().max().item(), vectors[:, 0].tolist()


def _rules_out(level: float, alphas: list[float], betas: list[float], size: int) -> bool:
    """Return whether an eigenvalue below ``level`` is ruled out, up to `MISS_PROBABILITY`.

    The Lanczos polynomials pⱼ are orthonormal and grow in size left of the Ritz values. So if
    the start has the component γ along such an eigenvector, then γ²·Σ pⱼ(level)² ≤ 1. A random
    unit start has |γ| ≤ t with probability at most t·√(2·size/π).
    """
    needed = 2 * size / math.pi / MISS_PROBABILITY**2
    previous, current, total = 0.0, 1.0, 1.0
    for alpha, (before, beta) in zip(alphas, itertools.pairwise([0.0, *betas]), strict=True):
        previous, current = current, ((level - alpha) * current - before * previous) / beta
        total += current * current
        if total >= needed:
            return True
    return False
