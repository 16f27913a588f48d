"""Solving with bounds and inequalities, against SciPy and against known answers."""

import math
import warnings

import numpy as np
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
    Simplex,
    Sphere,
    Status,
    fletcher_penalty,
    minimize,
)

from ..helpers import FAST_SOLVERS, always_sparse, assert_same, iterate_first, randn, unit_norm

fast = pytest.mark.parametrize("method", FAST_SOLVERS)


def vector(*entries):
    return torch.tensor(entries, dtype=torch.float64)


def certify(f, x, constraint, **options):
    x = nn.Parameter(x.clone())
    return FletcherOptimizer([x], constraint, **options).certify(lambda: f(x))


def watched(function, lower, upper):
    def inside(x):
        assert ((lower <= x) & (x <= upper)).all()
        return function(x)

    return inside


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


HS71 = [lambda x: x @ x - 40, Inequality(lambda x: 25 - x.prod()), Bounds(1, 5)]


@fast
@pytest.mark.parametrize("start", [(1, 5, 5, 1), (0, 9, 2, -3)])
def test_hs71_and_its_multipliers(method, start):
    h, c = watched(HS71[0], 1, 5), watched(HS71[1].function, 1, 5)
    result = minimize(watched(hs71, 1, 5), vector(*start), [h, Inequality(c), HS71[2]], method)
    assert_close(result.x, vector(1, 4.74299963, 3.82114998, 1.37940829))
    assert result.x[0] == 1 and result.certificate.is_second_order
    expected = vector(-0.16146857)[0], vector(-0.55229366)[0], vector(1.08787123, 0, 0, 0)
    assert_close(result.multipliers, list(expected), rtol=1e-6, atol=0)


@fast
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_non_negative_least_squares(method, dtype):
    a, b = randn(40, 25, dtype=dtype), randn(40, dtype=dtype)
    result = minimize(lambda x: (a @ x - b).square().sum(), b[:25], Bounds(0), method)
    expected = torch.from_numpy(scipy.optimize.nnls(a.double(), b.double())[0]).to(dtype)
    assert_close(result.x, expected, rtol=0, atol=1e-3 if dtype == torch.float32 else 1e-7)
    assert torch.equal(result.x == 0, expected == 0)


@fast
@pytest.mark.parametrize("system", ["dense", "sparse", "matrix-free"])
def test_a_linear_programme(method, system, monkeypatch):
    {"sparse": always_sparse, "matrix-free": iterate_first}.get(system, bool)(monkeypatch)
    a, cost = randn(12, 9) * (torch.rand(12, 9) < 0.4), randn(9)
    constraints = [Inequality(lambda x: a @ x - 1), lambda x: x.sum() - 1, Bounds(-1, 2)]
    result = minimize(lambda x: cost @ x, 0 * cost, constraints, method)
    truth = scipy.optimize.linprog(cost, a, np.ones(12), np.ones((1, 9)), [1], bounds=(-1, 2))
    assert_close(result.x.numpy(), truth.x)
    bound_multipliers = truth.lower.marginals + truth.upper.marginals
    for found, expected in zip(
        result.multipliers,
        (truth.ineqlin.marginals, truth.eqlin.marginals[0], bound_multipliers),
        strict=True,
    ):
        assert_close(found, torch.tensor(expected))


@fast
def test_a_long_only_portfolio(method):
    returns = 0.02 * randn(60, 12) + 0.01 * torch.rand(12)
    risk, mean = returns.T.cov(), returns.mean(0)
    floor = mean.quantile(0.8)
    constraints = [Simplex(), Bounds(None, 0.3), Inequality(lambda w: floor - mean @ w)]
    result = minimize(lambda w: w @ risk @ w, torch.ones(12).double(), constraints, method)
    truth = scipy.optimize.minimize(
        lambda w: 1e4 * w @ risk.numpy() @ w,
        np.ones(12) / 12,
        bounds=[(0, 0.3)] * 12,
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {"type": "ineq", "fun": lambda w: 100 * (mean.numpy() @ w - floor.item())},
        ],
        tol=1e-14,
    )
    assert_close(result.x.numpy(), truth.x, rtol=0, atol=1e-6)
    level, zero, cap, on_return = result.multipliers
    assert_close(2 * risk @ result.x, level + zero + cap - on_return * mean)
    assert (zero >= 0).all() and (cap <= 0).all() and on_return < 0


@fast
def test_the_nearest_doubly_stochastic_matrix(method):
    target = randn(7, 7)
    result = minimize(
        lambda x: (x - target).square().sum(), target, [Simplex(0), Simplex(1)], method
    )
    x, carried = target, 0
    for _ in range(3000):  # Dykstra's alternating projections.
        y = x - (x.sum(0) - 1) / 7 - (x.sum(1, keepdim=True) - 1) / 7 + (x.sum() - 7) / 49 + carried
        x = y.clamp_min(0)
        carried = y - x
    assert_close(result.x, x)


@fast
@pytest.mark.parametrize("mean", [20.0, 3.0])
def test_maximum_entropy_with_33_states(method, mean):
    k = torch.arange(1.0, 34).double()
    result = minimize(lambda p: p @ p.log(), 0 * k, [Simplex(), lambda p: k @ p - mean], method)
    rate = scipy.optimize.brentq(lambda t: (t * k).softmax(0) @ k - mean, -9, 9, xtol=1e-14)
    assert_close(result.x, (rate * k).softmax(0), rtol=1e-4, atol=1e-9)


@fast
@pytest.mark.parametrize("form", [Bounds(0, 1), Inequality(lambda x: torch.cat([-x, x - 1]))])
def test_a_kkt_point_that_is_no_minimum_is_refused_and_left(method, form):
    def f(x):
        return x[0] ** 2 + x[1] - x[2] ** 2 - 2 * (x[3] - 0.5) ** 2

    for start in vector(0, 0, 0, 1), vector(0, 0, 1, 0.5):
        certificate = certify(f, start, form)
        assert certificate.is_first_order and not certificate.is_second_order
        assert minimize(f, start, form, method).fun == pytest.approx(-1.5)


def test_negative_curvature_that_the_bounds_block_is_no_saddle():
    assert certify(lambda x: x[0] * x[1], vector(0, 0), Bounds(0)).is_second_order
    assert not certify(lambda x: -x[0] * x[1], vector(0, 0), Bounds(0)).is_second_order
    assert certify(lambda x: -x @ x, vector(1, 1), Bounds(0, 1)).is_second_order


@pytest.mark.parametrize("method", ["newton", "adam"])
@pytest.mark.parametrize("form", [Bounds(0), Inequality(torch.neg)])
def test_the_certificate_checks_signs_complementarity_and_feasibility(method, form):
    def verdict(x, slope):
        return certify(lambda x: slope * x[0] + (x[1] - 1) ** 2, vector(x, 1), form, method=method)

    assert verdict(0, 1).is_second_order
    for x, slope in (0, -1), (0, -1e-4), (1e-3, 1), (-1e-3, 1):
        assert not verdict(x, slope).is_first_order and verdict(x, slope).reason
    loose = certify(lambda x: x[0] + x[1], vector(1e-7, -1e-7), form, feasibility_tol=1e-6)
    assert loose.is_second_order


def test_dependent_inequalities_get_multipliers_of_the_right_sign():
    rows = vector(-1, 0, 0, -1, -1, 1, -1, 2, -3, -1).view(5, 2)
    for cost in vector(0.01, 1), vector(1, -1.9):
        constraints = Inequality(lambda x: rows @ x)
        assert certify(lambda x, cost=cost: cost @ x, vector(0, 0), constraints).is_second_order
        (multipliers,) = minimize(
            lambda x, cost=cost: cost @ x, vector(3, 1), constraints
        ).multipliers
        assert (multipliers <= 0).all() and torch.allclose(multipliers @ rows, cost)


@fast
def test_randomly_scaled_convex_problems(method):
    outcomes = []

    @given(st.integers(0, 10_000), st.sampled_from([0, 3, 6]), st.booleans())
    @settings(max_examples=10)
    def check(seed, decades, from_zero):
        torch.manual_seed(seed)
        answer, rows, mix = randn(6), randn(4, 6), torch.eye(6) + randn(6, 6) / 6
        lower = answer - vector(0, 0, 1, 2, math.inf, math.inf)
        slope = vector(1, 0.3, 0, 0, 0, 0) - vector(0.5, 1, 0, 0) @ rows
        scale, row_scale = (10 ** (decades * (2 * torch.rand(n).double() - 1)) for n in (6, 4))

        def c(z):
            e = scale * z - answer
            return row_scale * (rows @ e + 0.1 * e @ e - vector(0, 0, 1, 0.1))

        def f(z):
            return slope @ (e := scale * z - answer) + (mix @ e).square().sum()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FletcherWarning)
            start = randn(6) * (not from_zero) / scale
            constraints = [Inequality(watched(c, lower / scale, math.inf)), Bounds(lower / scale)]
            result = minimize(
                watched(f, lower / scale, math.inf), start, constraints, method, max_steps=300
            )
        outcomes.append(result.success)
        assert not result.success or (scale * result.x - answer).abs().max() < 1e-6

    check()
    assert sum(outcomes) >= 0.8 * len(outcomes)


def test_a_large_obstacle_problem():
    n = 2000
    hill = 0.3 - 8 * (torch.linspace(0, 1, n, dtype=torch.float64) - 0.4) ** 2
    result = minimize(
        lambda x: nn.functional.pad(x, (1, 1)).diff().square().sum(), 0 * hill, Bounds(hill)
    )
    curvatures = nn.functional.pad(result.x, (1, 1)).diff(
        2
    )  # A taut string: straight, or on the hill.
    assert (curvatures < 1e-12).all() and (curvatures[result.x > hill].abs() < 1e-12).all()
    assert (result.x >= hill).all() and (result.x == hill).sum() > 100


@fast
def test_groups_with_a_built_in_constraint_fixed_entries_and_free_parameters(method):
    x, y, z = (nn.Parameter(randn(3)) for _ in range(3))
    bounds = Bounds([0, 2, None], [1, 2, None])
    groups = [{"params": [x], "constraint": Sphere()}, {"params": [y], "constraint": bounds}]
    optimizer = FletcherOptimizer([*groups, {"params": [z]}], method=method)
    result = optimizer.solve(lambda: (y + 1).square().sum() + (z - y).square().sum() - 2 * x[0])
    assert_close([x, y, z], [vector(1, 0, 0), vector(0, 2, -1), vector(0, 2, -1)])
    assert_close(result.multipliers, [vector(-1)[0], vector(2, 6, 0)])
    assert optimizer.violation() < 1e-15


def test_a_sphere_in_the_positive_orthant():
    direction = vector(3, -1, 4, -2)
    assert_close(
        minimize(lambda x: -direction @ x, randn(4), [Sphere(), Bounds(0)]).x,
        vector(0.6, 0, 0.8, 0),
    )


@fast
def test_contradictory_inequalities_are_named(method):
    constraints = [Inequality(lambda x: torch.stack([x[1] - 9, 2 - x[0], x[0] - 1])), Bounds(-5)]
    with pytest.warns(FletcherWarning, match=r"c\[[12]\].*c\[[12]\]"):
        result = minimize(lambda x: x @ x, vector(0, 0), constraints, method)
    assert result.status is Status.INFEASIBLE and "c[0]" not in result.message


def test_an_unbounded_problem_and_a_wrong_derivative():
    with pytest.warns(FletcherWarning, match="UNBOUNDED"):
        minimize(lambda x: x[0] - x[1], vector(1, 1), Bounds(0))
    certificate = certify(
        lambda x: x[0] - 2 * x[0].item() + x[1] ** 2, vector(0, 0), Bounds([0, None])
    )
    assert not certificate.derivatives_agree


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Bounds(2, 1), ValueError, "swapped"),
        (lambda: Bounds([0, 3], 2), ValueError, r"at \[1\]"),
        (lambda: Bounds(math.nan), ValueError, "NaN"),
        (lambda: Bounds([0, 0], [1, 1, 1]), ValueError, "do not match"),
        (lambda: Bounds("low"), TypeError, "must be a number"),
        (lambda: Inequality(Sphere()), TypeError, "takes a function"),
        (lambda: minimize(torch.sum, [0.0, 1], Bounds([0, 0, 0])), ValueError, "broadcast"),
        (lambda: minimize(torch.sum, [0.0, 1], Simplex(1)), ValueError, "Choose a dim"),
        (
            lambda: minimize(torch.sum, [0.0], [Bounds(1), Bounds(None, 0)]),
            ValueError,
            "contradict",
        ),
        (lambda: minimize(torch.sum, [1j], Bounds(0)), TypeError, "complex"),
        (lambda: minimize(torch.sum, [0.0], Inequality(lambda x: x <= 1)), ValueError, "a - b"),
        (lambda: minimize(torch.sum, [1.0], Bounds(0), "gradient-eigenstep"), ValueError, "s² = 0"),
        (
            lambda: fletcher_penalty(torch.sum, nn.Parameter(randn(2)), Simplex(), 1),
            ValueError,
            "s²",
        ),
    ],
)
def test_bad_bounds_and_inequalities_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_scipys_bounds_and_inequalities():
    rule = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    for bounds in [(0, None), (0, 0.25)], scipy.optimize.Bounds(0, [np.inf, 0.25]):
        result = minimize(lambda x: -x[0] - 2 * x[1], [0, 0], constraints=rule, bounds=bounds)
        assert_close(result.x, vector(0.75, 0.25))


@fast
def test_a_run_that_is_saved_after_every_step_is_the_same_to_the_bit(method):
    x, y = nn.Parameter(vector(1, 5, 5, 1)), nn.Parameter(vector(1, 5, 5, 1))
    result = FletcherOptimizer([x], HS71, method=method).solve(lambda: hs71(x))
    optimizer = FletcherOptimizer([y], HS71, method=method)
    for _ in range(result.steps + 1):
        optimizer.step(lambda: hs71(y))
        saved, optimizer = optimizer.state_dict(), FletcherOptimizer([y], HS71, method=method)
        optimizer.load_state_dict(saved)
    assert_same(x, y)


def test_solving_again_after_the_loss_or_the_bounds_have_changed():
    x, cap = nn.Parameter(randn(30)), torch.ones(30).double()
    optimizer = FletcherOptimizer([x], Bounds(0, cap), method="newton")
    for turn in range(6):
        target = 2 * randn(30)
        cap += turn % 2
        optimizer.solve(lambda target=target: (x - target).square().sum())
        assert_close(x, target.clamp(0 * cap, cap))


def test_equalities_alone_never_run_the_code_for_inequalities(monkeypatch):
    monkeypatch.setattr("torch_fletcher.solver.loop._INEQUALITIES", None)
    monkeypatch.setattr("torch_fletcher.closures.problem.InequalityPoint", None)
    assert minimize(torch.sum, [1.0, 0], unit_norm).success


def test_the_rounding_in_a_multiplier_of_zero_is_no_slope():
    """f does not see x₁, so the equation that sets it has no multiplier."""

    def h(x):
        return torch.stack([x[0] ** 2 - x[1] + 3, x[0] - x[2] - 0.5])

    constraint = [h, Bounds([None, 0, 0], None)]
    assert certify(
        lambda x: x[0], vector(0.5, 3.25, 0), constraint, method="newton"
    ).is_second_order
