"""The paper's statements on random instances, and its algorithms against a naive copy."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from benchmarks.dense_check import measure
from torch_fletcher import (
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    Status,
    Stiefel,
    fletcher_penalty,
    minimize,
)

from ..helpers import dense_penalty, grad, gram_residual, orthogonal, randn, symmetric, unit_norm

R, PAPER = 0.5, "gradient-eigenstep"
instances = given(
    st.integers(0, 10_000), st.sampled_from([(3, 1), (4, 2), (3, 3)]), st.floats(0, 1)
)


class Instance:
    """A non-quadratic f on a Stiefel manifold, at a point of C with ‖h‖ = depth·R."""

    def __init__(self, seed, shape, depth):
        torch.manual_seed(seed)
        self.shape, self.mix = shape, randn(5, math.prod(shape)) / 2
        stretch = randn(shape[1])
        stretch = (1 + stretch / stretch.norm() * depth * R).sqrt()
        x = orthogonal(*shape) * stretch @ orthogonal(shape[1], shape[1])
        self.x = nn.Parameter(x.detach())
        self.thresholds = FletcherOptimizer([self.x], Stiefel()).penalty_thresholds(self.loss)

    def f(self, x):
        return torch.sin(self.mix @ x.flatten()).sum()

    def h(self, x):
        return gram_residual(x.view(self.shape)).flatten()

    def loss(self):
        return self.f(self.x)

    def gradient(self, beta):
        g = fletcher_penalty(self.loss(), self.x, Stiefel(), beta)
        return torch.autograd.grad(g, self.x, create_graph=True)[0]

    def singular_values(self):
        p = self.shape[1]
        return torch.linalg.svdvals(grad(self.h)(self.x.detach().flatten()))[: p * (p + 1) // 2]


@instances
def test_a_small_gradient_of_g_gives_a_first_order_point(seed, shape, depth):
    case = Instance(seed, shape, depth)
    epsilon = case.gradient(1.0001 * max(case.thresholds[1:])).norm()
    truth = measure(case.f, case.h, case.x.flatten())
    assert truth.constraint_norm <= epsilon and truth.grad_norm <= 2 * epsilon


@instances
def test_on_the_manifold_the_projected_hessian_of_g_is_the_riemannian_one(seed, shape, weight):
    case = Instance(seed, shape, 0)
    x, z = case.x.detach(), randn(*shape)

    def project(v):
        return v - x @ (x.T @ v + v.T @ x) / 2

    v, gradient = project(z), grad(case.f)(x)
    ambient = grad(lambda x: (grad(case.f)(x) * v).sum())(x)
    riemannian = project(ambient - v @ (x.T @ gradient + gradient.T @ x) / 2)
    product = torch.autograd.grad(case.gradient(10 * weight), case.x, v)[0]
    assert_close(project(product), riemannian)


@instances
def test_gradient_steps_up_to_t1_stay_in_the_region(seed, shape, depth):
    case = Instance(seed, shape, depth)
    beta, sigma = (1.01 + seed % 3) * case.thresholds[0], case.singular_values()
    gradient, c_lambda = case.gradient(beta).detach(), case.thresholds[1] * sigma[-1]
    t1 = min(
        math.sqrt(R / 2) / gradient.norm(),
        (2 * beta * sigma[-1] ** 2 - sigma[0] * c_lambda) * R / (2 * gradient.norm() ** 2),
        1 / (2 * beta * sigma[0] ** 2),
    )
    for t in torch.linspace(0, t1, 9, dtype=torch.float64):
        assert case.h(case.x - t * gradient).norm() <= R + 1e-12


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.floats(0.3, 0.9))
def test_an_eigenstep_that_only_the_region_limits_is_no_shorter_than_t2(seed, tau2):
    """From the maximum of a steep quadratic, g falls fast enough all the way to the edge of C."""
    torch.manual_seed(seed)
    basis = orthogonal(4, 4).detach()
    a, start = basis * torch.tensor([0.0, 10, 20, 1000]) @ basis.T, basis[:, 3]
    options = {"penalty": 1.0, "alpha02": 50.0, "c2": 1e-3, "tau2": tau2, "grad_tol": 1e-6}
    result = minimize(
        lambda x: x @ a @ x, start, Sphere(), PAPER, callback=lambda _: True, **options
    )
    (step,), t2 = result.history, (-2 + math.sqrt(4 + 2 * R)) / 2  # σ₁(J) = 2 and C_h = 1.
    assert step.kind == "eigenstep" and step.step_length >= tau2 * t2
    assert unit_norm(result.x) <= R < unit_norm(start + (result.x - start) / tau2)


@instances
def test_the_least_singular_value_on_stiefel(seed, shape, depth):
    case = Instance(seed, shape, depth)
    assert case.singular_values()[-1] >= 2 * math.sqrt(1 - R) - 1e-12
    assert 1 / case.thresholds[2] == pytest.approx(case.singular_values()[-1].item())


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_gradient_steps_are_those_of_a_naive_algorithm_2(constraint):
    case, beta, options = Instance(1, (4, 2), 0.9), 4.0, {"alpha01": 0.7, "c1": 0.3, "tau1": 0.6}
    optimizer = FletcherOptimizer([case.x], constraint, method=PAPER, penalty=beta, **options)
    x = case.x.detach().flatten().clone()

    def g(x):
        return dense_penalty(case.f, case.h, x, beta)

    for _ in range(15):
        slope, alpha = grad(g)(x), options["alpha01"]
        while not (
            case.h(y := x - alpha * slope).norm() <= R
            and g(x) - g(y) >= options["c1"] * alpha * slope @ slope
        ):
            alpha *= options["tau1"]
        x = y
        optimizer.step(case.loss)
        assert_close(case.x.flatten(), x, rtol=0, atol=1e-9)


def test_every_step_from_a_maximum_meets_its_decrease_condition():
    a, beta, c1, c2 = torch.arange(4.0).double(), 6.0, 0.2, 0.3
    x = nn.Parameter(torch.eye(4, dtype=torch.float64)[3])
    options = {"penalty": beta, "c1": c1, "c2": c2, "grad_tol": 1e-4, "curvature_tol": 1e-3}
    path = [x.detach().clone()]
    result = FletcherOptimizer([x], Sphere(), method=PAPER, **options).solve(
        lambda: a @ x**2, callback=lambda _: path.append(x.detach().clone())
    )

    def g(x):
        return dense_penalty(lambda x: a @ x**2, lambda x: unit_norm(x)[None], x, beta)

    assert result.success and result.history[0].kind == "eigenstep"
    for step, (before, after) in zip(result.history, itertools.pairwise(path), strict=True):
        t, slope = step.step_length, grad(g)(before)
        required = c1 * t * slope @ slope
        if step.kind == "eigenstep":
            d = (after - before) / t
            curvature = d @ grad(grad(g))(before) @ d
            assert curvature < -1e-3 and d @ slope <= 1e-15 and slope.norm() <= 1e-4
            required = -c2 * t * t * curvature
        assert g(before) - g(after) >= required - 1e-14
        assert unit_norm(after).abs() <= R and step.g == pytest.approx(g(after).item(), abs=1e-12)


@pytest.mark.parametrize("constraint", [Sphere(), unit_norm])
def test_the_maximiser_of_a_linear_function_is_refused(constraint):
    w = nn.functional.normalize(randn(5), dim=0)
    x = nn.Parameter(w.clone())
    optimizer = FletcherOptimizer([x], constraint, grad_tol=0.5, curvature_tol=0.5)
    certificate = optimizer.certify(lambda: x @ w)
    assert certificate.is_first_order and not certificate.is_second_order
    assert certificate.min_curvature == pytest.approx(-1)


def test_the_plateau_scheme_recovers_from_a_tiny_penalty():
    a, x = symmetric(5), nn.Parameter(nn.functional.normalize(randn(5), dim=0))
    options = {"initial_penalty": 1e-3, "gamma": 1.5, "grad_tol": 1e-5}
    optimizer = FletcherOptimizer([x], unit_norm, method=PAPER, **options)
    bounds = [max(optimizer.penalty_thresholds(lambda: x @ a @ x))]
    result = optimizer.solve(
        lambda: x @ a @ x,
        callback=lambda _: bounds.append(max(optimizer.penalty_thresholds(lambda: x @ a @ x))),
    )
    assert result.success and result.fun == pytest.approx(
        torch.linalg.eigvalsh(a)[0].item(), abs=1e-4
    )
    assert result.history[0].penalty == pytest.approx(1.5 * bounds[0])
    assert all(step.penalty > bound for step, bound in zip(result.history, bounds, strict=False))


def test_a_plateau_that_runs_out_raises_the_penalty_and_the_next_length():
    a, options = symmetric(4), {"initial_penalty": 50.0, "plateau_length": 1, "gamma": 2.0}
    with pytest.warns(FletcherWarning, match="MAX_STEPS"):
        start = [1.0, 0, 0, 0]
        result = minimize(lambda x: x @ a @ x, start, Sphere(), PAPER, max_steps=20, **options)
    assert [step.penalty for step in result.history] == [50] * 2 + [100] * 17 + [200]


def test_a_fixed_penalty_below_the_thresholds_is_reported():
    with pytest.warns(FletcherWarning, match="penalty=None"):
        result = minimize(lambda x: 50 * x @ x + x[0], [0.6, 0.8], Sphere(), PAPER, penalty=1e-3)
    assert result.status is Status.PENALTY_TOO_SMALL


@pytest.mark.parametrize("start", [[30.0, 40.0], [0.0, 0.0]])
def test_a_start_outside_the_region_is_restored_first(start):
    with pytest.warns(FletcherWarning, match="Restored 'x'") as caught:
        result = minimize(torch.sum, start, unit_norm, PAPER)
    assert len(caught) == 1 and result.success and result.history[0].kind == "restoration"
    assert max(step.constraint_norm for step in result.history) <= R
    assert result.fun == pytest.approx(-math.sqrt(2))
