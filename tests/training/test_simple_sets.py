"""Training within a ball, or within bounds on a spectrum."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    NonFiniteError,
    SingularValueBounds,
    constrain,
)

from ..helpers import assert_same, polar, randn, regression_loss, snapshot, train, twin
from ..interop.test_checkpoints import through_a_file
from ..sets import SETS, Weighted, clip_eigenvalues, each_set


def descend(optimizer, x, gradient, steps, after=lambda: None):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x.grad = gradient(x.detach())
        optimizer.step()
        schedule.step()
        after()


def model_of_sets():
    forms = Ball(0.4), Ball(1.0, 0, p=1), SingularValueBounds(0.3, 0.5), EigenvalueBounds(0.1, 0.6)
    layers = map(nn.Linear, (6, 7, 5, 2), (7, 5, 2, 2))
    return nn.Sequential(*map(constrain, layers, ["weight"] * 4, forms))


@each_set
def test_adam_reaches_the_minimum_where_projecting_its_steps_does_not(name):
    problem = Weighted(name)
    x, naive = (nn.Parameter(torch.zeros(4, 4, dtype=torch.float64)) for _ in range(2))

    def gradient(x):
        return problem.weights * (x - problem.target)

    def assert_feasible():
        assert (x - problem.project(x)).abs().max() < 1e-13

    optimizer = FletcherOptimizer([x], problem.constraint, lr=0.1)
    descend(optimizer, x, gradient, 400, assert_feasible)
    adam = torch.optim.Adam([naive], lr=0.1)
    descend(adam, naive, gradient, 400, lambda: naive.data.copy_(problem.project(naive.data)))
    assert (x - problem.minimum).abs().max() < 1e-4 and (naive - problem.minimum).abs().max() > 0.1
    assert_close(optimizer.multipliers()[0], problem.multipliers(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("method", "lr"),
    [(torch.optim.RMSprop, 0.03), (torch.optim.Adagrad, 0.5), (torch.optim.Muon, 0.1)],
)
def test_any_base_optimizer_reaches_the_minimum(method, lr):
    problem, x = Weighted("cap"), nn.Parameter(torch.zeros(4, 4))
    optimizer = FletcherOptimizer([x], problem.constraint, method=method, lr=lr, weight_decay=0.0)
    descend(optimizer, x, lambda x: (problem.weights * (x - problem.target)).float(), 400)
    assert (x - problem.minimum).abs().max() < 0.02


def test_rows_that_seldom_have_a_gradient_reach_the_minimum():
    problem, x = Weighted("l2"), nn.Parameter(torch.zeros(4, 4, dtype=torch.float64))

    def gradient(x):
        return problem.weights * (x - problem.target) * (torch.rand(4, 1) < 0.15)

    descend(FletcherOptimizer([x], problem.constraint, lr=0.05), x, gradient, 1000)
    assert (x - problem.minimum).abs().max() < 0.03


@each_set
def test_sgd_is_the_projected_gradient_method_from_a_far_start(name):
    problem, x = Weighted(name), nn.Parameter(1e3 * randn(4, 4))
    optimizer = FletcherOptimizer([x], problem.constraint, method="sgd", lr=0.3)
    expected = x.detach().clone()
    for _ in range(200):
        optimizer.step(lambda: problem.loss(x))
        expected = problem.project(expected - 0.3 * problem.weights * (expected - problem.target))
        assert (x - expected).abs().max() < 1e-10
    assert_close(optimizer.multipliers()[0], problem.multipliers(), atol=1e-3, rtol=0)


def test_sgd_reports_the_multiplier_whatever_its_rate():
    x = nn.Parameter(torch.ones(1))
    optimizer = FletcherOptimizer([x], Ball(), method="sgd", lr=0.1)
    descend(optimizer, x, lambda x: -2 * torch.ones(1), 100)
    assert optimizer.multipliers()[0].item() == pytest.approx(-2, rel=0.02)


def test_a_floor_under_the_singular_values_throws_none_to_the_far_side():
    x, target = nn.Parameter(torch.eye(4)), 0.3 * torch.eye(4) + 0.03 * torch.randn(4, 4)
    optimizer = FletcherOptimizer([x], SingularValueBounds(0.9, 1.1), lr=0.01)
    for _ in range(400):
        x.grad = x.detach() - target
        optimizer.step()
        assert torch.linalg.eigvalsh(x + x.T)[0] > 1
    assert_close(x, 0.9 * polar(target), atol=0.01, rtol=0)


def test_inside_the_set_the_steps_are_adams():
    for constraint in Ball(50), Ball(50, p=1), SingularValueBounds(1e-3, 50):
        plain = twin(x := nn.Parameter(torch.randn(3, 5)))
        ours, adam = FletcherOptimizer([x], constraint), torch.optim.Adam([plain], fused=True)
        for _ in range(5):
            x.grad = plain.grad = torch.randn(3, 5)
            ours.step(), adam.step()
        assert torch.equal(x, plain) and not ours.multipliers()[0].any()


@each_set
def test_a_constant_gradient_leaves_the_weight_on_the_boundary_until_it_turns(name):
    constraint, project, _ = SETS[name]
    x, gradient = nn.Parameter(torch.zeros(4, 4)), torch.randn(4, 4)
    optimizer = FletcherOptimizer([x], constraint, lr=0.05)
    for sign in 1, -1:
        x.grad = sign * gradient
        for _ in range(250):
            optimizer.step()
        best = project(-1e6 * x.grad.double())
        assert (x.grad * (x - best)).sum() < 0.02 * gradient.norm() and optimizer.violation() < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_covariance_of_nearly_rank_one_data_stays_positive_definite(seed):
    torch.manual_seed(seed)
    data = torch.randn(200, 1) @ torch.randn(1, 4) / 2 + 0.01 * torch.randn(200, 4)
    covariance = nn.Parameter(torch.eye(4))
    optimizer = FletcherOptimizer([covariance], EigenvalueBounds(lower=0.01), lr=0.03)

    def loss(matrix):
        return -MultivariateNormal(torch.zeros(4), matrix).log_prob(data).mean()

    for _ in range(100):
        optimizer.step(lambda: loss(covariance))
        assert torch.equal(covariance, covariance.T)
        assert torch.linalg.eigvalsh(covariance)[0] > 0.00999
    assert loss(covariance) < loss(torch.eye(4)) - 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_resumed_run_is_the_same(dtype):
    model = model_of_sets().to(dtype)
    optimizer = FletcherOptimizer(model, lr=0.05, eps=1e-4)
    train(model, optimizer, range(6))
    assert optimizer.violation() < 10 * torch.finfo(dtype).eps
    assert [tuple(t.shape) for t in optimizer.multipliers()] == [(7,), (7,), (2,), (2,)]
    loaded = copy.deepcopy(model)
    resumed = FletcherOptimizer(loaded)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    runs = (model, optimizer), (loaded, resumed), pickle.loads(pickle.dumps((model, optimizer)))
    for run in runs:
        train(*run, range(6, 10))
        assert_same(run[0].state_dict(), model.state_dict())


def test_stacks_complex_weights_and_groups():
    stack, z = nn.Parameter(randn(3, 4, 4)), nn.Parameter(randn(4, 4, dtype=torch.complex128))
    groups = [{"params": [stack]}, {"params": [z], "constraint": EigenvalueBounds(0, 1)}]
    optimizer = FletcherOptimizer(groups, SETS["cap"][0], lr=0.1, maximize=True)
    targets = 2 * randn(3, 4, 4), randn(4, 4, dtype=torch.complex128)
    for _ in range(300):
        stack.grad, z.grad = targets[0] - stack.detach(), targets[1] - z.detach()
        optimizer.step()
    assert_close(stack, SETS["cap"][1](targets[0]), atol=1e-3, rtol=0)
    assert_close(z, clip_eigenvalues(targets[1], 0, 1), atol=1e-3, rtol=0)


def test_a_radius_may_change_in_place_and_a_weight_be_replaced():
    radius, x = torch.tensor(1.0), nn.Parameter(torch.zeros(3))
    optimizer = FletcherOptimizer([x], Ball(radius), lr=0.05)
    x.grad = torch.tensor([3.0, 0.0, -4.0])
    for value in 1.0, 0.25, 2.0:
        radius.fill_(value)
        for _ in range(200):
            optimizer.step()
        assert_close(x, -value * x.grad / 5, atol=0.02, rtol=0)
    nn.init.zeros_(x)
    optimizer.step()
    assert x.norm() < 0.5  # The old multiplier would throw it back to the boundary.
    before = snapshot(optimizer)
    radius.fill_(-1)
    with pytest.raises(ValueError, match="above 0"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


def test_a_bad_radius_moves_no_weight_of_a_large_model():
    radius, weights = torch.tensor(1.0), [nn.Parameter(torch.randn(300, 300)) for _ in range(2)]
    pairs = zip(weights, (Ball(), Ball(radius)), strict=True)
    optimizer = FletcherOptimizer([{"params": [w], "constraint": c} for w, c in pairs])
    optimizer.step(lambda: sum(map(torch.sum, weights)))
    before, _ = snapshot(optimizer), radius.data.fill_(math.nan)
    with pytest.raises(ValueError, match="finite"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("method", ["adam", "sgd"])
def test_the_model_may_be_cast_between_steps(method):
    model = model_of_sets()
    optimizer = FletcherOptimizer([layer.weight for layer in model], method=method, lr=0.05)
    for dtype in torch.float32, torch.float64, torch.float32:
        train(model.to(dtype), optimizer, range(2))
        assert optimizer.violation() < 100 * torch.finfo(dtype).eps


def test_an_eigenstep_stays_in_the_ball():
    x = nn.Parameter(torch.zeros(3).double())
    optimizer = FletcherOptimizer([x], Ball(0.01), curvature_tol=1e-3)
    optimizer.step(lambda: -x @ x)
    assert x.norm().item() == pytest.approx(0.01)


def test_a_bad_gradient_changes_nothing_and_a_bad_step_is_dropped():
    model = model_of_sets()
    train(model, optimizer := FletcherOptimizer(model, lr=0.05), range(3))
    before = snapshot(optimizer)
    for layer in model:
        regression_loss(model).backward()
        layer.weight.grad[0, 0] = math.nan
        with pytest.raises(NonFiniteError):
            optimizer.step()
        optimizer.zero_grad()
        assert_same(snapshot(optimizer), before)
    optimizer.state[model[2].weight]["exp_avg"].fill_(math.inf)
    with pytest.warns(FletcherWarning, match="dropped"):
        train(model, optimizer, range(1))
    assert torch.equal(model[2].weight, before[0][4])


def test_beside_a_constraint_that_holds_on_average():
    x, target = nn.Parameter(torch.zeros(3)), torch.tensor([3.0, 1.0, 0.0])
    constraints = [Ball(), lambda x: x[0] - 0.6 + 0.01 * torch.randn(())]
    optimizer = FletcherOptimizer([x], constraints, lr=0.03, stochastic=True)
    descend(optimizer, x, lambda x: x - target, 400)
    assert_close(x, torch.tensor([0.6, 0.8, 0.0]), atol=0.03, rtol=0)
