"""``chunks`` along any dimension and of any sizes, against each chunk as a parameter of its own."""

import dataclasses
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    SingularValueBounds,
    Stiefel,
    constrain,
    minimize,
)

from ..helpers import FAST_SOLVERS, SOLVERS, randn, twin, violations
from ..training.test_inequalities import descend

#: A shape, its mode, the chunks and their dimension.
LAYOUTS = {
    "heads of an output projection": ((6, 6), None, 3, 1),
    "grouped queries": ((8, 4), None, [4, 2, 2], 0),
    "tall and wide": ((3, 9), None, [2, 5, 2], -1),
    "input channels": ((2, 2, 3), "flatten", 2, 1),
    "a stack": ((2, 3, 5), "batch", [1, 4], -1),
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


class Formulas(Stiefel):
    """A variant that takes the readable formulas in place of the fast path."""

    def tangent(self, x, gradient):
        return super().tangent(x, gradient)

    def correct(self, start, trial):
        return super().correct(start, trial)


def cut(w, layout):
    _, _, chunks, dim = layout
    return w.chunk(chunks, dim) if isinstance(chunks, int) else w.split(chunks, dim)


def matrices(w, layout):
    return [t.flatten(1) if layout[1] == "flatten" else t for t in cut(w, layout)]


def check_training(kind, layout, dtype, **options):
    shape, mode, chunks, dim = layout
    ws = [nn.Parameter(randn(*shape, dtype=dtype)) for _ in range(2)]
    parts = [twin(t.contiguous()) for w in ws for t in cut(w, layout)]
    whole = FletcherOptimizer(ws, kind(mode=mode, chunks=chunks, dim=dim), lr=0.05, **options)
    apart = FletcherOptimizer(parts, kind(mode=mode), lr=0.05, **options)
    whole.restore(), apart.restore()
    for _ in range(4):
        for w in ws:
            w.grad = torch.randn_like(w)
        for part, piece in zip(parts, [t for w in ws for t in cut(w.grad, layout)], strict=True):
            part.grad = piece.clone()
        whole.step(), apart.step()
    assert_close([t for w in ws for t in cut(w, layout)], parts, atol=1e-5, rtol=0)
    assert whole.violation() == pytest.approx(apart.violation(), abs=1e-5)
    return whole.multipliers()[0], apart.multipliers()[: len(parts) // 2]


@every_layout
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", [Stiefel, Formulas])
@pytest.mark.parametrize("scale", [0.7, None])
def test_each_chunk_trains_as_it_would_alone(layout, dtype, kind, scale):
    found, expected = check_training(lambda **given: kind(scale=scale, **given), layout, dtype)
    for padded, own in zip(found.unbind(-3), expected, strict=True):
        assert_close(padded[..., : own.shape[-1], : own.shape[-1]], own)
        assert_close(padded.norm(), own.norm())


@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=4),
    st.integers(1, 5),
    st.integers(0, 1),
    st.sampled_from([{}, {"capturable": True}, {"method": "sgd"}]),
)
def test_any_sizes_train_as_they_would_alone(sizes, other, dim, options):
    torch.manual_seed(0)
    shape = (other, sum(sizes)) if dim else (sum(sizes), other)
    check_training(Stiefel, (shape, None, sizes, dim), torch.float64, radius=0.9, **options)


@every_layout
@pytest.mark.parametrize("method", SOLVERS)
def test_a_solve_finds_each_chunks_polar_factor(layout, method):
    shape, mode, chunks, dim = layout
    target, constraint = randn(*shape), Stiefel(mode, chunks, dim=dim)
    start = constraint.nearest(target + 0.1 * randn(*shape))
    result = minimize(lambda w: (w - target).square().sum(), start, constraint, method)
    assert result.certificate.is_second_order
    for found, own in zip(matrices(result.x, layout), matrices(target, layout), strict=True):
        left, _, right = torch.linalg.svd(own, full_matrices=False)
        assert_close(found, left @ right, atol=1e-4, rtol=0)


@every_layout
@pytest.mark.parametrize("method", ["adam", "sgd", *FAST_SOLVERS])
@pytest.mark.parametrize("bounds", [(None, 1.2), (0.9, 1.4)])
def test_singular_values_are_clamped_in_each_chunk(layout, method, bounds):
    shape, mode, chunks, dim = layout
    constraint = SingularValueBounds(*bounds, mode, chunks=chunks, dim=dim)
    w = nn.Parameter(0.99 * (target := randn(*shape)))
    lr = None if method in FAST_SOLVERS else 0.05
    optimizer = FletcherOptimizer([w], constraint, method=method, lr=lr)
    if method in FAST_SOLVERS:
        assert optimizer.solve(lambda: (w - target).square().sum()).success
    else:
        descend(optimizer, lambda: (w - target).square().sum(), 250)
    rows = optimizer.multipliers()[0].unbind(-2)
    for found, own, row in zip(matrices(w, layout), matrices(target, layout), rows, strict=True):
        left, values, right = torch.linalg.svd(own, full_matrices=False)
        assert_close(found, left * values.clamp(*bounds)[..., None, :] @ right, atol=2e-3, rtol=0)
        expected = 2 * (values.clamp(*bounds) - values)
        expected = nn.functional.pad(expected, (0, row.shape[-1] - values.shape[-1]))
        assert_close(row, expected, atol=0.03, rtol=0)


@every_layout
@pytest.mark.parametrize("other", [Bounds(-0.95), lambda w: w.flatten()[0] - 0.2])
def test_chunks_combine_with_other_constraints(layout, other):
    shape, mode, chunks, dim = layout
    w, target = nn.Parameter(randn(*shape)), randn(*shape)
    constraints = [Stiefel(mode, chunks, dim=dim), other]
    (optimizer := FletcherOptimizer([w], constraints, lr=0.05)).restore()
    descend(optimizer, lambda: (w - target).square().sum(), 250)
    assert max(violations(t).max() for t in matrices(w, layout)) < 1e-6
    best = minimize(lambda w: (w - target).square().sum(), w.detach(), constraints)
    assert (w - target).square().sum() < 1.005 * best.fun


def test_the_description_keeps_old_checkpoints_loading_and_tells_layouts_apart():
    assert repr(Stiefel(chunks=2)) == "Stiefel(mode=None, chunks=2)"
    assert repr(SingularValueBounds(0.5)) == "SingularValueBounds(lower=0.5, upper=None, mode=None)"
    for kind in Stiefel, SingularValueBounds:
        subclass = dataclasses.make_dataclass(
            "Own", [("pull", float, 0.2)], bases=(kind,), frozen=True
        )
        assert "dim" not in repr(subclass())
        layer = constrain(nn.Linear(4, 4), constraint=kind(chunks=[2, 2], dim=1))
        constrain(layer, constraint=kind(chunks=2, dim=-1))  # It is the same, so no warning.
        saved = FletcherOptimizer(pickle.loads(pickle.dumps(layer))).state_dict()
        with pytest.warns(FletcherWarning, match="replaces"):
            constrain(layer, constraint=kind(chunks=2))
        with pytest.raises(ValueError, match="dim=-1"):
            FletcherOptimizer(layer).load_state_dict(saved)


@pytest.mark.parametrize("kind", [Stiefel, SingularValueBounds])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunks": [2, 3]}, "add up to its first dimension, which is 4, and not to 5"),
        ({"chunks": 4, "dim": 2}, "divide its dimension 2, which is 6"),
        ({"chunks": 2, "dim": 3}, "3 dimensions"),
        ({"chunks": 2, "mode": "batch"}, "counts whole matrices"),
        ({"chunks": [4, 0]}, "at least 1"),
        ({"chunks": []}, "list of sizes"),
        ({"chunks": [2.0, 2.0]}, "list of sizes"),
        ({"dim": None}, "dim must be an int"),
    ],
)
def test_chunks_that_do_not_fit_are_explained(kind, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FletcherOptimizer([nn.Parameter(randn(4, 5, 6))], kind(**{"mode": "flatten", **options}))
