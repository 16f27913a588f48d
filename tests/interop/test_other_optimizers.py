"""Beside torch's own optimizers: taking over their checkpoints, and noticing their steps."""

import copy
import warnings

import pytest
import torch
from torch import nn, optim

from torch_fletcher import FletcherOptimizer, FletcherWarning, Stiefel, constrain, fletcher_penalty

from ..helpers import assert_same, network, regression_loss, snapshot, train, violations
from .test_checkpoints import through_a_file


def plain_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 2))


@pytest.mark.parametrize(
    ("kind", "method", "options"),
    [
        (optim.AdamW, "adamw", {"betas": (0.8, 0.9), "weight_decay": 0.1}),
        (optim.Adam, "adam", {"amsgrad": True}),
        (optim.SGD, "sgd", {"momentum": 0.9}),
        (optim.RMSprop, optim.RMSprop, {"centered": True}),
    ],
)
def test_a_torch_optimizers_run_goes_on_bit_for_bit(kind, method, options):
    model = plain_network()
    train(model, theirs := kind(model.parameters(), lr=0.02, **options), range(3))
    resumed = copy.deepcopy(model)
    ours = FletcherOptimizer(resumed.parameters(), method=method, stochastic=True)
    ours.load_state_dict(through_a_file(theirs.state_dict()))
    train(model, theirs, range(3, 6))
    for seed in range(3, 6):
        ours.zero_grad()
        ours.lagrangian(regression_loss(resumed, seed), None, resumed[0].bias - 9).backward()
        ours.step()
    assert_same(resumed.state_dict(), model.state_dict())


def test_a_constraint_can_be_added_to_an_adamw_run():
    model = plain_network()
    train(model, theirs := optim.AdamW(model.parameters(), lr=0.02), range(3))
    schedule = optim.lr_scheduler.StepLR(theirs, 1)
    ours = FletcherOptimizer(constrain(model, "0.weight"), method="adamw")
    ours.load_state_dict(theirs.state_dict())
    assert_same(ours.state_dict()["state"], theirs.state_dict()["state"])
    optim.lr_scheduler.StepLR(ours, 1, last_epoch=schedule.last_epoch)
    train(model, ours, range(3, 9))
    assert violations(model[0].weight) < 0.01 and ours.state[model[0].weight]["step"] == 9
    FletcherOptimizer(model, method="adamw").load_state_dict(through_a_file(ours.state_dict()))


@pytest.mark.parametrize(
    ("build", "method", "reason"),
    [
        (lambda params: optim.SGD(params, momentum=0.9), "adamw", "has no betas"),
        (lambda params: optim.Adam(params, weight_decay=0.1), "adamw", "decoupled_weight_decay"),
        (lambda params: optim.AdamW(params[:2]), "adamw", "2 parameters, not 4"),
        (lambda params: optim.AdamW(params[::-1]), "adamw", "of shape"),
        (optim.Adam, optim.Adamax, "has no exp_inf"),
        (optim.AdamW, "lbfgs", "not saved by"),
    ],
)
def test_another_kind_of_checkpoint_is_refused_and_changes_nothing(build, method, reason):
    other = plain_network()
    train(other, theirs := build(list(other.parameters())), [0])
    ours = FletcherOptimizer(constrain(plain_network(), "0.weight"), method=method)
    before = snapshot(ours)
    with pytest.raises(ValueError, match=reason):
        ours.load_state_dict(theirs.state_dict())
    assert_same(snapshot(ours), before)


def test_another_optimizer_on_a_declared_weight_warns_once():
    model = network()
    with pytest.warns(FletcherWarning, match=r"AdamW is stepping.*\(8, 6\)") as caught:
        train(model, optim.AdamW(model.parameters()), range(3))
    assert len(caught) == 1


def test_a_weight_that_is_declared_or_unfrozen_later_is_noticed_then():
    model = plain_network()
    train(model, optimizer := optim.SGD(model.parameters()), [0])
    constrain(model[0]).requires_grad_(False)
    train(model, optimizer, [1])
    with pytest.warns(FletcherWarning, match="SGD is stepping"):
        train(model.requires_grad_(), optimizer, [2])


def test_optimizers_that_do_no_harm_are_not_reported():
    model, layer = network(), constrain(nn.Linear(3, 2, bias=False))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(model, optim.Adam(model[4].parameters()), [0])
        train(model, FletcherOptimizer(model, method=optim.RMSprop, lr=1e-3), [0, 1])
        fletcher_penalty(layer.weight.exp().sum(), [layer.weight], Stiefel(), 1.0).backward()
        optim.SGD(layer.parameters()).step()
    assert not caught
