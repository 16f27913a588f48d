"""The feedback on the multipliers, through ``lagrangian`` and through a stochastic callable."""

import copy
import itertools
import math
import warnings

import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import kl_div
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, FletcherWarning, Inequality

from ..helpers import randn
from .test_inequalities import rising_fit

both_forms = pytest.mark.parametrize("form", ["lagrangian", "callable"])


def descend(form, x, f, c, steps, **options):
    """Minimise f(x) under c(x) ≤ 0. Return the iterates, the multipliers and the optimizer."""
    constraint = Inequality(lambda: c(x)) if form == "callable" else None
    optimizer, iterates = FletcherOptimizer([x], constraint, stochastic=True, **options), []
    for _ in range(steps):
        optimizer.zero_grad()
        (f(x) if constraint else optimizer.lagrangian(f(x), inequalities=c(x))).backward()
        optimizer.step()
        iterates.append((x.detach().clone(), optimizer.multipliers()[0]))
    return *map(torch.stack, zip(*iterates, strict=True)), optimizer


@given(st.integers(0, 10_000), st.integers(-6, 6))
@settings(max_examples=5)
def test_a_quadratic_programme_at_any_scaling_ends_at_scipys_answer(seed, decades):
    torch.manual_seed(seed)
    rows, target, offset = torch.linalg.qr(randn(6, 3)).Q.T + randn(3, 6) / 8, randn(6), randn(3)
    constraints = scipy.optimize.LinearConstraint(rows, [offset[0], -1e9, -1e9], offset)
    with warnings.catch_warnings():  # It prefers its equations apart.
        warnings.simplefilter("ignore")
        truth = scipy.optimize.minimize(
            lambda x: ((x - target.numpy()) ** 2).sum(),
            [0.0] * 6,
            constraints=constraints,
            tol=1e-12,
        )
    x, scales = nn.Parameter(torch.zeros(6).double()), 10.0 ** (decades * torch.tensor([1, -1, 0]))
    optimizer = FletcherOptimizer([x], method="sgd", lr=0.05, stochastic=True)
    for _ in range(600):
        optimizer.zero_grad()
        h = scales * (rows @ x - offset)
        optimizer.lagrangian((x - target).square().sum(), h[0], h[1:]).backward()
        optimizer.step()
    assert_close(x.detach(), torch.from_numpy(truth.x), rtol=0, atol=5e-3)
    equality, inequalities = optimizer.multipliers()
    combination = (torch.cat([equality[None], inequalities]) * scales) @ rows
    assert_close(combination, 2 * (x.detach() - target), rtol=0, atol=5e-2)
    assert (inequalities <= 0).all()


class Budget:
    """Like a KL budget: flat at the start, raised by the steps' noise, with a noisy Jacobian."""

    def __init__(self, size=300, budget=lambda step: 0.25, scale=1.0):
        self.x, self.target = nn.Parameter(torch.zeros(size).double()), 2 * randn(size) / size**0.5
        self.budget, self.scale, self.calls = budget, scale, 0

    def f(self, x):
        return (x - self.target).square().sum() / 2 + 0.2 * randn(len(x)) @ x + 0.5 * randn(())

    def c(self, x):
        self.calls += 1
        noise = 2 * x.detach().square().mean().sqrt() * randn(len(x)) @ (x - x.detach())
        size = (0.3 * randn(()) - 0.045).exp() * (x @ x) / 2
        return self.scale * (size + noise - self.budget(self.calls))

    def run(self, form, steps):
        iterates, multipliers, _ = descend(form, self.x, self.f, self.c, steps, lr=0.01)
        return iterates.square().sum(1) / 2, multipliers


@both_forms
def test_a_budget_holds_where_each_jacobian_is_mostly_noise(form):
    sizes, multipliers = Budget().run(form, 400)
    assert sizes[200:].mean() == pytest.approx(0.25, rel=0.1)
    assert (multipliers <= 0).all()


@pytest.mark.parametrize("scale", [2.0**-14, 2.0**14])
def test_scaling_a_row_does_not_change_the_iterates(scale):
    runs = []
    for each in 1.0, scale:
        torch.manual_seed(0)
        runs.append(Budget(20, scale=each).run("lagrangian", 120))
    assert_close(runs[1][0], runs[0][0])
    assert_close(runs[1][1] * scale, runs[0][1])


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.6, 1e4], ids=["moves", "turns active late"])
def test_the_gain_rises_again_for_a_new_target(first):
    sizes, _ = Budget(50, lambda step: first if step < 600 else 0.15).run("lagrangian", 1300)
    assert sizes[500:600].mean() > 0.45 and sizes[1000:].mean() == pytest.approx(0.15, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [[1], [150], [160, 161]])
def test_outliers_do_not_disable_a_row(steps):
    sizes, _ = Budget(50, lambda step: -1e5 if step in steps else 0.25).run("lagrangian", 1500)
    assert sizes[1000 if steps == [1] else 300 :].mean() == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize(("scale", "offset"), [(1024.0, 0.0), (2.0**-10, 1e3), (1.0, None)])
def test_only_the_losss_gradient_counts(scale, offset):
    """With no offset the loss's value is always 0, as in GRPO."""

    def run(scale, offset):
        torch.manual_seed(0)
        budget = Budget(20)

        def f(x):
            loss = scale * budget.f(x)
            return loss - loss.detach() if offset is None else loss + offset

        return descend("lagrangian", budget.x, f, budget.c, 150, method="sgd", lr=0.02 / scale)

    (iterates, multipliers, _), expected = run(scale, offset), run(1.0, 0.0)
    assert_close((iterates, multipliers / scale), expected[:2])
    assert multipliers[-1] < 0


def test_a_measured_rate_is_held_by_a_proxys_gradient_though_most_batches_see_no_event():
    z = nn.Parameter(torch.tensor(-3.0))

    def c(z):
        proxy = z.sigmoid()
        return proxy - proxy.detach() + (torch.rand(16) < proxy).float().mean() - 0.02

    iterates, _, _ = descend("lagrangian", z, torch.neg, c, 2000, lr=0.01)
    assert iterates[1000:].sigmoid().mean().item() == pytest.approx(0.02, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("reuse", [30, 60])
def test_a_value_that_is_measured_once_in_many_steps_does_not_wind_the_multiplier_up(reuse):
    """As in PPO. The answer is x = 1, with λ = −2."""
    x, seen = nn.Parameter(torch.zeros(())), []

    def c(x):
        seen.append(seen[-1] if len(seen) % reuse else x.item())
        return x - x.detach() + seen[-1] - 1

    iterates, multipliers, _ = descend("lagrangian", x, lambda x: (x - 2) ** 2, c, 2000, lr=3e-3)
    assert (iterates[1000:] - 1).abs().mean() < 0.1 and multipliers.min() > -20


def test_a_tight_budget_holds_though_the_rows_gradient_falls_a_hundredfold():
    w = nn.Parameter(torch.zeros(5))
    descend(
        "lagrangian", w, lambda w: w @ w, lambda w: (w - 1).square().mean() - 1e-4, 1200, lr=0.01
    )
    assert_close(w.detach(), torch.full((5,), 0.99), rtol=0, atol=1e-3)


def test_each_row_that_stays_violated_is_named_in_its_turn():
    """The first has no gradient. The second contradicts the third, from a later step on."""
    w, steps = nn.Parameter(torch.zeros(2)), itertools.count()

    def c(w):
        return torch.stack([0 * w[0] + 1, (next(steps) > 400) * 2 - 1 - w[1], w[1]])

    with pytest.warns(FletcherWarning, match="stays violated") as caught:
        descend("lagrangian", w, lambda w: (w - 1).square().sum(), c, 1200, lr=0.01)
    first, *later = (str(each.message) for each in caught)
    assert "inequalities[0] = 1" in first and "[1]" not in first and "[2]" not in first
    assert 1 <= len(later) <= 2 and "inequalities[1] = " in later[0]


def test_a_callable_inequality_that_overshoots_into_slack_is_dropped():
    """λ̄ grows as a KL's gradient shrinks, which must not pin the model to the original."""
    model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 4), nn.LogSoftmax(-1))
    original, x, sizes = copy.deepcopy(model).requires_grad_(False), torch.randn(64, 8), []

    def excess():
        sizes.append(kl_div(model(x), original(x), reduction="batchmean", log_target=True))
        return sizes[-1] - 0.25

    optimizer = FletcherOptimizer(model, Inequality(excess), lr=5e-3, stochastic=True)
    for _ in range(500):
        x.normal_()
        optimizer.step(lambda: nn.functional.nll_loss(model(x), x[:, :4].argmax(1)))
    assert torch.stack(sizes[200:]).mean().item() == pytest.approx(0.25, rel=0.25)


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize("method", ["sgd", "adam"])
def test_an_unattainable_target_ends_near_the_least_violation_with_one_warning(form, method):
    def c(w):
        error = (w - (1 + 0.3 * torch.randn(64, 2))).square().mean()
        return torch.stack([w[0] - 50, error - 0.05])

    w = nn.Parameter(torch.zeros(2))
    with pytest.warns(FletcherWarning, match=r"stays violated.*\[1\] = 0\.0[345]") as caught:
        iterates, multipliers, _ = descend(form, w, lambda w: w @ w, c, 900, method=method, lr=0.01)
    assert len(caught) == 1 and "[0]" not in str(caught[0].message)
    errors = 0.09 + (iterates[500:] - 1).square().mean(1)
    assert errors.mean() < 0.1 and errors.max() < 0.15 and multipliers.abs().max() < 200


@pytest.mark.slow
def test_an_unattainable_target_within_the_noise_is_reported_and_its_multiplier_bounded():
    """The violation is half of the noise, so the mean of h often changes sign."""

    def c(w):
        return (w - (1 + 0.3 * torch.randn(2))).square().mean() - 0.045

    w = nn.Parameter(torch.zeros(2))
    with pytest.warns(FletcherWarning, match="stays violated") as caught:
        iterates, multipliers, _ = descend("lagrangian", w, lambda w: w @ w, c, 4000, lr=0.01)
    assert len(caught) == 1 and multipliers.abs().max() < 1000
    assert (iterates[2000:] - 1).square().mean() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sgd", "adam"])
def test_the_limit_follows_a_multiplier_that_must_grow_a_thousandfold(method):
    """Each rise of λ lowers the rate by only the same factor. The answer is 1/(rate·(1 − rate))."""
    z = nn.Parameter(torch.zeros(()))
    problem = z, torch.neg, lambda z: z.sigmoid() - 2e-4
    _, multipliers, _ = descend("lagrangian", *problem, 1500, method=method, lr=0.05)
    assert z.sigmoid().item() == pytest.approx(2e-4, rel=0.05)
    assert multipliers[-1] == pytest.approx(-5001, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_that_is_passed_at_once_settles_within_a_short_run(seed):
    torch.manual_seed(seed)
    budget = Budget()
    iterates, _, _ = descend("lagrangian", budget.x, budget.f, budget.c, 140, lr=0.015)
    assert iterates[70:].square().sum(1).mean() / 2 == pytest.approx(0.25, rel=0.1)


def test_a_loss_that_starts_at_its_minimum_is_not_taken_for_an_unattainable_target():
    x = nn.Parameter(torch.zeros(5).double())
    problem = x, lambda x: 100 * x @ x, lambda x: 1 - x.mean()
    _, multipliers, _ = descend("lagrangian", *problem, 1100, method="sgd", lr=2e-4)
    assert_close(x.detach(), torch.ones(5).double(), rtol=0, atol=0.02)
    assert multipliers[-1] == pytest.approx(-1000, rel=0.05)


def test_the_limit_soon_finds_the_scale_of_a_loss_that_starts_with_no_gradient():
    x = nn.Parameter(torch.zeros(2))
    problem = x, lambda x: 1000 * x @ x, lambda x: (x - 1).square().mean() - 0.04
    descend("lagrangian", *problem, 700, lr=0.01)
    assert_close(x.detach(), torch.full((2,), 0.8), rtol=0, atol=0.02)


def test_a_slow_approach_does_not_wind_the_multiplier_up():
    x = nn.Parameter(torch.full((20,), 2.5).double())
    problem = x, lambda x: (1 - x.sigmoid()).square().mean() + 0.3 * randn(())
    iterates, multipliers, _ = descend(
        "lagrangian", *problem, lambda x: x.sigmoid().mean() - 0.4, 1200, lr=0.005
    )
    densities = iterates.sigmoid().mean(1)
    assert densities.min() > 0.33 and abs(densities[-200:].mean() - 0.4) < 0.01
    assert multipliers.abs().max() < 300  # The answer is 1.2, and 500 steps of windup reach 1e20.


@pytest.mark.parametrize("clip", [math.inf, 0.5])
def test_a_row_that_the_loss_leaves_at_rounding_level_does_not_swamp_it(clip):
    """The gradient of a cross entropy sums to zero over the biases."""
    layer, x, losses = nn.Linear(4, 3), torch.randn(64, 4), []
    nn.init.zeros_(layer.bias)
    for model in copy.deepcopy(layer), layer:
        optimizer = FletcherOptimizer(model, method="sgd", lr=0.5, stochastic=True)
        for _ in range(100):
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(x), x[:, :3].argmax(1))
            optimizer.lagrangian(loss, model.bias.sum() * (model is layer)).backward()
            nn.utils.clip_grad_norm_(model.parameters(), clip)
            optimizer.step()
        losses.append(loss.item())
    assert losses[1] == pytest.approx(losses[0], rel=0.05) and layer.bias.sum().abs() < 0.2


def test_rows_that_start_near_zero_do_not_stall_adam():
    (f, slopes), w = rising_fit(12), nn.Parameter(torch.zeros(12).double())
    truth = scipy.optimize.minimize(
        lambda w: f(torch.from_numpy(w)).item(),
        [0.0] * 12,
        constraints=scipy.optimize.LinearConstraint(slopes.numpy(), 0),
    )
    descend("lagrangian", w, f, lambda w: -slopes @ w, 500, lr=0.03)
    assert f(w) < truth.fun + 0.005 and (slopes @ w).min() > -0.02  # It starts 0.3 above.
