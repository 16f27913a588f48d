"""Misuse is refused at once, with the cause and the fix."""

import math

import pytest
import torch
from torch import nn, optim

from torch_fletcher import (
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    Stiefel,
    constrain,
    fletcher_penalty,
    minimize,
)

from ..helpers import network, orthogonal, unit_norm

NUMBERS = ["lr", "eps", "weight_decay", "radius", "penalty"]
TOLERANCES = ["feasibility_tol", "grad_tol", "curvature_tol"]


@pytest.mark.parametrize("value", [-0.25, math.nan])
@pytest.mark.parametrize("key", NUMBERS + TOLERANCES)
def test_a_bad_number_is_shown_in_any_group(key, value):
    with pytest.raises(ValueError, match=f"{key}.*{value}"):
        FletcherOptimizer([orthogonal(3, 2)], Stiefel(), **{key: value})
    optimizer = FletcherOptimizer([orthogonal(3, 2)], Stiefel())
    with pytest.raises(ValueError, match=f"{key}.*{value}"):
        optimizer.add_param_group({"params": [orthogonal(3, 2)], key: value})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"radius": 1.0}, ValueError, "below 1.*1.0"),
        ({"betas": (0.9, 1.5)}, ValueError, "1.5"),
        ({"betas": (math.nan, 0.9)}, ValueError, "nan"),
        ({"lr": "fast"}, TypeError, "number"),
        ({"beta": 10}, TypeError, "no option 'beta'"),
        ({"method": "newton", "momentum": 0.9}, TypeError, "no option 'momentum'"),
        ({"method": "bfgs"}, ValueError, "'lbfgs'"),
        ({"method": optim.LBFGS}, ValueError, "needs a closure"),
        ({"method": print}, TypeError, "Optimizer class"),
        ({"capturable": 1}, TypeError, "capturable"),
        ({"master_weights": 1}, TypeError, "master_weights"),
        ({"process_group": 0}, TypeError, "process_group"),
        ({"differentiable": True}, ValueError, "differentiable"),
        ({"method": "lbfgs", "history_size": 2.5}, TypeError, "2.5"),
        ({"method": "gradient-eigenstep", "c2": 0.5}, ValueError, "c2.*0.5"),
        ({"method": "gradient-eigenstep", "gamma": 1}, ValueError, "gamma"),
        ({"method": "gradient-eigenstep", "grad_tol": 0.3}, ValueError, "radius/2"),
        ({"constraint": Stiefel}, TypeError, "instance"),
        ({"constraint": "orthogonal"}, TypeError, "callable"),
        ({"constraint": lambda a, b: a - b}, TypeError, "1 parameters"),
        ({"constraint": Stiefel(chunks=2)}, ValueError, "divide.*3"),
        ({"constraint": Sphere((0, -2))}, ValueError, "twice"),
        ({"constraint": Sphere(dim=2)}, ValueError, "2 dimensions"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        FletcherOptimizer([orthogonal(3, 2)], **{"constraint": Stiefel(), **options})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: FletcherOptimizer(nn.Linear(2, 2).parameters()), ValueError, r"constrain\("),
        (lambda: FletcherOptimizer(nn.Linear(2, 2), Stiefel()), ValueError, "'bias'.*None"),
        (lambda: FletcherOptimizer([orthogonal(2, 3, 3)], Stiefel()), ValueError, "batch.*flatten"),
        (lambda: FletcherOptimizer([2 * orthogonal(3, 3)], Stiefel()), ValueError, "non-leaf"),
        (lambda: FletcherOptimizer([torch.eye(2).long()], Stiefel()), TypeError, "floating"),
        (lambda: FletcherOptimizer(network().bfloat16(), method="newton"), TypeError, "bfloat16"),
        (lambda: FletcherOptimizer(network(), method="newton").step(), TypeError, "closure"),
        (lambda: FletcherOptimizer(network()).solve(lambda: 0, -1), ValueError, "max_steps"),
        (lambda: Stiefel(chunks=0), ValueError, "chunks.*0"),
        (lambda: Stiefel(chunks=2.0), TypeError, "chunks.*2.0"),
        (lambda: Stiefel(scale=-1), ValueError, "scale.*-1"),
        (lambda: Sphere(scale="1"), TypeError, "scale"),
        (lambda: Sphere(()), TypeError, "dim"),
        (lambda: Sphere(0.0), TypeError, "dim"),
        (
            lambda: constrain(nn.Conv1d(2, 2, 2), "weight", Stiefel("batch", 2)),
            ValueError,
            "chunks",
        ),
        (lambda: Stiefel(mode="conv"), ValueError, "'conv'"),
        (lambda: constrain(nn.RNN(2, 2)), ValueError, "weight_hh_l0"),
        (lambda: constrain(nn.Linear(2, 2).weight), TypeError, "layer"),
        (lambda: constrain(nn.LazyLinear(2)), ValueError, "lazy"),
        (lambda: minimize(lambda x: x, [1.0, 0], unit_norm), ValueError, "one real number"),
        (lambda: minimize(lambda x: None, [1.0, 0], unit_norm), TypeError, "return the loss"),
        (lambda: minimize(lambda x: x[0].item(), [1.0, 0], unit_norm), ValueError, "detached"),
        (lambda: minimize(torch.sum, [1.0, 0], None), TypeError, "constraint"),
        (lambda: fletcher_penalty(torch.ones(()), network(), None, 1), ValueError, "detached"),
        (lambda: fletcher_penalty(torch.ones(()), network(), None, -1), ValueError, "-1"),
    ],
)
def test_bad_calls(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_solver_refuses_groups_that_disagree():
    groups = [{"params": [orthogonal(3, 2)], "grad_tol": tol} for tol in (1e-3, 1e-6)]
    with pytest.raises(ValueError, match="grad_tol must be the same"):
        FletcherOptimizer(groups, Stiefel(), method="newton")


def test_a_penalty_that_training_ignores_gives_one_warning():
    model = network()
    with pytest.warns(FletcherWarning, match="penalty has no effect") as caught:
        optimizer = FletcherOptimizer([{"params": model[0]}, {"params": model[2]}], penalty=100)
        optimizer.add_param_group({"params": model[4]})
        optimizer.step(lambda: model(torch.ones(6)).sum())
    assert len(caught) == 1
    with pytest.warns(FletcherWarning, match="penalty has no effect"):
        FletcherOptimizer(model[0]).add_param_group({"params": model[2], "penalty": 1.0})
    for options in {"method": "newton"}, {"curvature_tol": 1e-3}:  # Eigensteps use it too.
        FletcherOptimizer(model, penalty=100, **options)
