"""Ill-conditioned and flat minima, against answers from exact arithmetic or a formula."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.constructed_answers import FAMILIES, outcome
from benchmarks.known_answers import draw, outcomes
from torch_fletcher import Bounds, FletcherWarning, Inequality, Simplex, Status, minimize

from ..helpers import FAST_SOLVERS, randn

fast = pytest.mark.parametrize("method", FAST_SOLVERS)
DTYPES = torch.float32, torch.float64


@pytest.mark.filterwarnings("ignore::torch_fletcher.FletcherWarning")
@settings(max_examples=20)
@given(st.integers(0, 499), st.sampled_from(DTYPES), st.sampled_from([None, None, 2]))
def test_a_success_is_at_the_minimum(seed, dtype, members):
    for status, error in outcomes(seed, dtype, members=members):
        assert status is not Status.CONVERGED or error <= 1


@pytest.mark.filterwarnings("ignore::torch_fletcher.FletcherWarning")
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=6)
@given(st.integers(0, 249), st.sampled_from(DTYPES))
def test_a_success_is_at_a_constructed_answer(family, seed, dtype):
    status, error = outcome(family, seed, dtype)
    assert status is not Status.CONVERGED or error <= 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_constructed_problem_is_not_solved_at_its_start(family):
    problem = family(np.random.default_rng(1), torch.float64)
    assert problem.error(problem.start.numpy()) > 1


def test_the_judge_tells_the_answer_from_the_start():
    for seed in range(6):
        problem = draw(seed, torch.float64)
        assert problem.error(torch.from_numpy(problem.answer)) <= 1 < problem.error(problem.start)


@fast
@pytest.mark.parametrize("is_rising", [False, True])
@pytest.mark.parametrize(
    ("x", "y", "least"),
    [(range(40, 50, 3), [0, 3, 4, 7], 0), (range(30, 38), [1, 3, 4, 4.2, 4.1, 4.6, 6, 9], 0.0202)],
)
def test_a_cubic_in_monomials_in_float32(x, y, least, is_rising, method):
    powers, y = torch.tensor(x).float()[:, None] ** torch.arange(4), torch.tensor(y)
    slopes = powers[:, :3] * torch.arange(1, 4)
    constraint = Inequality(lambda c: -slopes @ c[1:]) if is_rising else Bounds(-1e6, 1e6)
    result = minimize(lambda c: (powers @ c - y).square().sum(), torch.zeros(4), constraint, method)
    assert result.success and result.fun == pytest.approx(least, abs=2e-3)


@fast
@pytest.mark.parametrize(("assets", "days"), [(4, 2), (30, 10), (45, 12)])
def test_a_flat_minimum_of_zero(assets, days, method):
    covariance = randn(assets, days).cov()
    result = minimize(lambda w: w @ covariance @ w, [1 / assets] * assets, Simplex(), method)
    assert result.success and abs(result.fun) < 1e-14
    assert result.steps < (60 if method == "newton" else 250)


@pytest.mark.parametrize(("dtype", "least"), [(torch.float32, -30.0), (torch.float64, -60.0)])
def test_softmax_with_an_entry_far_below_rounding_has_its_gradient(dtype, least):
    z = torch.tensor([0, -1, least], dtype=dtype, requires_grad=True)
    start = torch.ones(3, dtype=dtype) / 3
    result = minimize(lambda p: p @ (p.log() - z), start, Simplex(), differentiable=True)
    assert_close(result.x, z.softmax(0), atol=1e-5, rtol=0)
    gradients = [torch.autograd.grad(p[0], z)[0] for p in (result.x, z.softmax(0))]
    assert_close(*gradients, atol=1e-4, rtol=0)


def test_a_transport_plan_at_a_low_temperature():
    costs = torch.rand(4, 4, dtype=torch.float64, requires_grad=True)
    result = minimize(
        lambda plan: (plan * (costs + 0.03 * plan.log())).sum(),
        torch.full_like(costs, 0.25),
        [Simplex(0), Simplex(1)],
        differentiable=True,
    )
    plan = (-costs / 0.03).exp()
    for _ in range(1500):
        plan = plan / plan.sum(0)
        plan = plan / plan.sum(1, keepdim=True)
    assert_close(result.x, plan, atol=1e-4, rtol=0)
    gradients = [torch.autograd.grad(each.square().sum(), costs)[0] for each in (result.x, plan)]
    assert_close(*gradients, atol=1e-2, rtol=0)


@pytest.mark.parametrize("in_loss", [False, True])
def test_a_minimum_at_a_kink_says_so(in_loss):
    def ridge(x):
        return (x[0] - 0.3 * x[1]).abs() + x[1]

    def distance(x):
        return (x - x.new_tensor([0.7, 2.0])).square().sum()

    loss = (lambda x: distance(x) + 2 * ridge(x)) if in_loss else distance
    constraint = Bounds(-5, 5) if in_loss else Inequality(lambda x: ridge(x) - 1)
    with pytest.warns(FletcherWarning, match="STALLED.*at a kink"):
        result = minimize(loss, [2.0, 0.0], constraint)
    assert abs(result.x[0] - 0.3 * result.x[1]) < 1e-2
