import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_fletcher.linalg import lanczos
from torch_fletcher.linalg.dense import Factorization
from torch_fletcher.linalg.iterative import least_squares
from torch_fletcher.linalg.quasi_newton import InverseHessian
from torch_fletcher.linalg.trust_region import diagonal_minimiser, truncated_cg
from torch_fletcher.utils.vectors import gaussian_like

from ..helpers import orthogonal, randn, symmetric

seeds, sizes = st.integers(0, 10_000), st.integers(1, 12)


@given(seeds, sizes, sizes, sizes)
def test_both_least_squares_solvers_match_the_pseudo_inverse(seed, m, n, rank):
    torch.manual_seed(seed)
    rank = min(m, n, rank)
    a = (orthogonal(m, rank) * (1 + torch.rand(rank)) @ orthogonal(rank, n)).detach()
    b, inverse = randn(m), torch.linalg.pinv(a, rtol=1e-10)
    fit = least_squares(a.mv, a.T.mv, b, max_iterations=100)
    assert fit.converged
    assert_close(fit.solution, inverse @ b)
    factors = Factorization(a)
    assert_close(factors.rows.T @ factors.inverse, inverse)


def test_multipliers_near_a_rank_loss_are_the_regularised_ones():
    mu = torch.finfo(torch.float64).eps ** 0.75
    jacobian, gradient = torch.tensor([1, 1.2 * mu, 0], dtype=torch.float64).diag(), randn(3)
    factors = Factorization(jacobian)
    expected = jacobian.diag() * gradient / (jacobian.diag() ** 2 + mu**2)
    assert_close(factors.rows @ gradient @ factors.inverse, expected)


@given(seeds, st.integers(1, 150))
def test_lanczos_matches_a_dense_eigenvalue(seed, n):
    torch.manual_seed(seed)
    a = symmetric(n)
    pair = lanczos.least_eigenpair(a.mv, a[0], accuracy=1e-8)
    assert pair.converged
    assert pair.value == pytest.approx(torch.linalg.eigvalsh(a)[0].item(), abs=1e-9)
    assert_close(a @ pair.vector(), pair.value * pair.vector(), rtol=0, atol=1e-5)


def test_lanczos_finds_an_eigenvector_nearly_orthogonal_to_the_start():
    diagonal = torch.cat([torch.full((2500,), 0.1), torch.linspace(0.5, 1, 2500)]).double()
    diagonal[gaussian_like(diagonal).abs().argmin()] = -1e-3
    pair = lanczos.least_eigenpair(diagonal.mul, diagonal, threshold=lambda _: -1e-4)
    assert pair.value == pytest.approx(-1e-3, rel=1e-2)


@given(seeds, sizes, st.floats(0.01, 10))
def test_trust_region_steps_against_scipy(seed, n, radius):
    torch.manual_seed(seed)
    diagonal, c = randn(n), randn(n)

    def model(u):
        return c.numpy() @ u + u @ (diagonal.numpy() * u) / 2

    ball = {"type": "ineq", "fun": lambda u: radius**2 - u @ u}
    peer = scipy.optimize.minimize(model, np.zeros(n), constraints=ball).x
    peer *= radius / max(radius, np.linalg.norm(peer))
    exact = diagonal_minimiser(diagonal, c, radius)
    assert exact.norm() <= radius * (1 + 1e-12)
    assert model(exact.numpy()) <= model(peer) * (1 - 1e-4)
    u, curvature, _ = truncated_cg(diagonal.mul, lambda v: v, c, radius, 1e-10, 100)
    assert u.norm() <= radius * (1 + 1e-9) and model(u.numpy()) < 0
    assert curvature == pytest.approx((u @ (diagonal * u)).item())


def test_the_compact_form_is_the_bfgs_recursion():
    n, capacity = 9, 3
    a, identity = symmetric(n) + 6 * torch.eye(n), torch.eye(n, dtype=torch.float64)
    inverse = InverseHessian.empty(capacity, n, torch.float64, a.device)
    r, pairs = randn(n), []
    for s in randn(7, n):
        old, r = r, r + a @ s
        assert inverse.add_pair(s, s.norm().item(), (s @ old).item(), old, r)
        pairs = [*pairs, (s, y := r - old)][-capacity:]
        dense = 1.5 * (s @ y) / (y @ y) * identity
        for s, y in pairs:
            v = identity - y.outer(s) / (s @ y)
            dense = v.T @ dense @ v + s.outer(s) / (s @ y)
        direction, slope = inverse.descent(r, r.norm().item())
        assert_close(direction, -dense @ r)
        assert slope == pytest.approx((direction @ r).item())
