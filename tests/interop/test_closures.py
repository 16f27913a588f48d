"""Both kinds of closure, their side effects, and interruptions."""

import copy

import pytest
import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_fletcher import ConstraintError, FletcherOptimizer, FletcherWarning, Sphere, Stiefel
from torch_fletcher.nn import OrthogonalLinear

from ..helpers import (
    SOLVERS,
    assert_same,
    gram_residual,
    network,
    orthogonal,
    polar,
    randn,
    regression_loss,
    twin,
)

every_method = pytest.mark.parametrize("method", ["adam", *SOLVERS])


def quartic(w):
    return (w - torch.linspace(-1, 2, w.numel()).view(w.shape)).pow(4).sum() / 4


def with_backward(optimizer, loss, returns=lambda value: value, **zero_grad):
    def closure():
        optimizer.zero_grad(**zero_grad)
        value = loss()
        value.backward()
        return returns(value)

    return closure


@every_method
@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_all_kinds_of_closure_and_solve_take_the_same_steps(method, constraint):
    start, ends = orthogonal(4, 2), []
    for kind in "solve", "loss", "backward", "float", "zero in place":
        w = twin(start)
        optimizer = FletcherOptimizer([w], constraint, method=method)
        closure = {
            "backward": with_backward(optimizer, loss := lambda w=w: quartic(w)),
            "float": with_backward(optimizer, loss, torch.Tensor.item, set_to_none=False),
            "zero in place": lambda o=optimizer, f=loss: o.zero_grad(set_to_none=False) or f(),
        }.get(kind, loss)
        if kind == "solve":
            with pytest.warns(FletcherWarning, match="MAX_STEPS"):
                optimizer.solve(closure, max_steps=3)
        else:
            losses = [optimizer.step(closure) for _ in range(3)]
            assert losses[0] == quartic(start)
        ends.append(w)
    assert_same(ends, ends[:1] * 5)


@pytest.mark.parametrize("method", SOLVERS)
def test_a_plain_loop_ends_where_solve_does_and_stays(method):
    solved = orthogonal(4, 2)
    looped = twin(solved)
    options = {"method": method, "grad_tol": 1e-3}
    result = FletcherOptimizer([solved], Stiefel(), **options).solve(lambda: quartic(solved))
    optimizer = FletcherOptimizer([looped], Stiefel(), **options)
    for _ in range(result.steps + 3):
        optimizer.step(lambda: quartic(looped))
    assert result.success and torch.equal(looped, solved)
    assert_same(optimizer.multipliers(), result.multipliers)


def test_a_closure_that_returns_none_is_called_once():
    w, calls = orthogonal(4, 2), []
    optimizer, before = FletcherOptimizer([w], Stiefel(), curvature_tol=1.0), quartic(w)
    assert optimizer.step(with_backward(optimizer, lambda: quartic(w), calls.append)) is None
    assert len(calls) == 1 and quartic(w) < before


def test_a_closure_that_only_hands_over_an_earlier_loss():
    w = orthogonal(4, 2)
    optimizer, loss = FletcherOptimizer([w], Stiefel()), quartic(w)
    loss.backward()
    assert optimizer.step(lambda: loss) is loss and quartic(w) < loss


def test_several_backward_calls_add_up():
    whole = network().double()
    halves = copy.deepcopy(whole)

    def accumulate():
        for rows in slice(8), slice(8, None):
            (regression_loss(halves, rows=rows) / 2).backward()

    FletcherOptimizer(whole, method="newton").step(lambda: regression_loss(whole))
    FletcherOptimizer(halves, method="newton").step(accumulate)
    assert_close(halves.state_dict(), whole.state_dict())


@pytest.mark.parametrize("method", SOLVERS)
def test_one_step_sees_one_dropout_mask_and_one_batch_norm_update(method, monkeypatch):
    # Beside a thread that an earlier test has left, one more call would find out who is drawing.
    monkeypatch.setattr("threading.active_count", lambda: 1)
    model = nn.Sequential(OrthogonalLinear(6, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 2))
    once, masks = copy.deepcopy(model), []
    model[2].register_forward_hook(lambda module, x, out: masks.append(out == 0))
    optimizer, random_state = FletcherOptimizer(model, method=method), torch.get_rng_state()
    optimizer.step(lambda: regression_loss(model))
    after, first = torch.get_rng_state(), masks[0]
    assert len(masks) > 1 and all(torch.equal(mask, first) for mask in masks)

    torch.set_rng_state(random_state)
    regression_loss(once)
    optimizer.certify(lambda: regression_loss(model))
    assert torch.equal(torch.get_rng_state(), after) and not torch.equal(masks[-1], first)
    assert_same(list(model.buffers()), list(once.buffers()))


def test_a_constraint_that_runs_the_network_leaves_its_statistics_alone():
    model, x = nn.Sequential(nn.Linear(6, 4), nn.BatchNorm1d(4), nn.Linear(4, 2)), torch.randn(5, 6)
    FletcherOptimizer(model, lambda: model(x)[0] - 1).restore()
    assert model[1].num_batches_tracked == 0 and (model(x)[0] - 1).norm() < 1e-5


class SilentCube(torch.autograd.Function):
    """Its second derivative drops out of autograd with no error."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 3 * grad * ctx.saved_tensors[0] ** 2


class NumpyCube(SilentCube):
    """Its backward pass fails if it is asked for a graph."""

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(3 * grad.numpy() * ctx.saved_tensors[0].numpy() ** 2)


def by_hand(x):
    x.grad = 3 * x.detach() ** 2
    return (x**3).sum().item()


@pytest.mark.parametrize(
    "loss", [lambda x: SilentCube.apply(x).sum(), lambda x: NumpyCube.apply(x).sum(), by_hand]
)
@pytest.mark.parametrize("method", SOLVERS)
def test_without_double_backward_gradients_are_differenced(method, loss):
    x = nn.Parameter(torch.full((3,), -(3**-0.5), dtype=torch.float64))
    optimizer = FletcherOptimizer([x], Sphere(), method=method)
    certificate = optimizer.certify(lambda: loss(x))
    assert certificate.hessian == "finite differences" and not certificate.is_second_order
    assert certificate.min_curvature == pytest.approx(-(3**0.5))
    result = optimizer.solve(lambda: loss(x))
    assert result.success and result.fun == pytest.approx(-1)


def test_a_constraint_without_double_backward_is_refused():
    x = nn.Parameter(randn(3))
    optimizer = FletcherOptimizer([x], lambda x: SilentCube.apply(x).sum() - 1)
    with pytest.raises(ConstraintError, match="double backward"):
        optimizer.certify(lambda: x @ x)


@pytest.mark.parametrize("method", ["sgd", *SOLVERS])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("culprit", ["closure", "constraint"])
def test_an_interruption_leaves_the_last_accepted_point(method, error, culprit):
    w, target = orthogonal(4, 2), 2 * orthogonal(4, 2).detach()
    accepted, fuse = [w.detach().clone()], [4]

    def burn(who):
        if who == culprit and len(accepted) > 1:
            fuse[0] -= 1
            if fuse[0] == 0:
                raise error

    def closure():
        return burn("closure") or (w - target).square().sum()

    options = {"method": method, "grad_tol": 1e-5, "lr": 0.2}
    optimizer = FletcherOptimizer([w], lambda: burn("constraint") or gram_residual(w), **options)
    with pytest.raises(error):
        optimizer.solve(closure, callback=lambda _: accepted.append(w.detach().clone()))
    assert torch.equal(w, accepted[-1]) and w.grad is None and torch.is_grad_enabled()
    assert optimizer.solve(closure).success
    assert_close(w, polar(target), rtol=0, atol=1e-4)


def test_an_unsuccessful_training_solve_leaves_its_best_point():
    w = orthogonal(4, 2)
    optimizer = FletcherOptimizer([w], Stiefel(), lr=1.0, feasibility_tol=1e-12)
    with pytest.warns(FletcherWarning):
        result = optimizer.solve(lambda: quartic(w), max_steps=25)
    losses = [step.f for step in result.history]
    assert result.fun == quartic(w).item() == min(losses) < losses[-1]


def test_a_backward_pass_in_two_stages_still_gives_the_true_curvature():
    x, scales = nn.Parameter(torch.tensor([1.0, 0]).double()), torch.tensor([1.0, 2])

    def closure():
        hidden = x * scales
        cached = hidden.detach().requires_grad_()
        (loss := -(cached @ cached)).backward()
        hidden.backward(cached.grad)
        return loss

    optimizer = FletcherOptimizer([x], Sphere(), method="newton")
    assert optimizer.certify(closure).min_curvature == pytest.approx(-6)
    assert optimizer.solve(closure).fun == pytest.approx(-4)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_a_reentrant_checkpoint_hides_no_gradient(method):
    model, x = network().double(), randn(5, 6).requires_grad_()
    optimizer = FletcherOptimizer(model, method=method)

    def closure():
        return (model[1:](checkpoint(model[0], x, use_reentrant=True)) - 1).square().mean()

    ours, plain = map(optimizer.certify, [closure, lambda: (model(x) - 1).square().mean()])
    assert (ours.grad_norm, ours.min_curvature) == pytest.approx(
        (plain.grad_norm, plain.min_curvature)
    )
    before = model[0].weight.clone()
    losses = [optimizer.step(closure) for _ in range(3)]
    assert losses[-1] < losses[0] and (model[0].weight - before).norm() > 1e-3
    with pytest.raises(ConstraintError, match="use_reentrant=False"):
        FletcherOptimizer(model, closure).restore()


def test_a_reentrant_checkpoint_hides_no_saddle():
    x = nn.Parameter(torch.tensor([1.0, 0]).double())
    one = torch.ones((), dtype=torch.float64, requires_grad=True)
    certificate = FletcherOptimizer([x], Sphere()).certify(
        lambda: checkpoint(lambda one: -one * x[1] ** 2, one, use_reentrant=True)
    )
    assert certificate.min_curvature == pytest.approx(-2) and not certificate.is_second_order


@pytest.mark.parametrize("method", SOLVERS)
def test_a_solver_does_not_drop_accumulated_gradients_in_silence(method):
    w = orthogonal(4, 2)
    optimizer = FletcherOptimizer([w], Stiefel(), method=method)
    quartic(w).backward()
    with pytest.warns(FletcherWarning, match="accumulated before the step"):
        optimizer.step(lambda: quartic(w).backward())
    optimizer.step(with_backward(optimizer, lambda: quartic(w), set_to_none=False))
    optimizer.zero_grad()
    quartic(w).backward()
    before = w.clone()
    with pytest.raises(ValueError, match="inside the closure"):
        optimizer.step(lambda: quartic(w).backward())
    assert torch.equal(w, before)


@pytest.mark.parametrize("calls_backward", [False, True])
@pytest.mark.parametrize("set_to_none", [False, True])
def test_a_stale_gradient_does_not_disturb_a_solve_from_a_critical_point(
    calls_backward, set_to_none
):
    x = nn.Parameter(torch.tensor([1.0, 0]).double())
    optimizer, x.grad = FletcherOptimizer([x], Sphere(), method="newton"), torch.ones_like(x)

    def closure():
        optimizer.zero_grad(set_to_none)
        loss = -(x[1] ** 2)
        return (loss.backward() or loss) if calls_backward else loss

    assert optimizer.solve(closure).fun == pytest.approx(-1)


def test_a_closure_that_repeats_its_gradient_runs_one_backward_pass():
    w, passes = orthogonal(4, 2), []
    optimizer = FletcherOptimizer([w], Stiefel())
    w.register_hook(passes.append)
    for _ in range(3):
        optimizer.step(with_backward(optimizer, w.sum))
    assert len(passes) == 3
