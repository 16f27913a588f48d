"""A constraint that stays violated gives one warning, and one that holds gives none."""

import re

import pytest
import torch
from torch import nn

from torch_fletcher import (
    Ball,
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    SingularValueBounds,
)

from .test_callables import Network
from .test_step import descend

pytestmark = pytest.mark.filterwarnings("ignore:Restored")


def fit(constraint, steps=80, **options):
    w, target = nn.Parameter(0.9 * torch.eye(8)), 3 * torch.randn(8, 8) + 2 * torch.eye(8)
    optimizer = FletcherOptimizer([w], constraint, lr=0.03, **options)
    for _ in range(steps):
        optimizer.step(lambda: (w - target).square().sum())
    return optimizer


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Inequality(lambda w: torch.linalg.matrix_norm(w, 2) - 1), "not smooth.*SingularValueB"),
        (Inequality(lambda w: w.abs().sum() - 8), r"absolute values.*Ball\(p=1\)"),
        (Inequality(lambda w: w.max() - 1), "not smooth.*a row for each value.*Bounds"),
        (lambda w: (w.sum() - 7, w.sum() - 7.03), "rows agree"),
        (lambda w: 1e-6 * (w.square().sum() + 1), "rows agree"),
        (lambda w: (w.sum() + 200).sigmoid() - 0.8, "saturated"),
        ([Inequality(lambda w: 1.1 - w[0, 0]), Bounds(None, 1)], r"c = 0\.1"),
    ],
)
def test_a_violation_that_stays_is_named_once(constraint, message):
    with pytest.warns(FletcherWarning) as caught:
        fit(constraint)
    messages = [str(each.message) for each in caught if "Restored" not in str(each.message)]
    assert messages and len({each[:10] for each in messages}) == len(messages)
    assert all(re.search(f"(stays violated|shortened).*{message}", each) for each in messages)


@pytest.mark.parametrize(
    "constraint",
    [
        Inequality(lambda w: torch.linalg.svdvals(w) - 1),
        SingularValueBounds(upper=1),
        Ball(8, None, p=1),
        Inequality(lambda w: w - 1),
        Inequality(lambda w: w.abs().sum() - 1e3),
        lambda w: w.T @ w - torch.eye(8),
    ],
)
def test_the_forms_that_it_advises_hold_in_silence(constraint):
    assert fit(constraint).violation() < 1e-2


def test_a_violation_within_the_users_tolerance_is_no_cause():
    optimizer = fit(lambda w: (w.sum() - 7, w.sum() - 7.03), feasibility_tol=0.1)
    assert optimizer.violation() == pytest.approx(0.03 / 2**0.5, rel=0.01)


@pytest.mark.parametrize(("method", "lr"), [("adam", 0.1), ("sgd", 1e-5)])
def test_the_small_residual_of_a_network_is_no_cause(method, lr):
    problem = Network()
    optimizer = FletcherOptimizer(problem.net, problem.h, method=method, lr=lr)
    descend(optimizer, problem.loss, 130)
    assert 0 < optimizer.violation() < 0.25
