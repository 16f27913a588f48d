"""Steps that are too long: how far they go, where they end, and the warning."""

import warnings

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from torch import nn

from torch_fletcher import FletcherOptimizer, FletcherWarning, Inequality, Sphere, Stiefel

from ..helpers import gram_residual, orthogonal, polar, randn, twin, violations


def one_step(start, gradient, constraint, **options):
    w = twin(start)
    w.grad, optimizer = gradient, FletcherOptimizer([w], constraint, **options)
    optimizer.step()
    return w.detach()


def lengths(start, gradient, constraint, rates, **options):
    ends = [one_step(start, gradient, constraint, lr=lr, **options) for lr in rates]
    return torch.stack([(end - start).norm() for end in ends]).detach()


@given(
    seed=st.integers(0, 1000),
    shape=st.sampled_from([(1, 3), (1, 40), (3, 3), (4, 9), (30, 30)]),
    method=st.sampled_from(["adam", "sgd"]),
    radius=st.sampled_from([0.05, 0.5]),
)
def test_a_higher_rate_never_moves_a_weight_less(seed, shape, method, radius):
    # Under a tight radius, Adam's step may pass through a sphere and land on it again.
    assume(radius == 0.5 or method == "sgd" or shape[0] > 1)
    torch.manual_seed(seed)
    constraint, rates = Sphere() if shape[0] == 1 else Stiefel(), torch.logspace(-3, 2, 25).tolist()
    options = {"method": method, "radius": radius}
    moved = lengths(orthogonal(*shape), randn(*shape), constraint, [*rates, 1e12], **options)
    assert moved.diff().min() > -1e-9 and moved[-1] == pytest.approx(moved[-2])


def test_nor_does_it_on_a_gradient_of_low_rank():
    gradient = polar(randn(200, 200)) / torch.arange(1, 201) @ polar(randn(200, 200))
    moved = lengths(orthogonal(200, 200), gradient, Stiefel(), [2e-3, 4e-3, 6e-3, 1e-2, 3e-2, 1])
    assert moved.diff().min() > -1e-9 and moved[-1] > 2 * moved[0]


@pytest.mark.parametrize("method", ["adam", "sgd"])
@pytest.mark.parametrize("constraint", [gram_residual, lambda w: w.square().sum(0) - 1])
def test_nor_under_a_callable_beyond_the_tolerance_of_its_search(constraint, method):
    rates = [*torch.logspace(-2, 1, 15).tolist(), 1e12]
    moved = lengths(orthogonal(6, 3), randn(6, 3), constraint, rates, method=method)
    assert (moved / moved.cummax(0).values).min() > 0.97


@pytest.mark.parametrize("lr", [1, 1e6])
@pytest.mark.parametrize("shape", [(2, 2), (5, 5), (40, 3), (60, 60)])
@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_a_shortened_step_ends_near_the_manifold(constraint, shape, lr):
    start = orthogonal(*shape)
    end = one_step(start, randn(*shape), constraint, lr=lr)
    assert violations(end) < 0.025 and (end - start).norm() > 0.1


@pytest.mark.parametrize("seed", range(8))
def test_a_rotation_stays_one_under_a_loss_that_pulls_it_off_the_manifold(seed):
    torch.manual_seed(seed)
    w = nn.Parameter(torch.linalg.matrix_exp((a := torch.randn(5, 5)) - a.T))
    optimizer = FletcherOptimizer([w], Stiefel(), lr=0.1)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(30):
            optimizer.step(lambda: torch.linalg.det(w))
            assert torch.linalg.det(w) > 0.8
    assert torch.linalg.det(w) > 0.9  # As a released recipe asserts.


def run(constraint, is_long, **options):
    """Step two weights by SGD. Only the second has long steps, and only where ``is_long``."""
    named = [("calm", orthogonal(6, 3)), ("wild", orthogonal(6, 3))]
    optimizer = FletcherOptimizer(named, constraint, method="sgd", lr=0.01, **options)
    for long in is_long:
        for name, w in named:
            w.grad = randn(6, 3) * (1e4 if long and name == "wild" else 1)
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    "constraint", [Stiefel(), Sphere(0), gram_residual, Inequality(lambda w: (w**4).sum() - 3)]
)
def test_one_warning_names_the_weight_whose_steps_are_mostly_shortened(constraint):
    with pytest.warns(FletcherWarning, match="Most steps of 'wild'.*shortened") as caught:
        run(constraint, [False] * 5 + [True, True, True, False] * 10)
    assert len(caught) == 1 and "calm" not in str(caught[0].message)


@pytest.mark.parametrize("is_long", [[True] * 8 + [False] * 40 + [True] * 8, [True, 0, 0] * 30])
def test_a_few_shortened_steps_give_no_warning(is_long):
    assert run(Stiefel(), is_long).violation() < 0.05


def test_under_capturable_the_warning_comes_from_violation():
    optimizer = run(Stiefel(), [True] * 15, capturable=True)
    with pytest.warns(FletcherWarning, match="Most steps of 'wild'"):
        optimizer.violation()
