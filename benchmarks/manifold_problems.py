"""Problems on Stiefel manifolds and spheres, each with the matching Pymanopt manifold."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pymanopt import manifolds
from torch import Tensor

from torch_fletcher import Sphere, Stiefel


class Problem(NamedTuple):
    f: Callable[[Tensor], Tensor]
    x0: Tensor
    constraint: Any
    manifold: Any
    grad_tol: float
    #: Pymanopt stores the unit vectors as columns.
    transposed: bool = False


def randn(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64)


def brockett(n: int = 1000, p: int = 10) -> Problem:
    """The p least eigenvectors of a random symmetric matrix, in order."""
    a = randn(n, n)
    a, weights = (a + a.T) / math.sqrt(2 * n), torch.arange(1, p + 1, dtype=torch.float64)

    def f(x: Tensor) -> Tensor:
        return (x * (a @ x) * weights).sum()

    return Problem(f, torch.linalg.qr(randn(n, p))[0], Stiefel(), manifolds.Stiefel(n, p), 1e-5)


def least_squares(n: int = 300, p: int = 100) -> Problem:
    """‖AX − B‖², the unbalanced Procrustes problem."""
    a, b = randn(2 * n, n) / math.sqrt(2 * n), randn(2 * n, p) / math.sqrt(2 * n)

    def f(x: Tensor) -> Tensor:
        return (a @ x - b).square().sum()

    return Problem(f, torch.linalg.qr(randn(n, p))[0], Stiefel(), manifolds.Stiefel(n, p), 1e-5)


def rotations(count: int = 1000) -> Problem:
    """Rotations from noisy relative ones, on a ring with four random chords per node."""

    def random_rotations(n: int, spread: float) -> Tensor:
        a = spread * randn(n, 3, 3)
        return torch.linalg.matrix_exp(a - a.mT)

    truth, i = random_rotations(count, 2.0), torch.arange(count).repeat(5)
    j = (i + torch.cat([torch.ones(count).long(), torch.randint(2, count, (4 * count,))])) % count
    measured = truth[i] @ truth[j].mT @ random_rotations(len(i), 0.05)

    def f(x: Tensor) -> Tensor:
        return (x[i] - measured @ x[j]).square().sum()

    x0 = random_rotations(count, 0.4) @ truth
    return Problem(f, x0, Stiefel("batch"), manifolds.Stiefel(3, 3, k=count), 1e-4)


def max_cut(nodes: int = 1000, degree: int = 6) -> Problem:
    """The Burer-Monteiro form of the Max-Cut relaxation on a random graph."""
    edges = (torch.rand(nodes, nodes) < degree / nodes).triu(1).double()
    edges = edges + edges.T
    laplacian = (edges.sum(1).diag() - edges).to_sparse()
    rank = math.ceil(math.sqrt(2 * nodes))

    def f(x: Tensor) -> Tensor:
        return -(x * (laplacian @ x)).sum() / 4

    x0 = torch.nn.functional.normalize(randn(nodes, rank), dim=1)
    return Problem(f, x0, Sphere(), manifolds.Oblique(rank, nodes), 1e-4, transposed=True)


PROBLEMS = {
    "Brockett 1000×10": brockett,
    "least squares 300×100": least_squares,
    "1,000 rotations": rotations,
    "Max-Cut, 1,000 nodes": max_cut,
}
