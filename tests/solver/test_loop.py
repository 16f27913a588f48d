"""What a solve records, its time limit, and its callback."""

import math
import time

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.pde_problems import Instance
from torch_fletcher import (
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    Status,
    fletcher_penalty,
    minimize,
)
from torch_fletcher.utils import counters

from ..helpers import SOLVERS, assert_same, symmetric, unit_norm

every_method = pytest.mark.parametrize("method", [*SOLVERS, "sgd"])


@pytest.fixture
def clock(monkeypatch):
    """Seconds that pass only when a test says so."""
    now = [0.0]
    monkeypatch.setattr(counters, "time", type("Time", (), {"perf_counter": lambda: now[0]}))
    return now


def rayleigh(method, n=5):
    a, x = symmetric(n), nn.Parameter(torch.ones(n, dtype=torch.float64) / n**0.5)
    options = {"lr": 0.1} if method == "sgd" else {}
    return x, lambda: x @ a @ x, FletcherOptimizer([x], unit_norm, method=method, **options)


@every_method
def test_the_history_counts_the_work_and_has_the_start(method):
    (x, loss, _), calls, seen = rayleigh(method), {"f": 0, "h": 0}, []

    def counted(name, function):
        return lambda: calls.update({name: calls[name] + 1}) or function()

    first, began = loss().item(), time.perf_counter()
    optimizer = FletcherOptimizer([x], counted("h", lambda: unit_norm(x)), method=method, lr=0.1)
    result = optimizer.solve(counted("f", loss), callback=lambda _: seen.append({**calls}))
    assert (result.start.kind, result.start.f) == ("start", first) and result.start.grad_norm > 0.1
    assert [step.loss_evaluations for step in result.history] == [each["f"] for each in seen]
    assert [step.constraint_evaluations for step in result.history] == [each["h"] for each in seen]
    times = [step.elapsed for step in (result.start, *result.history)]
    assert times[0] > 0 and times == sorted(times) and times[-1] < time.perf_counter() - began
    assert method != "newton" or result.history[-1].hessian_products >= 4 * result.steps
    assert math.isnan(result.history[-1].penalty_grad_norm) == (method != "gradient-eigenstep")
    assert result.steps == len(result.history)
    assert (result.history[-1].min_curvature > 0) == (method != "sgd")


@every_method
def test_max_time_ends_a_step_midway_and_the_solve_can_go_on(method, clock):
    (_, loss, optimizer), path = rayleigh(method), []

    def slow():
        clock[0] += 1
        return loss()

    with pytest.warns(FletcherWarning, match="max_time"):
        result = optimizer.solve(slow, max_time=5, callback=lambda _: path.append(loss().item()))
    assert result.status is Status.MAX_TIME and result.fun == loss().item() == min(
        path or [result.start.f]
    )
    assert result.steps <= 4 and optimizer.solve(loss, max_time=5).success


def test_max_time_reaches_into_an_eigenvalue_computation(clock):
    weights, x = torch.linspace(0, 1, 5000).double(), nn.Parameter(torch.eye(1, 5000).double()[0])

    def tick(_):
        clock[0] += 1

    def loss():
        (squares := x**2).register_hook(tick)
        return (weights @ squares + 1) ** 2

    with pytest.warns(FletcherWarning, match="MAX_TIME after 0 steps"):
        FletcherOptimizer([x], Sphere(), method="lbfgs").solve(loss, max_time=20)
    assert clock[0] < 25


def test_a_slow_callback_leaves_a_whole_result(clock):
    def slow(_):
        clock[0] += 100

    with pytest.warns(FletcherWarning, match="MAX_TIME after 1 step"):
        result = minimize(lambda x: x[0], [0.6, 0.8], unit_norm, callback=slow, max_time=1)
    assert len(result.multipliers) == 1 and result.certificate.grad_norm > 0


def test_max_time_covers_the_set_up(clock):
    x = nn.Parameter(torch.eye(40).double())

    def loss():
        clock[0] += 1
        return (x - 2).square().sum()

    with pytest.warns(FletcherWarning, match="MAX_TIME after 0 steps"):
        result = FletcherOptimizer([x], EigenvalueBounds(0), method="newton").solve(
            loss, max_time=0
        )
    assert clock[0] <= 3 and not result.certificate.is_first_order
    assert torch.equal(x, torch.eye(40))


@pytest.mark.parametrize("value", [-1, math.nan, "1", True])
def test_a_bad_max_time_is_refused(value):
    with pytest.raises(ValueError, match="max_time"):
        minimize(torch.sum, [1.0, 0], unit_norm, max_time=value)


def test_newton_on_a_network_takes_bounded_steps():
    case = Instance("Poisson", 0, 52, torch.float32)
    case._inside, case._source = case._inside[:8], case._source[:8]
    optimizer = FletcherOptimizer(case.net, case.h, method="newton")
    optimizer.restore()
    result = optimizer.solve(case.loss, callback=lambda _: True)
    size = sum(p.numel() for p in case.net.parameters())
    assert result.status is Status.STOPPED and result.history[0].hessian_products <= 2 * size


def test_elastic_steps_resume_bit_exact():
    def run(resumes):
        x = nn.Parameter(torch.full((4,), 2.0, dtype=torch.float64))

        def build():
            h = lambda x: torch.stack([x[1] - x[0] ** 2, x[2] - x[1] ** 2, x[2] + 3 * x[1] ** 2])  # noqa: E731
            return FletcherOptimizer([x], h, method="newton")

        optimizer, keys = build(), set()
        for _ in range(45):
            optimizer.step(lambda: (x - 1).square().sum())
            keys |= {*optimizer.state[x]}
            if resumes:
                saved, optimizer = optimizer.state_dict(), build()
                optimizer.load_state_dict(saved)
        assert "elastic_slack" in keys
        return x

    assert_same(run(True), run(False))


@pytest.mark.parametrize(
    ("answer", "stops"),
    [
        (torch.tensor(True), True),
        (torch.tensor([True]), True),
        (np.True_, True),
        (torch.tensor(False), False),
        (7, False),
        (torch.ones(3), False),
    ],
)
def test_only_a_true_boolean_stops(answer, stops):
    result = minimize(torch.sum, [1.0, 0], unit_norm, callback=lambda _: answer)
    assert (result.status is Status.STOPPED) == stops and (result.steps == 1) == stops


def test_a_callback_can_differentiate_the_penalty():
    (x, loss, optimizer), norms = rayleigh("gradient-eigenstep"), []

    def watch(step):
        g = fletcher_penalty(loss(), x, unit_norm, step.penalty)
        norms.append(torch.autograd.grad(g, x)[0].norm().item())
        return len(norms) == 5

    result = optimizer.solve(loss, callback=watch)
    assert norms == pytest.approx([step.penalty_grad_norm for step in result.history])


def test_a_callback_can_still_treat_the_parameters_as_plain_data():
    (x, loss, optimizer), kept, arrays = rayleigh("newton"), [], []
    other = nn.Parameter(torch.zeros(()))

    def watch(_):
        kept.append(x.clone())
        arrays.append(np.array((2 * x).numpy()))
        other.add_(1)

    assert optimizer.solve(loss, callback=watch).success
    assert np.array_equal(2 * torch.stack(kept).numpy(), arrays) and other == len(kept)
