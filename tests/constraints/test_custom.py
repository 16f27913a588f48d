"""A constraint with closed forms, written outside the package with public names alone."""

import copy
import io
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    Constraint,
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    Stiefel,
    constrain,
    fletcher_penalty,
    minimize,
)

from ..helpers import SOLVERS, assert_same, gram_residual, randn, symmetric, twin


@dataclass
class Ellipsoid(Constraint):
    """Each row x has Σ (xᵢ/axesᵢ)² = 1. This one gives only the value."""

    axes: torch.Tensor

    def check(self, shape):
        if shape[-1] != len(self.axes):
            raise ValueError(f"its rows need {len(self.axes)} entries.")

    def value(self, x):
        return (x / self.axes).square().sum(-1) - 1


class WithProducts(Ellipsoid):
    def jvp(self, x, v):
        return 2 * (x * v / self.axes**2).sum(-1)

    def vjp(self, x, w):
        return 2 * w[..., None] * x / self.axes**2


class WithSolve(WithProducts):
    def solve(self, x, w):
        return w / (2 * x / self.axes**2).square().sum(-1)


class Rows(Constraint):
    def value(self, x):
        return x.square().sum(-1) - 1

    def solve(self, x, w):
        return w / (4 * x.square().sum(-1))

    def nearest(self, x):
        return x / x.norm(dim=-1, keepdim=True)


AXES = torch.tensor([1.0, 1.5, 0.8], dtype=torch.float64)
kinds = pytest.mark.parametrize("kind", [Ellipsoid, WithProducts, WithSolve])


@kinds
@pytest.mark.parametrize("method", SOLVERS)
def test_it_solves(kind, method):
    a = symmetric(3)
    result = minimize(lambda x: x @ a @ x, AXES / 3**0.5, kind(AXES), method)
    least = torch.linalg.eigvalsh(AXES[:, None] * a * AXES)[0].item()
    assert result.success and result.fun == pytest.approx(least, abs=1e-6)
    assert result.multipliers[0].item() == pytest.approx(least, abs=1e-4)


@kinds
def test_it_trains_and_resumes(kind):
    layer = constrain(nn.Linear(3, 600, bias=False).double(), constraint=kind(AXES))
    costs, optimizer = randn(600, 3), FletcherOptimizer(layer.parameters(), lr=0.01)
    for _ in range(3):
        optimizer.step(lambda: (layer.weight * costs).sum())
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = FletcherOptimizer((other := copy.deepcopy(layer)).parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    before = (layer.weight * costs).sum()
    for each, model in (optimizer, layer), (resumed, other):
        for _ in range(5):
            each.step(lambda model=model: (model.weight * costs).sum())
    assert_same(layer.weight, other.weight)
    assert (layer.weight * costs).sum() < before and kind(AXES).value(
        layer.weight
    ).abs().max() < 1e-3


def test_training_reaches_the_minimum_without_forming_the_jacobian():
    x, costs = nn.Parameter(AXES.expand(50_000, 3) / 3**0.5), 1 + torch.rand(50_000, 3).double()
    optimizer = FletcherOptimizer([x], WithSolve(AXES), method="sgd", lr=0.2, radius=100)
    for _ in range(40):
        optimizer.step(lambda: -(x * costs).sum())
    assert_close(x, AXES * nn.functional.normalize(AXES * costs), rtol=0, atol=1e-3)


@pytest.mark.parametrize("method", ["newton", "lbfgs", "sgd"])
def test_with_nearest_every_iterate_is_feasible(method):
    target, options = randn(4, 3), {"lr": 0.3} if method == "sgd" else {}
    start = nn.functional.normalize(randn(4, 3))
    result = minimize(lambda x: (x - target).square().sum(), start, Rows(), method, **options)
    assert result.success and max(step.constraint_norm for step in result.history) < 1e-14
    assert_close(result.x, nn.functional.normalize(target), rtol=0, atol=1e-4)


def test_it_works_in_a_list_and_in_the_penalty():
    with pytest.warns(FletcherWarning, match="Rows.nearest is not used"):
        result = minimize(lambda x: x[0], [0.5, 0.1, -0.7], [Rows(), torch.sum])
    assert result.fun == pytest.approx(-((2 / 3) ** 0.5))
    x, y = (pair := nn.Parameter(randn(2, 3))), twin(pair)
    for each, constraint in (x, Rows()), (y, Sphere()):
        fletcher_penalty(each.exp().sum(), each, constraint, 2.0).backward()
    assert_close(x.grad, y.grad)


@pytest.mark.parametrize("name", ["jvp", "vjp", "solve"])
@pytest.mark.parametrize("fault", [lambda t: 1.1 * t, torch.sum])
def test_a_wrong_closed_form_is_named_before_anything_moves(name, fault):
    wrong = type("Wrong", (WithSolve,), {name: lambda *a: fault(getattr(WithSolve, name)(*a))})
    x = nn.Parameter(AXES.expand(2, 3) / 3**0.5)
    before = x.detach().clone()
    with pytest.raises(ConstraintError, match=f"Wrong.{name}"):
        FletcherOptimizer([x], wrong(AXES)).step(x.sum)
    assert torch.equal(x, before)


def test_an_unsuitable_shape_is_refused_at_once():
    with pytest.raises(ValueError, match=r"Ellipsoid does not fit 'weight'.*3 entries"):
        constrain(nn.Linear(2, 2), constraint=Ellipsoid(AXES))


def test_the_built_in_constraints_give_their_value_too():
    x = randn(6, 2)
    assert_close(Stiefel(chunks=2, scale=3).value(x), gram_residual(x.view(2, 3, 2) / 3))
    assert_close(Sphere(0).value(x), x.square().sum(0) - 1)
