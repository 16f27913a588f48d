"""Awkward parameters and gradients in training, and what a failed step leaves behind."""

import collections
import copy
import cProfile
import pstats

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    Bounds,
    ConstraintError,
    FletcherError,
    FletcherOptimizer,
    FletcherWarning,
    InfeasibleError,
    NonFiniteError,
    Sphere,
    Stiefel,
)
from torch_fletcher.nn import OrthogonalLinear

from ..helpers import (
    SOLVERS,
    TRAINERS,
    assert_same,
    gram_residual,
    network,
    orthogonal,
    randn,
    regression_loss,
    snapshot,
    train,
    twin,
    violations,
)


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("name", ["0.weight", "2.weight", "4.bias"])
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_non_finite_gradient_is_named_and_changes_nothing(name, bad, steps_before):
    model = network()
    optimizer = FletcherOptimizer(model, lr=0.01)
    train(model, optimizer, range(steps_before))
    other_model, other = copy.deepcopy((model, optimizer))
    regression_loss(model).backward()
    model.get_parameter(name).grad.view(-1)[1] = bad
    before = snapshot(optimizer)
    multipliers = optimizer.multipliers() if steps_before else None
    with pytest.raises(NonFiniteError, match=name):
        optimizer.step()
    assert_same(snapshot(optimizer), before)
    assert_same(optimizer.multipliers() if steps_before else None, multipliers)
    train(model, optimizer, [7])
    train(other_model, other, [7])
    assert_same(snapshot(optimizer), snapshot(other))


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("kind", [optim.Adam, optim.AdamW, optim.SGD, optim.NAdam])
def test_free_parameters_follow_torch_bit_for_bit(kind, maximize):
    model, options = network(), {"lr": 0.01, "weight_decay": 0.1, "maximize": maximize}
    free = [model[0].bias, model[4].weight]
    copies = [twin(p) for p in free]
    ours, plain = FletcherOptimizer(model, method=kind, **options), kind(copies, **options)
    for seed in range(5):
        train(model, ours, [seed])
        for p, other in zip(free, copies, strict=True):
            other.grad = p.grad.clone()
        plain.step()
        assert_same(free, copies)


def test_a_cast_after_construction_leaves_nothing_stale():
    early = network()
    late = copy.deepcopy(early).double()
    optimizer = FletcherOptimizer(early, method=optim.Adagrad, feasibility_tol=1e-13)
    early.double()
    train(early, optimizer, range(3))
    train(late, FletcherOptimizer(late, method=optim.Adagrad, feasibility_tol=1e-13), range(3))
    assert_same(early.state_dict(), late.state_dict())
    assert violations(early[0].weight) < 1e-13


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (64, 64)])
def test_a_default_initialisation_is_restored_with_one_warning(shape, constraint):
    layer = nn.Linear(*shape, bias=False)
    optimizer = FletcherOptimizer(layer, constraint)
    with pytest.warns(FletcherWarning, match="'weight'") as caught:
        for _ in range(3):
            layer.weight.grad = torch.randn_like(layer.weight)
            optimizer.step()
            assert violations(layer.weight) < 0.1
    assert len(caught) == 1


@pytest.mark.parametrize("action", ["step", "restore"])
@pytest.mark.parametrize("constraint", [Stiefel(), Sphere()])
def test_an_all_zero_weight_is_named(constraint, action):
    params = {"fine": nn.Parameter(randn(4, 3)), "dead": nn.Parameter(0 * randn(4, 3))}
    optimizer = FletcherOptimizer(params.items(), constraint)
    for p in params.values():
        p.grad = randn(4, 3)
    before = snapshot(optimizer)
    with pytest.raises(InfeasibleError, match="restore 'dead'"):
        getattr(optimizer, action)()
    assert_same(snapshot(optimizer), before)


@pytest.mark.filterwarnings("ignore:Most steps")
@pytest.mark.parametrize("method", TRAINERS)
@pytest.mark.parametrize("decay", [0.1, 10, 1000])
def test_weight_decay_stays_in_the_region(method, decay):
    model = network()
    optimizer = FletcherOptimizer(model[:3], method=method, lr=0.1, weight_decay=decay)
    for _ in range(20):
        for layer in model[0], model[2]:
            layer.weight.grad = torch.randn_like(layer.weight)
        optimizer.step()
        assert max(violations(model[i].weight) for i in (0, 2)) <= 0.5


@pytest.mark.parametrize("constraint", [None, Stiefel(), Bounds(0)])
@pytest.mark.parametrize("call", ["step", "violation", "restore"])
def test_weights_that_are_replaced_by_a_flat_vector_are_refused(constraint, call):
    """DeepSpeed's ZeRO does this."""
    layer = OrthogonalLinear(4, 4, bias=False) if constraint is None else nn.Linear(4, 4, False)
    optimizer = FletcherOptimizer(layer.parameters(), constraint)
    flat = layer.weight.detach().flatten().clone().requires_grad_()
    flat.grad, optimizer.param_groups[0]["params"] = torch.ones(16), [flat]
    with pytest.raises(ConstraintError, match=r"flat vector.*DeepSpeed"):
        getattr(optimizer, call)()
    assert torch.equal(flat, layer.weight.flatten())


def test_vectors_that_are_joined_are_refused_and_an_unrelated_one_is_not():
    optimizer = FletcherOptimizer([nn.Parameter(torch.ones(3)) for _ in range(2)], Bounds(0))
    optimizer.param_groups[0]["params"] = [nn.Parameter(torch.ones(6))]
    with pytest.raises(ConstraintError, match="flat vector"):
        optimizer.violation()
    optimizer.param_groups[0]["params"] = [nn.Parameter(torch.ones(2))]
    assert optimizer.violation() == 0


def test_a_declaration_that_a_replacement_lacks_is_reported():
    optimizer = FletcherOptimizer(model := network())
    optimizer.param_groups[0]["params"] = [twin(model[0].weight), model[2].weight]
    with pytest.warns(FletcherWarning, match="were replaced"):
        optimizer.violation()


@pytest.mark.parametrize("method", ["adam", "newton", "lbfgs"])
def test_an_empty_parameter_under_bounds(method):
    empty, w = nn.Parameter(torch.zeros(0)), nn.Parameter(torch.ones(2))
    optimizer = FletcherOptimizer([empty, w], Bounds(0), method=method)
    optimizer.param_groups[0]["lr"] = 1.0
    assert optimizer.solve(lambda: empty.sum() + (w + 1).square().sum()).success
    assert w.abs().max() < 1e-5


def test_the_work_of_building_is_linear_in_the_groups():
    def calls(count):
        groups = [{"params": [nn.Parameter(torch.zeros(2))]} for _ in range(count)]
        with cProfile.Profile() as profile:
            FletcherOptimizer(groups, Ball())
        return pstats.Stats(profile).total_calls

    calls(1)
    assert calls(400) < 4.5 * calls(100)


def test_a_tied_weight_is_updated_once():
    first, second = OrthogonalLinear(4, 4), OrthogonalLinear(4, 4)
    second.weight = first.weight
    alone, listed_twice = twin(first.weight), twin(first.weight)
    first.weight.grad = alone.grad = listed_twice.grad = torch.randn(4, 4)
    FletcherOptimizer(nn.Sequential(first, second)).step()
    FletcherOptimizer([alone], Stiefel()).step()
    FletcherOptimizer([listed_twice] * 2, Stiefel()).step()
    assert_same([first.weight, listed_twice], [alone, alone])


def test_frozen_weights_are_untouched_and_late_gradients_work():
    frozen, late, busy = nn.Parameter(randn(5, 3), False), orthogonal(5, 3), orthogonal(5, 3)
    starts, fresh = [frozen.clone(), late.detach().clone()], twin(late)
    optimizer = FletcherOptimizer([frozen, late, busy], Stiefel(), lr=0.01)
    for _ in range(5):
        busy.grad = randn(5, 3)
        optimizer.step()
    assert_same([frozen, late], starts)
    late.grad = fresh.grad = randn(5, 3)
    optimizer.step()
    FletcherOptimizer([fresh], Stiefel(), lr=0.01).step()
    assert_close(late, fresh)
    with pytest.warns(FletcherWarning, match="left parameter 0 .* frozen"):
        optimizer.restore()
    assert torch.equal(frozen, starts[0])


@pytest.mark.parametrize("form", ["built-in", "set", "callable", "no arguments"])
def test_a_copy_that_is_frozen_as_a_whole_is_restored(form):
    w, bias = nn.Parameter(2 * randn(5, 3), False), nn.Parameter(randn(3))
    constraint = {"built-in": Stiefel(), "set": Ball(), "callable": gram_residual}.get(
        form, lambda: gram_residual(w)
    )
    optimizer = FletcherOptimizer([{"params": [w], "constraint": constraint}, {"params": [bias]}])
    assert optimizer.violation() > 1
    optimizer.restore()
    assert optimizer.violation() < 1e-12 and not w.requires_grad


def test_a_frozen_argument_of_a_joint_constraint_is_a_constant():
    x, normal = nn.Parameter(randn(3)), nn.Parameter(randn(3), False)
    before = normal.clone()
    optimizer = FletcherOptimizer([x, normal], lambda x, n: x @ n - 1, method="newton")
    assert optimizer.solve(lambda: x @ x).success
    assert_close([x, normal], [before / (before @ before), before])


@pytest.mark.parametrize("constraint", [Sphere(), None])
def test_sparse_gradients_work(constraint):
    ends = []
    for sparse in True, False:
        torch.manual_seed(0)
        table = nn.Embedding(10, 4, sparse=sparse)
        groups = [{"params": table, "constraint": constraint}, {"params": [orthogonal(2, 2)]}]
        optimizer = FletcherOptimizer(groups, Stiefel(), lr=0.1)
        optimizer.restore()
        table(torch.tensor([1, 3, 3])).sum().backward()
        optimizer.step()
        ends.append(table.weight)
    assert_close(*ends)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_tiny_gradients_are_not_skipped(constraint):
    tiny = orthogonal(9, 8, dtype=torch.float32)
    plain, start = twin(tiny), twin(tiny)
    plain.grad = torch.randn(9, 8)
    tiny.grad = 1e-9 * plain.grad
    FletcherOptimizer([tiny], constraint, method="sgd", lr=1e7).step()
    FletcherOptimizer([plain], constraint, method="sgd", lr=1e-2).step()
    assert_close(tiny, plain)
    assert (tiny - start).norm() > 1e-2


@pytest.mark.parametrize("method", ["adam", *SOLVERS])
@pytest.mark.parametrize(
    ("constraint", "error", "cause"),
    [
        (lambda w: gram_residual(w.detach()), ConstraintError, "detached"),
        (lambda w: torch.ones(2), ConstraintError, "constant"),
        (lambda w: torch.ones(2, requires_grad=True) * 2, ConstraintError, "constant"),
        (lambda w: w.sum() * float("nan"), NonFiniteError, "NaN"),
        (lambda w: (w - w.detach()).square().sum().sqrt(), NonFiniteError, "Jacobian"),
        (lambda w: w.sum().item(), ConstraintError, "must return a tensor"),
        (lambda w: w.sum() == 1, ConstraintError, "booleans"),
        (lambda w: w.square().sum() + 1, InfeasibleError, "infeasible"),
        (lambda w: 0 * w.sum() + 1, InfeasibleError, "constant"),
    ],
)
def test_a_bad_constraint_is_explained(method, constraint, error, cause):
    w = orthogonal(4, 2)
    w.grad = randn(4, 2)
    optimizer = FletcherOptimizer([w], constraint, method=method)
    with pytest.raises(error, match=cause):
        for _ in range(100):
            before = snapshot(optimizer)
            optimizer.step(lambda: w[0].square().sum())
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("failure", ["raises", "changes shape"])
def test_a_constraint_that_fails_after_the_update_undoes_it(failure):
    w, bias = orthogonal(4, 2), nn.Parameter(randn(3))
    trusted = [None]

    def constraint(w):
        if trusted[0] is None or torch.equal(w, trusted[0]):
            return gram_residual(w)
        if failure == "raises":
            raise KeyError("the user's own")
        return gram_residual(w)[0]

    optimizer = FletcherOptimizer([{"params": [w], "constraint": constraint}, {"params": [bias]}])
    w.grad, bias.grad = randn(4, 2), randn(3)
    optimizer.step()
    before, trusted[0] = snapshot(optimizer), w.detach().clone()
    with pytest.raises((KeyError, ConstraintError), match=r"own|changed shape"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)
    trusted[0] = None
    optimizer.step()
    assert optimizer.state[w]["step"] == optimizer.state[bias]["step"] == 2


def test_multipliers_are_shaped_like_h_in_the_order_of_the_parameters():
    a, b, c = orthogonal(5, 2), orthogonal(3, 2, 4), orthogonal(5, 2)
    rows = orthogonal(3, 6)
    groups = [{"params": [a, b, c]}, {"params": [rows], "constraint": Sphere()}]
    optimizer = FletcherOptimizer(groups, Stiefel("batch"))
    with pytest.raises(FletcherError, match="step"):
        optimizer.multipliers()
    for size, p in enumerate([a, b, c, rows], 1):
        p.grad = 2 * size * p.detach()
    optimizer.step()
    identity = torch.eye(2, dtype=torch.float64)
    expected = [identity, 2 * identity.expand(3, 2, 2), 3 * identity, 4 * identity.new_ones(3)]
    assert_close(optimizer.multipliers(), expected)


@pytest.mark.parametrize("method", ["sgd", "newton"])
def test_a_constraint_that_reads_a_parameter_outside_its_groups_is_refused(method):
    a, b = nn.Parameter(torch.ones(1)), nn.Parameter(torch.zeros(1))
    for constraint in lambda: a + b - 1, lambda a: a + b - 1:
        groups = [{"params": [("a", a)], "constraint": constraint}, {"params": [("b", b)]}]
        with pytest.raises(ConstraintError, match="also reads 'b'"):
            FletcherOptimizer(groups, method=method).step(lambda: (a * a + b * b).sum())


@pytest.mark.parametrize("method", ["sgd", "newton"])
def test_a_callable_that_ignores_its_argument_is_told_to_use_it(method):
    a = nn.Parameter(torch.ones(3))
    with pytest.raises(ConstraintError, match="Use the argument, or write a callable that takes"):
        FletcherOptimizer([a], lambda _: a.sum() - 1, method=method).step(lambda: a @ a)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_a_nan_update_is_dropped_with_a_warning(constraint):
    w = orthogonal(4, 2)
    optimizer = FletcherOptimizer([w], constraint, method="sgd", momentum=0.9)
    optimizer.step(lambda: w.sum())
    optimizer.state[w]["momentum_buffer"][0, 0] = float("nan")
    with pytest.warns(FletcherWarning, match="dropped"):
        optimizer.step(lambda: w.sum())
    assert violations(w) < 1e-6


def test_a_subclass_keeps_its_parents_coupled_weight_decay():
    start, ends = orthogonal(5, 2), []
    for kind in optim.Adam, type("Mine", (optim.Adam,), {}):
        ends.append(w := twin(start))
        FletcherOptimizer([w], Stiefel(), method=kind, weight_decay=5).step(lambda w=w: w.sum())
    assert_close(*ends)


def test_the_tightest_tolerance_of_a_shared_constraint_holds():
    a, b = nn.Parameter(torch.ones(1)), nn.Parameter(torch.zeros(1))
    groups = [{"params": [a]}, {"params": [b], "feasibility_tol": 1e-6}]
    optimizer = FletcherOptimizer(groups, lambda: a * a + b * b - 1, lr=0.5)
    optimizer.step(lambda: b.sum())
    assert optimizer.violation() <= 1e-6


def test_a_long_float32_vector_meets_its_tolerance():
    x = nn.Parameter(torch.rand(2_000_000))
    FletcherOptimizer([x], Sphere()).restore()
    assert abs(x.double().square().sum() - 1) < 1e-6


@pytest.mark.parametrize("reset", ["replace", "delete", "clear"])
def test_state_can_be_reset(reset):
    a, b = orthogonal(4, 2), orthogonal(4, 2)
    optimizer = FletcherOptimizer([a, b], Stiefel())
    optimizer.step(lambda: (a + b).sum())
    if reset == "replace":
        optimizer.state = collections.defaultdict(dict)
    else:
        optimizer.state.pop(b) if reset == "delete" else optimizer.state[b].clear()
    optimizer.step(lambda: (a + b).sum())
    assert optimizer.state_dict()["state"][1]["step"] == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_callable_may_compute_in_less_precision(dtype):
    w = nn.Parameter(randn(6, 3, dtype=torch.float64 if dtype == torch.float32 else dtype))
    metric = torch.eye(6, dtype=dtype)
    cast = (lambda w: w.float()) if dtype == torch.float32 else (lambda w: w)
    optimizer = FletcherOptimizer([w], lambda w: cast(w).T @ metric @ cast(w) - torch.eye(3))
    with torch.inference_mode():
        optimizer.restore()
    assert violations(w) < 4 * torch.finfo(dtype).eps


def test_a_weight_zeroed_through_data_is_named_and_the_others_stay_in_the_region():
    dead, alive = orthogonal(4, 2), orthogonal(5, 2)
    optimizer = FletcherOptimizer([("dead", dead), ("alive", alive)], Stiefel(), lr=10)
    optimizer.step(lambda: dead.sum() + alive.sum())
    dead.data.zero_()
    with pytest.raises(InfeasibleError, match="'dead'"):
        optimizer.step(lambda: dead.sum() + alive.sum())
    assert violations(alive) <= 0.5 and not dead.any()
