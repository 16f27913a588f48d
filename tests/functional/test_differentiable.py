"""Gradients through a solution, against differences and closed forms."""

import gc
import math
import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_fletcher import (
    Bounds,
    ConstraintError,
    FletcherError,
    FletcherWarning,
    Inequality,
    Simplex,
    Sphere,
    Stiefel,
    minimize,
)
from torch_fletcher.linalg import select

from ..helpers import SOLVERS, always_sparse, iterate_first, polar, randn, symmetric, unit_norm


def leaf(*entries):
    return torch.tensor(entries, dtype=torch.float64, requires_grad=True)


def distance(x, target, *_):
    return (x - target).abs().square().sum() if x.is_complex() else (x - target).square().sum()


def projection(target, constraint, start, method="newton", **options):
    return minimize(
        distance, start, constraint, method, args=(target,), differentiable=True, **options
    )


def gradient_of(output, *inputs):
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    return torch.autograd.grad((output * weights).sum().real, inputs)


@pytest.fixture(params=["dense", "sparse", "matrix-free"])
def system(request, monkeypatch):
    if request.param == "sparse":
        always_sparse(monkeypatch)
    if request.param == "matrix-free":
        iterate_first(monkeypatch)
        for name in "_FEW_VARIABLES", "_MAX_DENSE_VARIABLES", "_MAX_UNFACTORISED_VARIABLES":
            monkeypatch.setattr(select, name, 0)


def test_projection_to_an_ellipsoid():
    def solve(target, axes):
        def on_surface(x, _, axes):
            return (x / axes).square().sum() - 1

        found = minimize(distance, [1, 1, 1], on_surface, args=(target, axes), differentiable=True)
        return found.x, found.fun

    assert gradcheck(solve, (leaf(2, -1, 3), leaf(1, 2, 0.5)))


def test_projection_to_a_simplex():
    def solve(target):
        result = projection(target, Simplex(), torch.full((4,), 0.25).double())
        return result.x, result.fun

    assert gradcheck(solve, leaf(0.9, 0.5, -1, 0.3))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_projection_to_the_stiefel_manifold(dtype):
    target = randn(3, 2, dtype=dtype).requires_grad_()
    start = polar(target + randn(3, 2) / 4)
    assert gradcheck(
        lambda t: projection(t, Stiefel(), start).x, target, fast_mode=dtype.is_complex
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_procrustes_agrees_with_the_svd(method, dtype):
    a, b = (randn(12, 4, dtype=dtype).requires_grad_() for _ in range(2))
    u, _, vh = torch.linalg.svd(a.T @ b)
    start = polar(u @ vh + randn(4, 4, dtype=dtype) / 5)
    result = minimize(lambda q: distance(a @ q, b), start, Stiefel(), method, differentiable=True)
    level = 1e-7 if dtype is torch.float64 else 2e-3
    assert_close(gradient_of(result.x, a, b), gradient_of(u @ vh, a, b), atol=level, rtol=level)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.usefixtures("system")
def test_a_quadratic_programme_agrees_with_its_kkt_system(method):
    n = 12
    diagonal, c, b = (1 + randn(n).abs()).requires_grad_(), randn(n), randn(4).requires_grad_()
    a = (torch.eye(4).repeat_interleave(3, 1) * randn(4, n)).requires_grad_()
    mask = a.detach() != 0

    def h(x):
        return (a[mask].view(4, 3) * x.view(4, 3)).sum(1) - b

    def f(x):
        return (diagonal * x * x / 2 + c * x).sum()

    result = minimize(f, randn(n), h, method, differentiable=True)
    kkt = torch.cat([diagonal.diag(), (a * mask).T], 1), torch.cat([a * mask, torch.zeros(4, 4)], 1)
    expected = torch.linalg.solve(torch.cat(kkt), torch.cat([-c, b]))[:n]
    for ours, theirs in (result.x, expected), (result.fun, f(expected)):
        found = torch.autograd.grad((ours * c).sum(), (diagonal, a, b), retain_graph=True)
        wanted = torch.autograd.grad((theirs * c).sum(), (diagonal, a, b), retain_graph=True)
        assert_close(found, wanted)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.usefixtures("system")
def test_active_inequalities_and_bounds(method):
    def solve(target, radius, lower, upper):
        inequalities = [
            Inequality(lambda x, _: torch.stack([x @ x - radius[0] ** 2, x.sum() - 10])),
            Bounds(lower, upper),
        ]
        result = projection(target, inequalities, torch.zeros(4).double(), method)
        return result.x, result.fun

    inputs = leaf(3, -2, 1, 0.5), leaf(1.2), leaf(-0.3), leaf(0.8, 2, 2, 2)
    x, fun = solve(*inputs)
    assert x[0] == 0.8 and x[1] == -0.3 and (x @ x).item() == pytest.approx(1.44)
    left = torch.stack([inputs[3][0], inputs[2][0]])
    rest = inputs[0][2:] / inputs[0][2:].norm() * (inputs[1] ** 2 - left @ left).sqrt()
    expected = torch.cat([left, rest])
    assert_close(
        gradient_of(x + fun, *inputs),
        gradient_of(expected + distance(expected, inputs[0]), *inputs),
    )


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 4]))
def test_an_eigenvector_under_any_scaling(seed, decades):
    torch.manual_seed(seed)
    a, scales = symmetric(5).requires_grad_(), 10 ** (decades * (2 * torch.rand(5).double() - 1))

    def f(z):
        return (z * scales) @ a @ (z * scales)

    result = minimize(f, randn(5) / scales, lambda z: unit_norm(z * scales), differentiable=True)
    x, v = result.x * scales, torch.linalg.eigh((a + a.T) / 2)[1][:, 0]
    assert_close(gradient_of(x.outer(x), a), gradient_of(v.outer(v), a), rtol=1e-6, atol=1e-8)


def test_gradients_flow_to_modules_and_earlier_results():
    net, data = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 3)).double(), randn(2)
    early = net(data)
    inner = minimize(lambda x: distance(x, early), [1, 0, 0], Sphere(), differentiable=True)
    outer = minimize(
        lambda x: distance(x, inner.x + net(-data)), [1, 0, 0], unit_norm, differentiable=True
    )
    assert all(p.grad is None for p in net.parameters())
    expected = nn.functional.normalize(net(data), dim=0) + net(-data)
    expected = nn.functional.normalize(expected, dim=0)
    assert_close(gradient_of(outer.x, *net.parameters()), gradient_of(expected, *net.parameters()))


@pytest.mark.usefixtures("system")
def test_the_backward_pass_does_not_run_the_functions():
    """By then they may read other data, as a closure in a loop does."""
    targets, found = randn(2, 6).requires_grad_(), []
    for target in targets:
        calls = [lambda x: distance(x, target), lambda x: x.view(3, 2).square().sum(1) - 1]  # noqa: B023
        found.append(minimize(calls[0], randn(6), calls[1], differentiable=True).x)
    target = None
    expected = nn.functional.normalize(targets.view(6, 2), dim=1).view(2, 6)
    assert_close(gradient_of(torch.stack(found), targets), gradient_of(expected, targets))


@pytest.mark.parametrize("batched", [False, True])
def test_equations_with_no_loss(batched):
    p = leaf(2, 3)
    result = minimize(
        lambda *_: 0.0, [1, 1], lambda x, p: x**3 - p, args=p, batched=batched, differentiable=True
    )
    assert_close(gradient_of(result.x, p), gradient_of(p ** (1 / 3), p))


def test_an_infinite_curvature_warns_and_spares_the_random_state():
    p = leaf(-1, 3)
    result = minimize(lambda x: (x**1.5 - p * x).sum(), [1, 1], Bounds(0), differentiable=True)
    torch.rand(1)
    state = torch.get_rng_state()
    with pytest.warns(FletcherWarning, match="differences stood in"):
        result.x.sum().backward()
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(p.grad, leaf(0, 8 / 3), atol=1e-3, rtol=0)


def test_maximize():
    c = leaf(3, 4)
    result = minimize(lambda x: c @ x, [1, 0], unit_norm, maximize=True, differentiable=True)
    assert_close(result.fun, c.norm())
    assert_close(gradient_of(result.x + result.fun, c), gradient_of(c / c.norm() + c.norm(), c))


def test_x_is_detached_unless_asked_for():
    target = leaf(3, 4)
    result = minimize(distance, [1, 0], Sphere(), args=(target,))
    assert not result.x.requires_grad and isinstance(result.fun, float)
    with torch.no_grad():
        assert not projection(target, Sphere(), [1, 0]).x.requires_grad
    with torch.inference_mode():
        assert_close(projection(target, Sphere(), [1, 0]).x, target / 5)


def test_the_graph_does_not_grow_with_the_steps():
    def kept(start):
        target = leaf(3, 4, 5)
        result = projection(target, Sphere(), start, "gradient-eigenstep")
        gc.collect()
        with warnings.catch_warnings(action="ignore"):
            return result.steps, sum(type(each) is torch.Tensor for each in gc.get_objects())

    (few, small), (many, large) = kept([0.42, 0.57, 0.71]), kept([-0.42, -0.57, -0.7])
    assert many > few + 3 and large <= small


def test_a_second_derivative_is_refused():
    target = leaf(3, 4)
    for name in "x", "fun":
        output = getattr(projection(target, Sphere(), [1, 0]), name).sum()
        (slope,) = torch.autograd.grad(output, target, create_graph=True)
        with pytest.raises(FletcherError, match="first derivatives only"):
            slope.sum().backward()


def test_a_failed_solve_has_no_gradient():
    target = leaf(3, 4)
    with pytest.warns(FletcherWarning, match="MAX_STEPS"):
        result = projection(target, Sphere(), [-1, 0.1], max_steps=1)
    for output in result.x.sum(), result.fun:
        with pytest.raises(FletcherError, match="has no gradient"):
            torch.autograd.grad(output + target.sum(), target)


def test_a_loss_with_no_second_derivative_is_refused():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, incoming):
            return 2 * ctx.saved_tensors[0] * incoming

    target = leaf(3, 4)
    with pytest.raises(ConstraintError, match="second derivatives"):
        minimize(lambda x: Square.apply(x - target).sum(), [1, 0], Sphere(), differentiable=True)


DEGENERATE = {
    "kink": (lambda x, p: distance(x, p), Bounds(0, None), (0, 1)),
    "no curvature": (lambda x, p: (x.sum() - p[0]) ** 2, Bounds(-5, 5), (1, 1)),
    "curvature": (lambda x, p: x[0] ** 4 + p[0] * x[0], lambda x, p: x[1] - p[1], (0, 1)),
    "dependent": (lambda x, p: x @ x, lambda x, p: x.sum() - p, (1, 1)),
}


@pytest.mark.parametrize("reason", DEGENERATE)
def test_a_degenerate_solution_warns(reason):
    f, constraint, at = DEGENERATE[reason]
    result = minimize(f, [0.3, 0.7], constraint, args=(leaf(*at),), differentiable=True)
    with pytest.warns(FletcherWarning, match=f"may be wrong.*{reason}"):
        result.x[0].backward()


def test_repeated_equations_are_no_trouble():
    def solve(target):
        return projection(target, lambda x, _: torch.stack([x @ x - 1, 2 * x @ x - 2]), [1, 0]).x

    assert gradcheck(solve, leaf(3, 4))


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_symmetry_is_harmless_to_a_loss_that_shares_it(method):
    a = symmetric(5).requires_grad_()

    def solve():
        start = polar(randn(5, 2))
        return minimize(
            lambda x: (x * (a @ x)).sum(), start, Stiefel(), method, differentiable=True
        )

    x, v = solve().x, torch.linalg.eigh((a + a.T) / 2)[1][:, :2]
    assert_close(gradient_of(x @ x.T, a), gradient_of(v @ v.T, a), rtol=1e-6, atol=1e-7)
    with pytest.warns(FletcherWarning, match="no curvature"):
        gradient_of(solve().x, a)


@pytest.mark.parametrize("kind", [list, tuple, dict])
def test_x_has_the_form_of_x0(kind):
    keys, target = ("a", "b") if kind is dict else (0, 1), leaf(3, 4, 12)
    parts = torch.ones(2).double(), torch.ones(()).double()
    start = dict(zip(keys, parts, strict=True)) if kind is dict else kind(parts)

    def whole(x):
        assert type(x) is kind
        return torch.cat([x[keys[0]], x[keys[1]][None]])

    result = minimize(
        lambda x, t, radius: distance(whole(x), t),
        start,
        [lambda x, _, radius: whole(x).square().sum() - radius**2, Bounds(0, None)],
        args=(target, 26),
        differentiable=True,
    )
    assert_close(whole(result.x), 2 * target)
    assert_close(
        gradient_of(whole(result.x), target), gradient_of(26 * target / target.norm(), target)
    )
    assert all(part.eq(1).all() for part in parts)


def test_a_list_of_rows_is_still_one_matrix_to_functions_that_need_that():
    rows = [*randn(2, 3)]
    result = minimize(lambda x: x.sum(), rows, lambda x: x.square().sum(1) - 1)
    assert_close(result.x, torch.full((2, 3), -1 / math.sqrt(3), dtype=torch.float64))


def test_a_list_of_rows_is_still_one_matrix_to_stiefel():
    target = randn(3, 2)
    result = minimize(distance, [*polar(randn(3, 2))], Stiefel(), args=(target,))
    assert_close(result.x, polar(target))


def test_a_scipy_dict_takes_its_own_args():
    total = {"type": "eq", "fun": lambda x, wanted: x.sum() - wanted, "args": (2,)}
    result = minimize(distance, [0, 0], total, args=(leaf(3, 1),))
    assert_close(result.x, leaf(2, 0))
