"""Half-precision weights, reduced-precision products, and devices other than the host."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close

from torch_fletcher import (
    FletcherOptimizer,
    SingularValueBounds,
    Sphere,
    Stiefel,
    constrain,
    minimize,
)
from torch_fletcher.linalg import kernels

from ..accelerator import TenBitProducts, tf32
from ..helpers import (
    SOLVERS,
    assert_same,
    gram_residual,
    network,
    orthogonal,
    snapshot,
    symmetric,
    train,
    twin,
    violations,
)
from ..interop.test_checkpoints import through_a_file


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual])
@pytest.mark.parametrize("per_backend", [False, True])
def test_reduced_precision_products_do_not_reach_the_residuals(constraint, per_backend):
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    original = [backend.fp32_precision for backend in backends]
    try:
        if per_backend:
            backends[0].fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        chosen = [backend.fp32_precision for backend in backends]
        with TenBitProducts():
            layer = constrain(nn.Linear(256, 256), constraint=constraint)
            optimizer = FletcherOptimizer(layer.parameters(), feasibility_tol=1e-4)
            for _ in range(3):
                optimizer.step(lambda: layer(torch.randn(8, 256)).exp().sum())
            assert optimizer.violation() <= 1e-4 < 1e-3 < gram_residual(layer.weight).norm()
        assert [backend.fp32_precision for backend in backends] == chosen
        assert per_backend or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend, value in zip(backends, original, strict=True):
            backend.fp32_precision = value
    assert violations(layer.weight) <= 1e-4


@pytest.mark.parametrize("shape", [(12, 8), (3, 8, 12)])
def test_only_the_product_that_measures_h_overrides_the_precision(shape):
    w = orthogonal(*shape, dtype=torch.float32)
    optimizer, w.grad = FletcherOptimizer([w], Stiefel("batch")), torch.randn(shape)
    optimizer.step()
    with tf32() as products:
        optimizer.step()
    assert products.were_rounded == [True, True, False, True]


@pytest.mark.parametrize("constraint", [Stiefel(), gram_residual, SingularValueBounds(upper=1)])
def test_the_base_optimizer_follows_the_users_precision(constraint):
    class Observing(optim.SGD):
        def step(self, closure=None):
            seen.append(torch.get_float32_matmul_precision())

    w, seen = orthogonal(5, 3), []
    w.grad = torch.randn_like(w)
    with tf32():
        FletcherOptimizer([w], constraint, method=Observing).step()
    assert seen == ["high"]


@pytest.mark.parametrize("capturable", [False, True])
def test_tf32_reaches_the_least_eigenvalues_with_the_violation_of_float32(capturable):
    matrix, start = symmetric(48).float() / 7, orthogonal(48, 12, dtype=torch.float32)
    least, found = torch.linalg.eigvalsh(matrix.double())[:12].sum().item(), []
    for context in nullcontext, tf32:
        w, options = twin(start), {"lr": 0.15, "momentum": 0.8, "capturable": capturable}
        optimizer = FletcherOptimizer([w], Stiefel(), method="sgd", **options)
        for _ in range(100):
            w.grad = 2 * matrix @ w.detach()
            with context():
                optimizer.step()
        assert (w.T @ matrix @ w).trace().item() == pytest.approx(least, rel=1e-4)
        found.append(violations(w))
    assert max(found) < 4e-6  # A step stops correcting at 1.7e-6.


def test_a_solve_keeps_full_precision_with_a_training_method():
    w, target = orthogonal(5, 3, dtype=torch.float32), torch.randn(5, 3)
    with tf32() as products:
        FletcherOptimizer([w], Stiefel(), method="sgd", lr=0.2).solve(lambda: (w * target).sum())
    assert products.were_rounded and not any(products.were_rounded)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["built in", "argument", "no argument"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_small_steps_add_up_in_half_precision(dtype, form):
    start, target, decreases = orthogonal(32, 32, dtype=dtype), torch.randn(32, 32), []
    for kind, has_master in (torch.float32, True), (dtype, True), (dtype, False):
        w = nn.Parameter(start.detach().to(kind, copy=True))
        constraint = {"built in": Stiefel(), "argument": gram_residual}.get(
            form, lambda w=w: gram_residual(w.float())
        )
        options = {"lr": 1e-5, "eps": 1e-4, "master_weights": has_master}
        optimizer = FletcherOptimizer([w], constraint, **options)
        optimizer.restore()
        first = (w.float() * target).sum().item()
        for _ in range(300 if has_master else 30):
            optimizer.step(lambda w=w: (w.float() * target).sum())
        decreases.append(first - (w.float() * target).sum().item())
        assert w.dtype == kind and ("master" in optimizer.state[w]) == (
            has_master and kind == dtype
        )
    assert decreases[1] == pytest.approx(decreases[0], rel=0.2) and decreases[0] > 1


@pytest.mark.parametrize("method", ["adam", "sgd", optim.Adagrad, optim.Muon])
def test_the_master_copy_takes_the_steps_of_float32(method):
    half = orthogonal(6, 4, dtype=torch.bfloat16)
    full = nn.Parameter(half.detach().float())
    optimizers = [FletcherOptimizer([w], Stiefel(), method=method, lr=0.01) for w in (half, full)]
    for _ in range(5):
        half.grad = torch.randn_like(half)
        full.grad = half.grad.float()
        for optimizer in optimizers:
            optimizer.step()
    assert_close(optimizers[0].state[half]["master"], full, rtol=0, atol=1e-3)
    assert torch.equal(half, optimizers[0].state[half]["master"].bfloat16())


@pytest.mark.parametrize("method", ["adam", optim.RMSprop])
@pytest.mark.parametrize(
    ("saved_with", "loaded_with"), [(True, True), (False, True), (True, False)]
)
def test_checkpoints_load_with_and_without_master_copies(saved_with, loaded_with, method):
    model = network().bfloat16()
    optimizer = FletcherOptimizer(model, method=method, master_weights=saved_with)
    train(model, optimizer, range(3))
    other, saved = copy.deepcopy(model), through_a_file(optimizer.state_dict())
    saved["param_groups"][0].pop("master_weights", None)
    resumed = FletcherOptimizer(other, method=method, master_weights=loaded_with)
    resumed.load_state_dict(saved)
    for pair in (model, optimizer), (other, resumed):
        train(*pair, range(3, 6))
    assert ("master" in resumed.state[other[0].weight]) == loaded_with
    assert "master" not in resumed.state[other[4].weight]
    tolerance = 0 if saved_with == loaded_with else 0.05
    assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=tolerance)


def test_new_weights_take_the_place_of_the_master_copy():
    w, new = orthogonal(6, 4, dtype=torch.bfloat16), orthogonal(6, 4, dtype=torch.bfloat16)
    optimizer = FletcherOptimizer([w], Stiefel())
    optimizer.step(w.sum)
    w.data.copy_(new)
    optimizer.step(w.sum)
    assert (w - new).norm() < 0.03


def test_a_failed_step_leaves_the_master_copy_as_it_was():
    w, fuse = orthogonal(6, 4, dtype=torch.bfloat16), [100]

    def fragile(w):
        fuse[0] -= 1
        return gram_residual(w) * (1 // min(fuse[0], 1))

    optimizer = FletcherOptimizer([w], fragile)
    optimizer.step(w.sum)
    before, fuse[0] = snapshot(optimizer), 2
    with pytest.raises(ZeroDivisionError):
        optimizer.step(w.sum)
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("method", ["adam", *SOLVERS])
@pytest.mark.parametrize("constraint", [Sphere(), lambda w: w.square().sum(1) - 1])
def test_nothing_is_made_on_the_default_device(method, constraint):
    model = network()
    constrain(model[4], constraint=constraint)
    x, other = torch.randn(5, 6), copy.deepcopy(model)
    outcomes = []
    for each, device in (model, "meta"), (other, "cpu"):
        with torch.device(device):
            optimizer = FletcherOptimizer(
                each, method=method, **({"fused": True} if method == "adam" else {})
            )
            optimizer.step(lambda each=each: each(x).exp().sum())
            outcomes.append(
                [optimizer.certify(lambda each=each: each(x).exp().sum()), each.state_dict()]
            )
    assert_same(*outcomes)


@pytest.mark.parametrize("method", SOLVERS)
def test_factorisations_can_run_on_the_host_for_a_device_without_them(method, monkeypatch):
    start, ends = orthogonal(4, 2), []
    for lacking in set(), {"cpu"}:
        monkeypatch.setattr(kernels, "WITHOUT_KERNELS", lacking)
        ends.append(minimize(lambda w: w[0].exp().sum(), twin(start), gram_residual, method).x)
    assert_same(*ends)


def test_the_random_state_of_every_device_is_rewound(monkeypatch):
    from torch_fletcher.utils.side_effects import SideEffects

    states = {torch.device("cuda", index): index for index in range(2)}

    class Backend:
        get_rng_state = states.get

        @staticmethod
        def set_rng_state(state, device):
            states[device] = state

    monkeypatch.setattr(torch, "get_device_module", lambda _: Backend)
    before = SideEffects(list(states))
    states.update(dict.fromkeys(states, "advanced"))
    before.rewind()
    assert list(states.values()) == [0, 1]
