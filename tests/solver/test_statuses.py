"""Every solve ends, with the status that names what went wrong."""

import pickle
import random

import pytest
import torch
from torch import nn

from torch_fletcher import (
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    StalledError,
    Status,
    minimize,
)

from ..helpers import SOLVERS, randn, symmetric, unit_norm

pytestmark = pytest.mark.parametrize("method", SOLVERS)


def fails(status, *arguments, within=300, **options):
    with pytest.warns(FletcherWarning, match=status.name):
        result = minimize(*arguments, **options)
    assert result.status is status and not result.success and result.steps <= within
    assert not result.certificate.is_second_order and result.x.isfinite().all()
    return result


@pytest.mark.parametrize(
    "h",
    [
        lambda x: x @ x + 1,
        lambda x: x @ x + 0.01,
        lambda x: torch.stack([x.sum() - 1, x.sum() + 1]),
        lambda x: torch.stack([x.sum() - 0.1, x.sum() + 0.1]),
        lambda x: torch.stack([x @ x - 1, x[0] - 3]),
    ],
)
@pytest.mark.parametrize("start", [[1.0, 2.0], [0.2, -0.1]])
def test_infeasible(method, h, start):
    fails(Status.INFEASIBLE, lambda x: (x - 1).square().sum(), start, h, method)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("f", "h"),
    [
        (lambda x: x[0], lambda x: x[1] - 1),
        (lambda x: -(x @ x), lambda x: x[0] - x[1]),
        (lambda x: -x[0].exp(), lambda x: x[1] - 1),
        (lambda x: -x[1], lambda x: x[1] - x[0] ** 2),
        (lambda x: -x[0], lambda x: x[0] * x[1] - 1),
    ],
)
def test_unbounded(method, f, h, dtype):
    fails(Status.UNBOUNDED, f, torch.ones(2, dtype=dtype), h, method)


def test_a_distant_minimum_is_not_unbounded(method):
    result = minimize(lambda x: (x[0] - 1e7) ** 2 / 4, [0.0, 1.0], lambda x: x[1] - 1, method)
    assert result.success and result.x[0].item() == pytest.approx(1e7)


def test_a_nan_at_a_trial_point_is_stepped_around(method):
    seen = []

    def f(x):
        seen.append(value := 2 * x[0] - x[0].log() + (x[1] - x[2]) ** 2)
        return value

    result = minimize(f, [3.0, -2.0, 0], lambda x: x.sum() - 1, method, lr=20)
    assert result.success and result.x.tolist() == pytest.approx([0.5, 0.25, 0.25], abs=1e-4)
    assert any(value.isnan() for value in seen)


def test_a_wall_of_nans(method):
    def f(x):
        return torch.where(x[0] > 0.5, x[0], torch.nan)

    result = fails(Status.NON_FINITE, f, [0.8, 0.6], Sphere(), method)
    assert 0.5 < result.fun == result.x[0].item() < 0.8


def test_a_nan_at_the_start(method):
    result = fails(Status.NON_FINITE, lambda x: x.log().sum(), [-0.6, 0.8], Sphere(), method)
    assert result.x.tolist() == [-0.6, 0.8]


@pytest.mark.parametrize("noise", [lambda: torch.randn(()), random.random])
def test_a_noisy_closure(method, noise):
    fails(Status.NOISY, lambda x: x[0] + 1e-4 * noise(), [0.6, 0.8], Sphere(), method, within=0)


@pytest.mark.parametrize("constraint", [Sphere(), unit_norm])
def test_a_tolerance_that_float32_cannot_reach(method, constraint):
    a, start = symmetric(6).float(), nn.functional.normalize(torch.randn(6), dim=0)
    options = {"grad_tol": 1e-12, "feasibility_tol": 1e-12, "within": 1000}
    result = fails(Status.PRECISION, lambda x: x @ a @ x, start, constraint, method, **options)
    assert result.fun == pytest.approx(torch.linalg.eigvalsh(a)[0].item(), abs=1e-4)


def test_a_kink_stalls_and_step_raises(method):
    def f(x):
        return 10 * (x[0] - 1 / 3).abs() + x[1] + (x[0] == 1 / 3) * x[0]

    x = nn.Parameter(torch.tensor([0.6, 0.8], dtype=torch.float64))
    optimizer = FletcherOptimizer([x], lambda x: x[0] - x[1] + 0.2, method=method)
    with pytest.raises(StalledError) as caught:
        for _ in range(2000):
            optimizer.step(lambda: f(x))
    assert pickle.loads(pickle.dumps(caught.value)).status is Status.STALLED


def test_the_budget_and_the_callback(method, capsys):
    a, start = symmetric(30), nn.functional.normalize(randn(30), dim=0)
    problem = (lambda x: x @ a @ x, start, Sphere(), method)
    spent = fails(Status.MAX_STEPS, *problem, max_steps=2, progress=True)
    assert spent.steps == 2 and "2/2" in capsys.readouterr().err
    stopped = minimize(*problem, callback=lambda step: step == spent.history[1])
    assert stopped.status is Status.STOPPED and torch.equal(stopped.x, spent.x)
