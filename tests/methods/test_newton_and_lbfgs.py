"""The solvers against known optima, dense checks and SciPy."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from benchmarks.classical_problems import PROBLEMS, hanging_chain
from benchmarks.dense_check import measure
from torch_fletcher import FletcherOptimizer, Sphere, Stiefel, minimize

from ..helpers import (
    FAST_SOLVERS,
    SOLVERS,
    gram_residual,
    orthogonal,
    polar,
    randn,
    symmetric,
    twin,
    unit_norm,
)

fast = pytest.mark.parametrize("method", FAST_SOLVERS)
# These have a local minimum that is not the best known one within reach of the start.
SEVERAL_MINIMA = {"BT7"}


def scipy_solution(f, h, x0):
    def wrap(function):
        return lambda x: function(torch.from_numpy(x)).numpy()

    equations = scipy.optimize.NonlinearConstraint(wrap(h), 0, 0, wrap(lambda x: jacobian(h, x)))
    return scipy.optimize.minimize(
        wrap(f),
        x0.detach().numpy(),
        jac=wrap(lambda x: jacobian(f, x)),
        constraints=equations,
        method="trust-constr",
        options={"gtol": 1e-10},
    )


@fast
@pytest.mark.parametrize("name", PROBLEMS)
def test_classical_problems(name, method):
    f, h, start, best, _ = PROBLEMS[name]
    result = minimize(f, start, h, method)
    assert result.success and result.certificate.is_second_order
    assert measure(f, h, result.x).is_solution
    if best is not None and name not in SEVERAL_MINIMA:
        assert result.fun == pytest.approx(best, abs=1e-6)
    norms = [step.constraint_norm for step in result.history]
    assert all(after <= max(before, 0.5) for before, after in itertools.pairwise(norms))


@fast
@settings(max_examples=15)
@given(st.integers(0, 10_000), st.integers(2, 7), st.integers(1, 3))
def test_success_agrees_with_a_dense_check_on_random_problems(method, seed, free, m):
    torch.manual_seed(seed)
    a, b, feasible = randn(4, free + m), randn(m, free + m), randn(free + m)

    def f(x):
        return torch.cos(a @ x).sum() + (x**4).sum() / 10

    def h(x):
        return b @ (x + torch.sin(x) / 2 - feasible - torch.sin(feasible) / 2)

    result = minimize(f, 3 * randn(free + m), h, method)
    assert result.success and measure(f, h, result.x).is_solution


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_newton_converges_quadratically(constraint):
    target = randn(6, 3)
    start = polar(target) + 0.05 * randn(6, 3)
    result = minimize(lambda w: -(w * target).sum(), start, constraint, grad_tol=1e-13)
    errors = [math.hypot(step.grad_norm, step.constraint_norm) for step in result.history]
    assert result.success and result.steps <= 6
    assert all(after <= 3 * before**2 + 1e-13 for before, after in itertools.pairwise(errors))


@fast
@pytest.mark.parametrize(("of_f", "of_h"), [(1e-6, 1), (1e6, 1), (1, 1e-4), (1, 1e4), (1e6, 1e-4)])
@pytest.mark.parametrize("name", ["HS7", "HS28", "HS40", "HS78", "BT5"])
def test_scaling_changes_no_answer(name, method, of_f, of_h):
    f, h, start, *_ = PROBLEMS[name]
    scaled = minimize(lambda x: of_f * f(x), start, lambda x: of_h * h(x), method)
    assert scaled.success
    assert_close(scaled.x, minimize(f, start, h).x, rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_procrustes_with_default_tolerances(method, constraint, dtype):
    target = orthogonal(4, 2, dtype=dtype).detach() @ torch.tensor([[2, 1], [0, 1.5]], dtype=dtype)
    start = orthogonal(4, 2, dtype=dtype)
    result = minimize(lambda w: (w - target).abs().square().sum(), start, constraint, method)
    digits = (1e-3 if dtype == torch.float32 else 1e-7) * (1 if method in FAST_SOLVERS else 100)
    assert result.success and result.x.dtype == dtype
    assert_close(result.x, polar(target), rtol=0, atol=min(digits, 1e-2))


@fast
@pytest.mark.parametrize("name", ["HS7", "HS26", "HS28", "HS52", "HS78", "BT5", "12 charges"])
def test_float32_gives_a_sensible_answer(name, method):
    problem = PROBLEMS[name]
    result = minimize(problem.f, problem.x0().float(), problem.h, method)
    assert result.success and result.fun == pytest.approx(problem.best, rel=1e-4, abs=1e-4)


@fast
@pytest.mark.parametrize("name", ["HS7", "HS40", "HS78"])
def test_multipliers_match_scipy(name, method):
    problem = PROBLEMS[name]
    peer = scipy_solution(problem.f, problem.h, problem.x0())
    result = minimize(problem.f, problem.start, problem.h, method)
    assert_close(result.multipliers[0].numpy(), -peer.v[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", [*FAST_SOLVERS, "sgd"])
def test_a_generalised_eigenproblem(method):
    a, b = symmetric(6), torch.eye(6) + symmetric(6) / 10
    x = orthogonal(6, 2)
    options = {"lr": 0.1} if method == "sgd" else {}
    optimizer = FletcherOptimizer(
        [x], lambda x: x.T @ b @ x - torch.eye(2), method=method, **options
    )
    result = optimizer.solve(lambda: torch.trace(x.T @ a @ x))
    values = scipy.linalg.eigh(a, b, eigvals_only=True)[:2]
    assert result.success and result.fun == pytest.approx(values.sum(), abs=1e-6)
    assert np.linalg.eigvalsh(optimizer.multipliers()[0]) == pytest.approx(values, abs=1e-5)


@pytest.mark.parametrize("method", [*FAST_SOLVERS, "sgd"])
def test_orthogonality_and_one_more_equation_across_two_tensors(method):
    w, shift = orthogonal(4, 2), nn.Parameter(torch.zeros(2, dtype=torch.float64))
    target = w.detach() + 0.2 * randn(4, 2)

    def f(x):
        return (x[:8].view(4, 2) - target).square().sum() + (x[8:] - 1).square().sum()

    def constraint(w, shift):
        return gram_residual(w), w[0, 0] + shift.sum() - 1

    def independent(x):
        gram, extra = constraint(x[:8].view(4, 2), x[8:])
        return torch.stack([gram[0, 0], gram[0, 1], gram[1, 1], extra])

    peer = scipy_solution(f, independent, torch.cat([w.flatten(), shift]))
    options = {"lr": 0.2} if method == "sgd" else {}
    optimizer = FletcherOptimizer([w, shift], constraint, method=method, **options)
    optimizer.restore()
    assert optimizer.solve(lambda: f(torch.cat([w.flatten(), shift]))).success
    assert_close(torch.cat([w.flatten(), shift]), torch.from_numpy(peer.x), rtol=0, atol=1e-4)


@fast
def test_built_ins_a_callable_and_free_parameters_of_mixed_dtypes(method):
    w, v = orthogonal(5, 2, dtype=torch.float32), nn.Parameter(randn(3))
    u, free = nn.Parameter(randn(2, 4)), nn.Parameter(randn(3))
    targets = [randn(*p.shape) for p in (w, v, u, free)]
    constraints = [Stiefel(), unit_norm, Sphere(), None]
    pairs = list(zip([w, v, u, free], targets, strict=True))
    groups = [{"params": p, "constraint": c} for (p, _), c in zip(pairs, constraints, strict=True)]
    optimizer = FletcherOptimizer(groups, method=method)
    assert optimizer.solve(lambda: sum((p - t).square().sum() for p, t in pairs)).success
    unit = [nn.functional.normalize(t, dim=-1) for t in targets[1:3]]
    expected = [polar(targets[0]).float(), *unit, targets[3]]
    assert_close([w, v, u, free], expected, rtol=0, atol=2e-3)


@fast
def test_a_large_callable_is_solved_matrix_free(method):
    target = randn(1500, 4)
    start = (target + randn(1500, 4) / 3).flatten()
    result = minimize(
        lambda x: (x - target.flatten()).square().sum(),
        start,
        lambda x: x.view(-1, 4).square().sum(1) - 1,
        method,
    )
    assert result.certificate.is_second_order
    assert_close(result.x.view(-1, 4), nn.functional.normalize(target), rtol=0, atol=1e-5)


def test_an_ill_conditioned_chain_hangs_as_statics_says():
    links = 420
    problem = hanging_chain(links)
    result = minimize(problem.f, problem.start, problem.h)
    # Each joint carries a unit weight, so the slopes rise in equal steps.
    slopes = result.x.view(-1, 2).diff(dim=0)
    rises = (slopes[:, 1] / slopes[:, 0]).diff()
    assert result.success and rises.std() < 1e-5 * rises.mean()


def test_a_solution_without_multipliers_is_finished_on_a_nearby_layer():
    """The equations force a = b = c = 0, and their gradients are dependent there."""

    def h(x):
        a, b, c, _ = x
        return torch.stack([b - a**2, c - b**2, c + 3 * b**2])

    result = minimize(lambda x: (x - 1).square().sum(), [2.0] * 4, h)
    assert result.success and measure(lambda x: (x - 1).square().sum(), h, result.x).is_solution
    assert result.x[:3].abs().max() < 0.02


def test_a_local_minimum_of_the_violation_is_not_the_end():
    result = minimize(torch.sum, [1.5], lambda x: x**3 - 3 * x + 3)
    assert result.success and result.x.item() == pytest.approx(-2.1038034)


@pytest.mark.parametrize("method", [*SOLVERS, "sgd"])
def test_maximize_flips_the_loss_alone(method):
    a, up = symmetric(4), nn.Parameter(nn.functional.normalize(randn(4), dim=0))
    down, options = twin(up), {"method": method, **({"lr": 0.1} if method == "sgd" else {})}
    high = FletcherOptimizer([up], Sphere(), maximize=True, **options).solve(lambda: up @ a @ up)
    low = FletcherOptimizer([down], Sphere(), **options).solve(lambda: -(down @ a @ down))
    assert torch.equal(up, down) and high.fun == -low.fun
    assert high.fun == pytest.approx(torch.linalg.eigvalsh(a)[-1].item(), abs=1e-5)


@pytest.mark.parametrize("x0", [[3, 1], np.array([3.0, 1.0]), torch.tensor([3.0, 1.0]).double()])
def test_minimize_leaves_its_start_alone(x0):
    result = minimize(lambda x: x @ x, x0, lambda x: x.sum() - 1)
    assert list(x0) == [3, 1] and not result.x.requires_grad
    assert_close(result.x, torch.tensor([0.5, 0.5], dtype=torch.float64))
    assert "CONVERGED" in str(result) and len(str(result).splitlines()) == 8


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("start", [[1.1, 0.3], [0.9, 0.1]])
def test_a_constant_loss_asks_for_a_feasible_point(method, start):
    result = minimize(lambda x: torch.tensor(1.0), start, unit_norm, method)
    assert result.success and abs(unit_norm(result.x)) < 1e-6
