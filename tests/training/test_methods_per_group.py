"""A training method for each group."""

import copy

import pytest
import torch
from torch import optim
from torch.optim import lr_scheduler

from torch_fletcher import FletcherOptimizer, Stiefel

from ..helpers import assert_same, network, orthogonal, regression_loss, snapshot, train, twin
from ..interop.test_checkpoints import through_a_file
from ..interop.test_declarations import pickled


def mixed(model, **options):
    matrices, rest = ([p for p in model.parameters() if p.ndim == ndim] for ndim in (2, 1))
    groups = [{"params": matrices, "method": optim.Muon}, {"params": rest, "method": "adamw"}]
    return FletcherOptimizer(groups, **options)


SCHEDULES = {
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=8),
    "cyclic": lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.01, 0.05, step_size_up=3),
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 8),
}


@pytest.mark.parametrize("default", ["adam", "sgd"])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_each_group_steps_as_its_own_optimizer_would_across_a_resume(schedule, default):
    model, options = network(), {"lr": 0.02, "weight_decay": 0.05}
    other, ours = copy.deepcopy(model), mixed(model, method=default, eps=1e-6, **options)
    matrices, rest = ([p for p in other.parameters() if p.ndim == ndim] for ndim in (2, 1))
    apart = [
        FletcherOptimizer(matrices, method=optim.Muon, eps=1e-6, **options),
        optim.AdamW(rest, eps=1e-6, **options),
    ]
    schedules = [*map(SCHEDULES[schedule], [ours, *apart])]
    for seed in range(7):
        if seed == 3:
            saved = through_a_file(ours.state_dict()), schedules[0].state_dict()
            ours = mixed(model, method=default)
            schedules[0] = SCHEDULES[schedule](ours)
            ours.load_state_dict(saved[0])
            schedules[0].load_state_dict(saved[1])
        train(model, ours, [seed])
        other.zero_grad()
        regression_loss(other, seed).backward()
        for each in [*apart, *schedules]:
            each.step()
        assert_same(model.state_dict(), other.state_dict())


def test_a_momentum_set_by_hand_holds():
    optimizer = mixed(model := network())
    optimizer.param_groups[0]["momentum"] = 0.5
    train(model, optimizer, range(2))
    assert optimizer.param_groups[0]["momentum"] == 0.5


def test_a_pickle_and_a_group_added_later_keep_their_methods():
    model, extra = network(), orthogonal(4, 2)
    optimizer, alone = mixed(model), twin(extra)
    optimizer.add_param_group({"params": [extra], "method": "sgd", "constraint": Stiefel()})
    optimizer.step(extra.exp().sum)
    FletcherOptimizer([alone], Stiefel(), method="sgd").step(alone.exp().sum)
    assert torch.equal(extra, alone)
    pairs = (model, optimizer), pickled((model, optimizer))
    for pair in pairs:
        train(*pair, range(2))
    assert_same(*(snapshot(pair[1]) for pair in pairs))


def test_an_option_needs_one_method_that_has_it():
    assert mixed(network(), ns_steps=3).param_groups[0]["ns_steps"] == 3
    with pytest.raises(TypeError, match="no option 'dampening'"):
        mixed(network(), dampening=0.1)


def test_misuse_is_explained():
    model = network()
    for first, second in ("adam", "newton"), ("newton", "adam"), ("newton", "lbfgs"):
        with pytest.raises(ValueError, match="Only training methods"):
            FletcherOptimizer([{"params": model, "method": second}], method=first)
    with pytest.raises(ValueError, match="needs matrices"):
        FletcherOptimizer([{"params": model, "method": optim.Muon}])
    groups = [{"params": group["params"]} for group in mixed(model).param_groups]
    with pytest.raises(ValueError, match="method 'Muon'"):
        FletcherOptimizer(groups).load_state_dict(mixed(model).state_dict())
