"""Far more inequalities than variables, and long horizons under bounds."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from benchmarks.certificates import shape_fit
from torch_fletcher import Bounds, Inequality, minimize
from torch_fletcher.linalg.qp import solve_qp
from torch_fletcher.linalg.slacks import SlackSystem
from torch_fletcher.linalg.system import SlackColumns

from ..helpers import FAST_SOLVERS, randn

SEEDS = st.integers(0, 10**6)


class WithSlacks:
    def __init__(self, matrix, count):
        self.matrix_without_slacks = matrix
        self.value, self.x = randn(len(matrix)), randn(matrix.shape[1] + count)


@given(SEEDS, st.integers(0, 3), st.sampled_from([0, 8]))
def test_eliminating_the_slacks_is_the_pseudo_inverse(seed, equations, decades):
    torch.manual_seed(seed)
    matrix, rows = randn(20 + equations, 6), torch.randperm(20 + equations)[:20].sort().values
    diagonal = 1 + torch.rand(20).double()
    diagonal[:2] *= 10.0**-decades
    system = SlackSystem(jacobian := WithSlacks(matrix, 20), SlackColumns(rows, diagonal))
    whole = torch.cat([matrix, torch.eye(len(matrix))[:, rows] * diagonal], 1)
    inverse, v, w = torch.linalg.pinv(whole), jacobian.x, jacobian.value
    found = system.jvp(v), system.vjp(w), *system.decompose(v), system.pinv_product(w)
    expected = whole @ v, w @ whole, v @ inverse, v - inverse @ whole @ v, inverse @ w
    assert_close(found, expected, atol=1e-7, rtol=1e-6)
    assert_close(system.solve(w), inverse.T @ inverse @ w, atol=1e-6, rtol=1e-5)
    basis = system.tangent_basis()
    assert_close(basis.T @ basis, torch.eye(26) - inverse @ whole)


@given(SEEDS, st.integers(0, 2), st.booleans())
def test_a_quadratic_or_linear_program_meets_its_kkt_conditions(seed, equations, is_linear):
    rng = np.random.default_rng(seed)
    root, gradient, matrix = rng.normal(size=(4, 4)), rng.normal(size=4), rng.normal(size=(60, 4))
    hessian, one_sided = root @ root.T * (not is_linear), np.arange(60) >= equations
    value = -rng.random(60) * one_sided + matrix @ rng.normal(size=4)
    step, active = solve_qp(hessian, gradient, matrix, value, one_sided)
    rows = value + matrix @ step
    assert rows.max() < 1e-6 and abs(rows[active]).max(initial=0) < 1e-6
    normals = np.vstack([matrix[active], -matrix[~one_sided], np.zeros(4)])
    assert scipy.optimize.nnls(normals.T, -gradient - hessian @ step)[1] < 1e-2


def test_contradictory_rows_have_no_step():
    matrix, one_sided = np.array([[1.0], [-1.0]]), np.ones(2, dtype=bool)
    assert solve_qp(np.eye(1), np.zeros(1), matrix, np.ones(2), one_sided) is None


@pytest.mark.parametrize("method", FAST_SOLVERS)
@pytest.mark.parametrize(
    ("points", "order", "dtype", "accuracy"),
    [(450, 2, torch.float64, 1e-8), (3000, 1, torch.float64, 1e-8), (150, 2, torch.float32, 1e-3)],
)
def test_a_rising_or_convex_fit_whose_rows_are_differences_that_cancel(
    points, order, dtype, accuracy, method
):
    basis, y, least = shape_fit(points, order, dtype)
    shape = Inequality(lambda c: -(basis @ c).diff(order))
    result = minimize(lambda c: (basis @ c - y).square().mean(), 0 * basis[0], shape, method)
    assert result.certificate.is_second_order and result.fun == pytest.approx(least, rel=accuracy)


def test_the_least_circle_around_many_points_on_an_ellipse():
    angles = torch.linspace(0, 2 * torch.pi, 401).double()[:-1]
    points = torch.stack([3 + 2 * angles.cos(), angles.sin()], 1)
    inside = Inequality(lambda x: (points - x[:2]).square().sum(1) - x[2] ** 2)
    result = minimize(lambda x: x[2], [0.0, 1.0, 9.0], [inside, Bounds([None, None, 0])])
    assert result.success
    assert_close(result.x, torch.tensor([3, 0, 2]).double(), atol=1e-6, rtol=0)


def test_a_long_horizon_with_bounded_controls_and_distant_states():
    """Bring a mass from 1,000 to rest in 1,000 s. The least ∫u² is 12·distance²/time³."""
    steps, dt = 400, 2.5

    def dynamics(x):
        position, speed, control, cost = x
        rates = speed, control, control.square()
        pairs = zip((position, speed, cost), rates, strict=True)
        return [state.diff() - dt * (rate[1:] + rate[:-1]) / 2 for state, rate in pairs]

    lower, upper = (torch.full((4, steps + 1), side).double() for side in (-torch.inf, torch.inf))
    for side, limit in (lower, -1), (upper, 1):
        side[2], side[0, 0] = limit, 1000
        side[[1, 3], 0] = side[:2, -1] = 0
    result = minimize(lambda x: x[3, -1], torch.zeros_like(lower), [dynamics, Bounds(lower, upper)])
    assert result.success and result.steps < 30 and result.fun == pytest.approx(0.012, rel=1e-3)
