"""``scale=None``: each block keeps the norm that it starts with."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    InfeasibleError,
    NonFiniteError,
    Sphere,
    Stiefel,
    constrain,
    fletcher_penalty,
    minimize,
)

from ..helpers import SOLVERS, assert_same, randn, snapshot, twin, violations
from ..interop.test_checkpoints import through_a_file

ROWS = Sphere(scale=None)
pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


def layer(constraint=ROWS, dtype=torch.float32):
    """Its rows have lengths of many sizes."""
    linear = nn.Linear(5, 4, bias=False)
    linear.weight.data *= torch.logspace(-0.5, 1, 4)[:, None]
    return constrain(linear.to(dtype), constraint=constraint)


def fit(model, optimizer, steps):
    target = torch.linspace(-1, 1, 20).view(4, 5)
    for _ in range(steps):
        optimizer.step(lambda: (model.weight - target).square().sum())


def lengths(model):
    return model.weight.detach().float().norm(dim=1)


@pytest.mark.parametrize("kind", [Stiefel, lambda scale: Sphere(None, scale)])
@pytest.mark.parametrize("method", ["adam", "muon", "newton"])
@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_it_steps_as_the_number_would(kind, method, size):
    ws = [nn.Parameter(kind(scale=size * k).nearest(size * randn(5, 3))) for k in (1, 3)]
    twins, target = [*map(twin, ws)], size * randn(5, 3)
    pairs = zip(twins, (1, 3), strict=True)
    groups = [{"params": [w], "constraint": kind(scale=size * k)} for w, k in pairs]
    options = {"method": method, "lr": {"adam": 0.01 * size, "muon": 0.02}.get(method)}
    runs = FletcherOptimizer(ws, kind(scale=None), **options), FletcherOptimizer(groups, **options)
    for _ in range(1 if method == "newton" else 5):
        for own, optimizer in zip((ws, twins), runs, strict=True):
            closure = lambda own=own: sum((w - target).square().sum() for w in own)  # noqa: E731
            optimizer.solve(closure) if method == "newton" else optimizer.step(closure)
    assert_close(ws, twins, atol=1e-5 * size, rtol=0)
    assert_close(*(each.multipliers() for each in runs), atol=1e-5 * size**2, rtol=1e-4)


def test_constrain_keeps_a_pretrained_weight_on_a_sphere_and_its_norm_on_stiefel():
    linear = nn.Linear(300, 8)
    before = linear.weight.detach().clone()
    for dim in None, 0, 1:
        assert torch.equal(
            constrain(copy.deepcopy(linear), "weight", Sphere(dim, None)).weight, before
        )
    halves = constrain(linear, constraint=Stiefel(chunks=2, scale=None)).weight.chunk(2)
    for half, old in zip(halves, before.chunk(2), strict=True):
        assert violations(half * 2 / old.norm()) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "muon"},
        {"method": torch.optim.RMSprop},
        {"capturable": True},
        {"fused": False},
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_survives_a_resume_and_a_reload_of_the_weights_alone(options, dtype):
    model, options = layer(dtype=dtype), {"lr": 0.005, **options}
    first, optimizer = lengths(model), FletcherOptimizer(model, **options)
    fit(model, optimizer, 20)
    assert_close(optimizer.state[model.weight]["scale of Sphere(dim=-1, scale=None)"], first)
    resumed, reloaded, distributed = (layer(dtype=dtype) for _ in range(3))
    runs = [(each, FletcherOptimizer(each, **options)) for each in (resumed, reloaded, distributed)]
    for each, own in runs:  # These calls must not fix the scale.
        own.violation(), own.restore(), get_state_dict(each, own)
        each.load_state_dict(model.state_dict())
    runs[0][1].load_state_dict(through_a_file(optimizer.state_dict()))
    saved = copy.deepcopy(get_state_dict(model, optimizer))
    set_state_dict(*runs[2], model_state_dict=saved[0], optim_state_dict=saved[1])
    runs += [pickle.loads(pickle.dumps((model, optimizer))), (model, optimizer)]
    for each, own in runs:
        fit(each, own, 20)
        assert_close(lengths(each), first, rtol=1e-2 if dtype == torch.bfloat16 else 3e-3, atol=0)
    for k in 0, 2, 3:
        assert_same(runs[k][0].weight, model.weight)


def test_a_failed_step_does_not_fix_it_and_a_later_edit_does_not_change_it():
    optimizer = FletcherOptimizer(model := layer())
    with pytest.raises(NonFiniteError):
        optimizer.step(lambda: model.weight.sum() * torch.nan)
    first = model.weight.data.mul_(2).norm(dim=1)
    fit(model, optimizer, 1)
    model.weight.data.mul_(2)
    assert optimizer.violation() == pytest.approx(3, rel=1e-3)
    optimizer.restore()
    assert_close(lengths(model), first)


@pytest.mark.parametrize(
    "others", [[Bounds(-0.2)], [lambda w: w[3, 0] - w[2, 1]], [Sphere(0, None)]]
)
def test_it_combines(others):
    model = layer()
    model.weight.data.abs_()
    first, model = lengths(model), constrain(model, constraint=[ROWS, *others])
    fit(model, optimizer := FletcherOptimizer(model, lr=0.02), 50)
    assert_close(lengths(model), first, rtol=1e-3, atol=0)
    assert optimizer.violation() < 1e-3


def test_a_new_constraint_measures_it_again():
    optimizer = FletcherOptimizer([w := nn.Parameter(randn(4, 4))], ROWS, lr=0.01)
    for dim in -1, 0, None, -1:
        optimizer.param_groups[0]["constraint"], first = Sphere(dim, None), w.norm(dim=dim)
        for _ in range(10):
            optimizer.step(w.sum)
        assert_close(w.norm(dim=dim), first, rtol=1e-3, atol=0)


@pytest.mark.parametrize("dim", [0, -1, (0, 2), None])
def test_a_subclass_gets_a_scale_that_broadcasts_against_its_weight(dim):
    class Normalized(Sphere):
        def correct(self, start, trial):
            return trial / trial.square().sum(dim, keepdim=True).sqrt() * self.scale

    first = (w := nn.Parameter(randn(3, 3, 3))).square().sum(dim)
    FletcherOptimizer([w], Normalized(dim, None), lr=0.1).step(w.sum)
    assert_close(w.square().sum(dim), first)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_solver_keeps_it_from_step_to_step(method):
    x, target = nn.Parameter(torch.tensor([3.0, 4.0]).double()), torch.tensor([1.0, 0.0])
    optimizer = FletcherOptimizer([x], ROWS, method=method)
    for _ in range(3):
        optimizer.step(closure := lambda: (x - target).square().sum())
    resumed = FletcherOptimizer([x], ROWS, method=method)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert resumed.solve(closure).success
    assert_close(x.data, 5 * target.double(), atol=1e-4, rtol=0)


def test_minimize_keeps_the_norm_of_each_start():
    starts, targets = randn(3, 4), randn(3, 4).requires_grad_()
    result = minimize(
        lambda x, t: (x - t).square().sum(),
        starts,
        ROWS,
        args=(targets,),
        batched=True,
        differentiable=True,
    )
    expected = nn.functional.normalize(targets) * starts.norm(dim=1, keepdim=True)
    assert_close(result.x, expected, atol=1e-6, rtol=0)
    gradients = [torch.autograd.grad(x[:, 0].sum(), targets) for x in (result.x, expected)]
    assert_close(*gradients, atol=1e-5, rtol=0)


@pytest.mark.parametrize("constraint", [ROWS, Stiefel(chunks=2, scale=None)])
def test_a_zero_block_is_an_error_that_changes_nothing(constraint):
    (model := nn.Linear(5, 4, bias=False)).weight.data[2:] = 0
    optimizer = FletcherOptimizer(model, constraint)
    before = snapshot(optimizer)
    calls = lambda: fit(model, optimizer, 1), lambda: constrain(model, constraint=constraint)
    for call in *calls, optimizer.restore, optimizer.violation:
        with pytest.raises(InfeasibleError, match=r"scale=None.*'weight'.*a block is zero"):
            call()
        assert_same(snapshot(optimizer), before)


def test_it_is_refused_where_it_would_mean_nothing():
    x = nn.Parameter(randn(3))
    with pytest.raises(ValueError, match="no state"):
        fletcher_penalty(x.sum(), x, ROWS, 1.0)
    other = type("Other", (Sphere,), {"value": lambda self, x: x.sum()})
    with pytest.raises(ValueError, match="overrides value"):
        FletcherOptimizer([x], other(scale=None))
