"""Solving within a ball, or within bounds on a spectrum: answers, certificates and gradients."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    Bounds,
    ConstraintError,
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    InfeasibleError,
    SingularValueBounds,
    constrain,
    minimize,
)

from ..helpers import FAST_SOLVERS, polar, randn, symmetric, twin
from ..interop.test_checkpoints import through_a_file
from ..sets import SETS, Weighted, clip_eigenvalues, clip_singular_values, each_set, soft_threshold


def distance_to(target):
    return lambda x: ((x - target).conj() * (x - target)).real.sum() / 2


def unit_diagonal(x):
    return x.diagonal() - 1


def nearest_correlation(a):
    """Higham's alternating projections, with Dykstra's correction."""
    x, correction = a, 0
    for _ in range(500):
        x = clip_eigenvalues(shifted := x - correction, 0)
        correction = x - shifted
        x.fill_diagonal_(1)
    return x


@each_set
@pytest.mark.parametrize(("method", "scale"), [("newton", 0.0), ("lbfgs", 1e3)])
def test_the_minimum_and_its_multipliers_from_zero_and_from_far(name, method, scale):
    problem = Weighted(name)
    result = minimize(problem.loss, scale * randn(4, 4), problem.constraint, method)
    assert result.certificate.is_second_order
    assert_close(result.x, problem.minimum, atol=1e-6, rtol=0)
    assert_close(result.multipliers, [problem.multipliers()], atol=1e-5, rtol=0)
    assert name != "l1" or torch.equal(result.x == 0, problem.minimum == 0)
    again = minimize(problem.loss, problem.minimum, problem.constraint, method)
    assert again.success and again.steps == 0


@pytest.mark.parametrize(
    ("constraint", "project"),
    [
        (SingularValueBounds(0.5, 1), lambda x: clip_singular_values(x, 0.5, 1)),
        (SingularValueBounds(1, 1), polar),
        (EigenvalueBounds(upper=1), lambda x: clip_eigenvalues(x, upper=1)),
        (EigenvalueBounds(), clip_eigenvalues),
    ],
)
def test_repeated_values_in_a_complex_stack(constraint, project):
    q = polar(randn(2, 4, 4, dtype=torch.complex128))
    target = q * torch.tensor([2, 2, 0.25, 0.25]) @ q.mH
    result = minimize(distance_to(target), torch.zeros_like(target), constraint)
    assert result.success and result.multipliers[0].shape == (2, 4)
    assert_close(result.x, project(target), atol=1e-6, rtol=0)


@pytest.mark.parametrize("diagonal", [unit_diagonal, Bounds(2 * torch.eye(6) - 1, 1)])
def test_the_nearest_correlation_matrix(diagonal):
    target = symmetric(6)
    result = minimize(distance_to(target), target, [EigenvalueBounds(0), diagonal])
    assert result.certificate.is_second_order and torch.equal(result.x, result.x.T)
    assert_close(result.x, nearest_correlation(target), atol=1e-6, rtol=0)
    of_values, of_diagonal = result.multipliers
    rest = result.x - target - (of_diagonal if of_diagonal.ndim == 2 else of_diagonal.diag())
    assert_close(torch.linalg.eigvalsh(rest).flip(0), of_values, atol=1e-6, rtol=0)


def test_two_sets_and_bounds_on_one_of_several_tensors():
    targets = {"a": randn(6), "b": 3 * randn(2, 5)}
    x = {key: nn.Parameter(torch.zeros_like(t)) for key, t in targets.items()}
    groups = [
        {"params": [x["a"]], "constraint": [Ball(0.5, p=1), Bounds(0), Ball(9)]},
        {"params": [x["b"]], "constraint": Ball(center=[1.0, 0, 0, 0, 0])},
    ]
    optimizer = FletcherOptimizer(groups, method="newton")
    result = optimizer.solve(lambda: sum(distance_to(targets[key])(x[key]) for key in x))
    assert [tuple(t.shape) for t in result.multipliers] == [(), (6,), (), (2,)]
    assert_close(x["a"], soft_threshold(targets["a"].relu(), 0.5))
    center = torch.eye(5)[0]
    assert_close(x["b"], center + (targets["b"] - center).renorm(2, 0, 1), atol=1e-6, rtol=0)
    assert result.success and optimizer.violation() < 1e-9


@pytest.mark.parametrize("start", [torch.eye(3), torch.zeros(3, 3)])
def test_a_loss_that_refuses_any_other_matrix_than_a_covariance(start):
    data = randn(50, 1) @ randn(1, 3) + 0.03 * randn(50, 3)

    def loss(x):
        return -MultivariateNormal(torch.zeros(3), x).log_prob(data).mean()

    for lower in 0.01, 0.0:
        result = minimize(loss, start.double(), EigenvalueBounds(lower))
        assert result.success
        assert_close(result.x, clip_eigenvalues(data.T @ data / 50, lower), atol=1e-5, rtol=0)


def test_an_error_of_the_users_own_is_not_swallowed():
    def loss(_):
        raise ValueError("a bug")

    with pytest.raises(ValueError, match="a bug"):
        minimize(loss, torch.zeros(2, 2), EigenvalueBounds(0))


@pytest.mark.parametrize("constraint", [SingularValueBounds(upper=1), EigenvalueBounds(upper=1)])
def test_a_point_on_the_boundary_with_a_multiplier_of_the_wrong_sign(constraint):
    target, x = torch.eye(3).double() / 2, nn.Parameter(torch.eye(3).double())
    optimizer = FletcherOptimizer([x], constraint, method="lbfgs", curvature_tol=math.inf)
    certificate = optimizer.certify(lambda: distance_to(target)(x))
    assert not certificate.is_first_order and "wrong sign" in certificate.reason
    assert optimizer.solve(lambda: distance_to(target)(x)).success
    assert_close(x, target)


def test_a_minimum_that_only_the_slack_has_is_left(monkeypatch):
    """Every reflection S has S² = I, so none of them can lower an entry off the diagonal."""
    x = nn.Parameter(torch.eye(2).double())
    optimizer = FletcherOptimizer([x], [EigenvalueBounds(0), unit_diagonal], method="newton")
    monkeypatch.setattr(EigenvalueBounds, "_slacks", lambda _, x: [x.new_tensor([1, -1]).diag()])
    assert optimizer.solve(lambda: x[0, 1]).success and abs(x[0, 1] + 1) < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_two_sided_bounds_with_several_values_on_one_of_them(seed):
    torch.manual_seed(seed)
    target, weights = randn(3, 3), torch.rand(3, 3) + 0.2
    result = minimize(
        lambda x: (weights * (x - target) ** 2).sum(), 0 * target, SingularValueBounds(0.8, 1.3)
    )
    moved = result.x - 0.1 * weights * (result.x - target)
    assert result.success
    assert_close(result.x, clip_singular_values(moved, 0.8, 1.3), atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", [1e-3, 1, 100, 1000])
def test_a_projection_takes_few_steps_at_any_scale(size):
    target = size * randn(4, 3)
    result = minimize(distance_to(target), 0 * target, SingularValueBounds(upper=size))
    assert result.success and result.steps < 16
    assert_close(result.x, clip_singular_values(target, 0, size), atol=1e-6 * size, rtol=0)


@pytest.mark.filterwarnings("ignore::torch_fletcher.FletcherWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("target", [[48, -122.0], [47, -122.5], [47.61, -122.31], [0, 0.0]])
def test_a_success_is_on_a_small_ball_far_from_the_origin(target, dtype):
    center, target = torch.tensor([47.6, -122.3], dtype=dtype), torch.tensor(target, dtype=dtype)
    outside = Inequality(lambda x: (x - center).square().sum() - 1e-6)
    for constraint in Ball(1e-3, center=center), outside:
        result = minimize(distance_to(target), center, constraint, max_steps=60)
        assert result.success or (dtype == torch.float32 and "float64" in result.message)
        assert not result.success or abs((result.x - center).norm() / 1e-3 - 1) < 2e-3


def test_a_spectrum_that_is_too_large_is_refused():
    x = nn.Parameter(torch.eye(513))
    with pytest.raises(ConstraintError, match=r"up to order 512.*'adam'"):
        FletcherOptimizer([x], EigenvalueBounds(0), method="newton").solve(x.sum)
    assert torch.equal(x, torch.eye(513))


def test_a_start_at_a_maximum_with_no_multiplier_is_left():
    result = minimize(lambda x: -x.square().sum(), torch.zeros(2, 2), EigenvalueBounds(0, 1))
    assert result.success and result.fun == pytest.approx(-2)


@pytest.mark.parametrize("kind", [EigenvalueBounds, SingularValueBounds])
def test_a_gradient_at_a_kink_warns(kind):
    target = torch.tensor([1, 0.5]).double().diag().requires_grad_()
    result = minimize(distance_to(target), 0 * target, kind(upper=1), differentiable=True)
    with pytest.warns(FletcherWarning, match="kink"):
        result.x[0, 0].backward()


def test_a_bound_may_change_after_a_solve_but_not_be_a_variable():
    x, bound = nn.Parameter(torch.zeros(2, 2).double()), nn.Parameter(torch.tensor(5.0).double())
    optimizer = FletcherOptimizer(
        [x], [EigenvalueBounds(upper=bound), Ball(bound)], method="newton"
    )
    optimizer.solve(closure := lambda: distance_to(torch.eye(2))(x) + 0 * bound)
    bound.data.fill_(3)
    assert optimizer.certify(closure).is_second_order
    bound.data.fill_(0.5)
    assert optimizer.violation() == pytest.approx(1)  # Both sets are √½ away.
    for constraint in Ball(bound), Bounds(None, bound):
        groups = [{"params": [x], "constraint": constraint}, {"params": [bound]}]
        with pytest.raises(ValueError, match="one of the variables"):
            FletcherOptimizer(groups, method="newton").solve(closure)


def test_certify_changes_nothing_and_counts_the_distance_from_the_set():
    for start in [[1.0, 0.5], [-0.5, 1.0]], [[1.0, 0.0], [0.0, -0.5]]:
        before = twin(x := nn.Parameter(torch.tensor(start).double()))
        optimizer = FletcherOptimizer([x], EigenvalueBounds(0))
        certificate = optimizer.certify(lambda x=x, before=before: distance_to(before.data)(x))
        assert torch.equal(x, before) and not certificate.is_first_order
        assert certificate.constraint_norm == pytest.approx(optimizer.violation())


@pytest.mark.parametrize("name", ["l1", "definite"])
@pytest.mark.parametrize("method", FAST_SOLVERS)
def test_a_loop_of_steps_across_a_checkpoint_is_a_solve(name, method):
    problem = Weighted(name)
    y = twin(x := nn.Parameter(randn(4, 4)))
    with pytest.warns(FletcherWarning, match="MAX_STEPS"):
        FletcherOptimizer([x], problem.constraint, method=method).solve(lambda: problem.loss(x), 4)
    saved = None
    for _ in range(4):
        optimizer = FletcherOptimizer([y], problem.constraint, method=method)
        if saved:
            optimizer.load_state_dict(saved)
        optimizer.step(lambda: problem.loss(y))
        saved = through_a_file(optimizer.state_dict())
    assert_close(y, x)


def test_a_training_method_solves():
    problem = Weighted("definite")
    result = minimize(problem.loss, randn(4, 4), problem.constraint, "sgd", lr=0.5)
    assert result.success
    assert_close(result.x, problem.minimum, atol=1e-3, rtol=0)


@each_set
def test_gradients_through_the_solution(name):
    constraint, project, _ = SETS[name]
    target, weights = randn(3, 3).requires_grad_(), randn(3, 3)
    result = minimize(distance_to(target), randn(3, 3), constraint, differentiable=True)
    found, expected = (
        torch.autograd.grad((weights * x).sum(), target)[0] for x in (result.x, project(target))
    )
    assert_close(found, expected, atol=1e-6, rtol=0)


def test_gradients_in_the_bounds_and_the_center_at_repeated_values():
    bound, center = (torch.tensor(v).double().requires_grad_() for v in (0.5, [0.1, 0.2, 0.3]))
    target, weights = 2 * torch.eye(3).double(), randn(3, 3)
    offset = target - center
    for constraint, expected in [
        (SingularValueBounds(upper=bound), bound * target / 2),
        (EigenvalueBounds(-1, bound), bound * target / 2),
        (Ball(bound, center=center), center + bound * offset / offset.norm(dim=1, keepdim=True)),
        (Ball(bound, p=1, center=center), center + bound * target / 2),
    ]:
        result = minimize(distance_to(target), 0 * target, constraint, differentiable=True)
        found, wanted = (
            torch.autograd.grad(
                (weights * x).sum() + f, (bound, center), retain_graph=True, materialize_grads=True
            )
            for x, f in [(result.x, result.fun), (expected, distance_to(target)(expected))]
        )
        assert_close(found, wanted, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", [*SETS, "centers"])
def test_a_batch(name):
    targets, centers = 2 * randn(3, 3, 3), randn(3, 1, 3)
    moved = Ball(1.2, center=centers), lambda x: centers + SETS["l2"][1](x - centers), None
    constraint, project, _ = SETS.get(name, moved)
    result = minimize(
        lambda x, t: distance_to(t)(x), 0 * targets, constraint, args=[targets], batched=True
    )
    assert result.success.all() and result.multipliers[0].shape == (3, 3)
    assert_close(result.x, project(targets), atol=1e-6, rtol=0)


def test_a_combination_is_restored_or_called_infeasible():
    layer = nn.Linear(4, 4).double()
    nn.init.zeros_(layer.weight)
    weight = constrain(layer, constraint=[EigenvalueBounds(0.2), unit_diagonal]).weight.detach()
    assert torch.linalg.eigvalsh(weight)[0] > 0.2 - 1e-9 and unit_diagonal(weight).norm() < 1e-9
    before = weight.clone()
    FletcherOptimizer(layer, method="newton").restore()
    assert_close(weight, before, atol=1e-12, rtol=0)
    impossible = [EigenvalueBounds(2), unit_diagonal]
    with pytest.raises(InfeasibleError):
        constrain(nn.Linear(2, 2).double(), constraint=impossible)
    with pytest.warns(FletcherWarning, match="INFEASIBLE.*EigenvalueBounds"):
        minimize(torch.sum, torch.eye(2).double(), impossible)
