"""`Ball`, `SingularValueBounds` and `EigenvalueBounds`: their projections, and what they refuse."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from torch_fletcher import (
    Ball,
    EigenvalueBounds,
    FletcherOptimizer,
    NonFiniteError,
    SingularValueBounds,
    constrain,
    fletcher_penalty,
)
from torch_fletcher.utils import hermitian

from ..helpers import polar, randn
from ..sets import SETS, clip_eigenvalues, clip_singular_values, soft_threshold

DTYPES = st.sampled_from([torch.float32, torch.float64, torch.complex64])
SCALES = st.sampled_from([1e-3, 0.3, 1.0, 30.0, 1e6])
SEEDS = st.integers(0, 10**6)


def wide(x):
    return x.to(torch.promote_types(x.dtype, torch.float64))


def assert_projects(constraint, x, expected):
    """The error may be that of rounding x, but the result must be feasible to its own rounding."""
    found, eps = constraint.nearest(x), torch.finfo(x.dtype).eps
    assert found.dtype == x.dtype
    assert (wide(found) - expected).norm() <= 100 * eps * (x.norm() + expected.norm())
    assert constraint.value(wide(found)).norm() <= 100 * eps * expected.norm()


@given(SEEDS, SCALES, DTYPES)
def test_a_ball_is_renorm(seed, scale, dtype):
    torch.manual_seed(seed)
    x, center = scale * randn(5, 3, 4, dtype=dtype), randn(3, 1, dtype=dtype)
    norms = wide(x).norm(dim=(0, 2), keepdim=True)
    assert_projects(Ball(2.0, (0, 2)), x, wide(x) * (2 / norms).clamp_max(1))
    assert_close(Ball(2.0, [1, 2]).nearest(x), x.renorm(2, 0, 2.0), rtol=1e-5, atol=1e-6)
    offset = wide(x) - center
    assert_projects(
        Ball(0.5, None, center=center), x, center + offset / max(offset.norm() / 0.5, 1)
    )


@given(SEEDS, SCALES, st.sampled_from([torch.float32, torch.float64]), st.booleans())
def test_an_l1_ball_is_soft_thresholding(seed, scale, dtype, has_ties):
    torch.manual_seed(seed)
    x = randn(6, 9, dtype=dtype)
    x = scale * (x.round() if has_ties else x)
    expected = soft_threshold(wide(x), 2.0)
    assert (Ball(2.0, p=1).nearest(x) - expected).abs().max() <= 1e-6
    assert_projects(Ball(2.0, 0, p=1), x.T, expected.T)


@given(SEEDS, SCALES, DTYPES, st.sampled_from([(0, 1), (0.7, 1), (0.5, math.inf), (1, 1)]))
def test_singular_values_are_clipped(seed, scale, dtype, bounds):
    torch.manual_seed(seed)
    shape = torch.randint(1, 7, (2,)).tolist()
    x = scale * (polar(randn(3, *shape, dtype=dtype)) + 0.1 * randn(3, *shape, dtype=dtype))
    assert_projects(SingularValueBounds(*bounds), x, clip_singular_values(wide(x), *bounds))


@given(SEEDS, SCALES, DTYPES, st.sampled_from([(0, math.inf), (0.1, 1), (-math.inf, -1), (2, 2)]))
def test_eigenvalues_are_clipped(seed, scale, dtype, bounds):
    torch.manual_seed(seed)
    x = scale * randn(3, 5, 5, dtype=dtype)
    assert_projects(EigenvalueBounds(*bounds), x, clip_eigenvalues(wide(x), *bounds))
    nearest = EigenvalueBounds(*bounds).nearest(x)
    assert torch.equal(nearest, nearest.mH)


def test_repeated_values_and_a_zero_matrix():
    q, zero = polar(randn(5, 5)), torch.zeros(5, 5, dtype=torch.float64)
    x, clipped = (q * torch.tensor(v) @ q.T for v in ([1.5] * 3 + [0.25] * 2, [1] * 3 + [0.5] * 2))
    for kind in SingularValueBounds, EigenvalueBounds:
        assert_close(kind(0.5, 1).nearest(x), clipped)
        assert_close(kind(None, 1).nearest(1.5 * q @ q.T), q @ q.T)
        assert_close(torch.linalg.svdvals(kind(0.5).nearest(zero)), zero[0] + 0.5)
    for constraint in Ball(), Ball(p=1), SingularValueBounds(upper=1), EigenvalueBounds(0):
        assert torch.equal(constraint.nearest(zero), zero)


@pytest.mark.parametrize("name", SETS)
def test_a_block_that_is_inside_keeps_its_entries(name):
    inside = 0.3 * torch.eye(4) + 0.01
    assert torch.equal(SETS[name][0].nearest(torch.stack([inside, 9 * inside]))[0], inside)


def test_a_large_cap_far_below_the_norm_holds_to_rounding():
    for largest in 1.01, 1.9, 7.0, 1e4:
        x = torch.randn(300, 200) / 40 + largest * torch.ones(300, 200) / math.sqrt(60_000)
        assert_projects(SingularValueBounds(upper=0.7), x, clip_singular_values(wide(x), upper=0.7))


def test_how_more_than_two_dimensions_are_read():
    cap, x = SingularValueBounds(upper=0.5), randn(2, 3, 4, 5)
    assert_close(cap.nearest(x).flatten(1), clip_singular_values(x.flatten(1), upper=0.5))
    assert_close(cap.nearest(x[0]), clip_singular_values(x[0], upper=0.5))
    stacked = SingularValueBounds(upper=0.5, mode="batch").nearest(x)
    assert_close(stacked, clip_singular_values(x, upper=0.5))
    for layer in nn.Conv1d(3, 4, 5), nn.Conv2d(3, 4, 2).to(memory_format=torch.channels_last):
        expected = clip_singular_values(layer.weight.detach().flatten(1), upper=0.5)
        assert_close(constrain(layer, constraint=cap).weight.flatten(1), expected)


@given(SEEDS, st.sampled_from([torch.float64, torch.complex128]), st.integers(1, 4))
def test_packing_keeps_matrices_and_gradients(seed, dtype, order):
    torch.manual_seed(seed)
    a, gradient = randn(2, 2, order, order, dtype=dtype)
    v = hermitian.packed(a + a.mH).requires_grad_()
    again = hermitian.unpacked(v, order, dtype.is_complex)
    assert torch.equal(again, a + a.mH)
    assert_close(hermitian.packed_gradient(gradient), torch.autograd.grad(again, v, gradient)[0])


@pytest.mark.parametrize(
    ("build", "error", "text"),
    [
        (lambda: Ball(0), ValueError, "above 0"),
        (lambda: Ball(math.nan), ValueError, "finite"),
        (lambda: Ball(torch.ones(3)), TypeError, r"no dimensions; got one of shape \(3,\)"),
        (lambda: Ball(p=math.inf), ValueError, "use Bounds"),
        (lambda: Ball(dim="rows"), TypeError, "dim must"),
        (lambda: Ball(center="zero"), TypeError, "center must"),
        (lambda: Ball(center=[0, math.nan]), ValueError, "NaN"),
        (lambda: SingularValueBounds(2, 1), ValueError, "swapped"),
        (lambda: SingularValueBounds(-1), ValueError, "never negative"),
        (lambda: SingularValueBounds(upper=0), ValueError, "upper above 0"),
        (lambda: SingularValueBounds(mode="stack"), ValueError, "mode must"),
        (lambda: EigenvalueBounds(math.nan), ValueError, "NaN"),
        (lambda: EigenvalueBounds(math.inf), ValueError, "No number"),
        (lambda: EigenvalueBounds("0"), TypeError, "lower must"),
    ],
)
def test_bad_arguments(build, error, text):
    with pytest.raises(error, match=text):
        build()


@pytest.mark.parametrize(
    ("shape", "constraint", "text"),
    [
        ((3,), Ball(dim=1), "1 dimensions"),
        ((3, 2), Ball(center=torch.zeros(3)), "does not broadcast"),
        ((0, 2), Ball(), "empty"),
        ((3,), Ball(center=1j), "center is complex"),
        ((3,), SingularValueBounds(upper=1), "needs a matrix"),
        ((3, 2), EigenvalueBounds(0), "square"),
    ],
)
def test_what_does_not_fit_is_refused_at_construction(shape, constraint, text):
    with pytest.raises(ValueError, match=text):
        FletcherOptimizer([nn.Parameter(torch.ones(shape))], constraint)


def test_other_misuse():
    layer = constrain(nn.Linear(3, 3), constraint=Ball())
    with pytest.raises(ValueError, match="would move with it"):
        FletcherOptimizer([layer.bias], Ball(center=layer.bias.detach()))
    with pytest.raises(ValueError, match="needs real numbers"):
        FletcherOptimizer([nn.Parameter(torch.ones(2, dtype=torch.cfloat))], Ball(p=1))
    x = nn.Parameter(torch.eye(2))
    with pytest.raises(ValueError, match="equations alone"):
        fletcher_penalty(x.sum(), [x], EigenvalueBounds(0), 1.0)
    with pytest.raises(ValueError, match="equations alone"):
        FletcherOptimizer([x], EigenvalueBounds(0), method="gradient-eigenstep").solve(x.sum)
    layer.weight.data[0, 0] = math.nan
    with pytest.raises(NonFiniteError, match="Reinitialise"):
        constrain(layer, constraint=SingularValueBounds(upper=1))
