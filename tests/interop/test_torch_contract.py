"""Schedulers, hooks, mixed precision, compile and attention, each with the real component."""

import collections
import copy
import gc

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, Stiefel, constrain

from ..helpers import (
    SOLVERS,
    TRAINERS,
    assert_same,
    gram_residual,
    network,
    orthogonal,
    regression_loss,
    snapshot,
    train,
    twin,
    violations,
)


def test_parameters_may_be_a_generator_or_named():
    layer = nn.Linear(3, 3, bias=False)
    assert FletcherOptimizer(layer.parameters(), Stiefel()).violation() > 0
    named = FletcherOptimizer(layer.named_parameters(), Stiefel())
    assert named.state_dict()["param_groups"][0]["param_names"] == ["weight"]


@pytest.mark.parametrize("method", ["adam", "sgd"])
def test_one_cycle_drives_it_as_it_drives_torch_across_a_resume(method):
    model = network()
    free, kind = twin(model[4].weight), {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}[method]
    ours, plain = FletcherOptimizer(model, method=method), kind([free])
    schedules = [lr_scheduler.OneCycleLR(o, 0.1, total_steps=10) for o in (ours, plain)]
    for seed in range(9):
        if seed == 4:
            saved = copy.deepcopy([ours.state_dict(), schedules[0].state_dict()])
            ours = FletcherOptimizer(model, method=method)
            schedules[0] = lr_scheduler.OneCycleLR(ours, 0.1, total_steps=10)
            ours.load_state_dict(saved[0])
            schedules[0].load_state_dict(saved[1])
        train(model, ours, [seed])
        free.grad = model[4].weight.grad.clone()
        plain.step()
        for schedule in schedules:
            schedule.step()
        assert torch.equal(free, model[4].weight)


def test_a_scheduler_reaches_the_constrained_weights():
    w = orthogonal(5, 3)
    optimizer, moves = FletcherOptimizer([w], Stiefel(), lr=1e-4), []
    schedule = lr_scheduler.StepLR(optimizer, 1, gamma=0.1)
    for _ in range(2):
        before = w.detach().clone()
        optimizer.step(lambda: w.sum())
        schedule.step()
        moves.append((w - before).norm().item())
    assert moves[1] == pytest.approx(moves[0] / 10, rel=1e-2)


@pytest.mark.parametrize("method", ["adam", "lbfgs", "newton"])
def test_a_group_added_later_is_stepped_and_constrained(method):
    model, extra = network(), orthogonal(4, 2, dtype=torch.float32)
    optimizer, start = FletcherOptimizer(model, method=method), extra.detach().clone()
    for _ in range(2):
        optimizer.step(lambda: regression_loss(model))
    optimizer.add_param_group({"params": [extra], "constraint": Stiefel(), "name": "extra"})
    optimizer.step(lambda: regression_loss(model) + extra.sum())
    assert extra.sum() < start.sum() and violations(extra) < 1e-3
    with pytest.raises(ValueError, match="more than one"):
        optimizer.add_param_group({"params": [extra]})


@pytest.mark.parametrize("method", [*TRAINERS, "newton"])
def test_hooks_fire_once_and_gradients_stay_as_they_were(method):
    model, fired = network(), []
    optimizer = FletcherOptimizer(model, method=method, maximize=True)
    optimizer.register_step_pre_hook(lambda *_: fired.append("own"))
    regression_loss(model).backward()
    grads = [(p.grad, p.grad.clone()) for p in model.parameters()]
    with register_optimizer_step_post_hook(lambda *_: fired.append("global")):
        optimizer.step((lambda: regression_loss(model)) if method == "newton" else None)
    assert fired == ["own", "global"]
    for p, (grad, value) in zip(model.parameters(), grads, strict=True):
        assert p.grad is grad and torch.equal(grad, value)


def test_state_dict_hooks_can_wrap_the_checkpoint():
    optimizer = FletcherOptimizer(network(), lr=0.25)
    optimizer.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    saved = optimizer.state_dict()
    optimizer.param_groups[0]["lr"] = 1.0
    optimizer.load_state_dict(saved)
    assert list(saved) == ["wrapped"] and optimizer.param_groups[0]["lr"] == 0.25


def test_accumulated_and_clipped_gradients_equal_one_scaled_batch():
    whole = network().double()
    pieces = copy.deepcopy(whole)
    for rows in slice(8), slice(8, None):
        (regression_loss(pieces, rows=rows) / 2).backward()
    size = nn.utils.clip_grad_norm_(pieces.parameters(), 0.01)
    (regression_loss(whole) * 0.01 / (size + 1e-6)).backward()
    for model in whole, pieces:
        FletcherOptimizer(model, method="sgd", lr=1.0).step()
    assert_close(pieces.state_dict(), whole.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("method", ["adam", *SOLVERS])
def test_many_steps_keep_no_graph_and_no_garbage(method, constraint):
    w = orthogonal(3, 2)
    optimizer, counts = FletcherOptimizer([w], constraint, method=method), []
    for step in range(70):
        optimizer.step(lambda step=step: (w - step % 7).pow(4).mean().log())
        if step in (20, 69):
            gc.collect()
            counts.append(sum(issubclass(type(o), torch.Tensor) for o in gc.get_objects()))
    tensors = [t for t in optimizer.state[w].values() if isinstance(t, torch.Tensor)]
    assert all(t.grad_fn is None for t in [*tensors, *optimizer.multipliers()])
    assert counts[1] <= counts[0] + 2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_grad_scaler_unscales_and_skips(dtype):
    model = network()
    plain, scaler = copy.deepcopy(model), torch.amp.GradScaler("cpu", init_scale=256.0)
    optimizer = FletcherOptimizer(model, method="sgd", lr=0.1)
    for seed, factor in enumerate([1, 1, 1, float("inf")]):
        before = snapshot(optimizer)
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype):
            loss = regression_loss(model, seed)
        scaler.scale(factor * loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_same(snapshot(optimizer), before)
    train(plain, FletcherOptimizer(plain, method="sgd", lr=0.1), range(3))
    assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=5e-3)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("method", ["adam", "lbfgs"])
def test_inside_autocast_the_algebra_is_exact_and_no_cached_weight_is_stale(method, constraint):
    layer, x = constrain(nn.Linear(16, 16, bias=False), constraint=constraint), torch.randn(8, 16)
    optimizer = FletcherOptimizer(layer, method=method, lr=0.05, feasibility_tol=1e-5)
    with torch.autocast("cpu"):
        for _ in range(3):
            optimizer.step(lambda: (layer(x).float() - 1).square().mean())
        inside, reported = layer(x), optimizer.violation()
    with torch.autocast("cpu"):
        assert torch.equal(inside, layer(x))
    assert max(reported, violations(layer.weight)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_half_precision_weights_train(dtype, constraint):
    w, target = orthogonal(48, 32, dtype=dtype), orthogonal(48, 32, dtype=torch.float32).detach()
    optimizer = FletcherOptimizer([w], constraint, method="sgd", lr=0.1, momentum=0.5)
    for _ in range(100):
        optimizer.step(lambda: (w - target).square().sum())
        assert w.dtype == dtype and violations(w) <= 0.5
    assert (w - target).norm() < 0.1 and violations(w) < 0.05
    assert optimizer.certify(lambda: (w - target).square().sum()).min_curvature > 1


def assert_leaves_a_maximum(model, loss):
    """Minus the squared distance to the present output has a maximum here."""
    optimizer = FletcherOptimizer(model)
    optimizer.restore()
    target = loss().detach()

    def closure():
        return -(loss() - target).square().mean()

    tolerant = FletcherOptimizer(model, grad_tol=1e-3)
    certificate = tolerant.certify(closure)
    assert certificate.is_first_order and certificate.min_curvature < -0.01
    assert certificate.hessian == "autograd" and tolerant.eigenstep(closure) and closure() < -1e-4


def test_a_transformer_layer_with_fused_attention():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    constrain(constrain(layer, "self_attn.in_proj_weight"), "linear1.weight")
    x, y = torch.randn(2, 4, 5, 8)
    assert "Flash" in str(nn.functional.scaled_dot_product_attention(*[layer(x)[None]] * 3).grad_fn)
    optimizer = FletcherOptimizer(layer, lr=0.02)
    losses = [optimizer.step(lambda: (layer(x) - y).square().mean()) for _ in range(30)]
    assert losses[-1] < losses[0] / 2 and optimizer.violation() < 0.05
    assert_leaves_a_maximum(layer, lambda: layer(x))


@pytest.mark.slow
def test_a_compiled_model():
    eager = network()
    compiled = torch.compile(copy.deepcopy(eager))
    for model in eager, compiled:
        train(model, FletcherOptimizer(model, method="sgd", lr=0.1), range(5))
    assert_close(list(compiled.parameters()), list(eager.parameters()))
    x = torch.randn(16, 6)
    assert_leaves_a_maximum(compiled, lambda: compiled(x))


@pytest.mark.parametrize("method", SOLVERS)
def test_a_solver_at_rate_zero_stays_put(method):
    w = orthogonal(4, 2)
    start, optimizer = w.detach().clone(), FletcherOptimizer([w], Stiefel(), method=method, lr=0)
    assert optimizer.step(lambda: w.sum()) == start.sum() and torch.equal(w, start)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("method", ["adam", "sgd", "lbfgs"])
def test_a_compiled_step_is_the_plain_one(method, constraint):
    start, ends = orthogonal(5, 3), []
    for wrap in torch.compile, lambda step: torch.compile(lambda f: step(f)), lambda step: step:
        ends.append(w := twin(start))
        step = wrap(FletcherOptimizer([w], constraint, method=method).step)
        for _ in range(3):
            step(lambda w=w: w.exp().sum())
    assert_same(ends, ends[-1:] * 3)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("method", TRAINERS)
def test_autograd_learns_of_even_the_smallest_step(method, constraint):
    w = orthogonal(5, 3, dtype=torch.float32)
    optimizer = FletcherOptimizer([w], constraint, method=method, lr=1e-7)
    for _ in range(3):
        stale = w.square().sum()
        optimizer.step(w.sum)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            stale.backward()


def test_solve_sees_a_replaced_state():
    w = orthogonal(4, 2)
    optimizer = FletcherOptimizer([w], Stiefel(), method="newton")
    optimizer.step(lambda: w.exp().sum())
    optimizer.state = collections.defaultdict(dict)
    result = optimizer.solve(lambda: w.exp().sum())
    assert optimizer.state[w]["step"] == result.steps > 0
