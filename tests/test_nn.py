import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_fletcher import FletcherOptimizer, FletcherWarning, InfeasibleError, Sphere, constrain
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear

from .helpers import assert_same, network, polar, run_python, train, violations


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(3, 9), (9, 3), (5, 5)])
def test_linear_layers_start_and_reset_orthogonal(shape, dtype):
    layer = OrthogonalLinear(*shape, dtype=dtype)
    first = layer.weight.detach().clone()
    layer.reset_parameters()
    assert violations(first) < 1e-5 and violations(layer.weight) < 1e-5
    assert not torch.equal(first, layer.weight)


@pytest.mark.parametrize("channels", [(4, 8), (2, 30)])
def test_convolutions_train_alike_in_both_memory_formats(channels):
    plain = OrthogonalConv2d(*channels, 3)
    last, start = copy.deepcopy(plain).to(memory_format=torch.channels_last), plain.weight.clone()
    x = torch.randn(2, channels[0], 6, 6)
    for layer in plain, last:
        optimizer = FletcherOptimizer(layer, lr=0.01, feasibility_tol=1e-4)
        for _ in range(5):
            optimizer.zero_grad()
            (layer(x) - 1).pow(4).mean().backward()
            optimizer.step()
    assert last.weight.is_contiguous(memory_format=torch.channels_last)
    assert violations(last.weight.flatten(1)) <= 1e-4 and (last.weight - start).norm() > 0.1
    assert_close(last.weight, plain.weight, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: nn.Linear(20, 20), "weight"),
        (lambda: nn.Conv1d(3, 4, 2), "weight"),
        (lambda: nn.RNN(3, 5), "weight_hh_l0"),
        (lambda: nn.LSTM(3, 5), "weight_hh_l0"),
        (lambda: nn.MultiheadAttention(4, 2), "out_proj.weight"),
    ],
)
def test_constrain_moves_to_the_nearest_weight_and_keeps_the_parameter(build, name):
    module = build().double()
    weight, keys = module.get_parameter(name), list(module.state_dict())
    nearest = polar(weight.flatten(1))
    assert constrain(module, name) is module
    assert module.get_parameter(name) is weight and list(module.state_dict()) == keys
    assert_close(weight.flatten(1), nearest)
    weight.grad = torch.randn_like(weight)
    FletcherOptimizer(module, lr=0.3, feasibility_tol=1e-9).step()
    assert violations(weight.flatten(1)) <= 1e-9


@pytest.mark.parametrize("constraint", [Sphere(), lambda w: w.square().sum(1) - 1])
def test_constrain_takes_other_constraints(constraint):
    table = nn.Embedding(5, 3)
    expected = nn.functional.normalize(table.weight.detach())
    assert_close(constrain(table, constraint=constraint).weight, expected)


def test_declarations_combine_with_a_constraint_on_the_whole_network():
    model, x = network().double(), torch.ones(6, dtype=torch.float64)
    optimizer = FletcherOptimizer(model, lambda: model(x) - 0.5, lr=0.01, feasibility_tol=1e-9)
    optimizer.restore()
    train(model, optimizer, range(3))
    assert violations(model[0].weight) < 1e-9 and (model(x) - 0.5).norm() < 1e-9


def test_modules_as_groups_keep_their_declarations():
    model = network()
    optimizer = FletcherOptimizer([{"params": model[:2], "lr": 0.3}, {"params": model[2:]}])
    train(model, optimizer, range(3))
    assert [m.shape for m in optimizer.multipliers()] == [(6, 6), (4, 4)]


def test_trained_weights_load_into_plain_layers():
    model, x = network(), torch.randn(3, 6)
    train(model, FletcherOptimizer(model), range(3))
    plain = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 4), nn.Tanh(), nn.Linear(4, 2))
    plain.load_state_dict(model.state_dict())
    assert torch.equal(plain(x), model(x))


@pytest.mark.slow
def test_a_copied_or_pickled_model_is_still_constrained(tmp_path):
    model = network()
    constrain(model[4])
    copied = copy.deepcopy(model)
    torch.save(model, path := tmp_path / "model.pt")
    script = f"""if True:
        import torch
        from tests.helpers import train
        from torch_fletcher import FletcherOptimizer
        model = torch.load({str(path)!r}, weights_only=False)
        train(model, FletcherOptimizer(model, lr=0.05), range(5))
        torch.save(model.state_dict(), {str(path)!r})"""
    run_python("-c", script)
    for each in model, copied:
        train(each, FletcherOptimizer(each, lr=0.05), range(5))
    assert_same(copied.state_dict(), model.state_dict())
    assert_same(torch.load(path), model.state_dict())
    assert violations(copied[4].weight) < 0.05


def test_a_model_built_on_the_meta_device_is_constrained_once_initialised():
    with torch.device("meta"):
        layer = OrthogonalLinear(4, 6)
    layer.to_empty(device="cpu").reset_parameters()
    assert FletcherOptimizer(layer).violation() < 1e-5


def test_none_frees_a_declared_layer_and_lazy_layers_are_welcome():
    kept, freed, lazy = OrthogonalLinear(3, 3), OrthogonalLinear(3, 3), nn.LazyLinear(1)
    groups = [{"params": nn.ModuleList([kept, lazy])}, {"params": freed, "constraint": None}]
    optimizer = FletcherOptimizer(groups, lr=0.1, feasibility_tol=1e-5)
    optimizer.step(lambda: lazy(freed(kept(torch.ones(3)))))
    assert violations(kept.weight) < 1e-5 < 0.05 < violations(freed.weight)
    assert optimizer.state_dict()["param_groups"][0]["shapes"][2] == [1, 3]


def test_a_pattern_declares_every_match_as_single_calls_would():
    model = nn.Sequential(nn.Linear(6, 8), nn.Sequential(nn.Linear(8, 4), nn.Linear(4, 2)))
    expected = copy.deepcopy(model)
    for layer in expected[1]:
        constrain(layer, constraint=Sphere())
    assert constrain(model, "1.*.weight", Sphere()) is model
    for each in model, expected:
        train(each, FletcherOptimizer(each.parameters(), lr=0.05), range(3))
    assert_same(model.state_dict(), expected.state_dict())


@pytest.mark.parametrize(
    ("pattern", "error", "message"),
    [
        ("*.wieght", ValueError, r"no parameter that matches '\*.wieght'. It has: 0.weight"),
        ("0.*", ValueError, "0.bias"),
        ("*.weight", InfeasibleError, "1.weight"),
    ],
)
def test_a_pattern_that_fails_on_one_weight_changes_none(pattern, error, message):
    model = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2))
    nn.init.zeros_(model[1].weight)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error, match=message):
        constrain(model, pattern)
    assert_same(model.state_dict(), before)
    with pytest.raises(ValueError, match="No parameter has a constraint"):
        FletcherOptimizer(model)


def test_a_pattern_that_moves_frozen_weights_warns():
    model = nn.Sequential(nn.Linear(3, 4).requires_grad_(False), nn.Linear(4, 2))
    with pytest.warns(FletcherWarning, match="frozen weights onto the constraint: 0.weight\\."):
        constrain(model, "*.weight")
