"""The answer and the verdict do not depend on the scale of the variables, the rows or the loss."""

import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from benchmarks.dense_check import measure
from torch_fletcher import FletcherOptimizer, FletcherWarning, Status, minimize
from torch_fletcher.linalg import select

from ..helpers import (
    FAST_SOLVERS,
    SOLVERS,
    always_sparse,
    assert_same,
    iterate_first,
    randn,
    unit_norm,
)

fast = pytest.mark.parametrize("method", FAST_SOLVERS)
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def certify(f, x, h, method, **options):
    x = nn.Parameter(x.clone())
    return FletcherOptimizer([x], h, method=method, **options).certify(lambda: f(x))


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FletcherWarning)
        return minimize(*arguments, **options)


class Planted:
    """A problem with one solution, at a known x. It is strictly convex in y = x + sin(x)/2."""

    def __init__(self, seed, n, m, decades, dtype):
        torch.manual_seed(seed)
        self.answer = (randn(n) * (torch.rand(n) > 0.2)).to(dtype)
        self.rows = torch.linalg.qr(randn(n, m))[0].T.to(dtype)
        self.rows[0, 1:] *= seed % 2  # Half of the problems pin one variable by itself.
        self.slope = randn(m).to(dtype) @ self.rows * (seed % 3 > 0)
        self.mix = (torch.eye(n) + randn(n, n) / n / 2).to(dtype)
        self.scale, self.row_scale, self.loss_scale = (
            (10 ** (decades * (2 * torch.rand(size) - 1))).to(dtype) for size in (n, m, ())
        )

    def error(self, z):
        x = self.scale * z
        return x + x.sin() / 2 - (self.answer + self.answer.sin() / 2)

    def f(self, z):
        e = self.error(z)
        return self.loss_scale * (self.slope @ e + (self.mix @ e).square().sum() + (e**4).sum())

    def h(self, z):
        return self.row_scale * (self.rows @ self.error(z))

    def start(self, kind):
        x = randn(len(self.answer)).to(self.answer)
        small = torch.rand(len(x)) < 0.5
        factor = {"plain": 1, "zeros": ~small, "nearly zeros": 1e-12**small, "zero": 0}[kind]
        return x * factor / self.scale


@pytest.mark.slow
@fast
@dtypes
@pytest.mark.parametrize("size", ["dense", "sparse", "matrix-free"])
def test_randomly_scaled_problems(method, dtype, size, monkeypatch):
    outcomes, is_dense = [], size == "dense"
    if size == "sparse":
        always_sparse(monkeypatch)
    elif not is_dense:
        iterate_first(monkeypatch)
        monkeypatch.setattr(select, "_MAX_UNFACTORISED_VARIABLES", 0)

    @settings(max_examples=16 if is_dense else 2)
    @given(
        st.integers(0, 10_000),
        st.sampled_from([6, 3, 1]),
        st.sampled_from(["nearly zeros", "zeros", "plain", "zero"]),
    )
    def check(seed, decades, start):
        n, m = (3 + seed % 5, 1 + seed % 2) if is_dense else (110, 4)
        case = Planted(seed, n, m, decades, dtype)
        result = quietly(case.f, case.start(start), case.h, method, max_steps=400)
        outcomes.append(result.success)
        if result.success:
            digits = 1e-2 if dtype == torch.float32 else 1e-6
            assert_close(case.scale * result.x, case.answer, rtol=0, atol=digits)
        else:
            assert result.certificate.reason or result.status is Status.MAX_STEPS

    check()
    assert sum(outcomes) >= 0.75 * len(outcomes)


@pytest.mark.parametrize("method", ["newton", "adam"])
@dtypes
@given(st.integers(0, 10_000), st.sampled_from([0, 3, 6]))
@settings(max_examples=15)
def test_the_verdict_refuses_a_point_with_one_wrong_entry(method, dtype, seed, decades):
    case = Planted(seed, 5, 2, decades, dtype)
    direction = torch.eye(5, dtype=dtype)[seed % 5]
    if seed % 4 == 0:  # Stay on the feasible set, to first order.
        slopes = case.rows * (1 + case.answer.cos() / 2)
        direction = torch.linalg.svd(slopes)[2][-1]
    wrong = (case.answer + 0.2 * direction) / case.scale
    certificate = certify(case.f, wrong, case.h, method)
    assert not certificate.is_first_order and certificate.reason in str(certificate)


@pytest.mark.parametrize("method", ["newton", "adam"])
@pytest.mark.parametrize("noise", [0, 1e-14])
@pytest.mark.parametrize("weak", [1e-6, 1e6])
def test_a_saddle_is_seen_under_any_scaling(method, noise, weak):
    scale = torch.tensor([1e3, 1 / weak, weak, 1e-2], dtype=torch.float64)

    def h(z):
        x = scale * z
        return 1e5 * unit_norm(x), 1e-4 * (x[1] - x[3])

    def f(z):
        return torch.tensor([1.0, 0.5, 3, 0.9]).double() @ (scale * z) ** 2

    start = torch.tensor([1, noise, noise, noise], dtype=torch.float64) / scale
    certificate = certify(f, start, h, method)
    assert certificate.is_first_order and not certificate.is_second_order
    assert minimize(f, start, h).fun == pytest.approx(0.7)


@fast
def test_a_tiny_circle(method):
    result = minimize(torch.sum, torch.tensor([1e-6, 0]), lambda x: x @ x - 1e-12, method)
    assert result.x.tolist() == pytest.approx([-7.071e-7] * 2, rel=1e-3)


@fast
def test_kilometres_beside_millimetres(method):
    d = torch.tensor([1e3, 1e-3])
    result = minimize(
        lambda x: (x / d).sum(), d * torch.eye(2)[0], lambda x: unit_norm(x / d), method
    )
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-5)


@fast
@dtypes
@pytest.mark.parametrize("k", [1e6, 1e8])
def test_a_huge_row_beside_a_tiny_one(method, dtype, k):
    start = torch.eye(3, dtype=dtype)[0]
    result = minimize(torch.sum, start, lambda x: (k * unit_norm(x), x[2] / k), method)
    assert result.x.tolist() == pytest.approx([-(0.5**0.5)] * 2 + [0], abs=1e-3)
    assert [each.item() for each in result.multipliers] == pytest.approx([-(0.5**0.5) / k, k], 1e-3)


@fast
@dtypes
def test_a_spectral_line(method, dtype):
    w, answer = (
        torch.linspace(1, 2, 100, dtype=dtype),
        torch.tensor([1.2e-8, 1.4, 0.11], dtype=dtype),
    )

    def line(p):
        return p[0] * torch.exp(-(((w - p[1]) / p[2]) ** 2) / 2)

    result = minimize(
        lambda p: (line(p) - line(answer)).square().sum(),
        torch.tensor([1.5e-8, 1.6, 0.2], dtype=dtype),
        lambda p: p[0] * p[2] - 1.32e-9,
        method,
    )
    assert_close(result.x, answer, rtol=1e-4, atol=0)


def acetate(c):
    balances = c[0] + c[1] - 0.1, c[2] + c[4] - c[3] - c[1], c[4] - 0.1
    return *balances, c[2] * c[3] - 1e-14, 1.8e-5 * c[0] - c[1] * c[2]


@dtypes
@pytest.mark.parametrize("loss", [lambda c: 0 * c.sum(), lambda c: c @ c])
def test_a_chemical_equilibrium(dtype, loss):
    for method in FAST_SOLVERS:
        start = torch.tensor([0, 0.1, 1e-7, 1e-7, 0.1], dtype=dtype)
        result = quietly(loss, start, acetate, method)
        is_right = abs(result.x[2].log10() + 8.872) < (1e-3 if dtype == torch.float64 else 0.05)
        assert is_right if result.success else dtype == torch.float32
    result = minimize(loss, start.double(), acetate)
    right = result.x.to(dtype)
    wrong = right * torch.tensor([1, 1, 1.2, 1, 1])
    for method in *SOLVERS, "adam":
        assert certify(loss, right, acetate, method).is_second_order
        assert "h[3]" in certify(loss, wrong, acetate, method).reason


@pytest.mark.parametrize("low", [0, 1])
def test_a_fit_whose_hessian_is_singular_to_rounding(low):
    points = low + torch.rand(300, 2, dtype=torch.float64)
    x, y = points.T
    a = torch.stack([x**i * y**j for i in range(9) for j in range(9 - i)], 1)
    b = torch.sin(1.5 * x) * (y / 2).exp() + 0.01 * randn(300)
    unit = a / a.norm(dim=0)
    base, free = torch.linalg.pinv(unit[:3]) @ b[:3], torch.linalg.svd(unit[:3])[2][3:].T
    q = torch.linalg.qr(unit @ free)[0]
    least = ((rest := b - unit @ base) - q @ (rest @ q)).square().sum().item()
    result = quietly(
        lambda c: (a @ c - b).square().sum(),
        torch.zeros(45).double(),
        lambda c: a[:3] @ c - b[:3],
        max_steps=300,
    )
    assert result.success and result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("method", ["newton", "adam"])
@pytest.mark.parametrize("far", [30.0, 201.3, 1001.7, 2048.0, 9000.1])
def test_no_point_of_an_endless_valley_is_first_order(method, far):
    for ulps in 0, 1, -2:
        x = torch.tensor([far, far * far * (1 + ulps * 2**-23), 0])
        certificate = certify(lambda x: (x[1] - x[0] ** 2) ** 2 - x[0], x, lambda x: x[2], method)
        assert not certificate.is_first_order


def entropy(p):
    return (p * p.log()).sum()


@fast
@pytest.mark.parametrize(("n", "mean"), [(6, 5.5), (6, 5.95), (20, 3.0)])
def test_the_edge_of_the_domain_is_no_trap(method, n, mean):
    k = torch.arange(1.0, n + 1).double()
    result = minimize(entropy, k * 0 + 1 / n, lambda p: (p.sum() - 1, k @ p - mean), method)
    assert result.x.log().diff().std() < 1e-3  # The answer is a geometric series.
    assert mean != 5.5 or result.fun == pytest.approx(-0.953350, abs=1e-6)


@pytest.mark.parametrize("tiny", [1e-18, 1e-25, 1e-60])
def test_a_huge_curvature_at_the_edge_certifies_nothing(tiny):
    p = torch.tensor([tiny, 0.5, 0.5], dtype=torch.float64)
    assert not certify(entropy, p, lambda p: p.sum() - 1, "newton").is_first_order


@fast
def test_a_flat_saddle_of_the_violation_is_left(method):
    result = minimize(
        lambda u: u @ u, [1.0, 0], lambda u: 1 + (u[0] / 3) ** 2 - (u[1] / 4) ** 4, method
    )
    assert result.x.abs().tolist() == pytest.approx([0, 4], abs=1e-6)


@pytest.mark.parametrize("method", [*SOLVERS, "sgd"])
def test_a_solution_at_zero_has_no_scale_and_is_found_exactly(method):
    options = {"lr": 0.3} if method == "sgd" else {}
    result = minimize(lambda x: x @ x, [0.2, 0.1, 3], lambda x: x[0] - 2 * x[1], method, **options)
    assert result.success and not result.x.any()


@fast
def test_an_equation_that_cannot_resolve_its_root(method):
    result = minimize(lambda x: (x[1] - 1) ** 2, [0.3, 2], lambda x: (x[0] + math.pi).sin(), method)
    assert result.x.tolist() == pytest.approx([0, 1], abs=1e-12)


def test_a_bias_that_the_loss_ignores_does_not_block_the_certificate():
    x, data = nn.Parameter(torch.tensor([0.6, 0.8, 0.3]).double()), randn(50, 2)

    def loss():
        out = data @ x[:2] + x[2]
        return (out - out.mean()).square().mean()

    result = FletcherOptimizer([x], lambda x: unit_norm(x[:2]), method="newton").solve(loss)
    assert result.fun == pytest.approx(torch.linalg.eigvalsh(data.T.cov(correction=0))[0].item())


@fast
def test_given_tolerances_and_all_figures_are_unscaled(method):
    case, tolerances = (
        Planted(1, 5, 2, 3, torch.float64),
        {"grad_tol": 1e-3, "feasibility_tol": 1e-5},
    )
    x = nn.Parameter(case.start("plain"))
    optimizer, truths = FletcherOptimizer([x], case.h, method=method, **tolerances), []
    result = optimizer.solve(
        lambda: case.f(x), callback=lambda _: truths.append(measure(case.f, case.h, x.detach()))
    )
    assert "unit_columns" in optimizer.state[x]
    for step, truth in zip(result.history, truths, strict=True):
        assert (step.constraint_norm, step.grad_norm) == pytest.approx(truth[:2], 1e-4, 1e-9)
    met = [truth.grad_norm <= 1e-3 and truth.constraint_norm <= 1e-5 for truth in truths]
    assert met[-1] and not any(met[:-1]) and result.certificate.grad_tol == 1e-3
    assert result.certificate.min_curvature == pytest.approx(truths[-1].min_curvature, 1e-2)


@fast
def test_scale_factors_are_part_of_the_state(method):
    case, ends = Planted(3, 5, 2, 6, torch.float64), []
    start = case.start("nearly zeros")
    for resumes in False, True:
        ends.append(x := nn.Parameter(start.clone()))
        optimizer = FletcherOptimizer([x], case.h, method=method)
        if not resumes:
            with pytest.warns(FletcherWarning, match="MAX_STEPS"):
                optimizer.solve(lambda x=x: case.f(x), max_steps=4)
        for _ in range(4 * resumes):
            optimizer.step(lambda x=x: case.f(x))
            saved, optimizer = optimizer.state_dict(), FletcherOptimizer([x], case.h, method=method)
            optimizer.load_state_dict(saved)
    assert_same(*ends)
