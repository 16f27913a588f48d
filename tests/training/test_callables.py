"""Training under a callable: every projector stays in C, has no bias, and fails cleanly."""

import copy
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from torch import nn
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from torch_fletcher import (
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    Sphere,
    minimize,
)
from torch_fletcher.linalg import costs
from torch_fletcher.linalg.formed import DenseJacobian
from torch_fletcher.linalg.normal_equations import NormalEquations
from torch_fletcher.training.callables import choice, equations

from ..helpers import assert_same, gram_residual, never_sparse, orthogonal, randn, snapshot, twin
from ..interop.test_closures import SilentCube
from .test_step import Operators, descend

restores = pytest.mark.filterwarnings("ignore:Restored")


def curved(x):
    return torch.stack([x @ x - 2, x[0] * x[1] + x[2] - 0.5, x[3].sin() + x[4] - 0.2])


def mixed_by(matrix):
    return lambda x: torch.tensor(matrix, dtype=x.dtype) @ curved(x)


#: All have the feasible set of `curved`.
FORMS = {
    "plain": curved,
    "redundant": mixed_by([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0], [0.3, -2, 0.7]]),
    "ill-conditioned": mixed_by([[1, 0, 0], [1, 1e-2, 0], [1, 1e-2, 1e-4]]),
    "mixed scales": mixed_by([[1e-6, 0, 0], [0, 1, 0], [0, 0, 30]]),
}
TARGET = torch.tensor([1.5, 1.0, 0.4, -0.3, 1.0, 0.8]).double()


def distance(x):
    return ((x - TARGET.to(x.dtype)).square() * torch.linspace(1, 2, 6)).sum()


@pytest.fixture(scope="module")
def scipy_answer():
    equations = {"type": "eq", "fun": lambda x: curved(torch.from_numpy(x)).numpy()}
    found = optimize.minimize(
        lambda x: distance(torch.from_numpy(x)).item(),
        np.full(6, 0.5),
        constraints=equations,
        jac="3-point",
        tol=1e-14,
    )
    assert found.success
    return torch.from_numpy(found.x)


@pytest.fixture
def taken(monkeypatch):
    """The names of the projectors that steps have used."""
    names = set()

    def choose(*arguments):
        names.add(type(projector := choice.choose_projector(*arguments)).__name__)
        return projector

    monkeypatch.setattr(equations, "choose_projector", choose)
    return names


@restores
@pytest.mark.parametrize(("method", "tensors"), [("sgd", 2), ("adam", 1)])
@pytest.mark.parametrize("form", FORMS)
def test_the_answer_is_scipys(form, method, tensors, scipy_answer):
    pieces = [nn.Parameter(piece) for piece in torch.full((6,), 0.5).double().chunk(tensors)]
    h = FORMS[form]
    optimizer = FletcherOptimizer(pieces, lambda *ps: h(torch.cat(ps)), method=method, lr=0.05)

    def loss():
        assert not optimizer.state or h(torch.cat(pieces)).norm() <= 0.5
        return distance(torch.cat(pieces))

    descend(optimizer, loss, 400)
    x = torch.cat(pieces).detach()
    assert_close(x, scipy_answer, rtol=0, atol=1e-5)
    assert_close(
        optimizer.multipliers()[0] @ jacobian(h, x), jacobian(distance, x), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize(("dtype", "spread"), [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_ill_conditioned_linear_rows_hold_under_noisy_gradients(dtype, spread):
    rows = orthogonal(8, 20).detach()
    matrix = (orthogonal(8, 8).detach() * spread ** torch.linspace(0, 1, 8) @ rows).to(dtype)
    x = nn.Parameter(torch.zeros(20, dtype=dtype))
    optimizer = FletcherOptimizer([x], lambda x: matrix @ x, lr=0.03)
    for _ in range(100):
        optimizer.step(lambda: (x - 1 - torch.randn_like(x)).square().sum())
    assert x.norm() > 1 and (rows @ x.double()).norm() < 1e-3


@restores
@given(
    seed=st.integers(0, 1000),
    form=st.sampled_from(list(FORMS)),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    method=st.sampled_from(["adam", "sgd"]),
    lr=st.sampled_from([1e-4, 0.03, 1, 1e4]),
    radius=st.sampled_from([0.01, 0.5]),
)
def test_every_iterate_is_in_the_region(seed, form, dtype, method, lr, radius):
    torch.manual_seed(seed)
    x = nn.Parameter(0.5 + 0.1 * randn(6, dtype=dtype))
    optimizer = FletcherOptimizer([x], FORMS[form], method=method, lr=lr, radius=radius)
    for _ in range(8):
        x.grad = torch.randn_like(x)
        optimizer.step()
        assert FORMS[form](x).norm() <= radius


@pytest.mark.parametrize("damping", [0.0, 1e-3])
def test_the_factorisation_is_the_damped_pseudo_inverse_of_unit_rows(damping):
    matrix, metric, w = randn(4, 9), randn(9).exp(), randn(6)
    matrix = torch.cat([matrix, matrix[:1] - matrix[1:2], 0 * matrix[:1]])
    scales = torch.logspace(-8, 8, 6).double()
    scaled = matrix * metric.sqrt()
    lengths = scaled.norm(dim=1).clamp_min(1e-300)
    left, values, right = torch.linalg.svd(scaled / lengths[:, None], full_matrices=False)
    gains = (values / (values**2 + damping * values[0] ** 2))[:4]
    w[5] = 0
    expected = metric.sqrt() * ((w / lengths) @ left[:, :4] * gains @ right[:4])
    system = NormalEquations(DenseJacobian(scales[:, None] * matrix), metric)
    assert_close(system.pinv_product(scales * w, damping), expected)
    assert system.pinv_product_length(scales * w, damping) == pytest.approx(
        system.length(expected).item()
    )
    max_length = system.length(expected).item() / 3
    shortened = system.short_pinv_product(scales * w, damping, max_length)
    assert system.length(shortened).item() == pytest.approx(max_length)


def test_the_correction_is_the_shortest_in_adams_metric():
    a, b, matrix = nn.Parameter(randn(4)), nn.Parameter(randn(3)), randn(2, 7)
    offset, naive = matrix @ torch.cat([a, b]).detach(), twin(torch.cat([a, b]))
    ours = FletcherOptimizer([a, b], lambda a, b: matrix @ torch.cat([a, b]) - offset, lr=0.01)
    base, metric = torch.optim.Adam([naive], lr=0.01), torch.ones(7).double()
    for _ in range(4):
        gradient = randn(7) * torch.logspace(-2, 1, 7)
        a.grad, b.grad = gradient.split([4, 3])
        ours.step()
        multipliers = torch.linalg.lstsq(matrix.T, gradient[:, None]).solution[:, 0]
        naive.grad = gradient - multipliers @ matrix
        base.step()
        error = matrix @ naive.data - offset
        naive.data -= metric * (torch.linalg.solve(matrix * metric @ matrix.T, error) @ matrix)
        roots = base.state[naive]["exp_avg_sq"].sqrt()
        metric = 1 / (roots + 0.01 * roots.mean())
        assert_close([torch.cat([a, b]), *ours.multipliers()], [naive, multipliers])


def test_a_group_at_rate_zero_is_not_moved_by_the_correction():
    a, b = nn.Parameter(torch.tensor([0.6])), nn.Parameter(torch.tensor([0.8, 0]))
    groups = [{"params": [a], "lr": 0.0}, {"params": [b]}]
    optimizer = FletcherOptimizer(groups, lambda: a @ a + b @ b - 1, lr=0.05)
    descend(optimizer, lambda: a.sum() + b[1], 300)
    assert a == 0.6 and abs(b[1] + 0.8) < 1e-3


class Network:
    """Must pass through 40 points of a curve, so its Jacobian is singular to rounding."""

    def __init__(self, dtype=torch.float32):
        layers = nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
        self.net, self.calls = nn.Sequential(*layers).to(dtype), 0
        self.pins = torch.linspace(-1, 0, 40, dtype=dtype)[:, None]

    def h(self):
        self.calls += 1
        return self.net(self.pins) - 2 - (3 * self.pins).sin()

    def loss(self):
        return (self.net(self.pins + 1.5) - 1).square().mean()


@pytest.mark.parametrize("method", ["adam", "sgd"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_network_is_restored_only_into_the_region_and_then_takes_one_jacobian(dtype, method):
    problem, passes = Network(dtype), []
    optimizer = FletcherOptimizer(problem.net, problem.h, method=method, lr=0.01)
    with pytest.warns(FletcherWarning, match="Restored"):
        optimizer.step(problem.loss)
    assert problem.calls < 45 and 1e-4 < optimizer.violation() <= 0.5
    problem.calls, first = 0, problem.loss()
    problem.net[0].weight.register_hook(lambda _: passes.append(1))
    for _ in range(100):
        optimizer.step(problem.loss)
    assert len(passes) <= 2 * 100 + 5 and problem.calls <= 3 * 100
    assert optimizer.violation() < 0.05 and problem.loss() < first / 2


@restores
def test_a_network_meets_its_tolerance_and_resumes_bit_exact():
    problem = Network()
    optimizer = FletcherOptimizer(problem.net, problem.h, lr=0.01, feasibility_tol=0.01)
    for step in range(20):
        if step == 10:
            other, saved = copy.deepcopy((problem, optimizer.state_dict()))
        optimizer.step(problem.loss)
        assert problem.h().norm() <= 0.01
    resumed = FletcherOptimizer(other.net, other.h)
    resumed.load_state_dict(saved)
    for _ in range(10):
        resumed.step(other.loss)
    assert_same(snapshot(resumed), snapshot(optimizer))


def test_a_flat_constraint_inside_the_region_is_not_overshot():
    a, b = nn.Parameter(torch.tensor([4.0])), nn.Parameter(torch.tensor([4.0]))
    optimizer = FletcherOptimizer([a, b], lambda a, b: (a + b).sigmoid() - 0.6, method="sgd")
    for _ in range(40):
        optimizer.step(lambda: (a - b).square().sum())
    assert_close((a + b).sigmoid().item(), 0.6)


SCALES = torch.logspace(-6, 0, 30).double()
MASK = torch.arange(30 * 20).view(30, 20) % 7 == 0
PROJECTORS = {
    "row sums": (lambda w: w.sum(1) - 1, "DiagonalProjector"),
    "in mixed scales": (lambda w: SCALES * (w.sum(1) - 1), "DiagonalProjector"),
    "masked entries": (lambda w: w * MASK, "DiagonalProjector"),
    "repeated rows": (lambda w: (w.sum(1) - 1, 3 * w.sum(1) - 3), "DiagonalProjector"),
    "rows and columns": (lambda w: (w.sum(1) - 1, w.sum(0) - 1.5), "DenseProjector"),
    "nearly repeated rows": (lambda w: (w.sum(1), w.sum(1) + 1e-4 * w[:, 0]), "DenseProjector"),
    "sums that cancel": (lambda w: w[:20] - w[:20].T, "SparseProjector"),
    "many rows": (lambda w: SCALES[1:, None] * (w[1:] - 0.1 * w[:-1] - 0.05), "SparseProjector"),
    "many dense rows": (
        lambda w: w[1:] - 0.1 * w[:-1] - 0.1 * w.mean() - 0.05,
        "IterativeProjector",
    ),
}


@restores
@pytest.mark.parametrize("case", PROJECTORS)
def test_each_projector_ends_at_the_projection(case, taken):
    (h, projector), target = PROJECTORS[case], randn(30, 20)
    w = nn.Parameter(torch.zeros(30, 20).double())

    def flat(x):
        output = h(x.view(30, 20))
        return torch.cat(output) if isinstance(output, tuple) else output.flatten()

    rows, x = jacobian(flat, w.flatten(), vectorize=True), target.flatten()
    lengths = rows.norm(dim=1).clamp_min(1e-300)
    expected = x - torch.linalg.pinv(rows / lengths[:, None], rtol=1e-9) @ (flat(x) / lengths)
    optimizer = FletcherOptimizer([w], h, method="sgd", lr=0.4)
    for _ in range(25):
        optimizer.step(lambda: (w - target).square().sum())
    assert_close(w.flatten(), expected, rtol=0, atol=1e-6)
    assert projector in taken and (projector != "DiagonalProjector" or taken == {projector})


def test_a_sparse_jacobian_whose_factors_would_be_full_is_iterated_on(taken):
    a, b = (nn.Parameter(torch.eye(32)) for _ in range(2))
    optimizer, target = FletcherOptimizer([a, b], lambda a, b: a @ b - torch.eye(32)), randn(32, 32)
    for _ in range(6):
        optimizer.step(lambda: (a - target).square().sum() + (b * target).sum())
    assert taken - {"DiagonalProjector"} == {"IterativeProjector"} and optimizer.violation() < 1e-2


@restores
@pytest.mark.parametrize("points", [40, 150, 600])
def test_a_small_network_at_many_points_is_damped(points, taken):
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
    x = torch.linspace(0, 1, points)[:, None]
    descend(FletcherOptimizer(net, lambda: net(x) - x * x), lambda: net(x - 1).sum(), 3)
    assert taken == {"DenseProjector"}


@pytest.mark.filterwarnings("ignore::torch_fletcher.FletcherWarning")
@pytest.mark.parametrize("wrap", [lambda h: h, Inequality])
@pytest.mark.parametrize("fault", ["radius", "update"])
def test_a_step_that_is_given_up_does_not_use_the_starts_stale_graph(fault, wrap):
    w = nn.Parameter(torch.linspace(1.415, 1.42, 200))
    radius = 1e-9 if fault == "radius" else 0.5
    optimizer = FletcherOptimizer([w], wrap(lambda: w * w - 2), radius=radius, lr=0.1)
    for _ in range(2):
        optimizer.step(lambda: -w.sum())
        optimizer.state[w]["exp_avg"].mul_(torch.nan if fault == "update" else 1)
    assert (w * w - 2).max() < 1e-4


def test_a_target_may_have_a_used_graph_of_its_own():
    net, teacher, x = nn.Linear(3, 1), nn.Linear(3, 1), torch.randn(2, 3)
    (target := teacher(x).tanh()).sum().backward()
    FletcherOptimizer(net, lambda: net(x) - target).restore()
    assert_close(net(x), target)


def separate_rows(layer):
    return Inequality(lambda: layer.weight.norm(dim=1) + layer.bias.square() - 0.3)


@restores
@pytest.mark.parametrize("rows", [300, 512])
@pytest.mark.parametrize("tensors", [1, 2])
def test_rows_that_do_not_overlap_never_form_the_whole_jacobian(rows, tensors):
    layer, x, y = nn.Linear(20, rows), torch.randn(64, 20), torch.randn(64, rows)
    constraint = Inequality(lambda w: w.norm(dim=1) - 0.3) if tensors == 1 else separate_rows(layer)
    optimizer = FletcherOptimizer([layer.weight, layer.bias][:tensors], constraint, lr=0.01)
    with Operators() as operators:
        for _ in range(5):
            optimizer.step(lambda: (layer(x) - y).square().mean())
    assert optimizer.violation() < 1e-2
    assert operators.largest < rows / 4 * layer.weight.numel()


def test_a_jacobian_that_can_neither_be_formed_nor_iterated_on_is_refused(monkeypatch):
    monkeypatch.setattr(costs, "MAX_ENTRIES", 5)
    x = nn.Parameter(torch.ones(3, 2).double())
    optimizer = FletcherOptimizer([x], lambda x: SilentCube.apply(x).sum(1) - 2)
    with pytest.raises(ConstraintError, match=r"3 equations in 6 variables.*optimizer\.lagrangian"):
        optimizer.step(x.sum)
    assert (x == 1).all() and not optimizer.state


def test_a_small_row_is_not_hidden_by_the_rounding_of_a_large_one():
    w, scales = nn.Parameter(nn.functional.normalize(torch.randn(2, 50))), torch.tensor([1e5, 1e-5])
    optimizer = FletcherOptimizer([w], lambda w: scales * (w.square().sum(1) - 1), method="sgd")
    for _ in range(50):
        optimizer.step(lambda: 10 * w[1] @ torch.randn(50))
    assert abs(w[1] @ w[1] - 1) < 1e-4


def test_a_sphere_given_as_a_callable_follows_the_built_in_one(taken):
    start, ends = nn.functional.normalize(randn(50, 8)), []
    for constraint in Sphere(), lambda w: w.square().sum(1) - 1:
        ends.append(w := twin(start))
        descend(FletcherOptimizer([w], constraint), lambda w=w: w.exp().sum(), 50)
    assert taken == {"DiagonalProjector"} and (ends[0] - ends[1]).norm() < 1e-3 * (w - start).norm()


def test_a_jacobian_too_large_to_form_and_too_hard_to_iterate_on_is_reported(monkeypatch):
    monkeypatch.setattr(costs, "MAX_ENTRIES", 0)
    never_sparse(monkeypatch)
    x = nn.Parameter(torch.zeros(600).double())
    optimizer = FletcherOptimizer([x], lambda x: x.diff(n=2))
    with pytest.warns(FletcherWarning, match="too large to form"):
        optimizer.step(lambda: x @ randn(600))
    assert x.any() and optimizer.violation() <= 0.5


def test_real_and_complex_equations_mix():
    z, y = nn.Parameter(randn(4, dtype=torch.complex128)), nn.Parameter(randn(2))
    optimizer = FletcherOptimizer([z, y], lambda z, y: (y.sum() - z[0].real, z @ z - 1), lr=0.02)
    optimizer.restore()
    descend(optimizer, lambda: (z - 1).abs().square().sum() + y @ y, 30)
    assert abs(z @ z - 1) < 1e-6 and abs(y.sum() - z[0].real) < 1e-6


def test_training_needs_no_double_backward():
    x = nn.Parameter(torch.tensor([1.0, 0.0]).double())
    optimizer = FletcherOptimizer(
        [x], lambda x: SilentCube.apply(x).sum() - 1, method="sgd", lr=0.1
    )
    descend(optimizer, lambda: (x - 1).square().sum(), 200)
    assert_close(x, torch.full_like(x, 0.5 ** (1 / 3)), rtol=0, atol=1e-4)


@restores
def test_many_rows_need_no_double_backward_either():
    x = nn.Parameter(1 + torch.rand(300, 2).double())
    optimizer = FletcherOptimizer([x], lambda x: SilentCube.apply(x).sum(1) - 2, method="sgd")
    descend(optimizer, lambda: x.sum(), 3)
    assert optimizer.violation() < 1e-3


def test_only_the_callables_own_state_is_copied():
    w, large = orthogonal(4, 2), nn.Parameter(randn(10_000))
    optimizer = FletcherOptimizer([{"params": [w], "constraint": gram_residual}, {"params": large}])
    optimizer.param_groups[1]["fused"] = True
    w.grad, large.grad = randn(4, 2), randn(10_000)
    optimizer.step()
    with Operators() as operators:
        optimizer.step()
    assert operators.largest < 10_000


@pytest.mark.parametrize("kind", [torch.optim.Adagrad, type("Mine", (torch.optim.Adam,), {})])
@pytest.mark.parametrize("steps_before", [0, 2])
def test_a_failure_in_one_callable_undoes_the_others(kind, steps_before):
    a, b, c, free = orthogonal(4, 2), orthogonal(3, 2), orthogonal(5, 2), nn.Parameter(randn(3))
    trusted = []

    def fragile(w):
        if trusted and not torch.equal(w, trusted[0]):
            raise KeyError("the user's own")
        return gram_residual(w)

    forms = zip([a, b, c, free], [gram_residual, fragile, Sphere(0), None], strict=True)
    optimizer = FletcherOptimizer([{"params": p, "constraint": h} for p, h in forms], method=kind)

    def loss():
        return sum(p.exp().sum() for p in (a, b, c, free))

    for _ in range(steps_before):
        optimizer.step(loss)
    before = snapshot(optimizer)
    trusted.append(b.detach().clone())
    with pytest.raises(KeyError):
        optimizer.step(loss)
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("source", ["a batch outside", "its own draws", "draws, as an argument"])
def test_a_callable_with_two_values_at_one_point_is_named_once(source):
    net, batch = nn.Linear(3, 1, bias=False), [torch.randn(64, 3)]

    def mean_output(*weights):
        x = batch[0] if source == "a batch outside" else torch.randn(64, 3)
        return 0.1 * (x @ (weights or [net.weight])[0].T).mean()

    constraint = mean_output if "argument" in source else lambda: mean_output()
    optimizer = FletcherOptimizer(net, constraint)
    with pytest.warns(FletcherWarning, match="mean_output|lambda") as caught:
        for _ in range(4):
            batch[0] = torch.randn(64, 3)
            optimizer.step(lambda: net.weight.square().sum())
    assert len(caught) == 1 and "stochastic=True" in str(caught[0].message)


@pytest.mark.parametrize("source", ["batch", "mean", "exponential mean", "schedule"])
def test_of_all_that_changes_h_between_steps_only_a_new_batch_is_named(source):
    w, b = nn.Parameter(torch.eye(10, 4)), torch.eye(10)
    optimizer = FletcherOptimizer([w], lambda w: w.T @ b @ w - torch.eye(4), lr=1e-2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.filterwarnings("ignore", "Restored")
        for count in range(1, 80):
            batch = (1 + count / 80) * torch.eye(10)
            batch = batch if source == "schedule" else torch.randn(10, 200).cov()
            b.lerp_(batch, {"mean": 1 / count, "exponential mean": 0.05}.get(source, 1.0))
            optimizer.step(lambda: w[0].sum())
    assert ["stochastic=True" in str(each.message) for each in caught] == [True] * (
        source == "batch"
    )


def test_a_solver_names_a_noisy_callable_too():
    with pytest.warns(FletcherWarning) as caught:
        minimize(torch.sum, [1.0, 0.0], lambda x: x @ x - 1 + 1e-3 * torch.randn(()), max_steps=3)
    assert "two different values" in str(caught[0].message)


def test_weights_edited_between_steps_are_not_taken_for_noise():
    x = nn.Parameter(torch.tensor([0.6, 0.8]))
    optimizer = FletcherOptimizer([x], lambda x: x @ x - 1)
    for _ in range(3):
        optimizer.step(x.sum)
        x.data *= 1.01
    assert optimizer.violation() == pytest.approx(0.02, abs=1e-3)
