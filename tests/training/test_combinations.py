"""Training under several constraints on one weight."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    Bounds,
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    InfeasibleError,
    Simplex,
    SingularValueBounds,
    Sphere,
    Stiefel,
    constrain,
    minimize,
)
from torch_fletcher.linalg.alternating import alternating_projections
from torch_fletcher.linalg.matrices import Matrices

from ..helpers import assert_same, orthogonal, randn, snapshot, violations
from ..interop.test_checkpoints import through_a_file
from .test_inequalities import descend

pytestmark = pytest.mark.filterwarnings("ignore:Restored")

UPPER = np.triu_indices(3)
MUON = {"method": torch.optim.Muon, "lr": 0.08, "weight_decay": 0.0, "momentum": 0.7}
METHODS = [{"lr": 0.08}, {"method": "sgd", "lr": 0.03, "momentum": 0.7}, MUON]


def curved(w):
    return w[0, 0] + w[1, 2] ** 2 / 2 - 0.5


def tilted(w):
    return w[0, :2].sum() + w[2, 1] - 0.5


def asymmetry(w):
    return (w - w.T)[[0, 0, 1], [1, 2, 2]]


#: For a 3 × 3 weight: each constraint, and in NumPy its equations and its inequalities c ≥ 0.
KINDS = {
    "stiefel": (Stiefel(), lambda w: (w.T @ w - np.eye(3))[UPPER], None),
    "sphere": (Sphere(0), lambda w: (w * w).sum(0) - 1, None),
    "bounds": (Bounds(-0.5, 0.95), None, lambda w: [w + 0.5, 0.95 - w]),
    "simplex": (Simplex(), lambda w: w.sum(1) - 1, lambda w: w),
    "ball": (Ball(1.05), None, lambda w: 1.05**2 - (w * w).sum(1)),
    "cap": (SingularValueBounds(upper=1.3), None, lambda w: 1.3 - np.linalg.svd(w)[1]),
    "definite": (EigenvalueBounds(0.1), asymmetry, lambda w: np.linalg.eigvalsh(w + w.T) / 2 - 0.1),
    "equation": (curved, curved, None),
    "inequality": (Inequality(tilted), None, lambda w: -tilted(w)),
}
# Beside a manifold these leave only a few points.
ISOLATED = {("stiefel", "simplex"), ("stiefel", "definite"), ("sphere", "simplex")}
PAIRS = [pair for pair in itertools.combinations(KINDS, 2) if pair not in ISOLATED]


def check_pair(pair, options, seed):
    """Train, and have SciPy look for a violation, and for a lower loss from there."""
    torch.manual_seed(seed)
    weights, target, w = 0.5 + torch.rand(3, 3), torch.randn(3, 3), nn.Parameter(torch.eye(3))
    optimizer = FletcherOptimizer([w], [KINDS[name][0] for name in pair], **options)
    holds = (lambda: -0.5 <= w.min() <= w.max() <= 0.95) if "bounds" in pair else lambda: True
    descend(optimizer, lambda: (weights * (w - target).square()).sum(), 250, holds)
    end, a, t = (each.detach().double().numpy().ravel() for each in (w, weights, target))
    rows = [
        {"type": kind, "fun": lambda v, row=row: np.ravel(row(v.reshape(3, 3)))}
        for name in pair
        for kind, row in zip(["eq", "ineq"], KINDS[name][1:], strict=True)
        if row
    ]
    for row in rows:
        assert (abs(row["fun"](end)) if row["type"] == "eq" else -row["fun"](end)).max() < 1e-3
    best = scipy.optimize.minimize(
        lambda v: a @ (v - t) ** 2 / 10, end, method="SLSQP", constraints=rows, tol=1e-10
    )
    assert not best.success or a @ (end - t) ** 2 / 10 < 1.005 * best.fun


@given(st.sampled_from(PAIRS), st.sampled_from(METHODS), st.integers(0, 3))
@settings(max_examples=10)
def test_a_pair_trains_to_a_minimum(pair, options, seed):
    check_pair(pair, options, seed)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(PAIRS)))
def test_every_pair_trains_to_a_minimum(number):
    check_pair(PAIRS[number], METHODS[number % 3], number)


@pytest.mark.parametrize("constraint", [Bounds(0), Simplex()])
def test_muon_reaches_the_minimum_within_bounds(constraint):
    weights, target = 0.3 + 2.7 * torch.rand(12, 8), torch.randn(12, 8)
    w = nn.Parameter(torch.rand(12, 8))

    def f(w):
        return (weights * (w - target).square()).sum()

    descend(optimizer := FletcherOptimizer([w], constraint, **MUON), lambda: f(w), 400)
    truth = minimize(f, w.detach().double(), constraint)
    assert f(w) < 1.001 * truth.fun
    assert_close([t.double() for t in optimizer.multipliers()], truth.multipliers, atol=0.1, rtol=0)


def onto_simplex(x, dim):
    x = x.transpose(dim, -1)
    shifts = (x.sort(descending=True).values.cumsum(-1) - 1) / torch.arange(1, x.shape[-1] + 1)
    return (x - shifts.amax(-1, keepdim=True)).clamp_min(0).transpose(dim, -1)


@pytest.mark.parametrize("count", [24, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_stack_of_doubly_stochastic_matrices_is_dykstras_projection(count):
    target, w = torch.randn(count, 4, 4) / 2, nn.Parameter(torch.eye(4).repeat(count, 1, 1))
    optimizer = FletcherOptimizer([w], [Simplex(-1), Simplex(-2)], lr=0.02)

    def holds():
        return w.min() >= 0 and all((w.sum(dim) - 1).abs().max() < 1e-4 for dim in (-1, -2))

    descend(optimizer, lambda: (w - target).square().sum(), 500, holds)
    x, corrections = target.double(), {-1: 0, -2: 0}
    for dim in [-1, -2] * 500:
        x = onto_simplex(z := x + corrections[dim], dim)
        corrections[dim] = z - x
    assert (w - x).abs().max() < 1e-3


@pytest.mark.parametrize(
    "constraint",
    [
        [Ball(0.8), Bounds(0)],
        [Stiefel(), curved],
        [Inequality(tilted), Sphere(), curved],
        [Sphere(), Bounds(-0.2)],
        [curved, SingularValueBounds(upper=1.0), Bounds(-0.2)],
    ],
)
def test_the_multipliers_are_those_of_a_solve(constraint):
    target, w = randn(3, 3), nn.Parameter(torch.eye(3).double())
    optimizer = FletcherOptimizer([w], constraint, lr=0.05)
    descend(optimizer, lambda: (w - target).square().sum(), 400)
    truth = minimize(lambda w: (w - target).square().sum(), w.detach(), constraint)
    assert_close(optimizer.multipliers(), truth.multipliers, atol=0.02, rtol=0)


@pytest.mark.parametrize("others", [[], [Bounds(-0.5)], [lambda w: w[0, 0] - 0.1]])
def test_rows_that_are_not_looked_up_stay(others):
    table, target = nn.Embedding(10, 4), 3 * torch.randn(10, 4)
    optimizer = FletcherOptimizer(table, [Ball(), *others], lr=0.05)
    for _ in range(200):
        optimizer.step(lambda: (table.weight - target).square().sum())
    before = table.weight.detach().clone()
    for _ in range(100):
        optimizer.step(lambda: (table(torch.tensor(0)) - target[0]).square().sum())
    assert (table.weight - before)[1:].abs().max() < 0.01


def test_a_callable_is_never_evaluated_beyond_the_bounds_and_zeros_are_exact():
    def entropy(w):
        assert w.min() >= 0
        return (w * (w + 0.1).log()).sum() + 1

    w, target = nn.Parameter(torch.randn(20)), torch.randn(20)
    optimizer = FletcherOptimizer([w], [Simplex(), entropy], lr=0.03)
    assert optimizer.violation() > 1
    descend(optimizer, lambda: (w - target).square().sum(), 200)
    assert optimizer.violation() < 1e-5 and not w[target < 0].any()
    optimizer.param_groups[0]["lr"] = 0.03  # The trial point leaves the simplex.
    optimizer.step(lambda: (w + target).square().sum())
    assert optimizer.diagnostics()["entropy/trial_violation"] < 1


@pytest.mark.filterwarnings("ignore:Most steps")
@pytest.mark.parametrize("options", [{"lr": 1.0}, {"method": "sgd", "lr": 0.5}])
def test_the_normals_stay_bounded_when_most_steps_are_shortened(options):
    w, target = nn.Parameter(torch.rand(4, 5)), torch.randn(4, 5)
    optimizer = FletcherOptimizer(
        [w], [Sphere(), Bounds(0), lambda w: w[:, 0].sum() - 2], **options
    )
    for _ in range(150):
        optimizer.step(lambda: (w - target).square().sum())
    assert max(t.abs().max() for t in optimizer.multipliers()) < 1e3


def test_the_multipliers_of_bounds_on_a_symmetric_matrix_are_symmetric():
    w, target = nn.Parameter(torch.eye(3)), torch.randn(3, 3) - 1
    optimizer = FletcherOptimizer([w], [EigenvalueBounds(0.1), Bounds(0)], lr=0.05)
    descend(optimizer, lambda: (w - target).square().sum(), 100)
    found = optimizer.multipliers()[1]
    assert found.max() > 0.1 and torch.allclose(found, found.T)


def layers(constraint, width=6):
    hidden = constrain(nn.Linear(width, width), constraint=constraint)
    return nn.Sequential(nn.Linear(3, width), nn.Tanh(), hidden, nn.Tanh(), nn.Linear(width, 1))


class Outputs:
    """A picklable callable: the network is 0.1 at a few points."""

    def __init__(self, net, count):
        self.net, self.x = net, torch.eye(count, 3) + torch.arange(count)[:, None] / 3

    def __call__(self):
        return self.net(self.x.to(self.net[0].weight)) - 0.1


def fit(net, optimizer, steps):
    x = torch.linspace(-2, 2, 30).view(10, 3).to(net[0].weight)
    for _ in range(steps):
        optimizer.step(lambda: (net(x.sin()) - x[:, :1]).square().mean())


def test_beside_a_callable_a_manifold_costs_two_products_for_each_row(monkeypatch):
    counts, product = {}, Matrices.cross
    for rows in 1, 4:
        net, calls = layers(Stiefel(), 40), []
        optimizer = FletcherOptimizer(net, h := Outputs(net, rows))
        fit(net, optimizer, 3)
        with monkeypatch.context() as patch:
            patch.setattr(Matrices, "cross", lambda *a, c=calls: c.append(len(a[1])) or product(*a))
            fit(net, optimizer, 1)
        counts[rows] = sum(calls)
        assert violations(net[2].weight) < 1e-4 and h().norm() < 1e-4
    assert counts == {1: 2, 4: 5}  # The gradient is one more.


def test_the_step_on_a_manifold_follows_the_gradient_of_the_whole_system():
    start, gradient = orthogonal(5, 3), randn(5, 3)
    level, w = curved(start).item(), nn.Parameter(start.clone())
    w.grad = gradient
    FletcherOptimizer([w], [Stiefel(), lambda w: curved(w) - level], method="sgd", lr=1e-6).step()
    jacobian = torch.func.jacrev(lambda w: torch.cat([(w.T @ w).flatten(), curved(w)[None]]))(start)
    normal = torch.linalg.pinv(jacobian.flatten(1)) @ jacobian.flatten(1) @ gradient.flatten()
    assert_close((start - w) / 1e-6, gradient - normal.view(5, 3), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_equation_that_the_manifold_implies_changes_nothing(dtype):
    start, target, ends = orthogonal(5, 3, dtype=dtype), randn(5, 3, dtype=dtype), []
    for implied in [], [lambda w: w.square().sum(0) - 1]:
        w = nn.Parameter(start.clone())
        optimizer = FletcherOptimizer([w], [Stiefel(), curved, *implied], method="sgd", lr=0.05)
        descend(optimizer, lambda w=w: (w - target).square().sum(), 100)
        ends.append(w)
    assert_close(*ends, atol=1e-3, rtol=0)


def test_a_start_where_the_callable_is_flat_along_the_manifold_is_restored():
    w = nn.Parameter(torch.eye(3))
    FletcherOptimizer([w], [Stiefel(), lambda w: w.trace() - 2.9]).restore()
    assert violations(w) < 1e-5 and abs(w.trace() - 2.9) < 1e-5


@pytest.mark.parametrize("start", [0.0, -1.0])
def test_a_start_from_which_the_projections_are_stuck_is_restored(start):
    w = nn.Parameter(torch.full((4, 3), start))
    FletcherOptimizer([w], [Sphere(), Bounds(0)]).restore()
    assert w.min() >= 0 and (w.norm(dim=1) - 1).abs().max() < 1e-4


@pytest.mark.parametrize(
    "constraint",
    [
        [Ball(), Bounds(0.6)],
        [SingularValueBounds(upper=0.9), Simplex()],
        [Stiefel(), Bounds(-0.1, 0.1)],
        [Ball(), lambda w: w.sum() - 9],
        [Ball(), Bounds(0.6), curved],
    ],
)
def test_an_empty_intersection_is_an_error_that_changes_nothing(constraint):
    w, free = nn.Parameter(torch.randn(3, 3)), nn.Parameter(torch.randn(300, 300))
    groups = [{"params": [free], "constraint": Ball()}, {"params": [w], "constraint": constraint}]
    optimizer = FletcherOptimizer(groups)
    w.grad, free.grad = torch.ones(3, 3), torch.ones(300, 300)
    before = snapshot(optimizer)
    for call in optimizer.step, optimizer.restore:
        with pytest.raises(InfeasibleError, match="Cannot restore parameter 0 of group 1"):
            call()
        assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("others", [[], [lambda w: w[0, 0, 0] - 0.1]])
def test_an_intersection_meets_the_feasibility_tolerance_or_warns(others):
    w, target = nn.Parameter(torch.rand(20, 8, 8)), torch.randn(20, 8, 8)
    constraints = [Simplex(-1), Simplex(-2), *others]
    optimizer = FletcherOptimizer([w], constraints, lr=0.02, feasibility_tol=1e-5)
    descend(
        optimizer, lambda: (w - target).square().sum(), 20, lambda: optimizer.violation() < 2e-5
    )
    optimizer.param_groups[0]["feasibility_tol"] = 1e-9
    with pytest.warns(FletcherWarning, match="falls only to"):
        optimizer.step()


def test_a_bound_may_change_in_place_until_the_sets_part():
    lower, w = torch.tensor(0.0), nn.Parameter(torch.zeros(4))
    optimizer = FletcherOptimizer([w], [Ball(), Bounds(lower)], lr=0.05)
    w.grad = torch.tensor([-1.0, 1, 1, 1])
    for value in 0.0, 0.4:
        lower.fill_(value)
        for _ in range(200):
            optimizer.step()
        assert_close(
            w.data, torch.tensor([(1 - 3 * value**2) ** 0.5, *[value] * 3]), atol=0.01, rtol=0
        )
    before, _ = snapshot(optimizer), lower.fill_(0.6)
    for _ in range(2):
        with pytest.raises(InfeasibleError, match=r"Ball\(.* and Bounds"):
            optimizer.step()
    assert_same(snapshot(optimizer), before)


def test_a_start_off_the_manifold_is_reported():
    for others in Bounds(-0.9), curved:
        w = nn.Parameter(3 * torch.eye(3))
        with pytest.warns(FletcherWarning, match="Restored"):
            FletcherOptimizer([w], [Stiefel(), others]).step(w.sum)


@pytest.mark.parametrize("rows", [0, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "constraint", [Stiefel(), [SingularValueBounds(upper=0.6), Bounds(0)], [Sphere(), Ball(2, p=1)]]
)
def test_a_resumed_run_is_the_same(constraint, dtype, rows):
    def optimizer_of(net):
        return FletcherOptimizer(net, Outputs(net, rows) if rows else None, lr=0.03)

    net = layers(constraint).to(dtype)
    fit(net, optimizer := optimizer_of(net), 12)
    resumed = optimizer_of(loaded := copy.deepcopy(net))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for run in (net, optimizer), (loaded, resumed), pickle.loads(pickle.dumps((net, optimizer))):
        fit(*run, 4)
        assert_same(run[0].state_dict(), net.state_dict())


def test_a_callable_that_raises_leaves_the_normals_as_they_were():
    def h(w):
        calls.append(1)
        if len(calls) == fails_at:
            raise KeyError
        return curved(w)

    w, calls, fails_at = nn.Parameter(torch.eye(3)), [], 0
    optimizer = FletcherOptimizer([w], [Ball(0.7), Bounds(0), h], lr=0.05)
    descend(optimizer, lambda: -w[1].sum() + w[2].sum(), 30)
    optimizer.param_groups[0]["lr"], fails_at = 0.05, len(calls) + 2
    before, multipliers = snapshot(optimizer), optimizer.multipliers()
    with pytest.raises(KeyError):
        optimizer.step()
    assert_same([snapshot(optimizer), optimizer.multipliers()], [before, multipliers])


@pytest.mark.parametrize("angle", [0.5, 0.02])
def test_alternating_projections_do_not_crawl_between_planes_at_a_small_angle(angle):
    normals = nn.functional.normalize(randn(1, 6) + angle * randn(2, 6))
    planes = [lambda x, a=a: x - a * (x @ a) for a in normals]
    x = randn(6)
    found = alternating_projections(x, planes, (0,), 9 * x.norm(), 5, level=1e-10)
    assert found.is_done
    assert_close(found.x, x - torch.linalg.pinv(normals) @ normals @ x, atol=1e-6, rtol=0)
    assert_close(x + sum(found.moves), found.x)
