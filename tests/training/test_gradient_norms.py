"""The extra backward passes of ``lagrangian``: what they measure, and that they leave no trace."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torch_fletcher import FletcherOptimizer

from ..helpers import assert_same, snapshot


def units(optimizer):
    """Return ‖∇f‖/‖∇h‖ for each row, as the optimizer has measured it."""
    return torch.from_numpy(optimizer._registry.trainer.lagrangian._feedback.unit)


def true_unit(loss, row, params):
    pair = (torch.autograd.grad(y, params, retain_graph=True) for y in (loss, row))
    first, second = (nn.utils.get_total_norm([g.to_dense() for g in grads]) for grads in pair)
    return (first / second).item()


@given(st.integers(0, 10_000), st.sampled_from([(3, 5), (300, 256), (64, 1024), (70_001,)]))
@settings(max_examples=8, deadline=None)
def test_the_unit_is_the_ratio_of_the_gradients_norms(seed, shape):
    """A constant gradient, and equal or opposite ones, are the hard cases for a sketch."""
    torch.manual_seed(seed)
    a, b = params = [nn.Parameter(torch.randn(shape)) for _ in range(2)]
    optimizer = FletcherOptimizer(params, method="sgd", lr=1e-12, stochastic=True)
    for _ in range(2):
        loss = (a * b).sin().sum()
        rows = torch.stack([a.mean() + b.mean(), (a - b).sum(), (a * a + b.tanh()).mean()]) + 1e3
        expected = torch.tensor([true_unit(loss, row, params) for row in rows])
        optimizer.step(partial(optimizer.lagrangian, loss, rows))
    assert_close(units(optimizer).float(), expected, rtol=1e-4 if a.numel() < 99 else 0.12, atol=0)


def test_sparse_and_complex_gradients_count():
    table, z = nn.Embedding(9, 2, sparse=True), nn.Parameter(torch.randn(3, dtype=torch.cfloat))
    optimizer = FletcherOptimizer([table.weight, z], method="sgd", lr=1e-9, stochastic=True)
    for _ in range(2):
        y = table(torch.tensor([1, 1, 4])).sum()
        loss, row = y * z.abs().sum(), y + z.imag.sum() + 100
        expected = true_unit(loss, row, [table.weight, z])
        optimizer.step(partial(optimizer.lagrangian, loss, row))
    assert units(optimizer).item() == pytest.approx(expected, rel=1e-4)


class OverwritingTanh(torch.autograd.Function):
    """As fused kernels do, it writes the gradient over its saved tensor, unseen by autograd."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(1 - x.tanh().square())
        return x.tanh()

    @staticmethod
    def backward(ctx, gradient):
        return ctx.saved_tensors[0].data.mul_(gradient)


def compiled(block):
    """Torch may reuse a graph's saved tensors if its first backward pass does not retain them."""
    function = torch.compile(block)
    torch.autograd.grad(function(torch.ones(8, 4, requires_grad=True)).sum(), block.parameters())
    return function


SELECTIVE = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
WRAPPERS = {
    "plain": lambda block: block,
    "reentrant": lambda block: partial(checkpoint, block, use_reentrant=True),
    "not reentrant": lambda block: partial(checkpoint, block, use_reentrant=False),
    "selective": lambda block: partial(
        checkpoint, block, use_reentrant=False, context_fn=SELECTIVE
    ),
    "overwriting": lambda block: lambda x: block[3](OverwritingTanh.apply(block[:2](x))),
    "compiled": compiled,
}


def train_beside_a_plain_gradient(wrap):
    torch.manual_seed(0)
    first, stranger = nn.Linear(3, 4), nn.Linear(4, 2)
    block = nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4), nn.Tanh(), stranger)
    model, wrapped = nn.Sequential(first, block), wrap(block)
    optimizer = FletcherOptimizer([*first.parameters(), *block[:2].parameters()], stochastic=True)
    multiplier = 0.0
    for batch in torch.randn(6, 2, 8, 3):
        found = []
        for is_ours in False, True:
            model.zero_grad()
            for x in batch:
                y = wrapped(first(x))
                loss, h = y.square().mean(), y.mean() - 1
                (optimizer.lagrangian(loss, h) if is_ours else loss - multiplier * h).backward()
            found.append([p.grad for p in model.parameters()])
        assert_close(*found, rtol=0, atol=0)
        optimizer.step()
        (multiplier,) = optimizer.multipliers()
    assert multiplier != 0 and not any(p._backward_hooks for p in model.parameters())
    return units(optimizer)


@pytest.mark.parametrize("name", [name for name in WRAPPERS if name != "plain"])
def test_each_stack_measures_the_same_and_leaves_every_gradient_bit_for_bit(name):
    found, expected = (train_beside_a_plain_gradient(WRAPPERS[each]) for each in (name, "plain"))
    assert_close(found, expected, rtol=1e-4, atol=0)


def test_a_graph_that_allows_one_backward_pass_is_explained_and_the_advice_works():
    x = nn.Parameter(torch.ones(3))
    optimizer = FletcherOptimizer([x], stochastic=True)

    def step(offloading):
        with offloading:
            y = x.exp()
        optimizer.step(lambda: optimizer.lagrangian(y.sum(), y[0]))

    single_use = torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach()], list.pop)
    step(single_use)
    before = snapshot(optimizer)
    with pytest.raises(IndexError, match=r"extra backward passes.*save_on_cpu"):
        step(single_use)
    assert_same(snapshot(optimizer), before)
    step(torch.autograd.graph.save_on_cpu())
    assert units(optimizer).item() == pytest.approx(3**0.5, rel=0.01)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_float16_gradients_neither_overflow_nor_vanish(scale):
    layer, x = nn.Linear(4, 2), torch.randn(4096, 4)
    optimizer = FletcherOptimizer(layer, lr=1e-9, stochastic=True)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**14)
    for _ in range(12):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            y = layer(x).float()
        scaler.scale(optimizer.lagrangian(y.square().mean(), scale * (y.mean() + 5))).backward()
        scaler.step(optimizer)
        scaler.update()
    y = layer(x)
    expected = true_unit(y.square().mean(), scale * y.mean(), [*layer.parameters()])
    assert units(optimizer).item() == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "steps", "most"), [(1, 320, 32), (100_000, 300, 400)])
def test_the_extra_passes_are_few(rows, steps, most):
    """The rows turn active one after another."""
    x, passes = nn.Parameter(torch.linspace(0.1, -1, rows)), []
    optimizer = FletcherOptimizer([x], lr=0.01, stochastic=True)
    x.register_hook(lambda _: passes.append(1))
    for _ in range(steps):
        optimizer.step(lambda: optimizer.lagrangian((x - 1).square().sum(), inequalities=x))
    assert steps < len(passes) <= steps + most and x.abs().mean() < 0.05


def test_a_row_that_is_never_violated_is_never_measured():
    x, passes = nn.Parameter(torch.zeros(3)), []
    optimizer = FletcherOptimizer([x], stochastic=True)
    x.register_hook(lambda _: passes.append(1))
    for _ in range(70):
        optimizer.step(lambda: optimizer.lagrangian(x.sum(), inequalities=x - 1))
    assert len(passes) == 70
