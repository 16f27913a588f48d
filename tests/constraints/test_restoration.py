"""Restoration, in ``restore`` and in a training step: it gives up last, and wrecks nothing."""

import math

import pytest
import torch
from torch import nn

from benchmarks.pde_problems import Instance
from torch_fletcher import (
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    InfeasibleError,
    constrain,
)

from ..helpers import gram_residual, randn, unit_norm

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
restores = pytest.mark.filterwarnings("ignore:Restored")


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


@pytest.mark.parametrize("count", [52, 130])
def test_nearly_dependent_equations_go_as_far_as_they_can_with_a_warning(count, monkeypatch):
    monkeypatch.setattr("torch_fletcher.terms.restoration._MAX_STEPS", 40)
    case = Instance("Poisson", 0, count, torch.float64)
    with pytest.warns(FletcherWarning, match="nearly dependent"):
        FletcherOptimizer(case.net, case.h).restore()
    assert case.h().norm() < 1e-2


@restores
@pytest.mark.parametrize(("shape", "h"), [((3,), unit_norm), ((4, 3), gram_residual)])
def test_a_training_step_leaves_a_singular_start_too(shape, h):
    x = nn.Parameter(torch.zeros(shape))
    FletcherOptimizer([x], h).step(x.sum)
    assert h(x).norm() <= 0.5


@restores
def test_a_step_that_must_jump_over_a_ridge_says_so():
    x = nn.Parameter(torch.tensor(1.2))
    with pytest.warns(FletcherWarning, match="only by a jump"):
        FletcherOptimizer([x], lambda x: x**3 - 3 * x + 3).step(lambda: -x)
    assert abs(x**3 - 3 * x + 3) <= 0.5


@restores
def test_a_step_gets_past_the_kinks_of_a_convex_margin():
    layer, inputs = nn.Linear(32, 100), torch.randn(32) + 0.01 * torch.randn(5, 32)
    own = torch.arange(5)[:, None]

    def margins():
        logits = layer(inputs)
        return 1 + logits.scatter(1, own, -torch.inf).amax(1) - logits.gather(1, own)[:, 0]

    FletcherOptimizer(layer, Inequality(margins)).step(lambda: layer.weight.square().sum())
    assert margins().relu().norm() <= 0.5


@pytest.mark.parametrize(
    "c",
    [
        lambda w: torch.linalg.matrix_norm(w, 2) - 1,
        lambda w: w.abs().sum() - 2,
        lambda w: w.max() - 1,
    ],
)
def test_a_convex_inequality_with_kinks_is_not_infeasible(c):
    w = nn.Parameter(torch.randn(16, 16))
    FletcherOptimizer([w], Inequality(c)).restore()
    assert c(w) < 1e-4


def test_a_failure_at_a_kink_says_so():
    w = nn.Parameter(torch.randn(5))
    with pytest.raises(InfeasibleError, match="not smooth, as it takes absolute values"):
        FletcherOptimizer([w], Inequality(lambda w: w.norm(1) + 1)).restore()


@restores
@dtypes
@pytest.mark.parametrize(("start", "offset"), [(10.0, 1.6), (0.0, 12.0), (-40.0, 53.0)])
def test_a_saturated_sigmoid_is_brought_back(start, offset, dtype):
    a = nn.Parameter(torch.tensor(start, dtype=dtype))
    optimizer = FletcherOptimizer([a], lambda a: (a + offset).sigmoid() - 0.2, lr=0.1)
    for _ in range(20):
        optimizer.step(lambda: a * a)
    assert a.item() == pytest.approx(math.log(0.2 / 0.8) - offset, abs=1e-2)


@restores
@pytest.mark.parametrize("start", [(8.0, 9.0), (6.0, 6.5), (10.0, 7.0, 12.0)])
def test_restoration_does_not_saturate_a_sigmoid_on_the_other_side(start):
    a = nn.Parameter(torch.tensor(start))
    optimizer = FletcherOptimizer([a], lambda a: a.sigmoid().mean() - 0.2, lr=0.1)
    for _ in range(40):
        optimizer.step(lambda: (1 - a.sigmoid()).square().sum())
    assert a.sigmoid().mean().item() == pytest.approx(0.2, abs=1e-3)


@restores
@pytest.mark.parametrize("is_positive", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_loss_chooses_the_branch(seed, is_positive):
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
    p = torch.linspace(0, 3, 100)[:, None]
    y = (1 + p * p).sqrt() + 0.1 * torch.randn_like(p)

    def band():
        excess = (u := net(p)).square() - p * p
        return 0.95 - excess, excess - 1.05, *([-u] if is_positive else [])

    optimizer = FletcherOptimizer(net, Inequality(band), lr=0.01)
    for _ in range(5):
        loss = optimizer.step(lambda: (net(p) - y).square().mean())
    assert loss < 0.02


@restores
def test_looking_downhill_spares_the_variables_that_h_does_not_read():
    u, w = nn.Parameter(torch.tensor(-0.1)), nn.Parameter(torch.ones(100))
    optimizer = FletcherOptimizer([u, w], lambda: u**2 - 1, lr=1e-6)
    optimizer.step(lambda: 10 * (w - 0.99).square().sum() - u)
    assert u > 0.8 and (w - 1).abs().max() < 1e-4


@restores
def test_looking_downhill_goes_no_farther_than_restoration_would():
    x = nn.Parameter(torch.tensor([0.0, 50.0]))
    optimizer = FletcherOptimizer([x], lambda x: (1 - x[0]) * (x[1] / 20).tanh(), lr=1e-6)
    optimizer.step(lambda: x[1])
    assert x[1] > 49


def test_ill_conditioned_rows_keep_their_digits_in_float64():
    left, right = (torch.linalg.qr(randn(400, 300))[0] for _ in range(2))
    matrix = torch.linalg.qr(left[:300])[0] * torch.logspace(0, -9, 300) @ right.T
    x, target = nn.Parameter(torch.zeros(400).double()), matrix @ randn(400)
    FletcherOptimizer([x], lambda x: matrix @ x - target).restore()
    assert (matrix @ x - target).norm() < 1e-12


@restores
@pytest.mark.parametrize("wrap", [lambda h: h, Inequality])
def test_the_loss_takes_no_part_where_the_nearest_point_is_the_only_branch(wrap):
    x = nn.Parameter(torch.tensor([2.0, 5.0]).double())
    optimizer = FletcherOptimizer([x], wrap(lambda x: x[0] - 1), method="sgd", lr=1e-9)
    optimizer.step(lambda: x[0] + 3 * x[1])
    torch.testing.assert_close(x, torch.tensor([1.0, 5.0]).double())


@pytest.fixture
def trained():
    """Return a network that has been trained under nearly dependent equations."""
    case = Instance("Poisson", 0, 52, torch.float32)
    optimizer = FletcherOptimizer(case.net, case.per_sample(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        optimizer.step(case.loss)
        schedule.step()
    return case


@restores
@pytest.mark.filterwarnings("ignore:.* falls only to")
def test_restoring_a_trained_network_does_it_no_harm(trained):
    error, violation = trained.error(), trained.h().norm().item()
    FletcherOptimizer(trained.net, trained.per_sample()).restore()
    assert trained.error() < 2 * error and trained.h().norm() <= violation
    FletcherOptimizer(trained.net, trained.per_sample(), feasibility_tol=violation / 2).restore()
    assert trained.h().norm() <= violation / 2


@restores
@pytest.mark.parametrize("margin", [1.001, 2])
def test_a_solve_from_within_its_tolerance_does_not_raise_the_loss(trained, margin):
    loss, tolerance = trained.loss().item(), margin * trained.h().norm().item()
    optimizer = FletcherOptimizer(
        trained.net, trained.per_sample(), method="lbfgs", feasibility_tol=tolerance
    )
    with pytest.warns(FletcherWarning, match="solve ended"):
        result = optimizer.solve(trained.loss, max_steps=8)
    assert trained.loss().item() == pytest.approx(result.fun) and result.fun <= loss


def test_constrain_restores_a_weight_that_is_nearly_feasible():
    (layer := nn.Linear(3, 2)).weight.data.fill_(0.01)
    assert constrain(layer, constraint=torch.sum).weight.sum().abs() < 1e-6
