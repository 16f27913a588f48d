import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.dense_check import measure
from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    Status,
    Stiefel,
    minimize,
)
from torch_fletcher.linalg import lanczos

from ..helpers import (
    SOLVERS,
    TRAINERS,
    assert_same,
    gram_residual,
    orthogonal,
    randn,
    snapshot,
    unit_norm,
)


def eigenproblem(n, index):
    """xᵀAx on the sphere, exactly at an eigenvector. Only index 0 is a minimum."""
    a, x = torch.linspace(1, 2, n, dtype=torch.float64), torch.zeros(n, dtype=torch.float64)
    a[0], x[index] = 0, 1
    x = nn.Parameter(x)
    return x, lambda: a @ x**2


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("shape", [(5, 2), (4, 4), (130, 4)])
def test_the_certificate_matches_dense_algebra_off_the_manifold(constraint, shape):
    w = nn.Parameter(orthogonal(*shape).data + 0.01 * randn(*shape))
    mix = randn(30, w.numel()) / 5

    def f(x):
        return torch.cos(mix @ x).sum()

    certificate = FletcherOptimizer([w], constraint).certify(lambda: f(w.flatten()))
    truth = measure(f, lambda x: gram_residual(x.view(shape)), w.flatten())
    ours = certificate.constraint_norm, certificate.grad_norm, certificate.min_curvature
    assert ours == pytest.approx(truth[:3], rel=1e-5)
    assert certificate.curvature_converged and not certificate.is_first_order


@pytest.mark.parametrize("n", [6, 3000])
@pytest.mark.parametrize("index", [0, 1])
def test_only_the_minimum_is_second_order(n, index):
    x, loss = eigenproblem(n, index)
    certificate = FletcherOptimizer([x], Sphere()).certify(loss)
    assert certificate.is_first_order and certificate.is_second_order == (index == 0)
    assert certificate.min_curvature == pytest.approx(2 * (1 + 1 / (n - 1)) * (1 - 2 * index), 1e-3)


def test_an_unconverged_eigenvalue_never_certifies(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_ITERATIONS", 3)
    x, loss = eigenproblem(3000, 0)
    with pytest.warns(FletcherWarning):
        result = FletcherOptimizer([x], Sphere(), method="lbfgs").solve(loss)
    assert result.status is Status.UNCERTIFIED and result.certificate.min_curvature > 0
    assert result.certificate.is_first_order and not result.certificate.is_second_order


def test_an_isolated_feasible_point_is_second_order():
    result = minimize(torch.sum, [3.0, 1.0], lambda x: x**2 - 4)
    assert result.certificate.is_second_order and result.certificate.min_curvature == math.inf


def test_a_loss_that_is_constant_on_the_manifold_is_second_order():
    w = orthogonal(40, 20)
    assert FletcherOptimizer([w], Stiefel()).certify(lambda: w.square().sum()).is_second_order


@pytest.mark.parametrize("constraint", [Sphere(), unit_norm])
@pytest.mark.parametrize("index", [1, -1])
@pytest.mark.parametrize("method", SOLVERS)
def test_solvers_leave_an_exact_saddle_only_with_eigensteps(method, index, constraint):
    x, loss = eigenproblem(4, index)
    start = x.detach().clone()
    result = FletcherOptimizer([x], constraint, method=method, curvature_tol=math.inf).solve(loss)
    assert result.success and torch.equal(x, start) and not result.certificate.is_second_order
    result = FletcherOptimizer([x], constraint, method=method).solve(loss)
    assert result.certificate.is_second_order and result.fun == pytest.approx(0, abs=1e-9)
    assert result.history[0].kind == "eigenstep"


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_large_saddle_is_left_through_lanczos(method):
    x, loss = eigenproblem(2000, 1)
    result = FletcherOptimizer([x], Sphere(), method=method).solve(loss)
    assert result.certificate.is_second_order and result.fun == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", TRAINERS)
def test_training_leaves_a_saddle_given_a_finite_curvature_tolerance(method):
    for tolerance in None, 1e-3:
        x, loss = eigenproblem(4, 1)
        optimizer = FletcherOptimizer(
            [x], Sphere(), method=method, lr=0.05, curvature_tol=tolerance
        )
        for _ in range(300):
            optimizer.step(loss)
        assert loss().item() == pytest.approx(0 if tolerance else 4 / 3, abs=1e-4)


def test_eigenstep_moves_only_at_a_saddle():
    x, loss = eigenproblem(4, 1)
    optimizer = FletcherOptimizer([x], Sphere())
    assert optimizer.eigenstep(loss) is True
    assert loss() < 1 and optimizer.violation() < 1e-12
    for before in x.detach().clone(), torch.eye(4, dtype=torch.float64)[0]:
        x.data.copy_(before)
        assert optimizer.eigenstep(loss) is False
        assert_close(x, before, rtol=0, atol=0)


@pytest.mark.parametrize("n", [4, 1000])
def test_building_certifying_and_an_eigenstep_spare_the_random_state(n):
    x, loss = eigenproblem(n, 1)
    x.grad = gradient = randn(n)
    random_state, start = torch.get_rng_state(), x.detach().clone()
    optimizer = FletcherOptimizer([x], unit_norm)
    before = snapshot(optimizer)
    optimizer.certify(lambda: loss() + 0 * torch.rand(()))
    optimizer.penalty_thresholds(loss)
    assert_same(snapshot(optimizer), before)
    assert torch.equal(x, start) and optimizer.eigenstep(loss)
    assert torch.equal(torch.get_rng_state(), random_state) and x.grad is gradient


def test_the_least_curvature_of_a_saddle_is_that_in_the_users_own_variables():
    """The least direction after scaling has a curvature of only −8e-6."""
    centre = torch.tensor([1000.0, 1, 1], dtype=torch.float64)
    hessian = centre.new_tensor([[1, 2, 0], [2, -1, 0], [0, 0, 0]]) / centre / centre[:, None]
    x = torch.nn.Parameter(centre.clone())
    optimizer = FletcherOptimizer([x], lambda x: x[2] - 1, method="newton")
    certificate = optimizer.certify(lambda: (x - centre) @ hessian @ (x - centre) / 2 + x[2])
    assert certificate.min_curvature == pytest.approx(torch.linalg.eigvalsh(hessian)[0].item())


@pytest.mark.parametrize("power", [2, 3])
def test_a_multiple_root_is_feasible(power):
    result = minimize(lambda x: (x[1] - 2) ** 2, [3.0, 0.0], lambda x: (x[0] - 0.7) ** power)
    assert result.success and result.x.tolist() == pytest.approx([0.7, 2], abs=1e-6)


def test_a_failure_in_float32_names_float64():
    with pytest.warns(FletcherWarning, match="MAX_STEPS.*float64"):
        minimize(lambda x: (x - 3).pow(4).sum(), torch.zeros(3), lambda x: x[0], max_steps=2)


def test_a_valley_to_infinity_does_not_excuse_a_violation():
    """The loss needs x₀ → ∞, where the row's terms cancel and hide x₂."""

    def loss(x):
        return 1 + 1 / x[0] + (x[2] - 1) ** 2

    with pytest.warns(FletcherWarning, match="UNBOUNDED"):
        minimize(loss, [1.0, 1.0, 0.0], lambda x: x[0] * (x[1] - 0.7) - x[2])


def test_a_minimum_far_from_the_start_is_no_valley():
    y = torch.tensor([1.2e6, 0.7e6, 0.9e6, 1.4e6])
    signs = torch.tensor([1.0, 1, -1, -1])
    assert minimize(lambda x: (x / y).log().square().sum(), y / y, lambda x: signs @ x).success
    assert minimize(
        lambda x: (x[0] - 15) ** 2, torch.ones(2), lambda x: 0.7 * x[0].exp() - 1.3 * x[1]
    ).success


@pytest.mark.parametrize("bound", [1e4, 3e6, 7e7])
def test_a_flat_face_far_from_the_start_is_a_minimum(bound):
    constraints = [Bounds(0, bound), lambda x: x[0] - 0.3 * x[1] - 1.7 * x[2]]
    result = minimize(lambda x: -x[0], torch.zeros(3), constraints)
    assert result.success and result.fun == -bound
