"""Constraints that are estimated anew in each step."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_state_dict
from torch.testing import assert_close

from torch_fletcher import (
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    NonFiniteError,
    Sphere,
    constrain,
)

from ..fixtures.write import FOLDER, Batches
from ..helpers import assert_same, randn, snapshot, violations
from ..interop.test_checkpoints import through_a_distributed_checkpoint, through_a_file
from .test_step import descend

MEANS = torch.tensor([[1.0, 0.5, 0, -1, 2], [0, 1, 1, 0.5, -0.5]]).double()
TARGET = torch.tensor([2.0, -1, 0.5, 1, 3]).double()


def moments(x, noise=0.2):
    """An estimate of MEANS·x − 1, whose Jacobian is noisy too."""
    return (MEANS + noise * randn(2, 5)) @ x - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "form"), [("sgd", "no argument"), ("adam", "redundant, in mixed scales")]
)
def test_noisy_moments_end_at_the_exact_projection(method, form):
    x = nn.Parameter(torch.full((5,), 4.0).double())

    def redundant(x):
        return (h := moments(x)) * torch.tensor([1e4, 1e-4]), h[0]

    constraint = (lambda: moments(x)) if form == "no argument" else redundant
    optimizer = FletcherOptimizer([x], constraint, method=method, lr=0.05, stochastic=True)
    descend(optimizer, lambda: (x - TARGET - 0.2 * randn(5)).square().sum() / 2, 1500)
    multipliers = -torch.linalg.solve(MEANS @ MEANS.T, MEANS @ TARGET - 1)
    assert_close(x, TARGET + multipliers @ MEANS, rtol=0, atol=0.05)
    if form == "no argument":
        assert_close(optimizer.multipliers(), [multipliers], rtol=0, atol=0.2)


@pytest.mark.slow
def test_a_curved_constraint_holds_on_average_at_a_constant_rate():
    x, values = nn.Parameter(nn.functional.normalize(randn(20), dim=0)), []
    optimizer = FletcherOptimizer(
        [x], lambda x: x @ x - 1 + 0.05 * randn(1), method="sgd", lr=0.01, stochastic=True
    )
    for _ in range(1500):
        optimizer.step(lambda: x[0] + x @ randn(20))
        values.append(x.detach() @ x.detach() - 1)
    # Each step lengthens x by 2e-3, which the correction alone would balance at h = 0.1.
    assert torch.stack(values[700:]).mean().abs() < 0.01 and x[0] < -0.8


@pytest.mark.slow
@pytest.mark.parametrize("exact", [Sphere(), lambda w: w.square().sum() - 1])
def test_declared_constraints_stay_exact_beside_a_stochastic_one(exact):
    layer = constrain(nn.Linear(5, 1, bias=False).double(), constraint=exact)
    w, normal = layer.weight, MEANS[0] / MEANS[0].norm()
    optimizer = FletcherOptimizer(
        layer, lambda: w @ (normal + 0.1 * randn(5)) - 0.6, lr=0.02, stochastic=True
    )

    def loss():
        assert abs(w.square().sum() - 1) < 0.01
        return -(w @ TARGET).sum()

    descend(optimizer, loss, 1000)
    tangent = TARGET - TARGET @ normal * normal
    assert_close(w[0], 0.6 * normal + 0.8 * tangent / tangent.norm(), rtol=0, atol=0.03)
    assert len(optimizer.multipliers()) == 2


def test_a_declared_callable_is_stochastic_if_its_group_has_none():
    layer, noise = nn.Linear(5, 1, bias=False).double(), 0.0
    constrain(layer, constraint=lambda w: moments(w[0], noise))
    noise = 0.2
    optimizer = FletcherOptimizer(layer, lr=0.02, stochastic=True)
    descend(optimizer, lambda: layer.weight.sum(), 5)
    assert optimizer.state[layer.weight]["mean_jacobian"].shape == (2, 5)


@pytest.mark.parametrize("method", ["adam", "sgd"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_resuming_is_bit_exact(method, dtype):
    whole, resumed = Batches(method, dtype), Batches(method, dtype)
    whole.advance(range(125))
    weights, state = through_a_file([whole.model.state_dict(), whole.optimizer.state_dict()])
    resumed.model.load_state_dict(weights)
    resumed.optimizer.load_state_dict(state)
    for run in whole, resumed:
        run.advance(range(125, 130))
    assert_same(snapshot(resumed.optimizer), snapshot(whole.optimizer))
    assert violations(whole.model[0].weight) < 0.05


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
def test_distributed_checkpoint(flatten, tmp_path):
    options, runs = StateDictOptions(flatten_optimizer_state_dict=flatten), [Batches(), Batches()]
    runs[0].advance(range(4))
    through_a_distributed_checkpoint(*runs, options, tmp_path)
    for run in runs:
        run.advance(range(4, 8))
    assert_same(snapshot(runs[1].optimizer), snapshot(runs[0].optimizer))


def test_released_checkpoints_load_whole_and_go_on():
    paths = sorted(FOLDER.glob("format-*/stochastic.pt"))
    assert paths
    for path in paths:
        saved, run = torch.load(path), Batches()
        run.model.load_state_dict(saved["model"])
        run.optimizer.load_state_dict(saved["optimizer"])
        run.advance([3])
        # Formats 4 and 5 each brought a new feedback. The correction's steps here are of 1e-2.
        atol = {"format-2": 3e-4, "format-3": 3e-4, "format-4": 3e-3}.get(path.parent.name)
        tolerances = {"rtol": 0, "atol": atol} if atol else {}
        assert_close(run.model.state_dict(), saved["one step later"], **tolerances)


def test_an_inequality_keeps_one_row():
    x = nn.Parameter(randn(5))
    optimizer = FletcherOptimizer([x], Inequality(lambda x: moments(x)[0]), stochastic=True)
    optimizer.step(x.sum)
    assert optimizer.state[x]["mean_jacobian"].shape == (1, 5)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("is_distributed", [False, True])
def test_a_format_3_inequality_keeps_its_means_and_goes_on(is_distributed, tmp_path):
    """The fixture is a checkpoint of format 3, written after 150 steps of this run."""
    run = Batches(wrap=lambda h: Inequality(lambda: -h()))
    saved = torch.load(FOLDER / "format-3" / "stochastic-inequality.pt")
    if is_distributed:  # The upgrade step that the manual gives.
        dcp.save(saved["distributed"], checkpoint_id=tmp_path)
        dcp_to_torch_save(tmp_path, tmp_path / "whole.pt")
        whole = torch.load(tmp_path / "whole.pt")
        set_state_dict(
            run.model, run.optimizer, model_state_dict=whole["m"], optim_state_dict=whole["o"]
        )
    else:
        run.model.load_state_dict(saved["model"])
        run.optimizer.load_state_dict(saved["optimizer"])
    run.advance([150])
    assert_close(run.optimizer.multipliers(), saved["multipliers"], rtol=0, atol=1e-3)
    old, new = saved["optimizer"]["state"][0], run.optimizer.state[run.model[0].weight]
    for key in "mean_jacobian", "mean_value":
        assert (new[key] - old[key][:2]).norm() < 0.2 * old[key].norm()
    assert new["batches"] == new["step"] == 151


def test_a_run_can_take_the_option_up_but_not_lose_it():
    x = nn.Parameter(randn(5))
    plain, noisy = (FletcherOptimizer([x], moments, stochastic=flag) for flag in (False, True))
    noisy.load_state_dict(plain.state_dict())
    for _ in range(3):
        noisy.step(x.sum)
    with pytest.raises(ValueError, match="stochastic"):
        plain.load_state_dict(noisy.state_dict())


def test_each_step_calls_it_once_with_new_random_numbers_and_no_trace_on_buffers():
    model, draws = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)), []

    def constraint():
        draws.append(torch.randn(8, 3))
        return model(draws[-1]).sigmoid().mean() - 0.3

    optimizer = FletcherOptimizer(model, constraint, stochastic=True)
    for _ in range(3):
        optimizer.step(lambda: model[0].weight.square().sum())
    assert len({x.sum().item() for x in draws}) == len(draws) == 3
    assert model[1].num_batches_tracked == 0


def test_a_nan_batch_changes_nothing_and_can_be_skipped():
    run = Batches()
    run.advance(range(3))
    other, before = copy.deepcopy(run.optimizer.state_dict()), snapshot(run.optimizer)
    run.batch = run.batch[:0]
    with pytest.raises(NonFiniteError, match="skip this batch"):
        run.optimizer.step(lambda: sum(p.sum() for p in run.model.parameters()))
    assert_same(snapshot(run.optimizer), before)
    run.advance([4])
    assert run.optimizer.state_dict()["state"][0]["batches"] == other["state"][0]["batches"] + 1


def test_unfreezing_a_parameter_starts_the_means_again():
    run = Batches()
    run.model[2].requires_grad_(False)
    run.advance(range(3))
    run.model[2].requires_grad_(True)
    run.advance(range(3, 5))
    assert run.optimizer.state_dict()["state"][0]["batches"] == 2


def test_misuse_is_explained():
    x = nn.Parameter(randn(5))
    with pytest.raises(ValueError, match="training method"):
        FletcherOptimizer([x], moments, method="newton", stochastic=True)
    with pytest.raises(TypeError, match="True or False"):
        FletcherOptimizer([{"params": [x], "stochastic": "yes"}], moments)
    with pytest.warns(FletcherWarning, match="only on average"):
        FletcherOptimizer([x], moments, stochastic=True, feasibility_tol=1e-3).step(x.sum)
    with pytest.raises(ConstraintError, match="detached"):
        FletcherOptimizer([x], lambda x: moments(x.detach()), stochastic=True).step(x.sum)
    large = nn.Parameter(torch.zeros(20_000))
    with pytest.raises(ConstraintError, match="20,000 equations"):
        FletcherOptimizer([large], lambda x: x - 1, stochastic=True).step(large.sum)


def test_an_inequality_that_stops_binding_is_dropped_even_without_noise():
    x, target = nn.Parameter(torch.tensor([2.0, 0.0])), torch.tensor([-1.0, 1.0])
    optimizer = FletcherOptimizer([x], Inequality(lambda x: x[0] - 1), lr=0.05, stochastic=True)
    for _ in range(300):
        optimizer.step(lambda: (x - target).square().sum())
    assert (x - target).abs().max() < 0.01
