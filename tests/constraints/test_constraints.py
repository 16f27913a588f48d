"""Closed forms, dense autograd and matrix-free autograd, each against a dense pseudo-inverse."""

import pytest
import torch
from torch import nn
from torch.func import jacrev
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, Sphere, Stiefel
from torch_fletcher.interop.binding import bind_product
from torch_fletcher.linalg.matrices import Matrices

from ..helpers import gram_residual, iterate_first, orthogonal, randn, unit_norm

COMPLEX = torch.complex128
CASES = {
    "tall": ((5, 3), torch.float64, Stiefel(), gram_residual),
    "wide": ((2, 5), torch.float64, Stiefel(), gram_residual),
    "square": ((3, 3), torch.float64, Stiefel(), gram_residual),
    "batch": ((2, 4, 2), torch.float64, Stiefel("batch"), gram_residual),
    "flatten": (
        (3, 2, 2),
        torch.float64,
        Stiefel("flatten"),
        lambda w: gram_residual(w.flatten(1)),
    ),
    "complex tall": ((4, 2), COMPLEX, Stiefel(), gram_residual),
    "complex wide": ((2, 4), COMPLEX, Stiefel(), gram_residual),
    "scaled chunks": (
        (6, 2),
        torch.float64,
        Stiefel(chunks=2, scale=3),
        lambda w: gram_residual(w.view(2, 3, 2) / 3),
    ),
    "groups of filters": (
        (4, 2, 2),
        COMPLEX,
        Stiefel("flatten", 2, 0.5),
        lambda w: gram_residual(2 * w.view(2, 2, 4)),
    ),
    "whole tensor": ((2, 3), torch.float64, Sphere(None, 2), lambda w: w.square().sum() / 4 - 1),
    "filters": ((2, 2, 3), torch.float64, Sphere((-1, 1)), lambda w: w.square().sum((1, 2)) - 1),
    "axes apart": (
        (2, 3, 2),
        torch.float64,
        Sphere((0, 2), 0.7),
        lambda w: w.square().sum((0, 2)) / 0.49 - 1,
    ),
    "rows": ((3, 4), torch.float64, Sphere(), lambda w: w.square().sum(-1) - 1),
    "middle axis": ((2, 4, 3), torch.float64, Sphere(1), lambda w: w.square().sum(1) - 1),
    "complex rows": ((2, 3), COMPLEX, Sphere(), lambda w: (w.conj() * w).real.sum(-1) - 1),
}


def real(t):
    return (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t).flatten()


def linearize(optimizer):
    product = bind_product(optimizer.param_groups, "test")
    return product.linearize(product.variables.read())


def assert_matches_dense(here, h):
    x, close = here.x, {"rtol": 1e-9, "atol": 1e-9}
    jacobian, second = jacrev(h)(x), jacrev(jacrev(h))(x)
    inverse = torch.linalg.pinv(jacobian, rtol=1e-10)
    u, v, w = randn(len(x)), randn(len(x)), randn(len(jacobian))
    with torch.no_grad():
        assert_close(here.value, h(x), **close)
        assert_close(here.jvp(v), jacobian @ v, **close)
        assert_close(here.vjp(w), w @ jacobian, **close)
        assert_close(here.solve(w), inverse.T @ inverse @ w, **close)
        assert_close(here.pinv_product(w), inverse @ w, **close)
        assert_close(here.decompose(v), (v @ inverse, v - inverse @ jacobian @ v), **close)
        assert_close(here.curvature(w)(v), w @ (second @ v), **close)
        assert_close(here.second_derivative(u)(v), second @ u @ v, **close)
        values = torch.linalg.svdvals(jacobian)
        expected = values[values > 1e-8].min().item(), values.max().item()
        assert here.singular_range(1e-9) == pytest.approx(expected, rel=1e-6)
        basis = here.tangent_basis()
        assert_close(basis.T @ basis, torch.eye(len(x)) - inverse @ jacobian, **close)


@pytest.mark.parametrize("solver", ["closed form", "dense", "matrix-free"])
@pytest.mark.parametrize("offset", [0, 1e-4, 0.1])
@pytest.mark.parametrize("case", CASES)
def test_products_match_a_dense_pseudo_inverse(case, offset, solver, monkeypatch):
    shape, dtype, built_in, function = CASES[case]
    w = nn.Parameter(randn(*shape, dtype=dtype))
    FletcherOptimizer([w], built_in).restore()
    w.data += offset * randn(*shape, dtype=dtype)
    if solver == "matrix-free":
        iterate_first(monkeypatch)
    here = linearize(FletcherOptimizer([w], built_in if solver == "closed form" else function))

    def h(x):
        x = torch.view_as_complex(x.view(*shape, 2)) if dtype.is_complex else x.view(shape)
        return real(function(x))

    assert_matches_dense(here, h)
    assert here.is_dense == (solver == "dense")


def test_a_product_with_free_parameters_is_block_diagonal():
    a, b, c, free = (nn.Parameter(randn(*s)) for s in [(4, 2), (4, 2), (3,), (2,)])
    groups = [
        {"params": [a, b], "constraint": Stiefel()},
        {"params": [c], "constraint": unit_norm},
        {"params": [free]},
    ]

    def h(x):
        return torch.cat([gram_residual(x[:16].view(2, 4, 2)).flatten(), unit_norm(x[16:19])[None]])

    assert_matches_dense(linearize(FletcherOptimizer(groups)), h)


@pytest.mark.parametrize("form", ["several", "star", "none", "none across groups"])
def test_calling_forms_give_one_joint_block(form):
    a, b = nn.Parameter(randn(3)), nn.Parameter(randn(2))

    def joint(a, b):
        return [a @ a + b @ b - 1, a[:2] - b**3]

    forms = {"several": joint, "star": lambda *ps: joint(*ps)}
    groups = [{"params": [a]}, {"params": [b]}] if "groups" in form else [a, b]
    here = linearize(FletcherOptimizer(groups, forms.get(form, lambda: joint(a, b))))
    assert_matches_dense(here, lambda x: torch.cat([t.flatten() for t in joint(x[:3], x[3:])]))
    assert [t.shape for _, t in here.shaped(here.value, here.x)] == [(), (2,)]


def test_a_callable_of_one_argument_applies_to_each_parameter():
    params = [nn.Parameter(torch.tensor([2.0, 0])), nn.Parameter(torch.tensor([0.0, 0, 3]))]
    optimizer = FletcherOptimizer(params, lambda x, length=1: x @ x - length)
    assert optimizer.violation() == 8
    optimizer.restore()
    assert_close([p.norm().item() for p in params], [1.0, 1.0], rtol=1e-6, atol=0)


def test_an_error_in_such_a_callable_names_the_parameter():
    optimizer = FletcherOptimizer(nn.Linear(3, 4), lambda w: w.sum(1) - 1)
    with pytest.raises(IndexError, match=r"called on 'bias' .* use constrain"):
        optimizer.restore()


def test_an_ill_conditioned_jacobian_is_factorised_once_iterations_run_out(monkeypatch):
    iterate_first(monkeypatch)
    x = nn.Parameter(randn(200))
    here = linearize(FletcherOptimizer([x], lambda x: x.diff(n=2)))
    assert not here.is_dense
    tangent = here.project(randn(200))
    assert here.is_dense and tangent.diff(n=2).norm() < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, COMPLEX])
@pytest.mark.parametrize("shape", [(900, 201), (201, 900)])
def test_the_panelled_gram_product_is_the_plain_one(shape, dtype):
    x, v = orthogonal(*shape, dtype=dtype).detach() * 1.1, randn(*shape, dtype=dtype)
    x = x + 0.01 * v
    algebra, s = Matrices(*shape), x @ v.mH if shape[0] < shape[1] else x.mH @ v
    assert_close(algebra.value(x[None])[0], gram_residual(x))
    assert_close(algebra.cross(x[None], v[None])[0], s + s.mH)
