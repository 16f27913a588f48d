"""``optimizer.diagnostics``, against figures that are worked out here."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.autograd.functional import jacobian

from torch_fletcher import (
    Ball,
    Bounds,
    EigenvalueBounds,
    FletcherOptimizer,
    Inequality,
    NonFiniteError,
    PerSample,
    Simplex,
    SingularValueBounds,
    Sphere,
    Stiefel,
)

from ..helpers import (
    assert_same,
    gram_residual,
    network,
    orthogonal,
    randn,
    regression_loss,
    snapshot,
    train,
    violations,
)

FIGURES = ["violation", "trial_violation", "step_fraction", "grad_norm", "multiplier_norm"]


def names(optimizer):
    return sorted({key.rpartition("/")[0] for key in optimizer.diagnostics()})


def two_rows(w):
    return torch.stack([w.square().sum() - 3, w[0, 0] * w[1, 1] - w[2, 2]])


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (300, 3, 3), (8, 260, 3)])
@pytest.mark.parametrize("count", [1, 3])
def test_the_figures_of_orthogonal_weights(shape, count, capturable):
    named = [(f"w{k}", orthogonal(*shape)) for k in range(count)]
    options = {"method": "sgd", "lr": 1e-3, "capturable": capturable}
    optimizer, expected = FletcherOptimizer(named, Stiefel("batch"), **options), {}
    for k, (name, w) in enumerate(named):
        w.grad = (k + 1) * randn(*shape)
        x, g = (t if shape[-2] > shape[-1] else t.mT for t in (w.detach(), w.grad))
        r = g - x @ (symmetric := x.mT @ g + g.mT @ x) / 2
        figures = 0, violations(x - 1e-3 * r).max(), 1, r.norm(), symmetric.norm() / 4
        expected |= {f"{name}/{key}": float(t) for key, t in zip(FIGURES, figures, strict=True)}
    optimizer.step()
    optimizer.zero_grad(set_to_none=False)
    expected |= {f"{name}/violation": violations(w).max().item() for name, w in named}
    assert optimizer.diagnostics() == pytest.approx(expected, rel=1e-6, abs=1e-14)


@pytest.mark.parametrize("constraint", [Stiefel(), Sphere(0), gram_residual])
def test_the_step_fraction_is_that_of_the_rate_which_ends_at_the_same_point(constraint):
    start, gradient, ends, lr = orthogonal(6, 1).detach(), randn(6, 1), [], 10.0
    for _ in range(2):
        w, calm = nn.Parameter(start.clone()), orthogonal(6, 1)
        w.grad, calm.grad = gradient, 1e-4 * gradient
        options = {"method": "sgd", "lr": lr, "feasibility_tol": 1e-10}
        optimizer = FletcherOptimizer([("calm", calm), ("w", w)], constraint, **options)
        optimizer.step()
        figures = optimizer.diagnostics()
        assert figures["calm/step_fraction"] == 1
        lr *= figures["w/step_fraction"]
        ends.append(w.detach())
    assert lr < 1 and torch.allclose(*ends, atol=1e-2)


@pytest.mark.parametrize("reads_parameters", [False, True])
def test_the_figures_of_a_callable(reads_parameters):
    w = nn.Parameter(randn(3, 3))
    constraint = (lambda: two_rows(w)) if reads_parameters else two_rows
    optimizer = FletcherOptimizer([("w", w)], constraint, method="sgd", lr=0.01)
    optimizer.restore()
    x, w.grad = w.detach().clone(), randn(3, 3)
    rows = jacobian(two_rows, x).flatten(1)
    multipliers = torch.linalg.pinv(rows.T) @ w.grad.flatten()
    r = w.grad - (multipliers @ rows).view(3, 3)
    optimizer.step()
    before = snapshot(optimizer)
    found = optimizer.diagnostics()
    figures = two_rows(w).norm(), two_rows(x - 0.01 * r).norm(), 1, r.norm(), multipliers.norm()
    name = "constraint" if reads_parameters else "w"
    assert [found[f"{name}/{key}"] for key in FIGURES] == pytest.approx(
        [float(torch.as_tensor(t).detach()) for t in figures], abs=1e-12
    )
    assert_same(snapshot(optimizer), before)


@pytest.mark.filterwarnings("ignore:Restored")
@pytest.mark.parametrize("method", ["adam", "sgd"])
@pytest.mark.parametrize(
    "constraint",
    [
        Bounds(-0.2, 0.2),
        Simplex(),
        Ball(0.5),
        SingularValueBounds(upper=0.5),
        EigenvalueBounds(-0.2, 0.2),
        Inequality(lambda w: w.square().sum(1) - 0.25),
        [Inequality(lambda w: w.square().sum(1) - 0.25), Bounds(-0.4, 0.4)],
    ],
)
def test_at_a_minimum_on_the_boundary_only_the_multipliers_remain(constraint, method):
    w, target = nn.Parameter(torch.zeros(3, 3).double()), (a := randn(3, 3)) + a.T
    optimizer = FletcherOptimizer([("w", w)], constraint, method=method, lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300, 1e-3)
    history = []
    for _ in range(300):
        optimizer.step(lambda: (w - target).square().sum())
        schedule.step()
        history.append(optimizer.diagnostics())
    first, last = history[0], history[-1]
    assert last["w/grad_norm"] < 0.02 * first["w/grad_norm"] and last["w/violation"] < 1e-6
    multipliers = math.hypot(*(t.norm() for t in optimizer.multipliers()))
    assert last["w/multiplier_norm"] == pytest.approx(multipliers) and multipliers > 1


def test_constraints_that_hold_on_average_are_named_and_use_up_no_batch():
    w, calls = orthogonal(4, 2), []

    def mean_entry():
        calls.append(h := w.mean() - 0.1 + 0.01 * torch.randn(()))
        return h

    optimizer = FletcherOptimizer([("w", w)], [Stiefel(), mean_entry], stochastic=True)
    for _ in range(3):
        optimizer.zero_grad()
        rows = {"kl": w[0, 0] + 2, "slack": w[0, 1] - 2, "pair": [w[1], w[2]]}
        optimizer.lagrangian(w[3].sum(), w[1, 0], rows).backward()
        optimizer.step()
    count, random_state, found = len(calls), torch.get_rng_state(), optimizer.diagnostics()
    assert len(calls) == count and torch.equal(torch.get_rng_state(), random_state)
    assert names(optimizer) == ["equalities", "kl", "mean_entry", "pair.0", "pair.1", "slack", "w"]
    assert found["slack/violation"] == 0 < found["kl/violation"] and "kl/grad_norm" not in found
    assert found["kl/multiplier_norm"] == pytest.approx(abs(optimizer.multipliers()[3].item()))
    assert found["mean_entry/violation"] == pytest.approx(abs(sum(calls).item()) / 3)


@pytest.mark.filterwarnings("ignore:Restored")
def test_names_are_distinct_and_do_not_depend_on_the_step():
    model, x = network(), torch.randn(2, 6)

    def boundary(x):
        return model(x)[:, 0]

    assert names(FletcherOptimizer(model)) == ["0.weight", "2.weight"]
    assert names(FletcherOptimizer(model.parameters())) == ["param_0", "param_2"]
    assert names(FletcherOptimizer([{"params": model[k]} for k in (0, 2)])) == [
        "weight",
        "weight_2",
    ]
    assert names(FletcherOptimizer([orthogonal(3, 2)], gram_residual)) == ["gram_residual"]
    optimizer = FletcherOptimizer(model, PerSample(boundary, x))
    before = optimizer.diagnostics()
    train(model, optimizer, range(2))
    assert [*before] == ["boundary/violation"]
    assert [*optimizer.diagnostics()] == [f"boundary/{key}" for key in FIGURES]


def test_a_stochastic_callable_keeps_its_name_when_another_takes_no_step():
    params = [nn.Parameter(randn(3)) for _ in range(2)]
    optimizer = FletcherOptimizer(params, lambda w: w.sum(), stochastic=True)
    optimizer.step(params[1].norm)
    assert names(optimizer) == ["param_1"]
    optimizer = FletcherOptimizer(params, torch.mean, stochastic=True)
    optimizer.step(params[1].norm)
    assert names(optimizer) == ["mean_2"]


def test_a_weight_that_took_no_step_has_only_a_violation():
    model = network()
    optimizer = FletcherOptimizer(model)
    train(model, optimizer, [0])
    model[0].requires_grad_(False)
    train(model, optimizer, [1])
    assert [key for key in optimizer.diagnostics() if key[0] == "0"] == ["0.weight/violation"]


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_solver_gives_violations_and_multipliers(method):
    x, y = nn.Parameter(randn(3)), nn.Parameter(randn(2))
    groups = [{"params": [("x", x)]}, {"params": [("y", y)], "constraint": Bounds(0)}]
    optimizer = FletcherOptimizer(groups, Sphere(), method=method)
    optimizer.solve(lambda: 6 * x[0] + 3 * y[0] + 4 * y[1])
    expected = {"x/violation": 0, "x/multiplier_norm": 3, "y/violation": 0, "y/multiplier_norm": 5}
    assert optimizer.diagnostics() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_changes_no_step_and_outlasts_one_that_fails(dtype):
    models = [model := network().to(dtype), copy.deepcopy(model)]
    watched, plain = (FletcherOptimizer(each) for each in models)
    for seed in range(4):
        train(models[0], watched, [seed])
        train(models[1], plain, [seed])
        with torch.inference_mode():
            figures = watched.diagnostics()
    assert_same(snapshot(watched), snapshot(plain))
    assert all(type(value) is float for value in figures.values())
    with pytest.raises(NonFiniteError):
        watched.step(lambda: math.nan * regression_loss(model))
    assert watched.diagnostics() == figures
