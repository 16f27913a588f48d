"""Subclasses that override ``tangent``, ``correct`` or ``nearest``, against naive loops."""

import copy
import io
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, optim
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from examples.subclasses import PCAL, QR, Cayley, Landing
from torch_fletcher import (
    Ball,
    Bounds,
    Constraint,
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    NonFiniteError,
    Sphere,
    Stiefel,
    constrain,
    minimize,
)

from ..helpers import (
    SOLVERS,
    assert_same,
    gram_residual,
    orthogonal,
    polar,
    randn,
    snapshot,
    twin,
    violations,
)


def projected(x, g):
    return g - x @ (x.T @ g + g.T @ x) / 2


def landing(x, g, step):
    skew = (g @ x.T - x @ g.T) / 2
    return step(skew @ x) - 0.2 * x @ gram_residual(x)


def pcal(x, g, step):
    multipliers = (x.T @ g + g.T @ x) / 2
    penalty = x @ gram_residual(x)
    multipliers = multipliers + (x.T @ (g - x @ multipliers + 10 * penalty)).diag().diag()
    y = step(g - x @ multipliers + 10 * penalty)
    return y / y.norm(dim=0)


def gram_schmidt(x, g, step):
    columns = []
    for column in step(projected(x, g)).T:
        column = column - sum((q @ column) * q for q in columns)
        columns.append(column / column.norm())
    return torch.stack(columns, 1)


def cayley(x, g, step):
    eye = torch.eye(len(x)).double()
    w = (eye - x @ x.T / 2) @ (step(projected(x, g)) - x) @ x.T
    return (eye - (w - w.T) / 2).inverse() @ (eye + (w - w.T) / 2) @ x


NAIVE = {Landing: landing, PCAL: pcal, QR: gram_schmidt, Cayley: cayley}


@pytest.mark.parametrize("kind", NAIVE)
@pytest.mark.parametrize("shape", [(7, 3), (4, 4)])
@pytest.mark.parametrize("method", [optim.Adam, optim.SGD, optim.RMSprop])
def test_a_known_method_matches_its_naive_loop(kind, shape, method):
    w = orthogonal(*shape)
    ours, base = (
        FletcherOptimizer([w], kind(), method=method, lr=3e-3),
        method([x := twin(w)], 3e-3),
    )

    def step(direction):
        x.grad = direction
        base.step()
        return x.detach().clone()

    for _ in range(10):
        w.grad = randn(*shape)
        ours.step()
        x.data = NAIVE[kind](x.detach().clone(), w.grad, step)
        assert_close(w, x, rtol=0, atol=1e-10)
    assert ours.diagnostics()["param_0/grad_norm"] == pytest.approx(x.grad.norm().item())


def through_super(base, methods=("tangent", "correct")):
    """Return a subclass whose overrides only call the base class, and count their calls."""

    def override(name):
        return lambda self, *args: kind.calls.append(name) or getattr(base, name)(self, *args)

    kind = type("Same", (base,), {"calls": [], **{name: override(name) for name in methods}})
    return kind


def stepped(constraint, start, seed=0, steps=3, **options):
    w, generator = twin(start), torch.Generator().manual_seed(seed)
    optimizer = FletcherOptimizer([w], constraint, **{"lr": 2e-3, **options})
    for _ in range(steps):
        w.grad = torch.randn(w.shape, generator=generator).to(w.dtype) * (1 + 0 * w.detach())
        optimizer.step()
    return w, optimizer


@given(
    seed=st.integers(0, 1000),
    form=st.sampled_from(
        [
            (Stiefel, {}, (5, 3)),
            (Stiefel, {"scale": 3}, (3, 5)),
            (Stiefel, {"chunks": 2}, (4, 6)),
            (Stiefel, {"mode": "flatten"}, (3, 2, 2, 2)),
            (Stiefel, {"mode": "batch"}, (300, 2, 3)),
            (Stiefel, {"mode": "batch"}, (8, 260, 3)),
            (Sphere, {}, (4, 3)),
            (Sphere, {"dim": (0, 2), "scale": 2}, (2, 3, 4)),
            (Sphere, {"dim": None}, (2, 3)),
        ]
    ),
    dtype=st.sampled_from([torch.float64, torch.complex128]),
    methods=st.sampled_from([["tangent"], ["correct"], ["tangent", "correct"]]),
)
def test_the_fast_step_is_tangent_and_correct(seed, form, dtype, methods):
    torch.manual_seed(seed)
    base, arguments, shape = form
    start, kind = (
        base(**arguments).nearest(randn(*shape, dtype=dtype)),
        through_super(base, methods),
    )
    (w, ours), (fast, plain) = (stepped(c(**arguments), start, seed) for c in (kind, base))
    assert kind.calls == 3 * methods
    assert_close([w, *ours.multipliers()], [fast, *plain.multipliers()])
    assert ours.diagnostics() == pytest.approx(plain.diagnostics())


class Curved(Constraint):
    def value(self, x):
        return torch.stack([x.square().sum() - 2, x[0, 0] * x[1, 1] - x[2, 1] - 0.1])


class Rows(Constraint):
    def value(self, x):
        return x.square().sum(-1) - 1


class SolvedRows(Rows):
    def solve(self, x, w):
        return w / (4 * x.square().sum(-1))


def feasible(constraint, shape=(3, 2)):
    FletcherOptimizer([x := nn.Parameter(randn(*shape))], constraint).restore()
    return x


@pytest.mark.parametrize("kind", [Curved, SolvedRows])
def test_the_base_class_gives_the_least_squares_step(kind):
    constraint, gradient = kind(), randn(3, 2)
    x = feasible(constraint).detach() + 0.01 * randn(3, 2)
    inverse = torch.linalg.pinv(rows := jacobian(constraint.value, x).flatten(1))
    with torch.no_grad():
        found = constraint.tangent(x, gradient), constraint.correct(x + 1, x)
    normals = inverse @ rows @ gradient.flatten(), inverse @ constraint.value(x)
    assert_close(found, (gradient - normals[0].view(3, 2), x - normals[1].view(3, 2)))


@pytest.mark.parametrize("base", [Curved, SolvedRows])
@pytest.mark.parametrize("methods", [["tangent"], ["correct"], ["tangent", "correct"]])
def test_a_variant_of_any_constraint_replaces_only_what_it_overrides(base, methods):
    start, kind = feasible(base()), through_super(base, methods)
    (w, ours), (usual, plain) = (stepped(c(), start, method="sgd") for c in (kind, base))
    assert kind.calls == 3 * methods
    assert_close([w, *ours.multipliers()], [usual, *plain.multipliers()], rtol=0, atol=1e-5)


def test_each_parameter_gets_its_own_instance():
    class Scaled(Stiefel):
        def __init__(self, factor):
            super().__init__()
            self.factor = factor

        def tangent(self, x, gradient):
            return self.factor * super().tangent(x, gradient)

    model = nn.Sequential(*(constrain(nn.Linear(3, 3), constraint=Scaled(k)) for k in (1, 0)))
    before = [layer.weight.clone() for layer in model]
    FletcherOptimizer(model).step(lambda: model(torch.randn(4, 3)).exp().sum())
    assert [torch.allclose(m.weight, w, atol=1e-5) for m, w in zip(model, before, strict=True)] == [
        False,
        True,
    ]


class NearestRows(Rows):
    def nearest(self, x):
        return x / x.norm(dim=-1, keepdim=True)


class NearestByQR(Stiefel):
    def nearest(self, x):
        return QR().correct(x, x)


@pytest.mark.parametrize("method", ["adam", "newton", "lbfgs"])
@pytest.mark.parametrize("kind", [NearestRows, NearestByQR])
def test_nearest_ends_every_step(kind, method):
    ends = []

    class Recording(kind):
        def nearest(self, x):
            ends.append(super().nearest(x))
            return ends[-1]

    w, target = orthogonal(3, 3), randn(3, 3)
    optimizer = FletcherOptimizer([w], Recording(), method=method, lr=0.1)
    for _ in range(2):
        ends.clear()
        optimizer.step(lambda: (w - target).square().sum())
        assert any(torch.allclose(w, end, atol=1e-14) for end in ends)
    assert optimizer.violation() < 1e-14


def test_nearest_restores():
    w = nn.Parameter(start := randn(5, 3))
    expected = NearestByQR().nearest(start)
    FletcherOptimizer([w], NearestByQR()).restore()
    assert_close(w, expected)


def test_a_subclass_of_stiefel_with_another_value_keeps_that_one():
    class Weighted(Stiefel):
        def value(self, x):
            return x.T @ (weights[:, None] * x) - torch.eye(2)

    weights = torch.arange(1.0, 6).double()
    w, _ = stepped(Weighted(), feasible(Weighted(), (5, 2)))
    assert Weighted().value(w).norm() < 1e-6 and violations(w) > 0.5
    ends = [stepped(kind(), w, method="sgd")[0] for kind in (Weighted, through_super(Weighted))]
    assert_close(*ends, rtol=0, atol=1e-6)


def test_the_default_correct_is_nearest_where_there_is_one():
    w, _ = stepped(through_super(NearestByQR, ["correct"])(), orthogonal(5, 3), lr=0.1)
    assert violations(w) < 1e-14


@pytest.mark.parametrize("base", [Stiefel, SolvedRows])
def test_a_step_that_it_cannot_correct_is_the_usual_one(base):
    kind = type("Far", (base,), {"correct": lambda self, start, trial: -9 * trial})
    start = feasible(base())
    with pytest.warns(FletcherWarning, match="usual way"):
        w, ours = stepped(kind(), start, lr=2.0)
    usual, plain = stepped(base(), start, lr=2.0)
    assert_close(w, usual)
    assert ours.diagnostics() == pytest.approx(plain.diagnostics())


@pytest.mark.parametrize("base", [Sphere, Rows])
@pytest.mark.parametrize("tolerance", [None, 1e-8])
@pytest.mark.parametrize("end", [lambda trial: trial, lambda trial: 3 * trial])
def test_the_region_and_the_tolerance_hold_whatever_it_does(base, tolerance, end):
    kind = type("Wild", (base,), {"correct": lambda self, start, trial: end(trial)})
    w = nn.Parameter(nn.functional.normalize(randn(1, 4)))
    optimizer = FletcherOptimizer([w], kind(), method="sgd", lr=0.4, feasibility_tol=tolerance)
    with pytest.warns(FletcherWarning, match="Wild.correct gave no point") as caught:
        for _ in range(8):
            w.grad = 2 * randn(1, 4)
            optimizer.step()
            assert abs(w.square().sum() - 1) <= (tolerance or 0.5)
    assert len(caught) == 1


def test_only_the_blocks_that_leave_the_region_are_taken_over():
    class Uncorrected(Sphere):
        def correct(self, start, trial):
            return trial

    w = nn.Parameter(torch.eye(2).double())
    w.grad = torch.tensor([[0, 0.3], [50, 0]]).double()
    with pytest.warns(FletcherWarning, match="no point within"):
        FletcherOptimizer([w], Uncorrected(), method="sgd", lr=1).step()
    assert w[0].tolist() == pytest.approx([1, -0.3]) and abs(w[1].norm() - 1) < 0.01


def fail(*_):
    raise KeyError("typo")


@pytest.mark.parametrize("base", [Sphere, Rows])
@pytest.mark.parametrize("method", ["tangent", "correct"])
@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize(
    ("fault", "error", "text"),
    [
        (lambda t: t.zero_().T, ConstraintError, r"shape \(3, 2\).*got \(2, 3\)"),
        (lambda t: None, ConstraintError, "NoneType"),
        (lambda t: t * 1j, ConstraintError, "real numbers"),
        (lambda t: t * math.nan, NonFiniteError, "NaN"),
        (fail, ConstraintError, "KeyError.*typo"),
    ],
)
def test_a_fault_is_named_and_changes_nothing(base, method, steps, fault, error, text):
    def override(self, a, b):
        return fault(b) if count == steps else getattr(base, method)(self, a, b)

    w, others = feasible(Sphere()), [orthogonal(4, 2), nn.Parameter(randn(3))]
    constraints = type("Wrong", (base,), {method: override})(), Stiefel(), None
    params = w, *others
    groups = [{"params": [p], "constraint": c} for p, c in zip(params, constraints, strict=True)]
    optimizer = FletcherOptimizer(groups[::-1])
    for count in range(steps + 1):
        for p in params:
            p.grad = torch.randn_like(p)
        if count < steps:
            optimizer.step()
    before = snapshot(optimizer), w.grad.clone(), optimizer.diagnostics()
    with pytest.raises(error, match=f"Wrong.{method}.*{text}"):
        optimizer.step()
    assert_same((snapshot(optimizer), w.grad, optimizer.diagnostics()), before)


def test_a_bad_gradient_or_step_is_not_blamed_on_it():
    w = orthogonal(4, 2)
    optimizer, start = FletcherOptimizer([w], Landing(), method="sgd", lr=1e300), w.clone()
    w.grad = math.nan * randn(4, 2)
    with pytest.raises(NonFiniteError, match="The gradient"):
        optimizer.step()
    w.grad = 1e100 * randn(4, 2)
    with pytest.warns(FletcherWarning, match="dropped"):
        optimizer.step()
    assert_close(w, start)


@pytest.mark.parametrize("master_weights", [True, False])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_in_half_precision_it_sees_float32_and_resumes_bit_for_bit(dtype, master_weights):
    layer = constrain(nn.Linear(3, 6, bias=False), constraint=QR()).to(dtype)
    x, options = torch.randn(8, 3).to(dtype), {"master_weights": master_weights, "eps": 1e-4}

    def advance(model, optimizer):
        for _ in range(3):
            optimizer.step(lambda: model(x)[:, 0].square().mean())

    advance(layer, optimizer := FletcherOptimizer(layer, lr=0.05, **options))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed = FletcherOptimizer(other := copy.deepcopy(layer))
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    advance(layer, optimizer)
    advance(other, resumed)
    assert_same(layer.weight, other.weight)
    assert violations(layer.weight) < 0.02


def test_a_far_start_is_restored_first():
    with pytest.warns(FletcherWarning, match="Restored"):
        w, _ = stepped(Landing(), start := 3 * randn(6, 3), steps=1)
    assert_close(w, polar(start), rtol=0, atol=0.01)


@pytest.mark.parametrize("base", [Sphere, Rows])
def test_it_works_beside_a_stochastic_callable(base):
    w = nn.Parameter(nn.functional.normalize(randn(4, 3)))
    constraints = [through_super(base)(), lambda: w.mean() - 0.1 + 0.01 * torch.randn(())]
    optimizer = FletcherOptimizer([w], constraints, lr=0.01, stochastic=True)
    for _ in range(200):
        optimizer.step(lambda: w[:, 0].sum())
    assert abs(w.mean() - 0.1) < 0.03 and Rows().value(w).abs().max() < 1e-3


@pytest.mark.parametrize("kind", [Landing, NearestByQR])
def test_capturable_refuses_it_by_name(kind):
    with pytest.raises(ValueError, match=f"capturable=True.*{kind.__name__}"):
        FletcherOptimizer([orthogonal(3, 2)], kind(), capturable=True)


def unused(build):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build()
    return [str(each.message).partition(" is not used")[0] for each in caught]


@pytest.mark.parametrize("method", SOLVERS)
def test_a_solver_says_what_it_does_not_use(method):
    params = [orthogonal(3, 2), orthogonal(3, 2)]
    found = unused(lambda: FletcherOptimizer(params, Landing(), method=method))
    assert found == ["Landing.correct", "Landing.tangent"]
    found = unused(lambda: minimize(torch.sum, params[0].detach(), NearestByQR(), method))
    assert found == ["NearestByQR.nearest"] * (method == "gradient-eigenstep")


def test_also_of_a_constraint_that_is_assigned_later():
    optimizer = FletcherOptimizer([w := orthogonal(3, 2)], Stiefel(), method="newton")
    optimizer.param_groups[0]["constraint"] = QR()
    assert unused(lambda: [optimizer.step(w.sum) for _ in range(2)]) == ["QR.correct"]


def test_so_does_training():
    w, other = orthogonal(3, 2), orthogonal(3, 2)
    assert unused(lambda: FletcherOptimizer([w], [QR(), lambda w: w[0, 0]])) == ["QR.correct"]
    assert unused(lambda: FletcherOptimizer([w], through_super(Stiefel, ["vjp"])())) == ["Same.vjp"]
    optimizer = FletcherOptimizer([w], through_super(Ball, [])())
    group = {"params": [other], "constraint": through_super(Bounds, ["correct"])(0, 1)}
    assert unused(lambda: optimizer.add_param_group(group)) == ["Same.correct"]


def test_and_a_batch():
    starts = nn.functional.normalize(randn(2, 3))
    with pytest.warns(FletcherWarning, match="NearestRows.nearest is not used"):
        assert minimize(torch.sum, starts, NearestRows(), batched=True).success.all()
