"""A declared constraint is found from bare parameters, and never dropped in silence."""

import copy
import gc
import io
import weakref

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from torch_fletcher import FletcherOptimizer, FletcherWarning, Sphere, Stiefel, constrain
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear

from ..helpers import assert_same, network, run_python, snapshot, train, violations


def assert_both_hold(model, optimizer):
    """Train `network`, or what it has become, hard enough to break a lost constraint."""
    train(model, optimizer, range(10))
    weights = [p for p in model.parameters() if p.shape in [(8, 6), (4, 8)]]
    worst = max(violations(w).item() for w in weights)
    assert len(weights) == 2 and worst < 0.05
    assert optimizer.violation() == pytest.approx(worst, abs=1e-5)


def pickled(thing):
    torch.save(thing, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


def assigned(model):
    with torch.device("meta"):
        empty = network()
    empty.load_state_dict(model.state_dict(), assign=True)
    return empty


def swapped(model):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return model.double()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


def scripted(model):
    if not hasattr(torch.jit, "script"):
        pytest.skip("This torch has no TorchScript.")
    model[2] = torch.jit.script(model[2])
    return model


@pytest.mark.parametrize("as_module", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        pickled,
        nn.Module.double,
        assigned,
        swapped,
        torch.fx.symbolic_trace,
        scripted,
    ],
)
def test_declarations_survive(change, as_module):
    model = change(network())
    gc.collect()
    assert_both_hold(model, FletcherOptimizer(model if as_module else model.parameters(), lr=0.05))


@pytest.mark.parametrize(
    "groups",
    [
        lambda m: m.named_parameters(),
        lambda m: [{"params": m[0]}, {"params": m[2].parameters()}],
        lambda m: [
            {"params": [p for name, p in m.named_parameters() if "bias" not in name]},
            {"params": [p for name, p in m.named_parameters() if "bias" in name], "lr": 0.01},
            {"params": []},
        ],
    ],
)
def test_any_grouping_finds_them(groups):
    model = network()
    assert_both_hold(model, FletcherOptimizer(groups(model), lr=0.05, weight_decay=0.01))


def test_bare_parameters_step_as_the_module_does():
    models = [first := network(), copy.deepcopy(first)]
    for model, given in zip(models, [first, models[1].parameters()], strict=True):
        train(model, FletcherOptimizer(given), range(3))
    assert_same(*(model.state_dict() for model in models))


@pytest.mark.parametrize("copied", [False, True])
def test_a_group_added_later_finds_them(copied):
    model = network()
    optimizer = FletcherOptimizer(model[0].parameters(), lr=0.05)
    settings = optimizer.param_groups[0] if copied else {}
    optimizer.add_param_group({**settings, "params": list(model[2].parameters())})
    assert_both_hold(model, optimizer)


def test_the_registry_keeps_no_model_alive():
    model = network()
    FletcherOptimizer(model.parameters())
    gc.collect()
    weight = weakref.ref(model[0].weight)
    del model
    assert weight() is None


def test_a_group_constraint_that_a_declaration_overrides_is_named():
    layer = OrthogonalLinear(4, 4)
    with pytest.warns(FletcherWarning, match=r"no effect on 'weight'.*constraint=\["):
        optimizer = FletcherOptimizer(layer, lambda w: w.sum(-1))
    optimizer.restore()
    assert violations(layer.weight) < 1e-5
    # It is silent if it says the same, or has other weights to act on.
    FletcherOptimizer(OrthogonalLinear(4, 4, bias=False), Stiefel("batch"))
    FletcherOptimizer(nn.Sequential(layer, nn.Linear(4, 4)), Sphere())


def test_a_constraint_for_plain_tensors_wins_and_says_so():
    layer = OrthogonalLinear(4, 6, bias=False)
    FletcherOptimizer(layer.parameters(), [Stiefel(), lambda w: w.sum(0)])
    with pytest.warns(FletcherWarning, match=r"replaces the declared Stiefel.*constraint=\["):
        FletcherOptimizer(layer.parameters(), Sphere()).restore()
    assert (layer.weight.norm(dim=1) - 1).abs().max() < 1e-6


def test_a_joint_constraint_for_plain_tensors_merges_with_them():
    model, x = network(), torch.ones(6)
    FletcherOptimizer(model.parameters(), lambda: model(x) - 0.5).restore()
    assert violations(model[0].weight) < 1e-5 and (model(x) - 0.5).norm() < 1e-5


def test_a_second_declaration_replaces_the_first_and_says_so():
    layer = constrain(constrain(nn.Linear(3, 6)), constraint=[Stiefel(), lambda w: w.sum(0)])
    with pytest.warns(FletcherWarning, match=r"replaces.*constraint=\["):
        constrain(layer, constraint=Sphere())
    assert FletcherOptimizer(layer).param_groups[0]["declared"] == ["Sphere(dim=-1)", None]


def test_resetting_a_layer_keeps_what_was_added_to_its_declaration():
    layer = constrain(OrthogonalLinear(3, 6), constraint=[Stiefel(), lambda w: w.sum(0)])
    layer.reset_parameters()
    FletcherOptimizer(layer.parameters()).restore()
    assert layer.weight.sum(0).norm() < 1e-5


def test_a_declaration_after_the_optimizer_is_named_once():
    model = network()
    optimizer = FletcherOptimizer(model.parameters())
    constrain(model[4])
    with pytest.warns(FletcherWarning, match=r"\(2, 4\) after this optimizer") as caught:
        train(model, optimizer, range(2))
        network()
        train(model, optimizer, range(2))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "wrap", [parametrizations.weight_norm, lambda layer: prune.identity(layer, "weight")]
)
def test_a_declaration_that_cannot_be_kept_is_named(wrap):
    wrap((model := network())[2])
    with pytest.warns(FletcherWarning, match="no longer a plain parameter"):
        FletcherOptimizer(model.parameters())
    with pytest.raises(TypeError, match=r"2\.weight"):
        FletcherOptimizer(model)


def test_tied_weights_must_agree():
    first, second = OrthogonalLinear(3, 3), constrain(nn.Linear(3, 3), constraint=Sphere())
    second.weight = first.weight
    with pytest.raises(ValueError, match="tied"):
        FletcherOptimizer(nn.Sequential(first, second).parameters())


def test_groups_hold_only_plain_data_and_can_be_replaced_or_edited():
    model = network()
    last = {"params": [model[4].weight], "constraint": lambda w: w.sum(1)}
    optimizer = FletcherOptimizer([{"params": model[:3]}, last], lr=0.05)
    optimizer.restore()
    twin_model, twin = copy.deepcopy((model, optimizer))
    entries = [{**group, "params": None} for group in optimizer.param_groups]
    torch.save(entries, buffer := io.BytesIO())
    pairs = zip(torch.load(io.BytesIO(buffer.getvalue())), optimizer.param_groups, strict=True)
    optimizer.param_groups = [{**saved, "params": live["params"]} for saved, live in pairs]
    for pair in (model, optimizer), (twin_model, twin):
        train(*pair, range(3))
    assert_same(snapshot(optimizer), snapshot(twin))
    optimizer.param_groups[1]["constraint"] = Sphere(scale=2)
    optimizer.restore()
    assert (model[4].weight.norm(dim=1) - 2).abs().max() < 1e-5


def test_parameters_can_be_swapped_for_copies_as_accelerate_does():
    model, new = network(), nn.Sequential(nn.Linear(6, 8), nn.Linear(8, 4), nn.Linear(4, 2))
    forms = zip(model[2::2], [lambda w: w.sum() - 1, lambda w: w.sum() - 2], strict=True)
    groups = [{"params": [layer.weight], "constraint": h} for layer, h in forms]
    with pytest.warns(FletcherWarning, match="replaces"):
        optimizer = FletcherOptimizer([{"params": [model[0].weight]}, *groups])
    optimizer.restore()
    for group, layer in zip(optimizer.param_groups, new, strict=True):
        group["params"] = [layer.weight]
    optimizer.restore()
    assert violations(new[0].weight) < 1e-5
    assert [layer.weight.sum().item() for layer in new[1:]] == pytest.approx([1, 2], abs=1e-5)


def test_another_optimizers_groups_bring_their_built_in_constraints():
    w = nn.Parameter(torch.randn(4, 3))
    groups = FletcherOptimizer([w], Stiefel(chunks=2, scale=3)).param_groups
    FletcherOptimizer(groups).restore()
    assert violations(w.view(2, 2, 3) / 3).max() < 1e-5
    with pytest.raises(TypeError, match="give it again"):
        FletcherOptimizer(FletcherOptimizer([w], lambda w: w.sum()).param_groups)


@pytest.mark.slow
def test_a_model_unpickled_in_a_new_process_finds_them(tmp_path):
    torch.save(network(), path := tmp_path / "model.pt")
    script = f"""if True:
        import torch
        model = torch.load({str(path)!r}, weights_only=False)
        from torch_fletcher import FletcherOptimizer
        print(FletcherOptimizer(model.parameters()).param_groups[0]["declared"])"""
    assert run_python("-c", script).count("Stiefel") == 2


@pytest.mark.parametrize(
    ("build", "name", "constraint"),
    [
        (lambda: nn.Conv2d(16, 16, 1, groups=4), "weight", Stiefel("flatten", chunks=4)),
        (lambda: nn.LSTM(3, 5), "weight_hh_l0", Stiefel(chunks=4)),
        (lambda: nn.MultiheadAttention(6, 2), "in_proj_weight", Stiefel(chunks=3)),
    ],
)
def test_chunks_make_groups_gates_and_projections_orthogonal(build, name, constraint):
    weight = (layer := constrain(build(), name, constraint)).get_parameter(name)
    FletcherOptimizer(layer.parameters(), lr=0.1, feasibility_tol=1e-5).step(weight.exp().sum)
    assert all(violations(block.flatten(1)) <= 1e-5 for block in weight.chunk(constraint.chunks))


def test_a_grouped_orthogonal_convolution_points_to_chunks():
    with pytest.warns(FletcherWarning, match="chunks=4"):
        layer = OrthogonalConv2d(16, 16, 1, groups=4)
    assert violations(layer.weight.flatten(1)) < 1e-5
