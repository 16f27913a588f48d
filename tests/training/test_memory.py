"""A model of many layers is stepped a few layers at a time, with the same result."""

import copy
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_fletcher import FletcherOptimizer, FletcherWarning, InfeasibleError, NonFiniteError
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear
from torch_fletcher.training import plan

from ..helpers import assert_same, snapshot


class Allocations(TorchDispatchMode):
    """Follows the bytes in the storages that operators create, until each is freed."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        def storages(tree):
            return {t.untyped_storage() for t in tree_leaves(tree) if isinstance(t, torch.Tensor)}

        out = func(*args, **(kwargs or {}))
        if new := storages(out) - storages((args, kwargs)):
            self.live.update(new)
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.live))
        return out


def with_gradients(model):
    for p in model.parameters():
        p.grad = torch.randn_like(p)
    return model


@pytest.mark.parametrize(
    ("layer", "count", "capturable"),
    [
        (lambda: OrthogonalConv2d(64, 64, 3), 36, False),
        (lambda: OrthogonalLinear(256, 256), 24, False),
        (lambda: OrthogonalLinear(96, 96), 200, False),
        (lambda: OrthogonalLinear(185, 185), 16, True),
    ],
)
def test_a_step_holds_at_most_three_copies_of_the_weights(layer, count, capturable):
    model = with_gradients(nn.ModuleList(layer() for _ in range(count)))
    optimizer = FletcherOptimizer(model.parameters(), capturable=capturable)
    with Allocations() as allocations:
        optimizer.step()
        optimizer.step()
    assert 2 < allocations.peak / sum(p.nbytes for p in model.parameters()) <= 3


def layers(dtype=torch.float64):
    shapes = [(40, 40)] * 5 + [(20, 50)] * 3
    return nn.ModuleList(OrthogonalLinear(*shape, dtype=dtype) for shape in shapes)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["adam", "sgd"])
def test_buckets_change_nothing_in_the_result(method, dtype, monkeypatch):
    start, ends = layers(dtype), []
    start[6].weight.data *= 3
    for bucket_size in 10**9, 3500:
        monkeypatch.setattr(plan, "_MIN_BUCKET_SIZE", bucket_size)
        torch.manual_seed(1)
        optimizer = FletcherOptimizer(model := copy.deepcopy(start), method=method, lr=0.01)
        with pytest.warns(FletcherWarning, match="'6.weight'"):
            for _ in range(3):
                with_gradients(model)
                optimizer.step()
        ends.append([model.state_dict(), optimizer.multipliers()])
    assert_close(*ends)


@pytest.mark.parametrize("error", [NonFiniteError, InfeasibleError])
def test_a_fault_in_the_last_bucket_is_found_before_the_first_moves(error, monkeypatch):
    monkeypatch.setattr(plan, "_MIN_BUCKET_SIZE", 3500)
    optimizer = FletcherOptimizer(model := with_gradients(layers()))
    optimizer.step()
    with torch.no_grad():
        weight = model[7].weight
        weight.zero_() if error is InfeasibleError else weight.grad[0].fill_(float("nan"))
    before = snapshot(optimizer)
    with pytest.raises(error, match=r"'7\.weight'"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)
