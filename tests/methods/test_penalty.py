"""g, its derivatives and the thresholds, against autograd through a dense pseudo-inverse."""

import pytest
import torch
from torch import nn
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, Sphere, Stiefel, fletcher_penalty
from torch_fletcher.methods.penalty import penalty_gradient, penalty_hessian
from torch_fletcher.utils.vectors import Variables

from ..helpers import (
    dense_multipliers,
    dense_penalty,
    grad,
    gram_residual,
    iterate_first,
    orthogonal,
    randn,
)

BETA = 3.0


def near(*shape, dtype=torch.float64):
    return nn.Parameter(orthogonal(*shape, dtype=dtype).data + 0.05 * randn(*shape, dtype=dtype))


def cubic(a, b):
    value = (a**3).sum() + torch.sin(b).sum() - 1
    return torch.stack([value, a[0, 0] * b[0, 1].exp() - 0.2, 2 * value])


def build(case):
    """Return the parameters, their groups, and h as a function of them."""
    dtype = torch.complex128 if "complex" in case else torch.float64
    a, b = near(4, 2, dtype=dtype), near(2, 3, dtype=dtype)
    if "product" in case:
        c = near(3, 1)
        groups = [{"params": [a], "constraint": Stiefel()}, {"params": [b], "constraint": Sphere()}]

        def h(a, b, c):
            return [gram_residual(a), (b.conj() * b).real.sum(1) - 1]

        return [a, b, c], [*groups, {"params": [c]}], h
    if "joint" in case:
        joint = cubic if "arguments" in case else lambda: cubic(a, b)
        return [a, b], [{"params": [a, b], "constraint": joint}], lambda a, b: [cubic(a, b)]
    each = Stiefel() if "stiefel" in case else gram_residual
    return [a, b], [{"params": [a, b], "constraint": each}], lambda *ps: map(gram_residual, ps)


def real(tensors):
    return torch.cat([(torch.view_as_real(t) if t.is_complex() else t).flatten() for t in tensors])


@pytest.fixture(
    params=[
        "stiefel",
        "complex stiefel",
        "callable",
        "complex callable",
        "matrix-free callable",
        "product",
        "complex product",
        "joint with arguments",
        "joint",
        "matrix-free joint",
    ]
)
def problem(request, monkeypatch):
    if "matrix-free" in request.param:
        iterate_first(monkeypatch)
    params, groups, constraint = build(request.param)
    x = real(params).detach()
    mix = randn(len(x), len(x))

    def f(x):
        return torch.cos(mix @ x).sum() + (x**4).sum()

    def h(x):
        parts = x.split(Variables(params).sizes)
        shaped = [
            torch.complex(t[0::2], t[1::2]).view(p.shape) if p.is_complex() else t.view(p.shape)
            for t, p in zip(parts, params, strict=True)
        ]
        return real(constraint(*shaped))

    return params, groups, f, h, x


def test_value_gradient_and_hessian_products(problem):
    params, groups, f, h, x = problem
    v, close = randn(len(x)), {"rtol": 1e-8, "atol": 1e-8}
    slope = grad(lambda x: dense_penalty(f, h, x, BETA))
    product = grad(lambda x: slope(x) @ v)(x)
    assert h(x).norm() > 0.01

    g = fletcher_penalty(f(real(params)), groups, None, BETA)
    gradient = real(torch.autograd.grad(g, params, create_graph=True))
    assert_close(g, dense_penalty(f, h, x, BETA), **close)
    assert_close(gradient, slope(x), **close)
    assert_close(real(torch.autograd.grad(gradient @ v, params)), product, **close)

    method = FletcherOptimizer(groups, method="gradient-eigenstep")._closure_call()
    with method.problem_of(lambda: f(real(params)), "test", keep_side_effects=False) as visit:
        point = visit.at(visit.start)
        assert point.merit(BETA) == pytest.approx(g.item(), abs=1e-10)
        assert_close(penalty_gradient(point, BETA), slope(x), **close)
        assert_close(penalty_hessian(point, BETA)(v), product, **close)


def test_thresholds_match_dense_singular_values(problem):
    params, groups, f, h, x = problem
    values = torch.linalg.svdvals(jacobian(h, x))
    least, largest = values[values > 1e-8].min(), values.max()
    c_lambda = torch.linalg.matrix_norm(jacobian(lambda x: dense_multipliers(f, h, x), x), 2)
    expected = torch.stack([largest * c_lambda / (2 * least**2), c_lambda / least, 1 / least])
    thresholds = FletcherOptimizer(groups).penalty_thresholds(lambda: f(real(params)))
    assert thresholds == pytest.approx(expected.tolist(), rel=1e-7)


def test_any_optimizer_can_minimise_the_penalty():
    w, target = near(4, 2), randn(4, 2)
    optimizer = torch.optim.LBFGS([w], max_iter=200, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        g = fletcher_penalty((w - target).square().sum(), w, Stiefel(), penalty=10)
        g.backward()
        return g

    optimizer.step(closure)
    u, _, vh = torch.linalg.svd(target, full_matrices=False)
    assert_close(w, u @ vh, rtol=0, atol=1e-4)
