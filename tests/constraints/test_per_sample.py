"""`PerSample` takes the steps of the plain callable, from a Jacobian that costs far less."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_fletcher import (
    Bounds,
    ConstraintError,
    FletcherOptimizer,
    Inequality,
    PerSample,
    constrain,
)
from torch_fletcher.terms import per_sample

from ..helpers import assert_same, randn, snapshot

pytestmark = pytest.mark.filterwarnings("ignore:Restored")


def mlp(*middle):
    return nn.Sequential(nn.Linear(2, 8), *middle, nn.Tanh(), nn.Linear(8, 2)).double()


def slopes(net, x):
    x.requires_grad = True
    return torch.autograd.grad(net(x)[:, 0].sum(), x, create_graph=True)[0]


#: Each has the network, the function, and whether the factors of linear layers should serve.
CASES = {
    "one output": (mlp, lambda net, x: net(x)[:, :1].squeeze(), True),
    "several outputs": (mlp, lambda net, x: (net(x), net(-x)[:, 0]), True),
    "complex outputs": (mlp, lambda net, x: torch.view_as_complex(net(x)), True),
    "a derivative": (mlp, slopes, True),
    "sequences": (mlp, lambda net, x: net(torch.stack([x, x * x, -x], 1)).prod(1), True),
    "samples as columns": (mlp, lambda net, x: (net[0].weight @ x.T).sin().sum(0), True),
    "sequence first": (mlp, lambda net, x: net(torch.stack([x, x * x, -x])).prod(0), False),
    "layer norm": (lambda: mlp(nn.LayerNorm(8)), lambda net, x: net(x), False),
    "its derivative": (lambda: mlp(nn.PReLU(), nn.Linear(8, 8)), slopes, False),
    "a checkpoint": (mlp, lambda net, x: checkpoint(net, x, use_reentrant=False), False),
}
FORMS = {
    "equations": lambda rows, net: rows,
    "inequalities": lambda rows, net: Inequality(rows),
    "in a list": lambda rows, net: [lambda: net[0].bias.sum(), Inequality(rows)],
}


def train(net, constraint, steps=4, **options):
    optimizer = FletcherOptimizer(net, constraint, lr=0.02, radius=100.0, **options)
    x = torch.linspace(-1, 1, 20).double().view(10, 2)
    for _ in range(steps):
        optimizer.step(lambda: (net(x) - 3).square().mean())
    return optimizer


@pytest.mark.parametrize(
    ("case", "form"),
    [(c, f) for c in CASES for f in FORMS if "complex" not in c or f == "equations"],
)
def test_the_steps_are_those_of_the_plain_callable(case, form, monkeypatch):
    (build, function, has_factors), x, chunked = CASES[case], randn(5, 2), []
    original = per_sample.PerSampleTerm._by_chunks
    monkeypatch.setattr(
        per_sample.PerSampleTerm, "_by_chunks", lambda *a: chunked.append(1) or original(*a)
    )
    monkeypatch.setattr(per_sample, "_PASSES_PER_CHUNK", 0)
    monkeypatch.setattr(per_sample, "_SMALL_MATRIX", 0 if form == "equations" else 2**22)
    plain = copy.deepcopy(net := build())
    for each in (net, plain) if form == "in a list" else ():
        constrain(each[-1], constraint=Bounds(-0.3, 0.3))
    ours = train(net, FORMS[form](PerSample(partial(function, net), x), net))
    theirs = train(plain, FORMS[form](lambda: function(plain, x), plain))
    assert_close(net.state_dict(), plain.state_dict())
    assert_close(ours.multipliers(), theirs.multipliers(), rtol=1e-4, atol=1e-6)
    # Torch 2.9 does not show whether a checkpoint holds a saved tensor, so there none is read.
    assert bool(chunked) != (has_factors and hasattr(torch._C._autograd.SavedTensor, "unpack_hook"))


def entries_of(t):
    """Return a tensor's entries, with the batch dimension that a batched backward pass hides."""
    functorch = torch._C._functorch
    return (functorch.get_unwrapped(t) if functorch.is_batchedtensor(t) else t).numel()


@pytest.mark.parametrize("layers", [(), (nn.LayerNorm(8),)])
def test_the_work_is_linear_in_the_samples(layers):
    net, work = mlp(*layers), []

    def function(x):
        hidden = net[:-1](x)
        hidden.register_hook(lambda gradient: work.append(entries_of(gradient)))
        return 1e-3 * net[-1](hidden)[:, 0]

    def total(count):
        work.clear()
        train(net, PerSample(function, randn(count, 2)), steps=1)
        return sum(work)

    assert total(4000) < 6 * total(1000)


def test_it_joins_a_constraint_on_a_wider_dtype():
    net, x, scale = mlp().float(), torch.randn(3, 2), nn.Parameter(randn(1))

    def tie():
        return scale - net[0].bias.sum()

    groups = [
        {"params": net.parameters(), "constraint": [PerSample(net, x), tie]},
        {"params": [scale], "constraint": tie},
    ]
    optimizer = FletcherOptimizer(groups)
    for _ in range(5):
        optimizer.step(lambda: net(-x).sum() + scale.sum())
    assert optimizer.violation() < 1e-3


def test_a_solver_takes_it_and_the_answer_is_that_of_least_squares():
    layer, x, y = nn.Linear(6, 2, bias=False).double(), randn(3, 6), randn(3, 2)
    optimizer = FletcherOptimizer(
        layer, PerSample(lambda x, y: layer(x) - y, x, y), method="newton"
    )
    assert optimizer.solve(lambda: layer.weight.square().sum()).success
    assert_close(layer.weight.T, torch.linalg.pinv(x) @ y)


@pytest.mark.parametrize("wrap", [lambda rows: rows, Inequality])
@pytest.mark.parametrize("count", [2, 300])
@pytest.mark.parametrize("layer", [nn.BatchNorm1d(8), nn.Dropout(), nn.LogSoftmax(0)])
def test_rows_that_are_not_independent_are_refused(layer, count, wrap):
    net = mlp(layer)
    optimizer = FletcherOptimizer(net, wrap(PerSample(net, 3 * randn(count, 2))))
    before = snapshot(optimizer), copy.deepcopy(net.state_dict())
    net[0].weight.grad = torch.ones_like(net[0].weight)
    with pytest.raises(ConstraintError, match=r"not independent.*eval\(\)"):
        optimizer.step()
    assert_same((snapshot(optimizer), net.state_dict()), before)


@pytest.mark.filterwarnings("ignore:.*two different values")
def test_batch_normalisation_works_in_eval_mode_and_is_refused_once_it_trains():
    net = mlp(nn.BatchNorm1d(8)).eval()
    optimizer = train(net, PerSample(lambda x: net(x) - x, randn(400, 2)))
    net.train()
    with pytest.raises(ConstraintError, match="not independent"):
        optimizer.step()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda net, x, y: net(x).mean(), "a row for each of its 5 samples"),
        (lambda net, x, y: net(x).T, "a row for each of its 5 samples"),
        (lambda net, x, y: net(x) - y, "fails on a part of its data"),
        (lambda net, x, y: net(y), "returns rows for other samples"),
        (lambda net, x, y: net(x).detach(), "detached"),
    ],
)
def test_a_function_that_does_not_fit_is_explained(function, message):
    net, y = mlp(), randn(5, 2)
    with pytest.raises(ConstraintError, match=message):
        train(net, PerSample(lambda x: function(net, x, y), randn(5, 2)))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((torch.ones(2), torch.sin), TypeError, "a function and then its data"),
        ((Inequality(torch.sin), torch.ones(2)), TypeError, r"Inequality\(PerSample"),
        ((torch.sin,), TypeError, "one or more tensors"),
        ((torch.sin, [1.0]), TypeError, "one or more tensors"),
        ((torch.add, torch.ones(2), torch.tensor(1)), TypeError, "a row for every sample"),
        ((torch.add, torch.ones(2), torch.ones(3)), ValueError, r"got \[2, 3\]"),
        ((torch.sin, torch.ones(0)), ValueError, "at least one"),
    ],
)
def test_bad_arguments_are_explained(arguments, error, message):
    with pytest.raises(error, match=message):
        PerSample(*arguments)


def test_it_takes_a_plain_callables_checkpoint_and_survives_a_pickle():
    net, x = mlp(), randn(4, 2)
    optimizer = FletcherOptimizer(net, PerSample(net, x))
    optimizer.load_state_dict(train(net, lambda: net(x)).state_dict())
    copied = pickle.loads(pickle.dumps(optimizer))
    copied.restore()
    assert copied.violation() < 1e-12 < optimizer.violation()


def test_stochastic_rows_may_be_random():
    net = mlp(nn.Dropout(0.1))
    optimizer = train(net, PerSample(net, randn(2, 2)), steps=3, stochastic=True)
    assert optimizer.multipliers()[0].shape == (2, 2)


def test_each_row_is_checked_at_its_own_scale():
    def function(net, x):
        return net(x)[:, 0], 1e-4 * net(torch.stack([x, x * x, -x])).prod(0)[:, 1]

    x = torch.randn(3, 2)
    plain = copy.deepcopy(net := mlp().float())
    runs = (net, PerSample(partial(function, net), x)), (plain, lambda: function(plain, x))
    for each, h in runs:
        optimizer = FletcherOptimizer(each, h, method="sgd", lr=1e-3, radius=100.0)
        optimizer.step(lambda each=each: each(x + 1).sum())
    assert_close(net.state_dict(), plain.state_dict(), atol=1e-4, rtol=0)
