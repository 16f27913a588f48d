"""What only a real GPU can show. ``make gpu`` runs these, and they are skipped without one."""

import copy
import math
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, Sphere, Stiefel, minimize

from ..accelerator import NEEDS_CUDA
from ..helpers import network, orthogonal, polar, randn, violations
from ..interop.distributed_cases import check_atomic_sums
from .waits import CASES, leaves, run

DEVICE = "cuda"
pytestmark = NEEDS_CUDA


def waits_in(work):
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True) as shown:
            warnings.simplefilter("always")
            work()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    return [f"{w.filename}:{w.lineno}" for w in shown if "synchronizing" in str(w.message)]


def test_a_read_is_counted():
    assert len(waits_in(torch.ones((), device=DEVICE).item)) == 1


@pytest.mark.parametrize("name", CASES)
def test_a_step_waits_little_and_matches_the_cpu(name):
    limit, build = CASES[name]

    def stepping(optimizer):
        assert len(waits := waits_in(optimizer.step)) <= limit, waits

    found = run(build, DEVICE, stepping)
    assert_close(found, run(build, "cpu", FletcherOptimizer.step), rtol=1e-3, atol=2e-4)


def test_lagrangian_waits_once():
    (w,) = leaves([torch.zeros(300)], DEVICE)
    optimizer = FletcherOptimizer([w], lr=0.05, stochastic=True)

    def train():
        optimizer.zero_grad()
        optimizer.lagrangian((w - 2).square().sum(), inequalities=w - 1).backward()
        optimizer.step()

    train()
    assert max(len(waits_in(train)) for _ in range(10)) == 1


@pytest.mark.parametrize("method", ["adamw", "sgd"])
def test_a_cuda_graph_replays_the_ordinary_step(method):
    start, rate = orthogonal(64, 32), torch.tensor(0.01, device=DEVICE)
    ours, theirs = leaves([start, start], DEVICE)
    captured = FletcherOptimizer([ours], Stiefel(), method=method, lr=rate, capturable=True)
    ordinary = FletcherOptimizer([theirs], Stiefel(), method=method, lr=0.01)
    ours.grad = theirs.grad = gradient = torch.randn_like(ours)
    (stream := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for optimizer in [captured, ordinary] * 3:
            optimizer.step()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured.step()
    for value, is_finite in (0.01, True), (0.1, False), (5.0, True):
        rate.fill_(value)
        ordinary.param_groups[0]["lr"] = value
        gradient.normal_().mul_(1 if is_finite else math.nan)
        graph.replay()
        if is_finite:
            ordinary.step()
        assert_close(ours, theirs, rtol=0, atol=1e-4)


def test_a_grad_scaler_does_not_wait_and_skips_an_overflow():
    model, x = network().to(DEVICE), torch.randn(16, 6, device=DEVICE)
    optimizer = FletcherOptimizer(model, capturable=True)
    scaler = torch.amp.GradScaler(DEVICE, init_scale=4.0)
    for factor in 1.0, math.inf, 1.0:
        before = copy.deepcopy([*model.parameters()])
        optimizer.zero_grad()
        with torch.autocast(DEVICE, dtype=torch.float16):
            scaler.scale(model(x).float().square().mean() * factor).backward()
        assert not waits_in(lambda: scaler.step(optimizer))
        scaler.update()
        assert all(map(torch.equal, before, model.parameters())) == math.isinf(factor)


def test_tf32_leaves_the_violation_of_float32():
    start, gradients, found = orthogonal(512, 256), torch.randn(20, 512, 256, device=DEVICE), []
    try:
        for precision in "highest", "high":
            torch.set_float32_matmul_precision(precision)
            (w,) = leaves([start], DEVICE)
            optimizer = FletcherOptimizer([w], Stiefel(), lr=1e-5)
            for w.grad in gradients:
                optimizer.step()
            found.append(violations(w.cpu()))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert found[1] <= 2 * found[0] < 1e-4


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_solve_reaches_the_known_answers(method):
    target = randn(8, 3)
    on_device, start = target.to(DEVICE), orthogonal(8, 3).detach().to(DEVICE)
    result = minimize(lambda x: -(on_device * x).sum(), start, Stiefel(), method)
    assert_close(result.x.cpu(), polar(target), rtol=0, atol=1e-5)
    for constraint in Sphere(), lambda x: x @ x - 1:
        result = minimize(lambda x: -on_device[:, 0] @ x, start[:, 0], constraint, method)
        assert_close(result.x.cpu(), target[:, 0] / target[:, 0].norm(), rtol=0, atol=1e-5)


def test_offloaded_shards_are_refused(tmp_path):
    dist.init_process_group("nccl", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        model = fully_shard(network(), offload_policy=CPUOffloadPolicy())
        with pytest.raises(TypeError, match="CPUOffloadPolicy"):
            FletcherOptimizer(model)
    finally:
        dist.destroy_process_group()


def with_atomic_sums(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    torch.manual_seed(0)
    check_atomic_sums(DEVICE)
    dist.destroy_process_group()


def test_atomic_sums_leave_the_ranks_together(tmp_path):
    torch.multiprocessing.spawn(with_atomic_sums, (tmp_path,), nprocs=2)
