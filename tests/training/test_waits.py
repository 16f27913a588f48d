"""How often a step waits for an accelerator, and that it takes the steps of the CPU there."""

import math

import pytest
import torch
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from torch_fletcher import Bounds, FletcherOptimizer, FletcherWarning, NonFiniteError, Stiefel
from torch_fletcher.utils.transfers import Pending, upload

from ..accelerator import DEVICE, accelerator
from ..helpers import orthogonal, polar, violations
from .waits import CASES, leaves, run


def test_the_accelerator_counts_each_kind_of_wait():
    with accelerator() as waits:
        x = torch.arange(4.0).to(DEVICE)
        assert len(waits) == 1 and (x * 2).sum().shape == () and len(waits) == 1
        assert x.sum().item() == 6 and x.tolist()[1] == 1 and len(x[x > 1]) == 2
        assert len(waits) == 4


@pytest.mark.parametrize("size", [0, 1, 5, 500])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bool, torch.int64])
def test_transfers_keep_values_and_share_a_wait(size, dtype):
    tensors = (3 * torch.randn(size, dtype=torch.float64)).to(dtype), torch.randn(2, 3)
    with accelerator() as waits:
        pending = [Pending(upload(t, DEVICE)) for t in tensors]
        assert len(waits) == (size == 500)
        assert_close([each.get() for each in pending], list(tensors), rtol=0, atol=0)
        assert len(waits) == 1 + (size == 500)


@pytest.mark.parametrize("name", CASES)
def test_a_step_waits_little_and_matches_the_cpu(name):
    limit, build = CASES[name]

    def stepping(optimizer):
        waits.clear()
        optimizer.step()
        assert len(waits) <= limit, waits

    with accelerator() as waits:
        found = run(build, DEVICE, stepping)
    assert_close(found, run(build, "cpu", FletcherOptimizer.step), rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("micro_batches", [1, 3])
def test_lagrangian_adds_one_wait(micro_batches):
    def train(device, waits):
        torch.manual_seed(0)
        params = leaves([orthogonal(5, 3), torch.randn(4)], device)
        groups = [{"params": params[:1], "constraint": Stiefel()}, {"params": params[1:]}]
        optimizer = FletcherOptimizer(groups, lr=0.05, stochastic=True)
        for count in range(8):
            waits.clear()
            optimizer.zero_grad()
            for _ in range(micro_batches):
                loss = params[0].sum() + (params[1] - 2).square().sum()
                optimizer.lagrangian(loss, params[0][0], params[1] - 1).backward()
            optimizer.step()
            assert count == 0 or len(waits) <= 3, waits
        return [p.detach().cpu() for p in params]

    with accelerator() as waits:
        found = train(DEVICE, waits)
    assert_close(found, train("cpu", []), rtol=0, atol=1e-4)


def test_lagrangian_forgets_a_batch_whose_gradient_was_zeroed():
    def multiplier(device):
        optimizer = FletcherOptimizer(leaves([torch.ones(2)], device), stochastic=True)
        (w,) = optimizer.param_groups[0]["params"]
        for offset in 1.0, 2.0, math.nan, 3.0:
            optimizer.lagrangian(w.square().sum(), w.sum() + offset).backward()
            if not math.isnan(offset):
                optimizer.step()
            w.grad.zero_()
        return optimizer._registry.trainer.lagrangian.save()[-1][0]

    with accelerator():
        found = multiplier(DEVICE)
    assert found == pytest.approx(multiplier("cpu"), rel=1e-4) and found[0]


def test_a_bad_gradient_in_the_last_bucket_changes_nothing():
    with accelerator():
        optimizer = CASES["stiefel"][1](DEVICE)
        params = optimizer.param_groups[0]["params"]
        before = [p.detach().cpu() for p in params]
        for p in params:
            p.grad = torch.full_like(p, math.nan if p is params[-1] else 1.0)
        with pytest.raises(NonFiniteError, match="parameter 6"):
            optimizer.step()
        assert_close([p.detach().cpu() for p in params], before, rtol=0, atol=0)
    assert not optimizer.state


@pytest.mark.parametrize("constraint", [Stiefel(), Bounds()])
def test_a_dropped_step_is_reported_at_once(constraint):
    with accelerator():
        (w,) = leaves([start := orthogonal(5, 3).float()], DEVICE)
        optimizer = FletcherOptimizer([w], constraint, method="sgd", lr=1e38)
        w.grad = 1e3 * torch.randn(5, 3).to(DEVICE)
        with pytest.warns(FletcherWarning, match="dropped"):
            optimizer.step()
        assert_close(w.detach().cpu(), start.detach())


def test_a_weight_overwritten_through_data_is_restored():
    with accelerator():
        (w,) = leaves([orthogonal(6, 3)], DEVICE)
        optimizer, w.grad = FletcherOptimizer([w], Stiefel()), torch.randn(6, 3).to(DEVICE)
        optimizer.step()
        w.inner.copy_(far := 5 * torch.randn(6, 3))
        with pytest.warns(FletcherWarning, match="Restored"):
            optimizer.step()
    assert_close(w.inner, polar(far), rtol=0, atol=1e-2)
    assert violations(w.inner) < 1e-3


def test_a_device_without_float64_takes_mixed_bounds_and_a_dense_jacobian():
    with accelerator(has_float64=False):
        w, lower = leaves([torch.zeros(3), -torch.ones(3)], DEVICE)
        optimizer = FletcherOptimizer([w], Bounds(lower.detach(), [0.1, 0.2, 3]), lr=1.0)
        w.grad = -torch.ones_like(w)
        optimizer.step()
        assert_close(w.detach().cpu(), torch.tensor([0.1, 0.2, 1.0]))
        found = run(CASES["network"][1], DEVICE, FletcherOptimizer.step, 3)
    expected = run(CASES["network"][1], "cpu", FletcherOptimizer.step, 3)
    assert_close(found, expected, rtol=1e-3, atol=2e-4)


def test_a_capturable_checkpoint_adds_no_wait_to_an_ordinary_run():
    with accelerator() as waits:
        w, bias = leaves([orthogonal(5, 3), torch.zeros(3)], DEVICE)
        w.grad, bias.grad = torch.ones_like(w), torch.ones_like(bias)
        captured, ordinary = (
            FletcherOptimizer(
                [{"params": w, "constraint": Stiefel()}, {"params": bias}], capturable=flag
            )
            for flag in (True, False)
        )
        captured.step()
        ordinary.load_state_dict(captured.state_dict())
        ordinary.step()
        waits.clear()
        ordinary.step()
        assert len(waits) == 2


@pytest.mark.parametrize("order", [8, 200])
def test_a_step_that_is_not_shortened_takes_four_products(order):
    with accelerator():
        (w,) = leaves([orthogonal(order, order)], DEVICE)
        optimizer, w.grad = FletcherOptimizer([w], Stiefel()), torch.randn(order, order).to(DEVICE)
        optimizer.step()
        with FlopCounterMode(display=False) as counter:
            optimizer.step()
    assert counter.get_total_flops() == 4 * 2 * order**3
