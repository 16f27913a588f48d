"""Calls as someone who comes from NumPy or SciPy writes them."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from torch_fletcher import (
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    Sphere,
    Status,
    constrain,
    minimize,
)

from .helpers import SOLVERS, unit_norm


@pytest.mark.parametrize(
    "function",
    [
        np.sum,
        np.linalg.norm,
        lambda x: np.sin(x[0]) + x[1],
        lambda x: np.ones(2) @ x,
        lambda x: (x * np.ones(2)).sum(),
        lambda x: x.detach().numpy().sum(),
        lambda x: np.array([x[0].item() - 1]),
    ],
)
def test_numpy_is_refused_with_the_fix(function):
    for f, h in (function, unit_norm), (torch.sum, function):
        with pytest.raises((TypeError, ValueError), match="torch operations"):
            minimize(f, [0.6, 0.8], h)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"grad_tol": 1e-6}])
@pytest.mark.parametrize(
    ("f", "h"),
    [
        (lambda x: x[0] + math.sin(x[1].item()), unit_norm),
        (lambda x: x[0], lambda x: unit_norm(x) + x[1].detach()),
    ],
)
def test_a_summand_outside_the_graph_gets_no_certificate(f, h, method, options):
    with pytest.warns(FletcherWarning, match="torch operations"):
        result = minimize(f, [-1.0, 0], h, method, **options)
    assert result.status is Status.WRONG_DERIVATIVE and not result.certificate.is_first_order


@pytest.mark.parametrize("method", [*SOLVERS, "sgd"])
def test_inference_mode(method):
    with torch.inference_mode():
        c = torch.tensor([3.0, 4.0])
        options = {"lr": 0.1} if method == "sgd" else {}
        result = minimize(lambda x: (c * x).sum(), torch.eye(2)[0], Sphere(), method, **options)
    assert result.success and result.fun == pytest.approx(-5, abs=1e-2)


@pytest.mark.parametrize(
    "arguments",
    [
        {"constraints": unit_norm, "tol": 1e-9},
        {"constraints": [{"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)}]},
        {"constraint": {"type": "eq", "fun": unit_norm}, "method": "L-BFGS"},
        {"constraint": unit_norm, "method": "LBFGS"},
    ],
)
def test_plain_meanings_are_taken(arguments):
    result = minimize(torch.sum, [1, 0], **arguments)
    assert result.fun == pytest.approx(-math.sqrt(2))
    assert result.certificate.grad_tol == arguments.get("tol", result.certificate.grad_tol)


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"maxiter": 5}, "max_steps"),
        ({"options": {}}, "by itself"),
        ({"jac": True}, "Autograd"),
        ({"grad_tolerance": 1}, "Did you mean grad_tol"),
        ({"constraints": unit_norm}, "not both"),
        ({"method": "SLSQP"}, "'newton'"),
    ],
)
def test_other_spellings_are_shown_the_right_one(options, fix):
    with pytest.raises((TypeError, ValueError), match=fix):
        minimize(torch.sum, [1, 0], unit_norm, **options)


def test_a_dict_of_inequalities_may_return_a_list():
    constraints = {"type": "ineq", "fun": lambda x: [x[0] - 1, x[1] - 2]}
    assert minimize(torch.sum, [5, 5], constraints=constraints).x.tolist() == pytest.approx([1, 2])


def test_args_go_only_where_they_are_asked_for():
    def solve(*constraints):
        return minimize(lambda x, a: (x - a).square().sum(), [0, 0, 0], constraints, args=(5,)).x

    caps = [Inequality(lambda x, *, k=k: x[k] - k) for k in range(2)]
    assert solve(*caps, lambda x, a, k=2: x[k] + a).tolist() == pytest.approx([0, 1, -5])
    assert solve(torch.sum).tolist() == pytest.approx([0, 0, 0])
    with pytest.raises(TypeError, match="replace the default of 'cap'"):
        solve(Inequality(lambda x, cap=1: x - cap))


@pytest.mark.parametrize(
    ("constraints", "fix"),
    [
        ((), "needs a constraint"),
        (type("Manifold", (nn.Module,), {"forward": NotImplemented})(), "torch_fletcher's Stiefel"),
        (scipy.optimize.LinearConstraint([1, 1], 0, 1), "an Inequality"),
    ],
)
def test_what_is_no_constraint_is_shown_those_that_are(constraints, fix):
    with pytest.raises(TypeError, match=fix):
        minimize(torch.sum, [1, 0], constraints=constraints)


def test_a_parameter_left_on_another_librarys_manifold_is_named():
    model = nn.Sequential(constrain(nn.Linear(2, 2)), nn.Linear(2, 2))
    model[1].bias.manifold = SimpleNamespace(name="Euclidean")
    model[0].weight.manifold = model[1].weight.manifold = SimpleNamespace(name="Sphere")
    with pytest.warns(FletcherWarning, match=r"manifold of '1.weight' \(shape \(2, 2\)\) has no"):
        FletcherOptimizer(model)


def test_a_list_takes_the_dtype_of_the_data():
    a = torch.tensor([[2.0, 0], [0, 1]])
    result = minimize(lambda x: x @ a @ x, [0.6, 0.8], unit_norm)
    assert result.x.dtype == torch.float32 and result.fun == pytest.approx(1)


@pytest.mark.parametrize("method", SOLVERS)
def test_the_one_infeasible_equation_is_named(method):
    signs = torch.ones(5, 4).double()
    signs[3, 2] = -0.1
    with pytest.warns(FletcherWarning, match=r"equations are h\[3, 2\] = 0.1\.") as caught:
        minimize(torch.sum, 0.98 + 0 * signs, lambda x: x * x - signs, method, radius=2.0)
    assert "orthogonal_" not in str(caught[-1].message)
