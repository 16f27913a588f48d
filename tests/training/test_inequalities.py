"""Training under bounds, simplices and inequalities."""

import copy
import io
import warnings

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    InfeasibleError,
    NonFiniteError,
    Simplex,
    Sphere,
    constrain,
    minimize,
)
from torch_fletcher.linalg.formed import DenseJacobian
from torch_fletcher.linalg.qp import shortest_step

from ..helpers import assert_same, randn, snapshot, twin

restores = pytest.mark.filterwarnings("ignore:Restored")


def descend(optimizer, loss, steps, check=lambda: True):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.step(loss)
        schedule.step()
        assert check()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_bounds_hold_exactly_and_follow_a_clamped_adam(dtype):
    w, target = nn.Parameter(torch.zeros(4, 5, dtype=dtype)), torch.randn(4, 5)
    other, lower = nn.Parameter(torch.zeros(4, 5)), -torch.rand(5).double()
    ours, plain = (
        FletcherOptimizer([w], Bounds(lower, 0.1), lr=0.05),
        torch.optim.Adam([other], 0.05),
    )
    for _ in range(30):
        w.grad = (w.detach() - target).to(dtype)
        other.grad = w.grad.float()
        ours.step()
        plain.step()
        other.data.clamp_(lower.float(), torch.tensor(0.1))
        assert (w.double() >= lower).all() and w.max().item() <= 0.1
    assert_close(w.float(), other, rtol=0, atol=1e-2 if dtype == torch.bfloat16 else 1e-5)
    (multipliers,) = ours.multipliers()
    assert (
        ours.violation() == 0
        and (multipliers[target > 0.3] < 0).all()
        and not multipliers[w.abs() < 0.01].any()
    )


@given(st.integers(0, 10_000), st.integers(1, 40), st.sampled_from([0, 1]), st.booleans())
@settings(max_examples=25)
def test_constrain_gives_the_nearest_point_of_a_simplex(seed, size, dim, capped):
    torch.manual_seed(seed)
    layer, cap = nn.Linear(size, size), 2 / size if capped else 1
    before = (layer.weight.data.mul_(10 ** (seed % 4)).round_(decimals=seed % 3)).double().clone()
    constrain(layer, constraint=[Simplex(dim), Bounds(None, cap)] if capped else Simplex(dim))
    v = before.select(1 - dim, 0)
    shift = scipy.optimize.brentq(
        lambda t: (v - t).clamp(0, cap).sum().item() - 1 + 1e-12, -1e4, 1e4
    )
    assert_close(
        layer.weight.select(1 - dim, 0).double(), (v - shift).clamp(0, cap), rtol=0, atol=2e-4
    )
    assert (layer.weight >= 0).all() and (layer.weight.sum(dim) - 1).abs().max() < 1e-6


TARGET = torch.tensor([0.9, 0.6, -0.4, 0.2, 0.5, -1.0], dtype=torch.float64)
CASES = {
    "simplex": Simplex(),
    "capped simplex": [Simplex(), Bounds(None, 0.4)],
    "ball": Inequality(lambda x: x @ x - 1),
    "some rows": Inequality(lambda x: x.diff() - 0.1),
    "with an equation": [Inequality(lambda x: x[:3] - 0.5), lambda x: x.sum()],
    "with bounds": [Inequality(lambda x: x.sum() - 1), Bounds(0, 0.45)],
    "sphere with bounds": [Sphere(), Bounds(0)],
    "simplex with an inequality": [Simplex(), Inequality(lambda x: x @ x - 0.3)],
}


@pytest.mark.slow
@restores
@pytest.mark.parametrize("method", ["adam", "sgd"])
@pytest.mark.parametrize("case", CASES)
def test_training_ends_where_a_solve_does(case, method):
    def f(x):
        return (torch.arange(1, 7) * (x - TARGET).square()).sum() / 6

    x, truth = nn.Parameter(torch.full_like(TARGET, 1 / 6)), minimize(f, TARGET, CASES[case])
    optimizer = FletcherOptimizer(
        [x], CASES[case], method=method, lr=0.03 if method == "adam" else 0.4
    )

    def holds():
        is_simplex = "simplex" not in case or abs(x.sum() - 1) < 1e-14
        is_bounded = x.min() >= 0 or not ("simplex" in case or "bounds" in case)
        return is_simplex and is_bounded and optimizer.violation() <= 0.5

    descend(optimizer, lambda: f(x), 200, holds)
    assert_close(x, truth.x, rtol=0, atol=3e-3)
    assert_close(optimizer.multipliers(), truth.multipliers, rtol=0, atol=2e-2)


def test_two_simplices_hold_after_every_step():
    w, target = nn.Parameter(torch.full((4, 4), 0.25).double()), randn(4, 4)
    optimizer = FletcherOptimizer([w], [Simplex(0), Simplex(1)], lr=0.05)
    descend(
        optimizer, lambda: (w - target).square().sum(), 40, lambda: optimizer.violation() < 1e-12
    )
    assert (w >= 0).all() and (w == 0).any()


def test_an_inequality_on_the_norm_of_each_of_many_rows():
    w, target = nn.Parameter(torch.zeros(600, 8)), torch.randn(600, 8) / 2
    constraint = Inequality(lambda w: w.square().sum(1) - 1)
    optimizer = FletcherOptimizer([w], constraint, method="sgd", lr=0.2, feasibility_tol=1e-4)
    descend(
        optimizer, lambda: (w - target).square().sum(), 40, lambda: optimizer.violation() <= 1e-4
    )
    assert_close(w, target.renorm(2, 0, 1), rtol=0, atol=1e-2)


@pytest.mark.parametrize("size", [20, 300, 1000])
def test_many_independent_rows_that_join_at_once_hold_after_the_step(size):
    x, target = nn.Parameter(torch.zeros(2 * size + 1).double()), randn(2 * size + 1)
    matrix = sum(torch.eye(2 * size + 1)[k : k + 2 * size : 2] for k in (0, 1)).double()
    matrix += 0.5 * torch.eye(2 * size + 1)[2::2]

    def rows(x):
        return x[:-1:2] + x[1::2] + 0.5 * x[2::2] - 0.05

    optimizer = FletcherOptimizer([x], Inequality(rows), method="sgd", lr=0.1, radius=10.0)
    for _ in range(40):
        optimizer.step(lambda: (x - target).square().sum())
        assert rows(x).max() < 1e-2
    (multipliers,) = optimizer.multipliers()
    assert (multipliers <= 0).all() and (multipliers * rows(x)).abs().max() < 1e-3
    assert_close(2 * (x - target), multipliers @ matrix, rtol=0, atol=1e-2)


def rising_fit(points):
    """Return a loss in the 12 weights of a curve, and the rows that keep the curve from falling."""

    def bumps(count):
        t = torch.linspace(0, 1, count, dtype=torch.float64)
        return t, torch.exp(-64 * (t[:, None] - torch.linspace(0, 1, 12)) ** 2)

    (t, basis), slopes = bumps(200), bumps(points)[1].diff(dim=0) * points / 10
    return lambda w: (w @ basis.T - t - 0.3 * torch.sin(12 * t)).square().mean(), slopes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "cap", "stochastic"),
    [(100, None, False), (1000, None, False), (100, 0.5, False), (100, None, True)],
)
def test_rows_that_overlap_do_not_stall_training(points, cap, stochastic):
    f, slopes = rising_fit(points)
    truth = scipy.optimize.minimize(
        lambda w: f(torch.from_numpy(w)).item(),
        [0.0] * 12,
        bounds=[(None, cap)] * 12,
        constraints=scipy.optimize.LinearConstraint(slopes.numpy(), 0),
        method="SLSQP",
        tol=1e-10,
    )
    w = nn.Parameter(torch.zeros(12).double())
    constraints = [Inequality(lambda w: -slopes @ w), *([Bounds(None, cap)] if cap else [])]
    optimizer = FletcherOptimizer([w], constraints, lr=0.03, stochastic=stochastic)
    descend(optimizer, lambda: f(w), 1000 if stochastic else 200)
    assert abs(f(w) - truth.fun) < (1e-2 if stochastic else 1e-3) * (f(0 * w) - truth.fun)
    assert (slopes @ w).min() > (-0.02 if stochastic else -1e-6)
    assert stochastic or (optimizer.multipliers()[0] <= 0).all()


@pytest.mark.filterwarnings("ignore:The Jacobian of the constraint")
def test_too_many_rows_that_overlap_give_a_warning():
    (f, slopes), w = rising_fit(100), nn.Parameter(torch.zeros(100, 12).double())
    optimizer = FletcherOptimizer([w], Inequality(lambda w: -w @ slopes.T), lr=0.03)
    with pytest.warns(FletcherWarning, match="too many to sort out"):
        descend(optimizer, lambda: f(w), 3)


@given(st.integers(0, 10_000), st.integers(1, 20), st.integers(0, 2))
@settings(max_examples=25)
def test_the_shortest_step_into_a_polyhedron(seed, count, equations):
    torch.manual_seed(seed)
    matrix, metric = randn(count + equations, 5), torch.rand(5).double() + 0.1
    one_sided = torch.randperm(count + equations) >= equations
    value = -matrix @ randn(5) - torch.rand(len(matrix)) * one_sided
    step, active = shortest_step(DenseJacobian(matrix), value, one_sided, metric)
    rows = scipy.optimize.LinearConstraint(matrix, (-value).masked_fill(one_sided, -1e9), -value)
    with warnings.catch_warnings():  # It prefers its equations apart.
        warnings.simplefilter("ignore")
        truth = scipy.optimize.minimize(
            lambda d: d @ (d / metric.numpy()), [0.0] * 5, constraints=rows, tol=1e-12
        )
    assert_close(step, torch.from_numpy(truth.x), rtol=0, atol=1e-4)
    assert (value + matrix @ step)[active].abs().sum() < 1e-6 and active.sum() <= 5


def test_a_step_across_repeated_rows_comes_back_to_the_corner():
    matrix = torch.tensor([[2, 1], [1, -2], [1, -2], [0, -2], [-2, -2.0]])
    offset, x = torch.tensor([-3, 3, 4, 4, 4]), nn.Parameter(torch.tensor([0, 2.0]))
    constraint = Inequality(lambda x: offset + matrix @ x)
    FletcherOptimizer([x], constraint, method="sgd", lr=1).step(lambda: x @ x / 2)
    assert_close(x, torch.tensor([0, 2.0]))


class Run:
    """A network whose mean output has a ceiling."""

    def __init__(self, ceiling, stochastic, declared=False):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        if declared:
            constrain(self.model[0], constraint=Bounds(-0.6, 0.6))
        self.data = self.batch = torch.randn(512, 2)
        constraint = Inequality(lambda: self.model(self.batch).mean() - ceiling)
        self.optimizer = FletcherOptimizer(self.model, constraint, lr=0.01, stochastic=stochastic)
        self.stochastic = stochastic

    def advance(self, steps, level=1.0, optimizer=None):
        for step in steps:
            self.batch = self.data[step % 8 :: 8] if self.stochastic else self.data
            (optimizer or self.optimizer).zero_grad()
            (self.model(self.batch)[:, 0] - level - self.batch[:, 0]).square().mean().backward()
            (optimizer or self.optimizer).step()

    @property
    def mean(self):
        return self.model(self.data).mean().item()


@pytest.mark.parametrize("stochastic", [False, True])
def test_an_inequality_that_is_never_active_gives_adams_iterates(stochastic):
    ours, plain = Run(9.0, stochastic), Run(9.0, stochastic)
    ours.advance(range(40))
    plain.advance(range(40), optimizer=torch.optim.Adam(plain.model.parameters(), 0.01))
    assert_close(ours.model.state_dict(), plain.model.state_dict(), rtol=0, atol=1e-6)
    assert ours.optimizer.multipliers()[0] == 0 == ours.optimizer.violation()


@pytest.mark.slow
@pytest.mark.parametrize(("stochastic", "declared"), [(False, False), (False, True), (True, True)])
def test_an_inequality_becomes_active_and_is_then_dropped(stochastic, declared):
    run = Run(0.5, stochastic, declared)
    run.advance(range(350))
    assert run.mean == pytest.approx(0.5, abs=0.02)
    assert run.optimizer.multipliers()[0] == pytest.approx(-1, abs=0.2)
    run.advance(range(250), level=0.0)
    assert run.mean == pytest.approx(run.data[:, 0].mean().item(), abs=0.05)
    assert not declared or run.model[0].weight.abs().max() <= 0.6


@pytest.mark.parametrize("stochastic", [False, True])
def test_resuming_is_bit_exact(stochastic):
    unbroken, first, second = (Run(0.3, stochastic, declared=True) for _ in range(3))
    unbroken.advance(range(50))
    first.advance(range(40))
    torch.save(first.optimizer.state_dict(), file := io.BytesIO())
    second.model.load_state_dict(first.model.state_dict())
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    second.advance(range(40, 50))
    assert_same(snapshot(second.optimizer), snapshot(unbroken.optimizer))
    assert unbroken.optimizer.multipliers()[0] < 0


def test_declarations_survive_a_copy_and_differing_bounds_are_refused():
    layer = copy.deepcopy(constrain(nn.Linear(3, 2), constraint=[Simplex(), Bounds(None, 0.5)]))
    optimizer = FletcherOptimizer(layer.parameters())
    assert (
        optimizer.param_groups[0]["declared"][0]
        == "Simplex(dim=-1) and Bounds(lower=None, upper=0.5)"
    )
    w = nn.Parameter(torch.zeros(2))
    with pytest.raises(ValueError, match="constraint"):
        FletcherOptimizer([w], Bounds(0)).load_state_dict(
            FletcherOptimizer([w], Bounds(-1)).state_dict()
        )


@pytest.mark.parametrize("constraint", [Bounds(0), Simplex(), Inequality(torch.neg)])
def test_a_bad_gradient_changes_nothing(constraint):
    w = nn.Parameter(torch.full((4,), 0.25))
    optimizer = FletcherOptimizer([w], constraint)
    optimizer.step(lambda: w[0])
    before, w.grad = snapshot(optimizer), torch.tensor([1, torch.inf, 0, 0])
    with pytest.raises(NonFiniteError):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


@restores
def test_restore_and_violation_cover_every_kind():
    w, cap = nn.Parameter(torch.tensor([3.0, -4.0, 0.0])), torch.tensor(9.0)
    assert FletcherOptimizer([w], Bounds(0, 0)).violation() == 5
    assert FletcherOptimizer([w], Inequality(lambda w: w)).violation() == 3
    optimizer = FletcherOptimizer([w], [Inequality(lambda w: 5 - w.sum()), Bounds(0, cap)])
    optimizer.restore()
    assert optimizer.violation() < 1e-6 and w.min() >= 0
    cap.fill_(2)
    optimizer.step(lambda: -w.sum())
    assert w.max() <= 2
    other = twin(w)
    with pytest.raises(InfeasibleError):
        FletcherOptimizer([other], [Simplex(), Bounds(0.5)]).restore()
    assert_same(other, w)


def test_a_start_beyond_its_bounds_steps_from_the_nearest_point_within():
    w = nn.Parameter(torch.tensor([3.0, -4.0, 0.5]))
    constraint = [Inequality(lambda w: w.sum() - 9), Bounds(0, 1)]
    FletcherOptimizer([w], constraint, method="sgd", lr=0.1).step(lambda: w[0] - w[1])
    assert_close(w.detach(), torch.tensor([0.9, 0.1, 0.5]))


def test_a_training_method_can_solve_and_be_certified():
    result = minimize(lambda x: (x - TARGET).square().sum(), TARGET.abs(), Bounds(0), "sgd", lr=0.3)
    assert result.success and torch.allclose(result.x, TARGET.clamp_min(0), atol=1e-4)
