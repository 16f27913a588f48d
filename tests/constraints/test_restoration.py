"""``restore`` brings ‖h‖ to rounding level or says why it cannot, as a solve does."""

import pytest
import torch
from torch import nn

from benchmarks.pde_problems import Instance
from torch_fletcher import FletcherOptimizer, FletcherWarning, InfeasibleError

from ..helpers import gram_residual, unit_norm

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@dtypes
@pytest.mark.parametrize(
    "h",
    [
        lambda x: (x.sum() - 1, x.sum() - 1.003),
        lambda x: (x @ x - 1, x[0] - 1.002),
        lambda x: (x - 1).square().sum() + 1e-3,
    ],
)
def test_a_slight_contradiction_is_infeasible(h, dtype):
    x = nn.Parameter(torch.tensor([0.3, 0.5, 0.4], dtype=dtype))
    before = x.detach().clone()
    with pytest.raises(InfeasibleError):
        FletcherOptimizer([x], h).restore()
    assert torch.equal(x, before)


@dtypes
@pytest.mark.parametrize(("shape", "h"), [((3,), unit_norm), ((4, 3), gram_residual)])
def test_a_start_where_the_jacobian_vanishes_is_restored(shape, h, dtype):
    x = nn.Parameter(torch.zeros(shape, dtype=dtype))
    FletcherOptimizer([x], h).restore()
    assert h(x).norm() < 10 * torch.finfo(dtype).eps


def test_rounding_from_cancellation_is_not_infeasibility():
    x = nn.Parameter(torch.tensor([0.3, 0.9]))
    FletcherOptimizer([x], lambda x: (x @ x + 1000) - 1000 - 0.7001234).restore()
    assert abs(x @ x - 0.7001234) < 2e-4


def test_nearly_dependent_equations_are_restored_as_far_as_they_go_with_a_warning(monkeypatch):
    monkeypatch.setattr("torch_fletcher.constraints.restoration._MAX_STEPS", 40)
    case = Instance("Poisson", 0, 52, torch.float64)
    with pytest.warns(FletcherWarning, match="nearly dependent"):
        FletcherOptimizer(case.net, case.h).restore()
    assert case.h().norm() < 1e-2
