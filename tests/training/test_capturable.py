"""``capturable=True``: the ordinary step, with nothing read from the device."""

import copy
import math
from contextlib import nullcontext

import pytest
import torch
from torch import nn, optim
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    Simplex,
    Sphere,
    Stiefel,
)
from torch_fletcher.training.guard import OUTSIDE_MESSAGE

from .. import accelerator
from ..helpers import (
    assert_same,
    gram_residual,
    network,
    orthogonal,
    polar,
    randn,
    regression_loss,
    snapshot,
    train,
    twin,
    violations,
)
from ..interop.test_checkpoints import through_a_file

METHODS = [
    {"method": "adam", "weight_decay": 0.1, "amsgrad": True},
    {"method": "adamw", "weight_decay": 0.1, "maximize": True},
    {"method": "sgd"},
    {"method": "sgd", "momentum": 0.9, "weight_decay": 0.1},
    {"method": "sgd", "momentum": 0.9, "nesterov": True},
]


def everything(dtype=torch.float64):
    """Groups with each constraint that can be captured, and with none."""
    filters = orthogonal(4, 12, dtype=dtype).detach().view(4, 3, 2, 2)
    pairs = [
        (Stiefel(), [orthogonal(7, 3, dtype=dtype), orthogonal(7, 3, dtype=dtype)]),
        (Stiefel(), [orthogonal(3, 5, dtype=dtype.to_complex())]),
        (Stiefel("flatten"), [filters.contiguous(memory_format=torch.channels_last)]),
        (Sphere(scale=2.0), [2 * nn.functional.normalize(randn(4, 5, dtype=dtype))]),
        (Bounds(-0.5, torch.linspace(0, 1, 6)), [torch.zeros(6, dtype=dtype)]),
        ([Simplex(), Bounds(None, 0.6)], [torch.full((3, 4), 0.25, dtype=dtype)]),
        (None, [randn(5, dtype=dtype), randn(2, dtype=dtype.to_complex())]),
    ]
    return [{"params": [*map(twin, tensors)], "constraint": each} for each, tensors in pairs]


def params_of(optimizer):
    return [p for group in optimizer.param_groups for p in group["params"]]


def step_alike(*optimizers):
    for same in zip(*map(params_of, optimizers), strict=True):
        gradient = torch.randn_like(same[0])
        for p in same:
            p.grad = gradient.clone()
    for optimizer in optimizers:
        optimizer.step()


@pytest.mark.parametrize("options", METHODS)
def test_it_takes_the_ordinary_steps_short_and_long(options):
    groups, rate = everything(), torch.tensor(0.0, dtype=torch.float64)
    ordinary = FletcherOptimizer(copy.deepcopy(groups), lr=0.0, **options)
    captured = FletcherOptimizer(groups, lr=rate, capturable=True, **options)
    for value in 0.0, 0.01, 0.3, 0.0, 50.0, 0.01:
        rate.fill_(value)
        for group in ordinary.param_groups:
            group["lr"] = value
        step_alike(ordinary, captured)
        assert_close(params_of(captured), params_of(ordinary))
        assert captured.violation() <= 0.5
    assert_close(captured.multipliers(), ordinary.multipliers())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_far_start_is_restored_and_a_tolerance_is_met(dtype):
    start = (polar(randn(20, 8)) * torch.logspace(-2, 2, 8) @ polar(randn(8, 8))).to(dtype)
    w, options = twin(start), {"lr": 1e-6, "feasibility_tol": 1e-5, "capturable": True}
    step_alike(optimizer := FletcherOptimizer([w], Stiefel(), **options))
    assert_close(w.double(), polar(start.double()), rtol=0, atol=1e-3)
    optimizer.param_groups[0]["lr"] = 5.0
    step_alike(optimizer)
    assert violations(w) <= 1e-5


@pytest.mark.parametrize("is_singular", [False, True])
def test_a_weight_that_cannot_be_restored_is_an_error(is_singular):
    w = nn.Parameter(torch.zeros(5, 3)) if is_singular else orthogonal(5, 3)
    optimizer = FletcherOptimizer([w], Stiefel(), capturable=True)
    if not is_singular:
        step_alike(optimizer)
        w.data.mul_(3)
    before = w.detach().clone()
    with pytest.raises(RuntimeError, match=r"outside the region.*restore\(\)"):
        step_alike(optimizer)
    assert torch.equal(w, before)
    assert len(OUTSIDE_MESSAGE.encode()) < 255  # CUDA's limit.


@pytest.mark.parametrize("options", METHODS[::3])
@pytest.mark.parametrize("culprit", [0, 5, 7])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_gradient_that_is_not_finite_changes_nothing(options, culprit, value):
    optimizer = FletcherOptimizer(everything(torch.float32), lr=0.1, capturable=True, **options)
    step_alike(optimizer)
    before = snapshot(optimizer), copy.deepcopy(optimizer.multipliers())
    params_of(optimizer)[culprit].grad[0] = value
    optimizer.step()
    assert_same((snapshot(optimizer), optimizer.multipliers()), before)


def test_later_buckets_and_master_weights_are_skipped_too():
    params = [orthogonal(160, 140, dtype=torch.bfloat16) for _ in range(4)]
    params.append(nn.Parameter(torch.zeros(3, dtype=torch.float16)))
    groups = [{"params": params[:4], "constraint": Stiefel()}, {"params": params[4:]}]
    optimizer, start = FletcherOptimizer(groups, capturable=True), [*map(twin, params)]
    for p in params:
        p.grad = torch.full_like(p, math.nan if p is params[3] else 1.0)
    optimizer.step()
    assert_same(params, start)
    step_alike(optimizer)
    before = snapshot(optimizer), copy.deepcopy(optimizer.multipliers())
    params[0].grad[0] = math.inf
    optimizer.step()
    assert_same((snapshot(optimizer), optimizer.multipliers()), before)
    assert not any(map(torch.equal, params, start))


def test_an_update_that_overflows_is_dropped_and_reported_by_violation():
    w = orthogonal(5, 3, dtype=torch.float32)
    optimizer = FletcherOptimizer([w], Stiefel(), method="sgd", lr=1e38, capturable=True)
    w.grad = 1e3 * torch.randn(5, 3)
    optimizer.step()
    with pytest.warns(FletcherWarning, match="dropped"):
        assert optimizer.violation() < 1e-5


@pytest.mark.parametrize("unscales", [False, True])
def test_a_grad_scaler_hands_over_its_scale_and_overflows(unscales):
    models = [first := network(), copy.deepcopy(first)]
    for model, capturable in zip(models, (False, True), strict=True):
        optimizer = FletcherOptimizer(model, method="sgd", lr=0.1, capturable=capturable)
        scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
        assert optimizer._step_supports_amp_scaling == capturable
        for seed in range(5):
            optimizer.zero_grad()
            scaler.scale(
                regression_loss(model, seed) * (math.inf if seed % 3 == 0 else 1)
            ).backward()
            if unscales:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        assert scaler.get_scale() == 256
    assert_close(*([(p, p.grad) for p in model.parameters()] for model in models))


@pytest.mark.parametrize("options", METHODS[::3])
@pytest.mark.parametrize("kind", ["meta", "fake"])
def test_it_runs_on_tensors_that_have_no_data(options, kind):
    shapes = [(300, 250), (300, 250), (400, 3, 3), (2100, 4), (5, 6), (7,), (3, 4), (5,)]
    with FakeTensorMode() if kind == "fake" else nullcontext():
        device = "meta" if kind == "meta" else "cpu"
        bounds = Bounds(0, torch.ones(7, device=device)), [Simplex(), Bounds(None, 0.6)]
        constraints = [*[Stiefel("batch")] * 4, Sphere(), *bounds, None]
        groups = [
            {"params": [torch.empty(shape, device=device, requires_grad=True)], "constraint": each}
            for shape, each in zip(shapes, constraints, strict=True)
        ]
        rate = torch.ones((), device=device)
        optimizer = FletcherOptimizer(groups, lr=rate, capturable=True, **options)
        optimizer.found_inf, optimizer.grad_scale = torch.zeros_like(rate), torch.ones_like(rate)
        for _ in range(2):
            step_alike(optimizer)
    assert len(optimizer.state) == len(shapes)


def test_a_recorded_step_replays_on_new_gradients_and_rates():
    """A traced graph, like a CUDA graph, repeats the operators without running any Python."""
    groups, rate = everything()[:1] + everything()[3:6], torch.tensor(0.01, dtype=torch.float64)
    ordinary = FletcherOptimizer(copy.deepcopy(groups), lr=0.01)
    captured = FletcherOptimizer(groups, lr=rate, capturable=True)
    step_alike(ordinary, captured)
    ordinary.step()
    replay = accelerator.captured(captured.step)
    for value, is_finite in (0.3, True), (0.1, False), (20.0, True), (0.01, True):
        rate.fill_(value)
        for ours, theirs in zip(params_of(captured), params_of(ordinary), strict=True):
            theirs.grad = ours.grad.normal_().mul_(1 if is_finite else math.nan).clone()
        for group in ordinary.param_groups:
            group["lr"] = value
        replay()
        if is_finite:
            ordinary.step()
        assert_close(params_of(captured), params_of(ordinary))
    assert_close(captured.multipliers(), ordinary.multipliers())


@pytest.mark.parametrize("constraint", [Stiefel(), Bounds(0, 1)])
def test_creating_the_state_for_a_checkpoint_moves_nothing(constraint):
    w = nn.Parameter((junk := 9 * torch.randn(4, 3)).clone())
    optimizer = FletcherOptimizer([w], constraint, lr=torch.tensor(0.0), capturable=True)
    w.grad = torch.zeros_like(w)
    optimizer.step()
    assert torch.equal(w, junk) and not optimizer.state[w]["exp_avg"].any()
    step_alike(optimizer)
    assert optimizer.violation() < 1e-5


@pytest.mark.filterwarnings("ignore:Restored")
@pytest.mark.parametrize("size", [1e-25, 2.0, 1e25])
def test_a_warm_up_from_a_rate_of_zero_restores_the_start(size):
    start = orthogonal(6, 4, dtype=torch.float32)
    ordinary = FletcherOptimizer([nn.Parameter(2 * start.detach())], Stiefel(), lr=0.0)
    w = nn.Parameter(size * start.detach())
    step_alike(ordinary, captured := FletcherOptimizer([w], Stiefel(), lr=0.0, capturable=True))
    assert_close([w, *captured.state.values()], [start, *ordinary.state.values()])


def test_a_float16_gradient_whose_norm_is_large_is_taken():
    w = nn.Parameter(torch.zeros(100, 100, dtype=torch.float16))
    w.grad = torch.full_like(w, 1e3)
    FletcherOptimizer([w], Bounds(-1, 1), lr=0.5, capturable=True).step()
    assert (w == -0.5).all()


@pytest.mark.parametrize("options", METHODS[::3])
@pytest.mark.parametrize("saved_with", [False, True])
def test_a_checkpoint_loads_with_or_without_it(options, saved_with):
    optimizer = FletcherOptimizer(model := network(), capturable=saved_with, **options)
    train(model, optimizer, range(2))
    other = FletcherOptimizer(copied := copy.deepcopy(model), capturable=not saved_with, **options)
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    assert other._step_supports_amp_scaling != saved_with
    train(model, optimizer, range(2, 4))
    train(copied, other, range(2, 4))
    assert_close(params_of(other), params_of(optimizer))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"constraint": gram_residual}, "callable gram_residual on parameter 0"),
        ({"constraint": Inequality(gram_residual)}, "Inequality"),
        ({"constraint": Ball()}, "Ball"),
        ({"constraint": [Sphere(), Bounds(0)]}, "Sphere.*Bounds.*together"),
        ({"constraint": [Simplex(0), Simplex(1)]}, "Simplex.*together"),
        ({"method": "newton"}, "newton"),
        ({"method": optim.RMSprop}, "RMSprop"),
        ({"method": "sgd", "momentum": 0.9, "dampening": 0.1}, "dampening"),
        ({"stochastic": True}, "stochastic"),
        ({"curvature_tol": 1e-3}, "curvature_tol"),
        ({"betas": (torch.tensor(0.9), torch.tensor(0.99))}, "betas"),
    ],
)
def test_what_cannot_be_captured_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=f"capturable=True.*{name}"):
        FletcherOptimizer(
            [orthogonal(3, 3)], capturable=True, **{"constraint": Stiefel(), **options}
        )


def test_what_comes_later_is_refused_too():
    optimizer = FletcherOptimizer([w := orthogonal(3, 2)], Stiefel(), capturable=True)
    with pytest.raises(ValueError, match=r"capturable=True.*lagrangian"):
        optimizer.lagrangian(w.sum(), w[0])
    for group in {"constraint": gram_residual}, {"capturable": False}:
        with pytest.raises(ValueError, match="capturable=True"):
            optimizer.add_param_group({"params": [orthogonal(3, 2)], **group})
    w.grad = torch.ones_like(w).to_sparse()
    with pytest.raises(ValueError, match=r"capturable=True.*sparse"):
        optimizer.step()
    assert len(optimizer.param_groups) == 1 and not optimizer.state
