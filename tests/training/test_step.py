"""The training step: its formula, its guard, and the answers that it reaches."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, optim
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    FletcherWarning,
    InfeasibleError,
    NonFiniteError,
    Sphere,
    Stiefel,
)

from ..helpers import TRAINERS, gram_residual, orthogonal, polar, randn, symmetric, twin, violations


class Operators(TorchDispatchMode):
    """Records each operator's name, and the size of the largest result."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        self.names.append(func.__name__)
        self.largest = max(self.largest, out.numel() if isinstance(out, torch.Tensor) else 0)
        return out


def descend(optimizer, loss, steps):
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (optim.Adam, {"amsgrad": True, "weight_decay": 0.1}),
        (optim.Adam, {"maximize": True}),
        (optim.AdamW, {"weight_decay": 0.1}),
        (optim.SGD, {"momentum": 0.9, "weight_decay": 0.1, "maximize": True}),
        (optim.RMSprop, {}),
        (optim.Adagrad, {}),
    ],
)
@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (300, 3, 2), (300, 2, 3), (8, 260, 3)])
def test_the_step_is_the_naive_one(kind, options, shape):
    w = orthogonal(*shape)
    naive, sign = twin(w), -1 if options.get("maximize") else 1
    ours = FletcherOptimizer([w], Stiefel("batch"), method=kind, lr=2e-3, **options)
    coupled = 0 if kind is optim.AdamW else options.get("weight_decay", 0)
    plain = {**options, "maximize": False, **({"weight_decay": 0} if coupled else {})}
    base = kind([naive], lr=2e-3, **plain)

    def tall(t):
        return t if shape[-2] >= shape[-1] else t.mT

    for _ in range(5):
        w.grad = randn(*shape)
        ours.step()
        x, g = tall(naive.data), tall(sign * w.grad + coupled * naive.data)
        multipliers = (x.mT @ g + g.mT @ x) / 4
        naive.grad = tall(g - 2 * x @ multipliers)
        base.step()
        x -= x @ gram_residual(x) / 2
        assert_close(w, naive, rtol=0, atol=1e-12)
        assert_close(ours.multipliers(), [multipliers])


@pytest.mark.filterwarnings("ignore:The update of")  # The largest rates overflow.
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.sampled_from([1, 3, 260]), st.integers(1, 9), st.integers(1, 9)),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.complex64]),
    method=st.sampled_from(TRAINERS),
    form=st.sampled_from(["stiefel", "stiefel", "sphere", "callable"]),
    lr=st.sampled_from([1e-4, 0.03, 0.5, 10, 1e6, 1e30]),
    scale=st.sampled_from([1e-9, 1, 1e6, 1e15]),
    radius=st.sampled_from([0.01, 0.5, 0.95]),
    capturable=st.booleans(),
)
def test_every_iterate_is_in_the_region(
    seed, shape, dtype, method, form, lr, scale, radius, capturable
):
    torch.manual_seed(seed)
    w = orthogonal(*(shape[1:] if form == "callable" else shape), dtype=dtype)
    constraint = {"stiefel": Stiefel("batch"), "sphere": Sphere(), "callable": gram_residual}[form]
    if form == "sphere":
        w.data = nn.functional.normalize(randn(*shape, dtype=dtype), dim=-1)
    options = {"lr": lr, "radius": radius, "capturable": capturable and form != "callable"}
    optimizer = FletcherOptimizer([w], constraint, method=method, **options)
    for _ in range(6):
        w.grad = scale * torch.randn_like(w)
        optimizer.step()
        worst = violations(w[..., None] if form == "sphere" else w).max().item()
        assert worst <= radius
        assert optimizer.violation() == pytest.approx(worst, abs=1e-5)


@pytest.mark.parametrize("count", [5, 400])
def test_one_huge_gradient_shortens_only_its_own_block(count):
    w = orthogonal(count, 3, 3)
    calm, signs = twin(w), torch.linalg.det(w).sign()
    optimizers = [
        FletcherOptimizer([p], Stiefel("batch"), method="sgd", lr=0.01) for p in (w, calm)
    ]
    for _ in range(10):
        before, calm.grad = w[2].detach().clone(), randn(count, 3, 3)
        w.grad = calm.grad.clone()
        w.grad[2] *= 1e6
        for optimizer in optimizers:
            optimizer.step()
        others = torch.arange(count) != 2
        assert torch.equal(w[others], calm[others])
        assert violations(w).max() <= 0.5 and (w[2] - before).norm() > 1e-3
        assert torch.equal(torch.linalg.det(w).sign(), signs)


@pytest.mark.parametrize("lr", [0.01, 5.0])
@pytest.mark.parametrize("count", [3, 300])
def test_scaled_chunks_step_as_a_batch_of_unit_matrices(count, lr):
    batch = orthogonal(count, 4, 2)
    w = nn.Parameter(7 * batch.detach().flatten(0, 1))
    ours = FletcherOptimizer([w], Stiefel(chunks=count, scale=7), method="sgd", lr=49 * lr)
    unit = FletcherOptimizer([batch], Stiefel("batch"), method="sgd", lr=lr)
    for _ in range(4):
        w.grad = randn(4 * count, 2)
        batch.grad = 7 * w.grad.view_as(batch)
        with Operators() as operators:
            ours.step()
        unit.step()
        assert_close([w.view_as(batch) / 7, *ours.multipliers()], [batch, *unit.multipliers()])
    assert not [name for name in operators.names if "backward" in name or "linalg_eig" in name]


@pytest.mark.parametrize("dim", [None, (0, 2), (1, 2), (3, 1), (0, 1, 3)])
def test_a_sphere_over_several_dimensions_ends_at_the_normalised_target(dim):
    targets = [randn(2, 3, 4, 2) for _ in range(2)]
    params = [nn.Parameter(target + randn(2, 3, 4, 2)) for target in targets]
    optimizer = FletcherOptimizer(params, Sphere(dim, scale=3), method="sgd", lr=0.5)
    optimizer.restore()
    descend(
        optimizer, lambda: -sum((p * t).sum() for p, t in zip(params, targets, strict=True)), 200
    )
    lengths = [torch.linalg.vector_norm(target, dim=dim, keepdim=True) for target in targets]
    assert_close(params, [3 * t / length for t, length in zip(targets, lengths, strict=True)])
    assert_close(optimizer.multipliers(), [-1.5 * length.squeeze() for length in lengths])


def test_a_large_matrix_is_not_slowed_by_the_frobenius_radius():
    w = orthogonal(200, 200)
    start, w.grad = w.detach().clone(), randn(200, 200)
    FletcherOptimizer([w], Stiefel(), lr=6e-3).step()
    skew = start.T @ w.grad - w.grad.T @ start
    trial = start - 6e-3 * (start @ skew).sign()
    assert violations(trial) > 0.5 > 5 * violations(w)
    assert_close(w, trial - trial @ gram_residual(trial) / 2, rtol=0, atol=1e-4)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_procrustes_reaches_the_svd(dtype, constraint):
    target, w = randn(6, 3, dtype=dtype), orthogonal(6, 3, dtype=dtype)
    optimizer = FletcherOptimizer([w], constraint, method="sgd", lr=0.1)
    descend(optimizer, lambda: (w - target).abs().square().sum(), 250)
    assert_close(w, polar(target), rtol=0, atol=1e-6)


@pytest.mark.parametrize("method", TRAINERS)
def test_pca_reaches_the_svd(method):
    data, w = randn(50, 8) * torch.arange(8, 0, -1) / 30, orthogonal(8, 3)
    optimizer = FletcherOptimizer([w], Stiefel(), method=method, lr=0.1, maximize=True)
    descend(optimizer, lambda: (data @ w).square().sum(), 500)
    top = torch.linalg.svd(data)[2][:3]
    assert_close(w @ w.T, top.T @ top, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shape", [(5, 3), (40, 40)])
@pytest.mark.parametrize("method", ["adam", "sgd"])
def test_a_callable_follows_the_iterates_of_the_closed_form(method, shape):
    a, start = symmetric(shape[0]), orthogonal(*shape)
    weights, ends = torch.linspace(0, 1, shape[1]), []
    for constraint in Stiefel(), lambda w: w.T @ w - torch.eye(shape[1]):
        w = twin(start)
        optimizer = FletcherOptimizer([w], constraint, method=method, lr=1e-3)
        descend(optimizer, lambda w=w: (w * (a @ w) * weights).sum(), 50)
        ends.append(w)
    assert (ends[0] - ends[1]).norm() < 1e-3 * (ends[0] - start).norm()


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
@pytest.mark.parametrize("lr", [1e-3, 3e-2, 10])
def test_the_feasibility_tolerance_holds_after_every_step(constraint, dtype, tolerance, lr):
    w = orthogonal(20, 10, dtype=dtype)
    optimizer = FletcherOptimizer([w], constraint, lr=lr, feasibility_tol=tolerance)
    for _ in range(10):
        w.grad = torch.randn_like(w)
        optimizer.step()
        assert violations(w) <= tolerance


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
def test_an_unreachable_tolerance_stops_at_rounding_with_one_warning(constraint):
    w = orthogonal(20, 10, dtype=torch.float32)
    optimizer = FletcherOptimizer([w], constraint, lr=0.01, feasibility_tol=1e-12)
    with pytest.warns(FletcherWarning, match="float32") as caught:
        descend(optimizer, lambda: w[0].sum(), 5)
    assert len(caught) == 1 and violations(w) < 1e-5


@pytest.mark.parametrize("tolerance", [None, 1e-5])
def test_a_stiefel_step_uses_no_factorisation(tolerance):
    w = nn.Parameter(torch.randn(12, 12))
    optimizer = FletcherOptimizer([w], Stiefel(), lr=1.0, feasibility_tol=tolerance)
    with Operators() as operators, pytest.warns(FletcherWarning):
        descend(optimizer, lambda: w[0].sum(), 3)
    banned = (
        "_qr",
        "geqrf",
        "svd",
        "eig",
        "solve",
        "matrix_exp",
        "inv",
        "cholesky",
        "lu_",
        "householder",
    )
    assert "bmm.default" in operators.names
    assert not [name for name in operators.names if any(word in name for word in banned)]


@pytest.mark.parametrize("shape", [(30_000, 50), (50, 30_000)])
def test_memory_is_linear_in_the_weight(shape):
    w = nn.Parameter(torch.randn(shape))
    w.grad = torch.randn(shape)
    with Operators() as operators, pytest.warns(FletcherWarning):
        FletcherOptimizer([w], Stiefel(), lr=1.0).step()
    assert operators.largest == w.numel() and violations(w) <= 0.5


def test_a_large_callable_forms_no_jacobian():
    w = orthogonal(128, 128, dtype=torch.float32)
    w.grad = torch.randn_like(w)
    with Operators() as operators:
        FletcherOptimizer([w], gram_residual).step()
    assert operators.largest == w.numel()


@pytest.mark.parametrize(("lr", "shapes"), [(1e-3, 10), (1.0, 1)])
def test_host_reads_do_not_grow_with_the_number_of_parameters(lr, shapes, monkeypatch):
    """Only a step that is shortened reads for each shape."""
    reads = []
    for name in "item", "tolist", "__bool__":
        original = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda t, f=original: reads.append(1) or f(t))
    counts = []
    for copies in 2, 30:
        params = [orthogonal(4 + i % shapes, 3) for i in range(copies)]
        optimizer = FletcherOptimizer(params, Stiefel(), lr=lr)
        for p in params:
            p.grad = torch.randn_like(p)
        optimizer.step()
        reads.clear()
        optimizer.step()
        counts.append(len(reads))
    assert 0 < counts[0] == counts[1]


def test_a_weight_made_singular_through_data_leaves_the_others_corrected():
    w, other = orthogonal(6, 3), orthogonal(5, 2)
    optimizer = FletcherOptimizer([w, other], Stiefel(), lr=0.01)
    w.grad, other.grad = randn(6, 3), randn(5, 2)
    optimizer.step()
    w.data.zero_()
    with pytest.raises(InfeasibleError, match="parameter 0"):
        optimizer.step()
    assert not w.any() and violations(other) < 1e-3


@pytest.mark.parametrize("through_data", [False, True])
def test_weights_overwritten_between_steps_are_restored(through_data):
    w = orthogonal(6, 3)
    optimizer = FletcherOptimizer([w], Stiefel())
    w.grad = randn(6, 3)
    optimizer.step()
    (w.data if through_data else w.detach()).copy_(far := 5 * randn(6, 3))
    with pytest.warns(FletcherWarning, match="Restored"):
        optimizer.step()
    assert_close(w, polar(far), rtol=0, atol=1e-2)


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_restore_finds_the_nearest_orthogonal_matrix(constraint, scale):
    w = nn.Parameter(scale * randn(7, 4))
    nearest = polar(w)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FletcherOptimizer([w], constraint).restore()
    assert_close(w, nearest)


def test_an_optimizer_that_keeps_values_in_its_groups_keeps_them():
    class Counting(optim.Optimizer):
        def __init__(self, params, lr=0.1):
            super().__init__(params, {"lr": lr, "count": 0})

        def step(self, closure=None):
            for group in self.param_groups:
                group["count"] += 1
                for p in group["params"]:
                    p.sub_(p.grad, alpha=group["lr"] / group["count"])

    w = orthogonal(4, 2)
    optimizer, before = FletcherOptimizer([w], Stiefel(), method=Counting), w[0, 0].item()
    descend(optimizer, lambda: w[0, 0], 3)
    assert optimizer.state_dict()["param_groups"][0]["count"] == 3 and w[0, 0] < before


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (150, 140)])
@pytest.mark.parametrize("tolerance", [None, 1e-9])
def test_a_small_matrix_steps_as_a_stack_of_them_does(shape, tolerance):
    w = orthogonal(*shape)
    stack, options = nn.Parameter(w.detach().repeat(2, 1, 1)), {"feasibility_tol": tolerance}
    optimizers = [FletcherOptimizer([p], Stiefel("batch"), **options) for p in (w, stack)]
    for rate in 1e-3, 1e-3, 3.0, 0.0, 1e-3:
        w.grad = randn(*shape)
        stack.grad = w.grad.repeat(2, 1, 1)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
    w.grad[1, 2] = math.inf
    with pytest.raises(NonFiniteError):
        optimizers[0].step()
    assert_close([w, *optimizers[0].multipliers()], [stack[0], optimizers[1].multipliers()[0][0]])


@pytest.mark.parametrize("constraint", [Stiefel(), Bounds(-1, 1), gram_residual])
def test_a_first_step_in_inference_mode_leaves_ordinary_state(constraint):
    params = [w := orthogonal(5, 3), twin(w)]
    gradient = randn(5, 3)
    for p, is_inference in zip(params, (True, False), strict=True):
        optimizer, p.grad = FletcherOptimizer([p], constraint), gradient
        with torch.inference_mode(is_inference):
            optimizer.step()
        optimizer.step()
    assert_close(*params)
