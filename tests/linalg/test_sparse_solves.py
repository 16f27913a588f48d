"""Whole solves with the sparse linear solver, against the dense one and against known answers."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from benchmarks import sparse_problems
from benchmarks.dense_check import measure
from torch_fletcher import FletcherOptimizer, FletcherWarning, Sphere, Status, minimize
from torch_fletcher.linalg.sparse.kkt import SparseKkt
from torch_fletcher.linalg.sparse.normal_equations import SparseNormalEquations

from ..helpers import FAST_SOLVERS, SOLVERS, always_sparse, assert_same, never_sparse, randn


def spy(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a: calls.append(1) or original(*a))
    return calls


def banded(seed, n, repeats=0, dtype=torch.float64):
    """Return f, h and a start. The last variable is in every equation, and one is a sum."""
    torch.manual_seed(seed)
    target, shift = randn(n, dtype=dtype), randn(n // 3, dtype=dtype)

    def f(x):
        return (x - target).square().sum() + 0.2 * (x[1:] * x[:-1]).cos().sum()

    def h(x):
        a, b, c = x[: n // 3 * 3].view(-1, 3).T
        rows = a + 0.3 * (b * c.roll(1)).sin() + 0.1 * x[-1] - shift
        return torch.cat([rows, x.tanh().mean()[None] * 10, rows[:repeats] - rows[1 : repeats + 1]])

    return f, h, target / 2


@given(st.integers(0, 10_000), st.sampled_from([0, 4]), st.sampled_from(FAST_SOLVERS))
@settings(max_examples=6)
def test_the_sparse_and_the_dense_linear_solver_agree(seed, repeats, method):
    f, h, start = banded(seed, 61, repeats)
    dense = minimize(f, start, h, method)
    with pytest.MonkeyPatch.context() as patch:
        always_sparse(patch)
        calls = spy(patch, SparseKkt, "least_eigenpair")
        sparse = minimize(f, start, h, method)
    assert calls and sparse.certificate.is_second_order
    assert_close(sparse.x, dense.x, rtol=0, atol=1e-6)
    truth = measure(f, h, sparse.x)
    assert sparse.certificate.min_curvature == pytest.approx(truth.min_curvature, rel=0.1)
    if not repeats:
        assert_close(sparse.multipliers[0], truth.multipliers, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", SOLVERS)
def test_every_method_uses_the_sparse_linear_solver(method, dtype, monkeypatch):
    calls, target = spy(monkeypatch, SparseNormalEquations, "solve"), randn(200, 3, dtype=dtype)
    target += target.sign()
    start = nn.functional.normalize(target + 0.1 * randn(200, 3, dtype=dtype))
    result = minimize(
        lambda x: (x - target).square().sum() / 4, start, lambda x: x.square().sum(1) - 1, method
    )
    assert calls
    assert_close(result.x, nn.functional.normalize(target), rtol=0, atol=0.02)


def test_a_saddle_among_ten_thousand_variables_is_detected_and_escaped():
    """Each pair is at the minimum on its circle, except one that is at a shallow maximum."""
    slopes = torch.ones(5000, dtype=torch.float64)
    slopes[3217] = -1e-4
    x = nn.Parameter(torch.tensor([0.0, -1.0]).double().repeat(5000, 1))
    optimizer = FletcherOptimizer([x], lambda x: x.square().sum(1) - 1, method="newton")
    certificate = optimizer.certify(lambda: slopes @ x[:, 1])
    assert certificate.is_first_order and not certificate.is_second_order
    assert certificate.min_curvature == pytest.approx(-1e-4, rel=0.01)
    result = optimizer.solve(lambda: slopes @ x[:, 1])
    assert result.history[0].kind == "eigenstep" and result.certificate.is_second_order
    assert_close(x[:, 1].detach(), -slopes.sign())


def test_curvature_that_is_negative_only_off_the_tangent_space_is_no_saddle():
    def f(x):
        return (x[:, 0] - 1).square().sum() - 50 * x[:, 1].square().sum()

    result = minimize(f, randn(300, 2), lambda x: x[:, 1] - 0.1 * x[:, 0])
    assert_close(result.x, torch.tensor([2, 0.2]).double().expand(300, 2))
    assert result.certificate.min_curvature == pytest.approx(1 / 1.01, rel=1e-6)


def test_an_ill_conditioned_control_problem_matches_a_dense_solve():
    n = 700
    target = torch.linspace(0, 9, n, dtype=torch.float64).sin()

    def h(x):  # −y″ = u, with y = 0 at both ends.
        return nn.functional.pad(x[0], (1, 1)).diff(2) + x[1] / n**2

    result = minimize(
        lambda x: (x[0] - target).square().sum() + 1e-4 * x[1].square().sum(), 0 * randn(2, n), h
    )
    response = np.linalg.inv(scipy.linalg.toeplitz([2, -1] + [0] * (n - 2))) / n**2
    control = np.linalg.solve(response @ response + 1e-4 * np.eye(n), response @ target.numpy())
    assert_close(result.x[1].numpy(), control, rtol=0, atol=1e-5)


def test_a_pattern_that_changes_with_x():
    def h(x):
        return x[:, 0] + x[:, 1].roll(1).relu() ** 3 - 1

    def f(x):
        return x[:, 0].square().sum() + (x[:, 1] - torch.arange(160) % 3).square().sum()

    assert measure(
        lambda x: f(x.view(-1, 2)),
        lambda x: h(x.view(-1, 2)),
        minimize(f, -torch.ones(160, 2).double(), h).x.flatten(),
    ).is_solution


def test_a_sparse_jacobian_with_a_dense_hessian():
    mix, target = torch.eye(400) + randn(400, 400) / 60, randn(400)
    rows = torch.eye(400).double()[:200] - torch.eye(400).double().roll(7, 1)[:200]
    result = minimize(
        lambda x: (mix @ x - target).square().sum(), 0 * target, lambda x: x[:200] - x[7:207]
    )
    free = torch.linalg.svd(rows)[2][200:].T
    assert_close(result.x, free @ torch.linalg.pinv(mix @ free) @ target, rtol=0, atol=1e-6)


def test_contradictory_rows_are_named():
    with pytest.warns(FletcherWarning, match=r"h\[0\]\[17\]"):
        result = minimize(
            lambda x: x @ x, randn(400), lambda x: (x[:200] - x[200:], x[17] - x[217] - 1)
        )
    assert result.status is Status.INFEASIBLE


def test_a_callable_beside_a_built_in_constraint_and_free_parameters():
    (f, h, start), c = banded(0, 601), randn(5)
    x, y, z = map(nn.Parameter, (start, torch.eye(5).double()[0], randn(2)))
    groups = [{"params": [x], "constraint": h}, {"params": [y], "constraint": Sphere()}]
    optimizer = FletcherOptimizer([*groups, {"params": [z]}], method="newton")
    result = optimizer.solve(lambda: f(x) - c @ y + z @ z)
    assert result.fun == pytest.approx(minimize(f, start, h).fun - c.norm().item())


def test_a_resumed_run_is_the_same_to_the_bit():
    f, h, start = banded(1, 601)
    x, y = nn.Parameter(start.clone()), nn.Parameter(start.clone())
    unbroken, resumed = (FletcherOptimizer([p], h, method="newton") for p in (x, y))
    for _ in range(3):
        unbroken.step(lambda: f(x))
        resumed.step(lambda: f(y))
        saved, resumed = resumed.state_dict(), FletcherOptimizer([y], h, method="newton")
        resumed.load_state_dict(saved)
    assert_same(x, y)


def test_a_cart_pole_with_a_free_final_time_swings_up():
    f, h, start = sparse_problems.cart_pole(60)
    result = minimize(f, start, h)
    assert measure(f, h, result.x).is_solution and 0.5 < result.x[-1].exp() < 5


def test_training_and_restoring_under_an_ill_conditioned_sparse_callable(monkeypatch):
    target, calls = (
        torch.linspace(0, 3, 1000).double().square(),
        spy(monkeypatch, SparseNormalEquations, "solve"),
    )
    x = nn.Parameter(0.01 * randn(1000))
    optimizer = FletcherOptimizer([x], lambda x: x.diff(2), method="sgd", lr=0.4)
    optimizer.restore()
    assert calls and optimizer.violation() < 1e-12
    for _ in range(15):
        optimizer.step(lambda: (x - target).square().sum())
    line = np.polynomial.Polynomial.fit(np.arange(1000), target.numpy(), 1)
    assert_close(x.detach().numpy(), line(np.arange(1000)), rtol=0, atol=1e-6)


def test_looking_for_sparsity_costs_a_dense_network_only_a_few_products(monkeypatch):
    def products():
        torch.manual_seed(0)
        model, x = (
            nn.Sequential(nn.Linear(3, 40), nn.Tanh(), nn.Linear(40, 1)).double(),
            randn(9, 3),
        )
        optimizer = FletcherOptimizer(model, lambda: model(x[:3]), method="newton")
        result = optimizer.solve(lambda: (model(x) - 1).square().sum(), callback=lambda _: True)
        return result.history[0].hessian_products

    tried = products()
    never_sparse(monkeypatch)
    assert tried - products() <= 6
