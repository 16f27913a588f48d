"""What each of two gloo ranks checks. `test_distributed.py` starts them and reads the outcome."""

import copy
import datetime
import gc
import itertools
import json
import pickle
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed._composable import replicate
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from examples.subclasses import QR, Landing
from torch_fletcher import (
    Ball,
    Bounds,
    ConstraintError,
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    NonFiniteError,
    Simplex,
    SingularValueBounds,
    Sphere,
    Stiefel,
    constrain,
)
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear

from ..accelerator import UnorderedSums
from ..helpers import assert_same, gram_residual, network, regression_loss, train, violations
from .test_checkpoints import through_a_file

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def own_rows():
    return slice(8 * dist.get_rank(), 8 * dist.get_rank() + 8)


def shapes():
    """Tall and uneven, square, wide, a sphere, a convolution, and one row for two shards."""
    layers = [OrthogonalLinear(6, 9), nn.Tanh(), OrthogonalLinear(9, 9), OrthogonalLinear(9, 5)]
    layers += [constrain(nn.Linear(5, 4), constraint=Sphere(0)), nn.Unflatten(1, (1, 2, 2))]
    layers += [OrthogonalConv2d(1, 7, 2), nn.Flatten(), OrthogonalLinear(7, 1)]
    return nn.Sequential(*layers, OrthogonalLinear(1, 1), nn.Linear(1, 2)).double()


def shard(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


def whole(model):
    return [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]


def run(model, optimizer, rows, seeds=range(4)):
    for seed in seeds:
        optimizer.step(lambda seed=seed: regression_loss(model, seed, rows))


def assert_matches_one_process(wrap, model, **options):
    alone, spread = copy.deepcopy(model), wrap(copy.deepcopy(model))
    optimizers = (
        FletcherOptimizer(alone, **options),
        FletcherOptimizer(spread.parameters(), **options),
    )
    run(alone, optimizers[0], slice(None))
    run(spread, optimizers[1], own_rows())
    assert_close(whole(spread), whole(alone), rtol=1e-6, atol=1e-7)
    assert_close(optimizers[1].multipliers(), optimizers[0].multipliers(), rtol=1e-5, atol=1e-7)
    assert optimizers[1].violation() == pytest.approx(optimizers[0].violation(), abs=1e-7)
    figures = [[*each.diagnostics().values()] for each in optimizers]
    assert figures[1] == pytest.approx(figures[0], rel=1e-4, abs=1e-6)
    mine = nn.utils.parameters_to_vector(whole(spread)).detach()
    dist.broadcast(first := mine.clone(), 0)
    assert torch.equal(mine, first)
    return spread, optimizers[1]


def scaled():
    forms = Stiefel(scale=2), Stiefel(chunks=3, scale=0.5), Sphere(None, 3), Sphere(scale=0.1)
    layers = map(nn.Linear, (6, 7, 9, 4), (7, 9, 4, 2))
    return nn.Sequential(*map(constrain, layers, ["weight"] * 4, forms)).double()


def bounded():
    caps = torch.linspace(0.1, 0.3, 7)[:, None]
    forms = Bounds(-0.2, caps), Simplex(), [Simplex(0), Bounds(None, 0.5)], Bounds(0)
    layers = map(nn.Linear, (6, 7, 9, 3), (7, 9, 3, 2))
    return nn.Sequential(*map(constrain, layers, ["weight"] * 4, forms)).double()


def in_sets():
    """Blocks along and across the shards, an unsharded center, and one row for two ranks."""
    near = Ball(0.3, None, center=torch.linspace(-0.3, 0.3, 27).view(3, 9))
    forms = Ball(0.4), Ball(1, 0, p=1), near, EigenvalueBounds(0.1), SingularValueBounds(0.3, 0.5)
    layers = map(nn.Linear, (6, 7, 9, 3, 3, 1), (7, 9, 3, 3, 1, 2))
    return nn.Sequential(*map(constrain, layers, ["weight"] * 6, [*forms, Ball(0.2)])).double()


def in_chunks():
    """Chunks across the shards, and scales that the weights bring."""
    forms = Stiefel(scale=None), Stiefel(chunks=[5, 2, 2], scale=None), Stiefel(chunks=3, dim=1)
    forms += Sphere(scale=None), SingularValueBounds(upper=0.5, chunks=[1, 3], dim=1), Sphere(None)
    layers = map(partial(nn.Linear, bias=False), (6, 7, 9, 5, 4, 3), (7, 9, 5, 4, 3, 2))
    layers = [*map(constrain, layers, ["weight"] * 6, forms), nn.Linear(2, 2, bias=False)]
    return nn.Sequential(*layers).double()


def check_training(wrap):
    assert_matches_one_process(wrap, in_chunks(), lr=0.02)
    assert_matches_one_process(wrap, in_chunks(), method="muon", lr=0.02)
    assert_matches_one_process(wrap, in_sets(), lr=0.05)
    assert_matches_one_process(wrap, bounded(), lr=0.05)
    assert_matches_one_process(wrap, scaled(), lr=0.02)
    assert_matches_one_process(wrap, shapes(), lr=0.01, weight_decay=0.1)
    assert_matches_one_process(wrap, shapes(), lr=0.05, feasibility_tol=1e-10)
    assert_matches_one_process(wrap, shapes(), method="sgd", lr=3.0, radius=0.02)


@case
def ddp_training(_):
    check_training(DistributedDataParallel)


@case
def ddp_variants(_):
    layers = map(nn.Linear, (6, 7, 7), (7, 7, 2))
    model = nn.Sequential(*map(constrain, layers, ["weight"] * 3, [Landing(), QR(), Stiefel()]))
    assert_matches_one_process(DistributedDataParallel, model.double(), lr=0.01)


@case
def fsdp_training(_):
    check_training(shard)


@case
def ddp_solvers(_):
    for method in "newton", "lbfgs", "gradient-eigenstep":
        model = network().double()
        spread, optimizer = assert_matches_one_process(
            DistributedDataParallel, model, method=method
        )
    model.load_state_dict(spread.module.state_dict())
    ours = optimizer.certify(lambda: regression_loss(spread, rows=own_rows()).backward())
    truth = FletcherOptimizer(model).certify(lambda: regression_loss(model))
    assert ours.min_curvature == pytest.approx(truth.min_curvature)


@case
def ddp_ranks_run_out_of_time_together(_):
    spread = DistributedDataParallel(network().double())
    optimizer, seconds = FletcherOptimizer(spread, method="lbfgs"), [0.0, 1e6][dist.get_rank()]
    with pytest.warns(FletcherWarning, match="MAX_TIME after 0 steps"):
        optimizer.solve(lambda: regression_loss(spread, rows=own_rows()), max_time=seconds)


@case
def ddp_callables(_):
    model = network().double()
    constrain(model[4], constraint=gram_residual)
    assert_matches_one_process(DistributedDataParallel, model, lr=0.3)
    spread = DistributedDataParallel(layer := nn.Linear(6, 2))
    x, before = torch.full((6,), 1.0 + dist.get_rank()), copy.deepcopy(layer.state_dict())
    for method in "adam", "newton":
        optimizer = FletcherOptimizer(spread.parameters(), lambda: layer(x), method=method)
        with pytest.raises(ConstraintError, match="differs between DDP ranks"):
            run(spread, optimizer, own_rows())
        with pytest.raises(ConstraintError, match="differs between DDP ranks"):
            optimizer.restore()
    assert_same(layer.state_dict(), before)


def check_atomic_sums(device):
    spread = DistributedDataParallel(layer := nn.Linear(6, 2).to(device))
    index, factors = torch.randint(12, (500,)).to(device), torch.rand(500).to(device) / 250

    def h():
        terms = layer.weight.flatten().index_select(0, index).sin() * factors
        return terms.new_zeros(2).index_add(0, index % 2, terms) - 0.1

    optimizer = FletcherOptimizer(spread.parameters(), h, lr=0.01)
    optimizer.restore()
    for x in torch.randn(20, 2, 6).to(device):
        optimizer.step(lambda x=x: spread(x[dist.get_rank()]).square().sum())
    dist.broadcast(first := layer.weight.detach().clone(), 0)
    assert torch.equal(layer.weight, first) and h().abs().max() < 1e-4


@case
def ddp_callables_with_atomic_sums(_):
    with UnorderedSums(dist.get_rank()):
        check_atomic_sums("cpu")


@case
def fsdp_offloading_is_refused(_):
    model = shard(network())
    offloaded = mock.patch.object(
        DeviceMesh, "device_type", property(lambda _: "cuda"), create=True
    )
    with offloaded, pytest.raises(TypeError, match="CPUOffloadPolicy"):
        FletcherOptimizer(model)


@case
def ddp_stochastic(_):
    def build(wrap, rows):
        torch.manual_seed(0)
        model, seeds = wrap(network().double()), [0]

        def advance(numbers):
            for seeds[0] in numbers:
                optimizer.step(lambda: regression_loss(model, seeds[0], rows))

        def h():
            return regression_loss(model, 1000 + seeds[0], rows) - 2

        optimizer = FletcherOptimizer(model, h, lr=0.01, stochastic=True)
        return model, optimizer, advance

    alone, spread = build(lambda m: m, slice(None)), build(DistributedDataParallel, own_rows())
    resumed = build(DistributedDataParallel, own_rows())
    spread[2](range(3))
    for fresh, saved in zip(resumed[:2], spread[:2], strict=True):
        fresh.load_state_dict(saved.state_dict())
    for advance, first in (alone[2], 0), (spread[2], 3), (resumed[2], 3):
        advance(range(first, 6))
    assert_close(whole(spread[0]), whole(alone[0]))
    assert_same(whole(resumed[0]), whole(spread[0]))
    mine = nn.utils.parameters_to_vector(whole(spread[0])).detach()
    dist.broadcast(first := mine.clone(), 0)
    assert torch.equal(mine, first)

    layer, scale = nn.Linear(6, 2), float("nan") if dist.get_rank() else 1.0
    model = DistributedDataParallel(layer)
    optimizer = FletcherOptimizer(model, lambda: scale * layer.bias, stochastic=True)
    with pytest.raises(NonFiniteError, match="skip this batch"):
        run(model, optimizer, own_rows())


def check_lagrangian(wrap, folder):
    def build(wrap, rows):
        torch.manual_seed(0)
        model = wrap(network().double())
        optimizer = FletcherOptimizer(model.parameters(), lr=0.01)

        def advance(seeds, offset=1.0, rows_of_h=2):
            for seed in seeds:
                optimizer.zero_grad()
                for x in torch.arange(192.0).mul(seed + 1).sin().view(2, 16, 6).double():
                    y = model(x[rows])
                    loss, h = (y - x[rows, :2]).square().mean(), y.mean(0)[:rows_of_h] + offset
                    (optimizer.lagrangian(loss, h, y.square().mean() - 0.01) / 2).backward()
                optimizer.step()

        return model, optimizer, advance

    alone, spread = build(lambda m: m, slice(None)), build(wrap, own_rows())
    resumed = build(wrap, own_rows())
    with pytest.raises(ConstraintError, match="more rows on some ranks"):
        spread[2]([0], rows_of_h=1 + dist.get_rank())
    spread[2](range(6))
    with pytest.raises(NonFiniteError, match="skip this batch"):
        spread[2]([6], offset=float("nan") if dist.get_rank() else 1.0)
    spread[1].zero_grad()
    dcp.save(dict(zip("mo", get_state_dict(*spread[:2]), strict=True)), checkpoint_id=folder)
    dcp.load(
        got := dict(zip("mo", get_state_dict(*resumed[:2]), strict=True)), checkpoint_id=folder
    )
    set_state_dict(*resumed[:2], model_state_dict=got["m"], optim_state_dict=got["o"])
    for advance, first in (alone[2], 0), (spread[2], 6), (resumed[2], 6):
        advance(range(first, 12))
    assert_close(whole(spread[0]), whole(alone[0]))
    assert_close(spread[1].multipliers(), alone[1].multipliers())
    assert_same(whole(resumed[0]), whole(spread[0]))


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.reentrant = nn.Linear(6, 5).double(), reentrant
        self.rest = nn.Sequential(nn.Linear(5, 5), nn.Tanh(), nn.Linear(5, 2)).double()

    def forward(self, x):
        return checkpoint(self.rest, self.first(x), use_reentrant=self.reentrant)


def check_measuring(wrap, reentrant):
    """Only the last micro-batch synchronises. Each rank lacks a group, and one joins late."""

    def advance(model, ranks):
        optimizer = FletcherOptimizer(model.parameters(), lr=0.01, stochastic=True)
        for seed in range(12):
            optimizer.zero_grad()
            batches = torch.arange(192.0).mul(seed + 1).sin().view(2, 2, 8, 6).double()
            for is_last, rank in itertools.product([False, True], ranks):
                model.require_backward_grad_sync = is_last
                if hasattr(model, "set_requires_gradient_sync"):
                    model.set_requires_gradient_sync(is_last)
                y = model(x := batches[int(is_last), rank])
                groups = {"both": y.square().mean() - 0.01, rank: y[:, rank].mean() + 1}
                if rank and seed < 3:
                    del groups[rank]
                value = optimizer.lagrangian((y - x[:, :2]).square().mean(), groups)
                (value / len(ranks)).backward()
            optimizer.step()
        return whole(model), optimizer.multipliers()

    found = advance(wrap(Checkpointed(reentrant)), [dist.get_rank()])
    assert_close(found, advance(Checkpointed(reentrant), [0, 1]))
    assert len(found[1]) == 3 and all(found[1])


@case
def ddp_lagrangian_measures_through_checkpoints(_):
    for reentrant in False, True:
        check_measuring(DistributedDataParallel, reentrant)
    check_measuring(partial(DistributedDataParallel, find_unused_parameters=True), False)


@case
def fsdp_lagrangian_measures_through_checkpoints(_):
    def shard_blocks(model):
        shard(model.rest)
        return shard(model)

    for reentrant in False, True:
        check_measuring(shard_blocks, reentrant)


@case
def ddp_lagrangian(folder):
    check_lagrangian(DistributedDataParallel, folder / "ddp-lagrangian")
    check_lagrangian(partial(DistributedDataParallel, static_graph=True), folder / "static-graph")


@case
def fsdp_lagrangian(folder):
    check_lagrangian(shard, folder / "fsdp-lagrangian")


@case
def ddp_gradients_as_bucket_views(_):
    wrap = partial(DistributedDataParallel, gradient_as_bucket_view=True)
    assert_matches_one_process(wrap, shapes(), lr=0.01)


@case
def solvers_find_their_ranks_without_the_garbage_collector(_):
    def frozen(model):
        wrapper = DistributedDataParallel(model)
        gc.freeze()
        return wrapper

    def lazily(model):
        for p in model.parameters():
            p.data += dist.get_rank()  # The first forward pass copies the first rank's weights.
        return replicate(model)

    with mock.patch("gc.get_objects", side_effect=AssertionError):
        for wrap in frozen, lazily:
            assert_matches_one_process(wrap, network().double(), method="newton")
    gc.unfreeze()


@case
def a_process_group_needs_no_wrapper(_):
    alone = network().double()
    spread = copy.deepcopy(alone)
    optimizer = FletcherOptimizer(spread, method="lbfgs", process_group=dist.group.WORLD)
    spread, optimizer = pickle.loads(pickle.dumps((spread, optimizer)))
    run(spread, optimizer, own_rows())
    run(alone, FletcherOptimizer(alone, method="lbfgs"), slice(None))
    assert_close(whole(spread), whole(alone))


@case
def zero_redundancy_resumes(_):
    def build(constraint):
        torch.manual_seed(0)
        model = DistributedDataParallel(network().double())
        last = model.module[4].weight
        last.data -= last.data.mean(1, keepdim=True)
        groups = [{"params": model.module[:3].parameters()}, {"params": [last], **constraint}]
        return model, groups

    for constraint in {}, {"constraint": lambda w: w.sum(1)}:
        (plain, groups), *pairs = (build(constraint) for _ in range(3))
        train(plain, FletcherOptimizer(groups, lr=0.05), range(6))
        first, second = (
            ZeroRedundancyOptimizer(
                [{**g, "params": [*g["params"]]} for g in groups], FletcherOptimizer, lr=0.05
            )
            for _, groups in pairs
        )
        train(pairs[0][0], first, range(3))
        for rank in 0, 1:
            first.consolidate_state_dict(rank)
            if rank == dist.get_rank():
                saved = through_a_file(first.state_dict())
        pairs[1][0].load_state_dict(pairs[0][0].state_dict())
        second.load_state_dict(saved)
        train(pairs[1][0], second, range(3, 6))
        assert_close(whole(pairs[1][0]), whole(plain))
    with pytest.raises(ValueError, match="plain DDP"):
        ZeroRedundancyOptimizer(plain.parameters(), FletcherOptimizer, constraint=lambda: 0)


@case
def fsdp_master_copies(_):
    alone = shapes().bfloat16()
    models = alone, shard(copy.deepcopy(alone))
    optimizers = [FletcherOptimizer(model.parameters(), lr=1e-3) for model in models]
    for model, optimizer in zip(models, optimizers, strict=True):
        run(model, optimizer, slice(None))
    ours, expected = (
        o.state[m[0].weight]["master"] for o, m in zip(optimizers[::-1], models[::-1], strict=True)
    )
    assert_close(ours.full_tensor(), expected, rtol=0, atol=1e-3)


@case
def separate_problems_on_each_rank(_):
    if dist.get_rank() == 0:
        model = network()
        run(model, FletcherOptimizer(model, method="newton"), own_rows())
    dist.barrier()


@case
def fsdp_far_start_and_restore(_):
    model = shapes()
    for p in model.parameters():
        p.data.normal_()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spread, optimizer = assert_matches_one_process(shard, model, lr=0.01)
    optimizer.restore()
    assert all(violations(spread[i].weight.full_tensor()) < 1e-13 for i in (0, 2, 3))


@case
def fsdp_layers_declared_or_initialised_after_sharding(_):
    model = shard(nn.Sequential(nn.Linear(3, 7), OrthogonalLinear(7, 4)))
    torch.manual_seed(dist.get_rank())
    constrain(model[0])
    model[1].reset_parameters()
    assert all(violations(layer.weight.full_tensor()) < 1e-5 for layer in model)


@case
def fsdp_tall_matrices_communicate_only_their_gram(_):
    layer = shard(OrthogonalLinear(6, 101, bias=False))
    optimizer = FletcherOptimizer(layer, lr=1.0, feasibility_tol=1e-4)
    layer(torch.randn(4, 6)).sum().backward()
    with torch.profiler.profile(record_shapes=True) as profile:
        optimizer.step()
    sent = [e.input_shapes[0] for e in profile.events() if e.name.startswith("gloo:")]
    assert sent and max(torch.Size(shape).numel() for shape in sent) == 36


@case
def fsdp_nan_on_one_rank_stops_both(_):
    for build, name in (
        (shapes, "0.weight"),
        (shapes, "3.weight"),
        (shapes, "2.bias"),
        (in_sets, "0.weight"),
    ):
        optimizer = FletcherOptimizer(model := shard(build()))
        regression_loss(model, rows=own_rows()).backward()
        if dist.get_rank() == 1:
            model.get_parameter(name).grad.to_local().fill_(float("nan"))
        before = whole(model)
        with pytest.raises(NonFiniteError, match=name):
            optimizer.step()
        assert_same(whole(model), before)


@case
def fsdp_checkpoint(folder):
    for build in shapes, in_sets:
        check_distributed_checkpoint(shard(build()), shard(build()), folder / build.__name__)
    check_distributed_checkpoint(shard(in_chunks()), shard(in_chunks()), folder / "muon", "muon")


def check_distributed_checkpoint(first, second, folder, method="adam"):
    optimizers = [FletcherOptimizer(model, method=method, lr=0.01) for model in (first, second)]
    run(first, optimizers[0], own_rows())
    dcp.save(
        dict(zip("mo", get_state_dict(first, optimizers[0]), strict=True)), checkpoint_id=folder
    )
    loaded = dict(zip("mo", get_state_dict(second, optimizers[1]), strict=True))
    dcp.load(loaded, checkpoint_id=folder)
    set_state_dict(
        second, optimizers[1], model_state_dict=loaded["m"], optim_state_dict=loaded["o"]
    )
    for model, optimizer in zip((first, second), optimizers, strict=True):
        run(model, optimizer, own_rows())
    assert_same(whole(second), whole(first))


@case
def what_sharding_cannot_do_is_refused(_):
    model = shard(network())
    for attempt in (
        lambda: FletcherOptimizer(model, method="newton"),
        lambda: FletcherOptimizer([model[0].weight], gram_residual),
        lambda: constrain(model[0], constraint=QR()),
        lambda: FletcherOptimizer([model[0].weight], Inequality(torch.neg)),
        lambda: FletcherOptimizer([model[0].weight], [Simplex(0), Simplex(1)]),
        lambda: constrain(model[0], constraint=[Ball(), Bounds(0)]),
        lambda: FletcherOptimizer(model).certify(lambda: regression_loss(model)),
        lambda: FletcherOptimizer(model).eigenstep(lambda: regression_loss(model)),
    ):
        with pytest.raises(TypeError, match="sharded"):
            attempt()
    for original in False, True:
        flat = FullyShardedDataParallel(network(), device_id="cpu", use_orig_params=original)
        for arguments in [flat], [flat.parameters(), Stiefel()]:
            with pytest.raises(TypeError, match="FSDP1"):
                FletcherOptimizer(*arguments)


def main(rank, folder):
    timeout = datetime.timedelta(seconds=30)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    outcome = {}
    try:
        for name, function in CASES.items():
            torch.manual_seed(0)
            function(folder / name)
            outcome[name] = "passed"
    except BaseException:  # The ranks are out of step now, so the other cases cannot run.
        outcome[name] = traceback.format_exc()
    (folder / f"{rank}.json").write_text(json.dumps(outcome))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
