"""``method="muon"`` against torch's Muon on each block, and other libraries' classes as methods."""

import copy
import pickle

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    Bounds,
    EigenvalueBounds,
    FletcherOptimizer,
    FletcherWarning,
    Inequality,
    Simplex,
    SingularValueBounds,
    Sphere,
    Stiefel,
    minimize,
)
from torch_fletcher.nn import OrthogonalConv2d
from torch_fletcher.training import muon

from ..helpers import assert_same, network, orthogonal, train, twin
from ..interop.test_checkpoints import through_a_file
from .test_inequalities import descend

LOOSE = 100.0


def assert_near(found, expected):
    """Newton-Schulz runs in bfloat16, and its rounding differs between kernels."""
    assert (found - expected).norm() < 0.06 * expected.norm()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nesterov": False, "momentum": 0.8, "adjust_lr_fn": "match_rms_adamw"},
        {"weight_decay": 0.5, "ns_steps": 3, "ns_coefficients": (3.0, -3.2, 1.2), "maximize": True},
    ],
)
@pytest.mark.parametrize(
    ("shape", "constraint", "cut"),
    [
        ((12, 5), None, lambda w: [w]),
        ((3, 4, 7), None, lambda w: w.unbind()),
        ((6, 2, 2, 2), None, lambda w: [w.flatten(1)]),
        ((6, 8), Bounds(-LOOSE), lambda w: [w]),
        ((6, 2, 3), SingularValueBounds(upper=LOOSE, mode="flatten"), lambda w: [w.flatten(1)]),
        (
            (6, 8),
            SingularValueBounds(upper=LOOSE, chunks=[2, 6], dim=1),
            lambda w: w.split([2, 6], 1),
        ),
    ],
)
def test_each_block_takes_torchs_step(shape, constraint, cut, options):
    ws = [nn.Parameter(torch.randn(shape)) for _ in range(2)]
    starts = [t.detach().clone() for w in ws for t in cut(w)]
    parts, sign = [*map(twin, starts)], -1 if options.get("maximize") else 1
    groups = [{"params": ws, "constraint": constraint}]
    ours = FletcherOptimizer(
        [*groups, {"params": [orthogonal(2, 2)]}], Stiefel(), method="muon", **options
    )
    theirs = optim.Muon(parts, **{k: v for k, v in options.items() if k != "maximize"})
    for _ in range(3):
        for w in ws:
            w.grad = torch.randn(shape)
        for part, piece in zip(parts, [t for w in ws for t in cut(w.grad)], strict=True):
            part.grad = sign * piece
        ours.step(), theirs.step()
    for found, part, start in zip([t for w in ws for t in cut(w)], parts, starts, strict=True):
        assert_near(found - start, part - start)
    assert_close(
        cut(ours.state[ws[0]]["momentum_buffer"])[0], theirs.state[parts[0]]["momentum_buffer"]
    )
    assert theirs.defaults.items() <= ours.defaults.items()


@pytest.mark.parametrize(
    ("shape", "constraint", "cut"),
    [
        ((12, 4), Stiefel(chunks=[8, 2, 2], scale=3), lambda w: w.split([8, 2, 2])),
        ((6, 8), Stiefel(chunks=2, dim=1, scale=None), lambda w: w.chunk(2, 1)),
        ((2, 2, 3, 4), Stiefel("batch"), lambda w: w.flatten(0, 1).unbind()),
        ((4, 2, 3), Stiefel("flatten"), lambda w: [w.flatten(1)]),
        ((12, 5), Sphere(None, 0.01), lambda w: [w]),
        ((12, 5), Sphere(), lambda w: [w]),
        ((3, 4, 5), Sphere((1, 2), None), lambda w: w.unbind()),
        ((3, 4, 5), Sphere(None), lambda w: [w.flatten(1)]),
        ((6, 2, 2, 2), Sphere((1, 2, 3)), lambda w: [w.flatten(1)]),
    ],
)
def test_on_a_manifold_the_rate_is_relative_for_each_block(shape, constraint, cut):
    w = nn.Parameter(constraint.nearest(torch.randn(shape).double()))
    start, w.grad = w.detach().clone(), torch.randn_like(w)
    FletcherOptimizer([w], constraint, method="muon", lr=1e-3).step()
    trial = torch.empty_like(start)
    for out, x, r in zip(*map(cut, (trial, start, constraint.tangent(start, w.grad))), strict=True):
        (step := torch.zeros_like(x)).grad = r.clone()
        optim.Muon([step], lr=1).step()
        out.copy_(x + 1e-3 * x.norm() * step / step.norm())
    for found, expected, x in zip(
        *map(cut, (w, constraint.correct(start, trial), start)), strict=True
    ):
        assert_near(found - x, expected - x)


def test_blocks_of_one_shape_are_orthogonalised_together(monkeypatch):
    ws, shapes, original = [orthogonal(4, 4) for _ in range(5)], [], muon._newton_schulz
    fused = nn.Parameter(torch.cat(ws[:3]).detach())
    monkeypatch.setattr(
        muon, "_newton_schulz", lambda x, g: shapes.append(x.shape) or original(x, g)
    )
    groups = [{"params": ws}, {"params": [fused], "constraint": Stiefel(chunks=3)}]
    FletcherOptimizer(groups, Stiefel(), method="muon").step(
        lambda: sum(map(torch.sum, [*ws, fused]))
    )
    assert shapes == [(5, 4, 4), (3, 4, 4)]


@pytest.mark.filterwarnings("ignore:Restored")
@pytest.mark.parametrize(
    ("constraint", "dtype"),
    [
        (Stiefel(), torch.complex64),
        (Sphere(0), torch.float32),
        (Bounds(0), torch.float32),
        (Simplex(), torch.float32),
        (Ball(), torch.complex64),
        (EigenvalueBounds(0.1), torch.float32),
        (SingularValueBounds(upper=1, chunks=2), torch.float32),
        (lambda w: w.sum(1) - 1, torch.float32),
        (Inequality(lambda w: w.square().sum() - 2), torch.float32),
        ([Stiefel(), lambda w: w[0, 0] - 0.3], torch.float32),
    ],
)
def test_it_reaches_a_minimum_under_every_kind_of_constraint(constraint, dtype):
    weights, target = 0.5 + torch.rand(4, 4), torch.randn(4, 4, dtype=dtype)
    w = nn.Parameter(torch.eye(4, dtype=dtype))

    def f(w):
        return (weights * (w - target).abs().square()).sum()

    options = {"method": "muon", "lr": 0.08, "momentum": 0.7, "weight_decay": 0.0}
    descend(FletcherOptimizer([w], constraint, **options), lambda: f(w), 300)
    wide = torch.promote_types(dtype, torch.float64)
    assert f(w).item() == pytest.approx(minimize(f, w.detach().to(wide), constraint).fun, rel=2e-3)


def two_groups(model, first, second):
    params = [*model.parameters()]
    return [
        {"params": [p for p in params if p.ndim >= 2], **first},
        {"params": [p for p in params if p.ndim < 2], **second},
    ]


def check_resume(model, build):
    train(model, optimizer := build(model), range(3))
    (resumed := build(loaded := copy.deepcopy(model))).load_state_dict(
        through_a_file(optimizer.state_dict())
    )
    for run in (
        (model, optimizer),
        (loaded, resumed),
        pickle.loads(pickle.dumps((model, optimizer))),
    ):
        train(*run, range(3))
        assert_same(run[0].state_dict(), model.state_dict())
    return optimizer


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_is_the_same(dtype):
    def build(model):
        groups = two_groups(model, {"method": "muon"}, {"method": "adamw"})
        return FletcherOptimizer(groups, lr=0.02)

    optimizer = check_resume(model := network().to(dtype), build)
    assert optimizer.state[model[0].weight]["momentum_buffer"].dtype == torch.float32
    assert optimizer.violation() < 0.02


def test_the_weights_may_change_their_dtype():
    (optimizer := FletcherOptimizer([w := orthogonal(5, 3)], Stiefel(), method="muon")).step(w.sum)
    w.data = w.data.float()
    optimizer.step(w.sum)
    assert optimizer.state[w]["momentum_buffer"].dtype == torch.float32


def test_it_continues_a_run_of_torchs_muon():
    w = orthogonal(5, 3)
    w.grad = torch.randn_like(w)
    (plain := optim.Muon([w], lr=0.02, momentum=0.5)).step()
    (optimizer := FletcherOptimizer([w], Stiefel(), method="muon")).load_state_dict(
        plain.state_dict()
    )
    w.grad.zero_()
    optimizer.step()
    assert_close(optimizer.state[w]["momentum_buffer"], plain.state[w]["momentum_buffer"] / 2)


def test_a_weight_with_no_gradient_yet_stays():
    w, empty = orthogonal(5, 3), nn.Parameter(torch.zeros(0, 3))
    start, groups = w.detach().clone(), [{"params": [w]}, {"params": [empty], "constraint": None}]
    FletcherOptimizer(groups, Stiefel(), method="muon").step(lambda: 0 * w.sum() + empty.sum())
    assert_close(w.data, start)


def test_what_muon_cannot_take_is_explained():
    layer = OrthogonalConv2d(2, 3, 2)
    with pytest.raises(ValueError, match=r'shape \(3,\)(.|\n)*"muon"(.|\n)*"adamw"'):
        FletcherOptimizer(layer, method="muon")
    with pytest.raises(ValueError, match=r'shape \(3, 2, 2, 2\). Use method="muon"'):
        FletcherOptimizer([layer.weight], method=optim.Muon)
    for option in {"adjust_lr_fn": "rms"}, {"ns_steps": 2.5}, {"ns_coefficients": (1, 2)}:
        with pytest.raises(ValueError, match=next(iter(option))):
            FletcherOptimizer([layer.weight], method="muon", **option)
    layer.bias.requires_grad_(False)
    optimizer, start = FletcherOptimizer(layer, method="muon"), layer.weight.detach().clone()
    layer.bias.requires_grad_(True)
    with pytest.raises(ValueError, match="needs matrices"):
        optimizer.step(lambda: layer(torch.ones(2, 2, 2)).sum())
    assert torch.equal(layer.weight, start)


class TakesNoGroups(optim.SGD):
    """Like the `Muon` of muon-optimizer."""

    def __init__(self, params, lr=0.02):
        assert isinstance(params, list) and isinstance(params[0], nn.Parameter)
        super().__init__(params, lr, momentum=0.5)


class TakesOnlyGroups(optim.Optimizer):
    """Like the Muons that have a second method for groups with ``use_muon=False``."""

    def __init__(self, groups):
        for group in groups:
            group.setdefault("lr", 0.02 if group["use_muon"] else 0.001)
            assert group.keys() == {"params", "lr", "use_muon"}
        super().__init__(groups, {})

    def step(self):
        for group in self.param_groups:
            for p in group["params"]:
                p.sub_(p.grad, alpha=group["lr"])


@pytest.mark.parametrize(
    ("kind", "entries", "reference"),
    [
        (TakesNoGroups, [{}, {"lr": 0.001}], {"momentum": 0.5}),
        (TakesOnlyGroups, [{"use_muon": True}, {"use_muon": False}], {}),
    ],
)
def test_a_class_with_its_own_way_to_take_parameters_works(kind, entries, reference):
    def build(model):
        optimizer = FletcherOptimizer(two_groups(model, *entries), method=kind)
        optim.lr_scheduler.ConstantLR(optimizer, 1.0)  # It adds a key to each group.
        return optimizer

    expected = copy.deepcopy(model := network())
    groups = two_groups(expected, {"lr": 0.02}, {"lr": 0.001})
    train(expected, FletcherOptimizer(groups, method="sgd", **reference), [*range(3)] * 2)
    check_resume(model, build)
    assert_close(model.state_dict(), expected.state_dict())


def test_a_group_that_a_class_refuses_is_explained():
    for entries in {}, {"use_muon": True, "beta": 0.9}:
        with pytest.raises(ValueError, match="TakesOnlyGroups refuses a group"):
            FletcherOptimizer([{"params": network(), **entries}], method=TakesOnlyGroups)


def test_a_schedule_free_optimizer_is_refused_or_warned_of():
    class ScheduleFree(optim.Optimizer):
        def __init__(self, params, train_mode=False):
            super().__init__(params, {"lr": 0.1, "train_mode": train_mode})

        train = eval = print

    with pytest.raises(ValueError, match=r"train\(\) and eval\(\)"):
        FletcherOptimizer(network(), method=ScheduleFree)
    with pytest.warns(FletcherWarning, match=r"train\(\) and eval\(\)"):
        FletcherOptimizer(network(), method=ScheduleFree, train_mode=True)
