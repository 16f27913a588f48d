"""Batches, against the single solver, its certificate, and closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    Simplex,
    Sphere,
    Status,
    Stiefel,
    minimize,
)
from torch_fletcher.functional import batch, vectorized

from ..helpers import SOLVERS, polar, randn
from .test_differentiable import DEGENERATE, distance, gradient_of


@pytest.fixture
def alone(monkeypatch):
    """The members that went to the single solver."""
    members, solve = [], batch._solve_member

    def counted(arguments, request, index, start):
        members.append(index)
        return solve(arguments, request, index, start)

    monkeypatch.setattr(batch, "_solve_member", counted)
    return members


def effort(angles, _):
    return (angles - 0.3).square().sum()


def miss(angles, target):
    headings = angles.cumsum(0)
    return torch.stack([headings.cos().sum(), headings.sin().sum()]) - target


def reachable(count, dtype=torch.float64):
    return torch.vmap(miss)(torch.rand(count, 5, dtype=dtype) - 0.3, torch.zeros(count, 2))


def solve_arm(targets, *bounds, **options):
    start = torch.full((len(targets), 5), 0.3, dtype=targets.dtype)
    return minimize(effort, start, [miss, *bounds], args=(targets,), batched=True, **options)


def on_sphere(x, _):
    return x @ x - 1


def assert_certified(result, f, constraint, data):
    """``constraint`` makes that of one member from its data."""
    for k, own in enumerate(data):
        x = nn.Parameter(result.x[k].detach().clone())
        optimizer = FletcherOptimizer([x], constraint(own), method="newton")
        single, ours = optimizer.certify(lambda x=x, own=own: f(x, own)), result.certificate[k]
        assert single.is_second_order and ours.is_second_order
        assert ours.min_curvature == pytest.approx(single.min_curvature, rel=1e-2)


@pytest.mark.parametrize("bounds", [[], [Bounds(-0.3, 0.7)]], ids=["free", "bounded"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_member_passes_the_single_certificate(bounds, dtype, alone):
    result = solve_arm(targets := reachable(20, dtype), *bounds)
    assert result.success.all() and len(alone) <= 2 and result.x.dtype == result.fun.dtype == dtype
    assert result.certificate.is_second_order.all() and result.status == [Status.CONVERGED] * 20
    assert_certified(result, effort, lambda own: [lambda x: miss(x, own), *bounds], targets)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 2, 5]))
def test_saddles_are_left_under_any_scaling(seed, decades):
    torch.manual_seed(seed)
    scales, values = 10 ** (decades * (2 * torch.rand(4).double() - 1)), randn(3, 4)
    result = minimize(
        lambda z, own: own @ (z * scales).square(),
        torch.cat([torch.eye(4)[:2], randn(1, 4)]) / scales,
        lambda z, _: on_sphere(z * scales, None),
        args=(values,),
        batched=True,
    )
    assert_close(result.fun, values.amin(1))


def test_quadratic_programmes_agree_with_single_solves(alone):
    shared, c, g = nn.Parameter(torch.eye(6) + randn(6, 6) / 4), randn(8, 6), randn(8, 4, 6)
    upper = 0.3 + torch.rand(8, 6).double()
    inputs = shared, *(t.requires_grad_() for t in (c, g, upper))

    def solve(c, g, upper, **options):
        return minimize(
            lambda x, c, _: (shared @ x).square().sum() + c @ x,
            torch.zeros_like(c),
            [lambda x, *_: x.sum() - 1, Inequality(lambda x, _, g: g @ x - 0.5), Bounds(0, upper)],
            args=(c, g),
            differentiable=True,
            **options,
        )

    batch, singles = solve(c, g, upper, batched=True), [*map(solve, c, g, upper)]
    x, fun = (torch.stack([getattr(each, name) for each in singles]) for name in ("x", "fun"))
    assert not alone and (batch.x == upper).any() and (batch.multipliers[1] < 0).any()
    assert_close((batch.x, batch.fun), (x, fun))
    multipliers = zip(*(each.multipliers for each in singles), strict=True)
    assert_close(batch.multipliers, [*map(torch.stack, multipliers)])
    found = gradient_of(batch.x + batch.fun[:, None], *inputs)
    assert_close(found, gradient_of(x + fun[:, None], *inputs))


@pytest.mark.parametrize(
    ("constraint", "shape"), [(Simplex(), (4,)), (Sphere(), (2, 3)), (Stiefel(), (3, 2))], ids=repr
)
def test_gradcheck_on_built_in_constraints(constraint, shape, alone):
    targets = (randn(3, *shape) / 2).requires_grad_()
    start = targets.detach() + randn(3, *shape) / 10

    def solve(t):
        result = minimize(distance, start, constraint, args=(t,), batched=True, differentiable=True)
        return result.x, result.fun

    assert gradcheck(solve, targets, fast_mode=True) and not alone


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_procrustes_agrees_with_the_svd(dtype):
    targets = randn(5, 4, 2, dtype=dtype).requires_grad_()
    start = polar(randn(5, 4, 2, dtype=dtype))
    result = minimize(
        distance, start, Stiefel(), args=(targets,), batched=True, differentiable=True
    )
    u, _, vh = torch.linalg.svd(targets, full_matrices=False)
    assert_close(result.x, u @ vh)
    assert_close(gradient_of(result.x, targets), gradient_of(u @ vh, targets))


@pytest.mark.parametrize("bad", [0, 3])
@pytest.mark.parametrize(("value", "status"), [(math.nan, "NON_FINITE"), (9.0, "INFEASIBLE")])
def test_a_bad_member_changes_no_other(bad, value, status):
    good, scale = reachable(6), torch.ones((), dtype=torch.float64, requires_grad=True)
    others = torch.arange(6) != bad

    def solve(targets):
        return minimize(
            effort,
            torch.full((len(targets), 5), 0.3).double(),
            lambda x, target: miss(x, scale * target),
            args=(targets.requires_grad_(),),
            batched=True,
            differentiable=True,
        )

    expected, spoilt = solve(rest := good[others]), good.index_fill(0, torch.tensor(bad), value)
    with pytest.warns(FletcherWarning, match=f"1 of 6 problems.*members {bad}.*{status}"):
        result = solve(spoilt)
    assert torch.equal(result.success, others) and len(result.multipliers[0]) == 6
    assert_close(result.x[others], expected.x, atol=1e-14, rtol=0)
    with pytest.warns(FletcherWarning, match=rf"unsolved members of a batch \({bad}\)"):
        found = torch.autograd.grad(result.x.sum(), (spoilt, scale), retain_graph=True)
    wanted = torch.autograd.grad(expected.x.sum(), (rest, scale))
    assert_close((found[0][others], found[1]), wanted)
    assert not found[0][bad].any()
    assert_close(torch.autograd.grad(result.x[result.success].sum(), scale)[0], wanted[1])


def test_a_function_that_vmap_cannot_map_is_looped_over():
    def f(x, target):
        return distance(x, target if target[0] > 0 else -target)

    targets = randn(4, 3).requires_grad_()
    with pytest.warns(FletcherWarning, match="one by one") as caught:
        result = minimize(f, randn(4, 3), Sphere(), args=targets, batched=True, differentiable=True)
    expected = nn.functional.normalize(targets * targets[:, :1].sign())
    assert len(caught) == 1
    assert_close(gradient_of(result.x, targets), gradient_of(expected, targets))


def test_a_fault_in_the_functions_is_raised_as_it_is():
    with pytest.raises(RuntimeError, match="must match the size"):
        minimize(distance, randn(4, 3), Sphere(), args=(randn(4, 2),), batched=True)


def test_a_wrong_derivative_is_not_certified():
    with pytest.warns(FletcherWarning, match="2 of 2 problems"):
        result = minimize(lambda x: x[0] + x[1].detach().sin(), randn(2, 2), Sphere(), batched=True)
    assert not result.certificate.is_first_order.any()


@pytest.mark.parametrize("reason", DEGENERATE)
def test_a_degenerate_member_warns(reason):
    f, constraint, at = DEGENERATE[reason]
    data, start = torch.tensor([at, at]).double().requires_grad_(), [[0.3, 0.7], [0.4, 0.1]]
    result = minimize(f, start, constraint, args=(data,), batched=True, differentiable=True)
    with pytest.warns(FletcherWarning, match=f"may be wrong.*{reason}"):
        result.x[1, 0].backward()


def test_gradient_warnings_index_members_in_the_whole_batch(monkeypatch):
    monkeypatch.setattr(vectorized, "_CHUNK_ENTRIES", 1)
    f, constraint, _ = DEGENERATE["no curvature"]
    data = randn(3, 2).requires_grad_()
    result = minimize(f, randn(3, 2), constraint, args=(data,), batched=True, differentiable=True)
    with pytest.warns(FletcherWarning, match="of members 2 may"):
        result.x[2, 0].backward()


@pytest.mark.parametrize("method", SOLVERS)
def test_every_solver_and_maximize(method):
    c, start = randn(3, 4), nn.functional.normalize(randn(3, 4))
    result = minimize(
        lambda x, c: c @ x, start, on_sphere, method, args=(c,), batched=True, maximize=True
    )
    assert_close(
        (result.x, result.fun), (c / c.norm(dim=1)[:, None], c.norm(dim=1)), atol=1e-4, rtol=0
    )
    assert_close(result.multipliers[0], -c.norm(dim=1) / 2, atol=1e-4, rtol=0)


def test_a_dict_of_tensors_and_arguments_that_are_no_tensors():
    targets = randn(5, 3)

    def whole(x):
        return torch.cat([x["a"], x["b"][..., None]], -1)

    result = minimize(
        lambda x, target, _: distance(whole(x), target),
        {"a": randn(5, 2), "b": randn(5)},
        lambda x, _, radius: whole(x).square().sum() - radius**2,
        args=(targets, 2),
        batched=True,
    )
    assert_close(whole(result.x), 2 * nn.functional.normalize(targets))


@pytest.mark.parametrize("wrap", [lambda t: {"target": t}, lambda t: [(t,)], torch.Tensor.numpy])
def test_arrays_that_would_be_shared_by_mistake_are_refused(wrap):
    start, data = randn(3, 2), wrap(randn(3, 2))
    with pytest.raises(TypeError, match="directly in minimize's args"):
        minimize(distance, start, Sphere(), args=(data,), batched=True)
    with pytest.raises(TypeError, match="a constraint's dict"):
        minimize(torch.sum, start, {"type": "eq", "fun": on_sphere, "args": (data,)}, batched=True)


def test_chunks_change_nothing(monkeypatch):
    whole = solve_arm(targets := reachable(9), Bounds(-0.3, 0.7))
    monkeypatch.setattr(vectorized, "_CHUNK_ENTRIES", 200)
    chunked = solve_arm(targets, Bounds(-0.3, 0.7))
    assert_close((chunked.x, chunked.multipliers), (whole.x, whole.multipliers))


def test_tolerances_mean_what_they_do_for_one_problem():
    targets = reachable(20)
    loose, tight = solve_arm(targets, tol=1e-2), solve_arm(targets)
    assert loose.steps.sum() < tight.steps.sum() and (loose.certificate.grad_tol == 1e-2).all()
    assert_close(loose.certificate.constraint_norm, torch.vmap(miss)(loose.x, targets).norm(dim=1))
    assert loose.certificate.is_second_order.all()


@pytest.mark.parametrize(("name", "status"), [("max_steps", "MAX_STEPS"), ("max_time", "MAX_TIME")])
def test_budgets(name, status, alone):
    with pytest.warns(FletcherWarning, match=status):
        result = solve_arm(reachable(4), **{name: 0})
    assert not result.success.any() and not result.steps.any() and status in repr(result)
    assert result.x.shape == (4, 5) and not (alone and name == "max_time")


@pytest.mark.parametrize(
    ("start", "data", "bounds", "message"),
    [
        ((3, 2), (4, 2), [], "same first dimension"),
        ((3, 2), (), [], "same first dimension"),
        ((0, 2), (0, 2), [], "at least one"),
        ((3, 2), (3, 2), [Bounds(torch.zeros(4, 2))], "does not fit the batch"),
    ],
)
def test_shapes_that_do_not_fit_are_refused(start, data, bounds, message):
    with pytest.raises(ValueError, match=message):
        minimize(distance, randn(start), [Sphere(), *bounds], args=(randn(data),), batched=True)


@pytest.mark.filterwarnings("ignore::torch_fletcher.FletcherWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_success_is_on_a_small_circle_far_from_the_origin(dtype):
    center = torch.tensor([47.6, -122.3], dtype=dtype)
    batch = minimize(
        lambda x, target: (x - target).square().sum(),
        center.expand(20, 2) + 5e-4,
        lambda x: (x - center).square().sum() - 1e-6,
        args=(center + torch.randn(20, 2),),
        batched=True,
    )
    assert (((batch.x - center).norm(dim=1) / 1e-3 - 1).abs() < 2e-3)[batch.success].all()
    assert dtype == torch.float32 or batch.success.any()
