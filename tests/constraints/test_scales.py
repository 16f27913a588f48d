"""One large number in a problem must not make the default tolerances accept a wrong answer."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_fletcher import FletcherWarning, Sphere, Status, minimize

from ..helpers import FAST_SOLVERS, SOLVERS, symmetric, unit_norm

fast = pytest.mark.parametrize("method", FAST_SOLVERS)


def square(x):
    return x @ x


@fast
@pytest.mark.parametrize(
    ("f", "h", "start", "answer"),
    [
        (square, lambda x: [1e4 * (x[0] - 1), 1e-2 * (x[1] - 2)], [1, 1, 1], [1, 2, 0]),
        (
            lambda x: square(x[1:]),
            lambda x: [x[0] - 1e5, x[1] + x[2] - 1],
            [1e5, 0.4, 0.4],
            [1e5, 0.5, 0.5],
        ),
        (lambda x: 1e4 * x[0] + (x[1] - 1) ** 2, lambda x: x[0], [0, 0], [0, 1]),
        (
            lambda x: 1e4 * x[0] ** 2 + (x[1] ** 2 - 1) ** 2 / 4,
            lambda x: x[2],
            [0, 0, 0],
            [0, 1, 0],
        ),
        (lambda x: (x[0] - 1e6) ** 2, lambda x: x[1] - 1, [0, 1], [1e6, 1]),
        (square, lambda x: x.prod() - 1, [0, 0, 0], [1, 1, 1]),
    ],
    ids=["rows", "offset", "steep normal", "stiff saddle", "distant", "flat start"],
)
def test_float32(method, f, h, start, answer):
    result = minimize(f, torch.tensor(start).float(), h, method)
    assert result.success
    assert_close(result.x.abs(), torch.tensor(answer).float(), rtol=1e-3, atol=2e-2)


@fast
def test_a_large_row_does_not_hide_an_infeasible_one(method):
    with pytest.warns(FletcherWarning):
        result = minimize(
            square, torch.ones(3), lambda x: [1e4 * (x[0] - 100), x[1] ** 2 + 0.3], method
        )
    assert result.status is Status.INFEASIBLE


def test_a_shallow_saddle_beside_stiff_directions_is_escaped():
    n = 700
    second_mode = torch.sin(2 * math.pi * torch.arange(1, n + 1).double() / (n + 1))

    def energy(x):
        return (x.diff().square().sum() + x[0] ** 2 + x[-1] ** 2) * ((n + 1) / math.pi) ** 2

    result = minimize(energy, second_mode / second_mode.norm(), Sphere())
    assert result.success and result.fun == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_every_solver_follows_the_scale_of_the_loss(method, scale):
    a = symmetric(3)
    result = minimize(lambda x: scale * x @ a @ x, [0.6, 0, 0.8], unit_norm, method)
    assert result.success
    assert_close(result.x.abs(), torch.linalg.eigh(a)[1][:, 0].abs(), rtol=0, atol=1e-4)


@fast
def test_an_unbounded_curved_valley_is_no_success(method):
    with pytest.warns(FletcherWarning):
        start = torch.tensor([0.0, 1, 0])
        result = minimize(
            lambda x: (x[1] - x[0] ** 2) ** 2 - x[0], start, lambda x: x[2], method, max_steps=300
        )
    assert not result.success and result.x[0] > 10
