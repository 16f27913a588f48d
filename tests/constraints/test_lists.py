"""A list of constraints: all its items hold, wherever one constraint is accepted."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    ConstraintError,
    FletcherOptimizer,
    Inequality,
    Sphere,
    Stiefel,
    constrain,
    fletcher_penalty,
    minimize,
)

from ..helpers import (
    SOLVERS,
    assert_same,
    dense_penalty,
    network,
    orthogonal,
    polar,
    randn,
    train,
    twin,
    unit_norm,
    violations,
)


def centred(w):
    return w.sum(0)


@pytest.mark.parametrize("method", SOLVERS)
@pytest.mark.parametrize("sphere", [Sphere(), unit_norm])
def test_minimize_gives_the_answer_and_a_multiplier_for_each_item(method, sphere):
    c, start = randn(4), torch.tensor([0.5, -0.5, 0.5, -0.5]).double()
    result = minimize(lambda x: c @ x, start, [centred, sphere], method)
    tangent = c - c.mean()
    assert result.success
    assert_close(result.x, -tangent / tangent.norm(), rtol=0, atol=1e-4)
    assert_close(result.multipliers, [c.mean(), -tangent.norm() / 2], rtol=0, atol=1e-4)


def test_a_declared_list_trains_to_the_svd():
    layer = constrain(nn.Linear(3, 7, bias=False).double(), constraint=[Stiefel(), centred])
    assert violations(layer.weight) < 1e-12 and centred(layer.weight).norm() < 1e-12
    layer, target = copy.deepcopy(layer), randn(7, 3)
    optimizer = FletcherOptimizer(layer, method="sgd", lr=0.05)
    for _ in range(400):
        optimizer.step(lambda: (layer.weight - target).square().sum())
    assert_close(layer.weight, polar(target - target.mean(0)), rtol=0, atol=1e-6)
    assert [m.shape for m in optimizer.multipliers()] == [(3, 3), (3,)]


def test_items_keep_their_calling_forms_across_groups():
    a, b, c = (nn.Parameter(randn(3)) for _ in range(3))

    def shared():
        return a[0] + c[0] - 0.3

    groups = [
        {"params": [a, b], "constraint": (Sphere(), [lambda a, b: a @ b, shared])},
        {"params": [c], "constraint": shared},
    ]
    optimizer = FletcherOptimizer(groups, lr=0.05, feasibility_tol=1e-10)
    optimizer.restore()
    for _ in range(5):
        optimizer.step(lambda: (a + b * c).sum())
        assert torch.stack([unit_norm(a), unit_norm(b), a @ b, shared()]).norm() <= 1e-10
    assert len(optimizer.multipliers()) == 4


def test_a_declaration_replaces_only_the_items_on_single_parameters():
    model = nn.Sequential(constrain(nn.Linear(3, 4, bias=False)), nn.Linear(4, 2, bias=False))
    first, second = model.double().parameters()
    FletcherOptimizer(model, [lambda w: w.sum() - 5, lambda a, b: a[0, 0] - b[0, 0]]).restore()
    assert violations(first) < 1e-12 and abs(second.sum() - 5) < 1e-12
    assert abs(first[0, 0] - second[0, 0]) < 1e-12 and abs(first.sum() - 5) > 1


def test_a_list_of_one_is_its_item():
    start, ends = orthogonal(5, 3), []
    for constraint in Stiefel(), [Stiefel()]:
        optimizer = FletcherOptimizer([w := twin(start)], constraint, lr=0.1)
        optimizer.step(lambda w=w: w[0].sum())
        ends.append([w, optimizer.state_dict()])
    assert_same(*ends)


def test_the_penalty_of_a_list_is_that_of_its_stacked_equations():
    x, c = nn.Parameter(randn(4)), randn(4)
    ours = fletcher_penalty(c @ x.exp(), x, [Sphere(), centred], 3.0)
    dense = dense_penalty(lambda x: c @ x.exp(), lambda x: torch.stack([x @ x - 1, x.sum()]), x, 3)
    assert_close([ours, *torch.autograd.grad(ours, x)], [dense, *torch.autograd.grad(dense, x)])


def test_a_checkpoint_tells_lists_apart():
    model = network()
    constrain(model[4], constraint=[Stiefel(), lambda w: w.sum(1)])
    optimizer = FletcherOptimizer(model)
    train(model, optimizer, range(2))
    FletcherOptimizer(model).load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="and callable"):
        FletcherOptimizer(constrain(network(), "4.weight")).load_state_dict(optimizer.state_dict())


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        ([], ValueError, "empty"),
        ([Stiefel(), None], TypeError, "got None"),
        ([centred, Stiefel], TypeError, "instance"),
        ([centred, Sphere(4)], ValueError, "2 dimensions"),
        ([Stiefel(), lambda w: centred(w.detach())], ConstraintError, "detached"),
        ([Stiefel(), lambda w: w.sum() == 0], ConstraintError, "booleans"),
        ([Stiefel(), lambda: torch.zeros(1)], TypeError, "one argument"),
    ],
)
def test_a_bad_item_is_explained_and_changes_nothing(constraint, error, message):
    layer = nn.Linear(2, 4)
    before = layer.weight.clone()
    with pytest.raises(error, match=message):
        constrain(layer, constraint=constraint)
    assert torch.equal(layer.weight, before)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.parametrize("form", [lambda h: h, Inequality])
def test_a_solve_eliminates_a_large_manifold_and_gets_the_same_answer(method, form, monkeypatch):
    def h(w):
        return torch.stack([w[0].sum() + 1, w[1, 1].tanh() + 0.2, w[:, 0] @ w[:, 0] - 1][:rows])

    target, rows = randn(15, 13), 2 if form is Inequality else 3
    problem = lambda w: (w - target).square().sum(), polar(target), [Stiefel(), form(h)], method
    with monkeypatch.context() as patch:
        patch.setattr("torch_fletcher.terms.merged.FEW_ROWS", 1000)
        whole = minimize(*problem)
    monkeypatch.setattr("torch_fletcher.linalg.select.DenseSystem", None)
    eliminated = minimize(*problem)
    assert eliminated.success and whole.success
    assert_close(eliminated.x, whole.x, atol=1e-5, rtol=0)
    assert_close(eliminated.multipliers[1][:2], whole.multipliers[1][:2], atol=1e-4, rtol=0)
    assert_close(eliminated.multipliers[0][1:], whole.multipliers[0][1:], atol=1e-4, rtol=0)
