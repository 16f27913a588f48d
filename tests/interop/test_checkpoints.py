"""Resuming is bit-exact, old checkpoints load, and wrong ones are refused."""

import copy
import io
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.testing import assert_close

from torch_fletcher import Ball, Bounds, FletcherOptimizer, Simplex, Sphere, Stiefel, constrain
from torch_fletcher.interop.checkpoint import FORMAT
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear

from ..fixtures import phases
from ..fixtures.write import FOLDER, METHODS, advance, build, combined
from ..helpers import assert_same, orthogonal, run_python, snapshot, twin

every_method = pytest.mark.parametrize("method", METHODS)


def through_a_distributed_checkpoint(source, target, options, folder):
    """Load one run into another, whose weights must stay as they are while its state is created."""
    before = copy.deepcopy(target.model.state_dict())
    saved, loaded = (
        dict(zip("mo", get_state_dict(run.model, run.optimizer, options=options), strict=True))
        for run in (source, target)
    )
    assert_same(target.model.state_dict(), before)
    dcp.save(saved, checkpoint_id=folder)
    dcp.load(loaded, checkpoint_id=folder)
    parts = {"model_state_dict": loaded["m"], "optim_state_dict": loaded["o"]}
    set_state_dict(target.model, target.optimizer, **parts, options=options)


def through_a_file(thing):
    torch.save(thing, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()))


def unbroken(method, **options):
    model, optimizer = build(method, **options)
    advance(model, optimizer, 6)
    return snapshot(optimizer)


@pytest.mark.parametrize("method", [*METHODS, optim.NAdam, optim.Adagrad])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_resuming_is_bit_exact(method, dtype):
    model, optimizer = build(method, dtype)
    advance(model, optimizer, 3)
    weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    untouched = copy.deepcopy(state)
    model, optimizer = build(method, dtype)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    advance(model, optimizer, 3)
    assert_same(snapshot(optimizer), unbroken(method, dtype=dtype))
    assert_same(state, untouched)


@pytest.mark.slow
def test_resuming_in_a_new_process_is_bit_exact(tmp_path):
    saved, path = {}, str(tmp_path / "all.pt")
    for method in METHODS:
        model, optimizer = build(method)
        advance(model, optimizer, 3)
        saved[method] = model.state_dict(), optimizer.state_dict()
    torch.save(saved, path)
    script = f"""if True:
        import torch
        from tests.fixtures.write import advance, build
        from tests.helpers import snapshot
        ends = {{}}
        for method, (weights, state) in torch.load({path!r}).items():
            model, optimizer = build(method)
            model.load_state_dict(weights)
            optimizer.load_state_dict(state)
            advance(model, optimizer, 3)
            ends[method] = snapshot(optimizer)
        torch.save(ends, {path!r})"""
    run_python("-c", script)
    assert_same(torch.load(path), {method: unbroken(method) for method in METHODS})


@every_method
def test_a_deep_copy_continues_as_the_original(method):
    model, optimizer = build(method)
    advance(model, optimizer, 3)
    for pair in copy.deepcopy((model, optimizer)), (model, optimizer):
        advance(*pair, 3)
        assert_same(snapshot(pair[1]), unbroken(method))


@pytest.mark.parametrize(
    ("method", "dtype"),
    [*((method, torch.float64) for method in METHODS), ("adam", torch.bfloat16)],
)
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
def test_distributed_checkpoint(method, dtype, flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    model, optimizer = build(method, dtype)
    advance(model, optimizer, 3)
    weights, state = get_state_dict(model, optimizer, options=options)
    dcp.save({"model": weights, "optimizer": state}, checkpoint_id=tmp_path)

    model, optimizer = build(method, dtype)
    for p in model.parameters():
        p.data *= 2  # Even a start whose violation exceeds the radius must stay where it is.
    before = snapshot(optimizer)[0]
    weights, state = get_state_dict(model, optimizer, options=options)
    assert_same(snapshot(optimizer)[0], before)
    dcp.load(loaded := {"model": weights, "optimizer": state}, checkpoint_id=tmp_path)
    parts = {"model_state_dict": loaded["model"], "optim_state_dict": loaded["optimizer"]}
    set_state_dict(model, optimizer, **parts, options=options)
    advance(model, optimizer, 3)
    assert_same(snapshot(optimizer), unbroken(method, dtype=dtype))


@every_method
def test_released_checkpoints_load_whole_and_go_on(method):
    paths = sorted(FOLDER.glob(f"format-*/{method}.pt"))
    assert FOLDER / f"format-{FORMAT}" / f"{method}.pt" in paths
    for path in paths:
        saved = torch.load(path)
        model, optimizer = build(method)
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        if path.parent.name == f"format-{FORMAT}":
            assert_same(optimizer.state_dict(), saved["optimizer"])
        advance(model, optimizer, 1)
        assert_close(model.state_dict(), saved["one step later"])


def test_released_checkpoints_with_scales_and_normals_load_whole_and_go_on():
    paths = sorted(FOLDER.glob("format-*/combined.pt"))
    assert paths
    for saved in map(torch.load, paths):
        model, optimizer = combined()
        model.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
        assert_same(optimizer.state_dict()["state"], saved["optimizer"]["state"])
        advance(model, optimizer, 1)
        assert_close(model.state_dict(), saved["one step later"], atol=1e-3, rtol=0)  # bfloat16.


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: FletcherOptimizer([orthogonal(4, 2)], Stiefel(), method="sgd"), "method 'sgd'"),
        (lambda: FletcherOptimizer([orthogonal(2, 4)], Stiefel()), "shapes"),
        (lambda: FletcherOptimizer([orthogonal(4, 2)], Sphere()), "constraint 'Sphere"),
        (lambda: FletcherOptimizer([{"params": orthogonal(4, 2)} for _ in "ab"], Stiefel()), "2 "),
        (lambda: nn.Linear(4, 2), "not an optimizer's"),
        (lambda: FletcherOptimizer([{"params": orthogonal(4, 2), "format": 99}], Stiefel()), "99"),
    ],
)
def test_a_mismatched_checkpoint_changes_nothing(other, reason):
    w = orthogonal(4, 2)
    optimizer = FletcherOptimizer([w], Stiefel(), lr=0.5)
    optimizer.step(lambda: w[0].sum())
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=reason):
        optimizer.load_state_dict(other().state_dict())
    assert_same(snapshot(optimizer), before)


def test_a_distributed_checkpoint_with_a_parameter_that_has_no_state(tmp_path):
    def run():
        model = constrain(nn.Linear(3, 2), constraint=Ball(0.1))
        return SimpleNamespace(model=model, optimizer=FletcherOptimizer(model, method="sgd"))

    source, target = run(), run()
    source.optimizer.step(lambda: source.model(torch.ones(3)).sum())
    through_a_distributed_checkpoint(source, target, StateDictOptions(), tmp_path)
    assert_same(snapshot(target.optimizer), snapshot(source.optimizer))


def test_resuming_on_a_simplex_is_bit_exact():
    start, gradients, ends = torch.randn(30, 7).softmax(1), torch.randn(6, 30, 7), []
    for resumes in False, True:
        ends.append(w := twin(start))
        optimizer = FletcherOptimizer([w], Simplex(), lr=0.03)
        for w.grad in gradients:
            optimizer.step()
            if resumes:
                saved, optimizer = optimizer.state_dict(), FletcherOptimizer([w], Simplex())
                optimizer.load_state_dict(through_a_file(saved))
    assert_same(*ends)


def test_numpy_hyperparameters_survive_a_default_load():
    optimizer = FletcherOptimizer([orthogonal(4, 2)], Stiefel(), lr=np.logspace(-3, -1, 3)[1])
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["lr"] == 0.01


def test_state_saved_channels_last_resumes_on_contiguous_weights():
    last = OrthogonalConv2d(3, 4, 2, bias=False).to(memory_format=torch.channels_last)
    x, optimizer = torch.randn(2, 3, 5, 5), FletcherOptimizer(last, lr=0.01)
    optimizer.step(lambda: last(x).exp().sum())
    plain = copy.deepcopy(last).to(memory_format=torch.contiguous_format)
    resumed = FletcherOptimizer(plain)
    resumed.load_state_dict(optimizer.state_dict())
    optimizer.step(lambda: last(x).exp().sum())
    resumed.step(lambda: plain(x).exp().sum())
    assert_close(plain.weight, last.weight)


def test_bfloat16_resumes_bit_exact():
    ends = []
    for resume in False, True:
        model, optimizer = build("adam", torch.bfloat16)
        advance(model, optimizer, 3)
        if resume:
            optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        advance(model, optimizer, 3)
        ends.append(nn.utils.parameters_to_vector(model.parameters()))
    assert_same(*ends)


@every_method
def test_released_pickles_load_whole_and_go_on(method):
    paths = sorted(FOLDER.glob(f"format-*/{method}.pickle"))
    assert [path.parent.name for path in paths] == [f"format-{n + 1}" for n in range(FORMAT)]
    for path in paths:
        saved = torch.load(path, weights_only=False)
        model, optimizer = saved["model"], saved["optimizer"]
        declared = FletcherOptimizer(model.parameters()).param_groups[0]["declared"]
        assert declared == ["Stiefel(mode=None)", None, "Sphere(dim=-1)", None, None]
        optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        advance(model, optimizer, 1)
        assert_close(model.state_dict(), saved["one step later"])


def test_a_format_1_run_that_missed_a_declaration_resumes_with_it():
    _, optimizer = build("adam")
    saved = torch.load(FOLDER / "format-1" / "adam.pt")["optimizer"]
    saved["param_groups"][0]["declared"][2] = "free"
    optimizer.load_state_dict(saved)
    assert optimizer.param_groups[0]["declared"][2] == "Sphere(dim=-1)"
    saved["param_groups"][0]["format"] = FORMAT
    with pytest.raises(ValueError, match="declared"):
        optimizer.load_state_dict(saved)


@every_method
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_state_can_be_created_on_uninitialised_memory(method):
    with torch.device("meta"):
        model = nn.Sequential(OrthogonalConv2d(2, 3, 1), nn.Conv2d(3, 2, 1, bias=False))
    for p in model.to_empty(device="cpu").parameters():
        p.data.fill_(float("nan"))
    groups = [{"params": model[0]}, {"params": model[1], "constraint": lambda w: w.sum()}]
    optimizer = FletcherOptimizer(groups, method=method)
    get_state_dict(model, optimizer)
    model[0].reset_parameters()
    nn.init.zeros_(model[1].weight)
    optimizer.step(lambda: (model(torch.randn(1, 2, 2, 2)) - 1).square().sum())
    assert optimizer.violation() < 1e-3 and model[1].weight.any()


def load_in_part(models, optimizers, folder):
    """Save the first pair, and load it into the second by the manual's upgrade step."""
    saved, loaded = (
        dict(zip("mo", get_state_dict(*pair), strict=True))
        for pair in zip(models, optimizers, strict=True)
    )
    dcp.save(saved, checkpoint_id=folder)
    dcp.load(loaded, checkpoint_id=folder, planner=dcp.DefaultLoadPlanner(allow_partial_load=True))
    states = {"model_state_dict": loaded["m"], "optim_state_dict": loaded["o"]}
    set_state_dict(models[1], optimizers[1], **states)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_without_master_copies_loads_in_part(tmp_path):
    models = [OrthogonalLinear(3, 4, dtype=torch.bfloat16) for _ in range(2)]
    old, new = FletcherOptimizer(models[0], master_weights=False), FletcherOptimizer(models[1])
    old.step(lambda: models[0](torch.ones(3).bfloat16()).exp().sum())
    load_in_part(models, (old, new), tmp_path)
    for model, optimizer in zip(models, (old, new), strict=True):
        optimizer.step(lambda model=model: model(torch.ones(3).bfloat16()).exp().sum())
    assert_close(models[1].state_dict(), models[0].state_dict(), rtol=0, atol=0.01)
    assert new.state[models[1].weight]["step"] == 2


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_without_normals_loads_in_part(tmp_path):
    """Up to format 4, `Bounds` had no state under any base optimizer."""
    models = [constrain(nn.Linear(3, 4, bias=False), constraint=Bounds(0)) for _ in range(2)]
    old, new = (FletcherOptimizer(model, method=torch.optim.Muon) for model in models)
    old.step(lambda: models[0].weight.sum())
    momentum = old.state[models[0].weight]["momentum_buffer"]
    old.state[models[0].weight] = {"momentum_buffer": momentum}
    load_in_part(models, (old, new), tmp_path)
    assert torch.equal(new.state[models[1].weight]["momentum_buffer"], momentum)
    for model, optimizer in zip(models, (old, new), strict=True):
        optimizer.step(lambda model=model: model.weight.sum())
    assert_close(models[1].state_dict(), models[0].state_dict())


@pytest.mark.parametrize("name", phases.RUNS)
def test_released_checkpoints_of_each_phase_load_whole_and_reach_the_answer(name):
    run, paths = phases.RUNS[name], sorted(FOLDER.glob(f"format-*/{name}.pt"))
    assert FOLDER / f"format-{FORMAT}" / f"{name}.pt" in paths
    for path in paths:
        for saved in torch.load(path):
            x, optimizer = run.build(saved["x"])
            optimizer.load_state_dict(saved["optimizer"])
            if path.parent.name == f"format-{FORMAT}":
                assert_same(optimizer.state_dict(), saved["optimizer"])
            run.finish(x, optimizer)
            assert_close(x.detach() / run.unit, run.answer, rtol=0, atol=1e-3)
