"""Algorithms 1 to 4 against a naive dense transcription, and the absence of any other step."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, FletcherWarning, Sphere, Status, minimize
from torch_fletcher.linalg import lanczos

from ..helpers import dense_multipliers, dense_penalty, grad, unit_norm

R, PAPER = 0.5, "gradient-eigenstep"
WEIGHTS = torch.tensor([0.0, 0.7, 1.5, 2.0], dtype=torch.float64)
OPTIONS = {"alpha01": 0.6, "c1": 0.2, "tau1": 0.6, "alpha02": 1.3, "c2": 0.3, "tau2": 0.7}
EPS1, EPS2 = 0.05, 0.01


def f(x):
    return WEIGHTS @ x**2 + x[0] ** 3 / 5


def h(x):
    return unit_norm(x)[None]


def bound(x):
    sigma = torch.linalg.svdvals(grad(h)(x))
    c = torch.linalg.matrix_norm(grad(lambda x: dense_multipliers(f, h, x))(x), 2)
    return max(sigma[0] * c / (2 * sigma[-1] ** 2), c / sigma[-1], 1 / sigma[-1]).item()


def derivatives(x, beta):
    def g(x):
        return dense_penalty(f, h, x, beta)

    return g, grad(g)(x), lambda: torch.linalg.eigh(grad(grad(g))(x))


def gradient_eigenstep(x, beta, path, stop=lambda x, k: False):
    k = 0
    while not stop(x, k):
        g, gradient, spectrum = derivatives(x, beta)
        if gradient.norm() > EPS1:
            kind, d, alpha, tau = "gradient", -gradient, OPTIONS["alpha01"], OPTIONS["tau1"]
            power, factor = 1, OPTIONS["c1"] * gradient @ gradient
        else:
            values, vectors = spectrum()
            if values[0] >= -EPS2:
                return x
            d = vectors[:, 0] * -torch.sign(vectors[:, 0] @ gradient)
            kind, alpha, tau = "eigenstep", OPTIONS["alpha02"], OPTIONS["tau2"]
            power, factor = 2, -OPTIONS["c2"] * values[0]
        while not (h(y := x + alpha * d).norm() <= R and g(x) - g(y) >= factor * alpha**power):
            alpha *= tau
        x, k = y, k + 1
        path.append((kind, x, alpha, beta))
    return x


def plateau_scheme(x, beta, length, gamma, path):
    while True:
        x = gradient_eigenstep(x, beta, path, lambda x, k, b=beta, n=length: bound(x) >= b or k > n)
        _, gradient, spectrum = derivatives(x, beta)
        if gradient.norm() <= EPS1 and spectrum()[0][0] >= -EPS2:
            return x
        if (b := bound(x)) >= beta:
            length, beta = (gamma * b / beta) ** 4 * length, gamma * b
        else:
            length, beta = gamma**4 * length, gamma * beta


@pytest.mark.parametrize("constraint", [Sphere(), unit_norm])
@pytest.mark.parametrize(
    "penalties",
    [
        {"penalty": 3.0},
        {"initial_penalty": 0.1, "plateau_length": 0.001, "gamma": 1.1},
        {"initial_penalty": 2.5, "plateau_length": 2, "gamma": 1.3},
    ],
)
def test_every_iterate_and_figure_is_the_naive_one(constraint, penalties):
    start, naive, ours = torch.tensor([1e-3, 2e-3, 1e-3, 1.05], dtype=torch.float64), [], []
    if "penalty" in penalties:
        gradient_eigenstep(start, penalties["penalty"], naive)
    else:
        plateau_scheme(start, *penalties.values(), naive)
        assert len({beta for *_, beta in naive}) >= 3
    x, tolerances = nn.Parameter(start.clone()), {"grad_tol": EPS1, "curvature_tol": EPS2}
    optimizer = FletcherOptimizer(
        [x], constraint, method=PAPER, **tolerances, **OPTIONS, **penalties
    )
    result = optimizer.solve(lambda: f(x), callback=lambda _: ours.append(x.detach().clone()))

    assert result.success and {kind for kind, *_ in naive} == {"gradient", "eigenstep"}
    assert_close(ours, [x for _, x, _, _ in naive], rtol=0, atol=1e-8)
    rows = [("start", start, 0.0, naive[0][3]), *naive]
    following = [*naive, ("return", naive[-1][3])]
    for step, (kind, x, t, beta), then in zip(
        [result.start, *result.history], rows, following, strict=True
    ):
        (g, gradient, _), spectrum = derivatives(x, beta), derivatives(x, then[-1])[2]
        curvature = math.nan if then[0] == "gradient" else spectrum()[0][0].item()
        expected = t, beta, g(x).item(), gradient.norm().item(), curvature
        figures = step.step_length, step.penalty, step.g, step.penalty_grad_norm, step.min_curvature
        assert step.kind == kind and figures == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_a_failed_eigenstep_search_is_not_replaced():
    with pytest.warns(FletcherWarning, match="PRECISION"):
        result = minimize(f, [0.0, 0, 0, 1], Sphere(), PAPER, alpha02=1e-20)
    assert result.steps == 0 and not result.certificate.is_second_order


def test_success_needs_a_small_gradient_of_g():
    """The certificate holds at this start, but 2βJᵀh is large and no step is allowed."""
    options = {"penalty": 1e4, "grad_tol": 1e-3, "curvature_tol": math.inf}
    for limit in {"alpha01": 1e-30}, {"max_steps": 0}:
        with pytest.warns(FletcherWarning):
            result = minimize(f, [-1.0001, 0, 0, 0], Sphere(), PAPER, **options, **limit)
        assert result.certificate.is_first_order and not result.success


def test_a_stall_neither_restores_nor_resets_the_penalty():
    def kinked(x):
        return 10 * (x[0] - 0.3).abs() + x[1]

    with pytest.warns(FletcherWarning, match="STALLED"):
        result = minimize(kinked, [0.9, 0.7], unit_norm, PAPER)
    penalties = [step.penalty for step in result.history]
    assert {step.kind for step in result.history} == {"gradient"} and penalties == sorted(penalties)


def test_an_unconverged_eigenvalue_of_g_is_not_trusted(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_ITERATIONS", 3)
    weights, start = torch.linspace(0, 1, 200).double(), torch.eye(200).double()[0]
    with pytest.warns(FletcherWarning):
        result = minimize(lambda x: weights @ x**2, start, Sphere(), PAPER, penalty=5.0)
    assert result.status is Status.UNCERTIFIED


def test_the_plateau_grows_without_a_cap():
    x = nn.Parameter(torch.full((4,), 0.5, dtype=torch.float64))
    options = {"initial_penalty": 1e-9, "plateau_length": 3}
    optimizer = FletcherOptimizer([x], Sphere(), method=PAPER, **options)
    expected = 3 * (2 * bound(x.detach()) / 1e-9) ** 4
    optimizer.step(lambda: f(x))
    assert optimizer.state[x]["plateau_length"] == pytest.approx(expected)
