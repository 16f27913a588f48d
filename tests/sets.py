"""Projections onto the simple sets, written naively, and problems with known minima."""

import math
from functools import cache

import pytest
import torch

from torch_fletcher import Ball, EigenvalueBounds, SingularValueBounds


def soft_threshold(x, radius):
    """Project each row onto the L1 ball, by sorting."""
    sizes = x.abs().sort(-1, descending=True).values
    shifts = (sizes.cumsum(-1) - radius) / torch.arange(1, x.shape[-1] + 1)
    return x.sign() * (x.abs() - shifts.amax(-1, keepdim=True).clamp_min(0)).clamp_min(0)


def clip_singular_values(x, lower=0.0, upper=math.inf):
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    return left * values.clamp(lower, upper).unsqueeze(-2) @ right


def clip_eigenvalues(x, lower=-math.inf, upper=math.inf):
    values, vectors = torch.linalg.eigh((x + x.mH) / 2)
    return vectors * values.clamp(lower, upper).unsqueeze(-2) @ vectors.mH


# For each name: the set, its projection, and the values that it bounds.
SETS = {
    "l2": (
        Ball(1.2),
        lambda x: x * (1.2 / x.norm(dim=-1, keepdim=True)).clamp_max(1),
        lambda x: x.norm(dim=-1),
    ),
    "l1": (Ball(1.5, p=1), lambda x: soft_threshold(x, 1.5), lambda x: x.abs().sum(-1)),
    "cap": (
        SingularValueBounds(upper=1.3),
        lambda x: clip_singular_values(x, upper=1.3),
        torch.linalg.svdvals,
    ),
    "definite": (
        EigenvalueBounds(0.1, 1.0),
        lambda x: clip_eigenvalues(x, 0.1, 1.0),
        torch.linalg.eigvalsh,
    ),
}


each_set = pytest.mark.parametrize("name", SETS)


@cache
class Weighted:
    """½Σ weights·(x − target)² on one of `SETS`, with its minimum by projected gradients."""

    def __init__(self, name, order=4):
        generator = torch.Generator().manual_seed(1)
        self.constraint, self.project, self.values = SETS[name]
        self.weights = 30 ** torch.rand(order, order, generator=generator, dtype=torch.float64) / 10
        self.target = torch.randn(order, order, generator=generator, dtype=torch.float64)
        x = y = self.project(self.target)
        for _ in range(300):
            step = self.project(y - self.weights * (y - self.target) / 3)
            x, y = step, step + 0.7 * (step - x)
        self.minimum = x

    def loss(self, x):
        return (self.weights.to(x) * (x - self.target.to(x)).square()).sum() / 2

    def multipliers(self):
        """A projection from x − t∇f returns to x, and changes each value by tλ on the way."""
        gradient = self.weights * (self.minimum - self.target)
        if isinstance(self.constraint, Ball):
            return -gradient.norm(2 if self.constraint.p == 2 else math.inf, dim=-1)
        if isinstance(self.constraint, EigenvalueBounds):
            gradient = (gradient + gradient.T) / 2
        return self.values(self.minimum) - self.values(self.minimum - gradient)
