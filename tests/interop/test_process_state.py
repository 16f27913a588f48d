"""What a call does to the rest of the process: settings, random numbers, warnings and errors."""

import gc
import itertools
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.testing import assert_close

from torch_fletcher import (
    ConstraintError,
    FletcherOptimizer,
    FletcherWarning,
    Sphere,
    fletcher_penalty,
    minimize,
)
from torch_fletcher.utils import context
from torch_fletcher.utils.context import FullPrecision
from torch_fletcher.utils.derivatives import lacks_derivative

from ..accelerator import AS_CUDA
from ..helpers import assert_same, randn, twin, unit_norm

backends = torch.backends
PATIENCE = 30  # Seconds after which a thread that waits for another gives up.


def on_sphere(n=4):
    return nn.Parameter(functional.normalize(randn(n), dim=0))


def quartic(x):
    return (torch.arange(1, len(x) + 1) * (x - 0.1) ** 4).sum()


@pytest.fixture
def elsewhere():
    """Run a function in a thread that is already alive, and wait for its result."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result(PATIENCE)


@pytest.fixture(params=["alone", "among threads"])
def _company(request, monkeypatch):
    count = 1 if request.param == "alone" else 2  # Other tests may have left threads behind.
    monkeypatch.setattr(threading, "active_count", lambda: count)


# A graph that has been used already


def test_a_hidden_state_that_was_not_detached_is_an_error():
    w, state = on_sphere(), [torch.ones(4)]

    def closure():
        state[0] = torch.tanh(w * state[0])
        return state[0].sum()

    optimizer = FletcherOptimizer([w], Sphere(), lr=0.1)
    optimizer.step(closure)
    weight, gradient = w.detach().clone(), w.grad
    with pytest.raises(RuntimeError, match="second time"):
        optimizer.step(closure)
    assert torch.equal(w, weight) and w.grad is gradient


@pytest.mark.parametrize("features", [torch.exp, lambda w: w.exp().sum()])
def test_features_from_before_the_last_step_are_an_error(features):
    w = on_sphere()
    optimizer, once = FletcherOptimizer([w], Sphere()), features(w)
    optimizer.step(lambda: once.sum())
    with pytest.raises(RuntimeError, match="second time"):
        optimizer.step(lambda: once.sum())


@pytest.mark.parametrize("fault", ["zeroed", "zeroed in place", "added to", "overwritten"])
def test_an_earlier_loss_whose_gradient_is_not_there_is_an_error(fault):
    if fault == "overwritten" and not hasattr(torch._C._autograd.SavedTensor, "data"):
        pytest.skip("This torch cannot tell a freed tensor from an overwritten one.")
    w = on_sphere()
    optimizer, loss = FletcherOptimizer([w], Sphere()), w.square().sum()
    (w.sum() if fault == "overwritten" else loss).backward()

    def closure():
        if fault.startswith("zeroed"):
            optimizer.zero_grad(set_to_none=fault == "zeroed")
        if fault == "overwritten":
            w.detach().neg_()
        return loss + w.sum() if fault == "added to" else loss

    with pytest.raises(RuntimeError, match=r"second time|inplace"):
        optimizer.step(closure)


def test_a_closure_may_average_earlier_losses():
    start, ends = on_sphere(), []
    for hands_over in False, True:
        ends.append(w := twin(start))
        losses = [quartic(w), w.exp().sum()]
        for loss in losses:
            loss.backward()
        closure = (lambda losses=losses: torch.stack(losses).mean()) if hands_over else None
        FletcherOptimizer([w], Sphere(), method="sgd", lr=0.1).step(closure)
    assert_same(*ends)


# Random numbers


def draw():
    return torch.rand((), dtype=torch.float64).item()


def stream(count):
    torch.manual_seed(1)
    numbers = [draw() for _ in range(count)]
    torch.manual_seed(1)
    return numbers


@pytest.mark.usefixtures("_company")
@pytest.mark.parametrize("closure_draws", [False, True])
def test_a_callback_goes_on_with_the_random_stream(closure_draws):
    x, own, drawn = on_sphere(), [], []

    def closure():
        own.extend([draw()] if closure_draws else [])
        return quartic(x)

    expected = stream(100)
    FletcherOptimizer([x], unit_norm, method="lbfgs").solve(
        closure, callback=lambda _: drawn.append(draw())
    )
    assert (
        len(drawn) > 3 and [*own[:1], *drawn, draw()] == expected[: closure_draws + len(drawn) + 1]
    )
    assert not closure_draws or set(own[-5:]) == {own[0]}


@pytest.mark.parametrize("method", ["newton", "adam"])
@pytest.mark.parametrize("reads_parameters", [False, True])
def test_another_threads_draws_are_not_rewound(method, reads_parameters, elsewhere):
    x, drawn, private = on_sphere(), [], torch.Generator()

    def interrupted(value):
        drawn.append(elsewhere(draw))
        return functional.dropout(value, training=False) + 0 * torch.rand((), generator=private)

    def h(x):
        return interrupted(unit_norm(x))

    optimizer = FletcherOptimizer([x], (lambda: h(x)) if reads_parameters else h, method=method)
    expected = stream(200)
    for call in optimizer.step, optimizer.certify:
        call(lambda: interrupted(quartic(x)))
    assert [*drawn, draw()] == expected[: len(drawn) + 1]


@pytest.mark.usefixtures("_company")
@pytest.mark.parametrize("culprit", ["closure", "constraint", "constraint of no arguments"])
def test_code_that_draws_gets_the_same_numbers_and_leaves_no_trace(culprit):
    x, drawn = on_sphere(), []

    def noisy(value):
        drawn.append(draw())
        return value

    f, h = lambda: quartic(x), unit_norm
    if culprit == "closure":
        f = lambda: noisy(quartic(x))  # noqa: E731
    else:
        h = (lambda x: noisy(x @ x - 1)) if culprit == "constraint" else lambda: noisy(x @ x - 1)
    optimizer, state = FletcherOptimizer([x], h, method="lbfgs"), torch.get_rng_state()
    optimizer.certify(f)
    assert drawn and torch.equal(torch.get_rng_state(), state)


def test_a_closure_that_draws_in_a_worker_keeps_its_mask(elsewhere):
    x, masks = on_sphere(), []

    def closure():
        masks.append(elsewhere(lambda: torch.rand(4)))
        return quartic(x * masks[-1])

    FletcherOptimizer([x], Sphere(), method="lbfgs").step(closure)
    assert len(masks) > 2 and torch.equal(masks[0], masks[-1])


def test_another_threads_buffers_are_left_alone(elsewhere):
    x, norm, calls = on_sphere(), nn.BatchNorm1d(2), []

    def closure():
        calls.append(elsewhere(lambda: norm(torch.eye(2))))
        return quartic(x)

    FletcherOptimizer([x], lambda: unit_norm(x) + 0 * closure(), method="newton").step(closure)
    assert norm.num_batches_tracked == len(calls)


# Settings of the whole process


def is_compiled():
    graphs = []
    torch.compiler.reset()
    torch.compile(lambda t: t + 1, backend=lambda graph, _: graphs.append(graph) or graph)(randn(1))
    return bool(graphs)


def settings():
    cuda = backends.cuda
    kernels = cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.math_sdp_enabled()
    return *kernels, cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision


def is_overridden():
    return settings() == (False, False, True, "ieee", "ieee")


def reset_precision():
    torch.set_float32_matmul_precision("highest")
    for level in backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul:
        level.fp32_precision = "none"


@pytest.fixture
def _tf32():
    torch.set_float32_matmul_precision("high")
    yield
    reset_precision()


@contextmanager
def solving_elsewhere():
    """Hold a solve in its first evaluation. Yield a function that lets it finish."""
    entered, released, seen = threading.Event(), threading.Event(), []

    def f(x):
        entered.set()
        assert released.wait(PATIENCE)
        seen.append(is_overridden())
        return x[0]

    def finish():
        released.set()
        assert solve.result(PATIENCE).success and all(seen)

    with ThreadPoolExecutor(1) as pool:
        solve = pool.submit(minimize, f, [0.6, 0.8], unit_norm)
        assert entered.wait(PATIENCE)
        try:
            yield finish
        finally:
            released.set()


@pytest.mark.usefixtures("_tf32")
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_solves_put_every_setting_back(order):
    assert is_compiled()
    before = settings()
    with solving_elsewhere() as first, solving_elsewhere() as second:
        for index in order:
            (first, second)[index]()
    assert settings() == before and is_compiled()


@pytest.mark.usefixtures("_tf32")
def test_full_precision_outlasts_the_thread_that_set_it():
    with solving_elsewhere() as finish, FullPrecision():
        finish()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.usefixtures("_tf32")
def test_nested_solves_that_raise_put_every_setting_back():
    def inner(x):
        assert is_overridden()
        raise KeyboardInterrupt

    def outer(x):
        with sdpa_kernel(SDPBackend.FLASH_ATTENTION), pytest.raises(KeyboardInterrupt):
            minimize(inner, [0.6, 0.8], unit_norm)
        return inner(x)

    with sdpa_kernel(SDPBackend.EFFICIENT_ATTENTION):
        before = settings()
        with pytest.raises(KeyboardInterrupt):
            minimize(outer, [0.6, 0.8], unit_norm)
        assert settings() == before


def can_hold_an_override(frame):
    return frame.f_code.co_filename.endswith(("context.py", "contextlib.py", "private.py"))


def leaves_a_generator_of_ours(frame):
    if frame.f_code.co_qualname != "_GeneratorContextManager.__exit__":
        return False
    return "torch_fletcher" in frame.f_locals["self"].gen.gi_code.co_filename


@contextmanager
def interrupting_at(line, is_counted=can_hold_an_override):
    """Raise KeyboardInterrupt at this count of the lines in some frames."""
    count = itertools.count()

    def trace(frame, event, _):
        if not is_counted(frame):
            return None
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(previous)


@pytest.mark.usefixtures("_tf32")
@pytest.mark.parametrize("constraint", [Sphere(), unit_norm])
def test_the_next_call_puts_back_what_an_interrupt_at_any_line_has_left(constraint):
    def everything():
        return settings(), torch.get_float32_matmul_precision(), backends.cudnn.allow_tf32

    x, before = on_sphere(), everything()
    x.grad = torch.ones_like(x)
    (optimizer := FletcherOptimizer([x], constraint)).step()
    for line in itertools.count():
        try:
            with AS_CUDA, interrupting_at(line):
                optimizer.step()
            break
        except KeyboardInterrupt:
            optimizer.violation()
            assert everything() == before and torch.is_grad_enabled(), line
    assert line > 10 and is_compiled()


@pytest.mark.parametrize("method", ["adam", "newton"])
def test_freeing_an_interrupts_traceback_does_not_bring_old_weights_back(method):
    """A notebook keeps the last traceback, and with it any generator that was left suspended."""
    for line in itertools.count(step=3):
        x = on_sphere()
        optimizer = FletcherOptimizer([x], lambda x=x: unit_norm(x), method=method)
        try:
            with interrupting_at(line, leaves_a_generator_of_ours):
                optimizer.step(partial(quartic, x))
            break
        except KeyboardInterrupt as error:
            kept = [error]
        optimizer.step(partial(quartic, x))
        with torch.no_grad():
            later, x.grad = x.neg_().clone(), torch.ones_like(x)
        kept.clear()
        gc.collect(1)
        assert torch.equal(x, later) and torch.equal(x.grad, torch.ones_like(x)), line
    assert line > 10


@pytest.mark.usefixtures("_tf32")
@pytest.mark.parametrize("method", ["newton", "sgd"])
def test_a_callback_has_the_users_settings_and_the_closure_full_precision(method):
    before, x, in_callback, in_closure = settings(), on_sphere(), [], []

    def closure():
        in_closure.append(is_overridden())
        return quartic(x)

    def callback(_):
        in_callback.append(settings())
        return len(in_callback) == 2

    FletcherOptimizer([x], Sphere(), method=method).solve(closure, callback=callback)
    assert in_callback == [before] * 2 and all(in_closure) and settings() == before


def test_cudnns_default_is_not_touched_without_cuda(monkeypatch):
    written = []
    monkeypatch.setattr(context, "uses_cuda", lambda: False)
    monkeypatch.setattr(context, "set_fp32_precision", lambda level, _: written.append(level))
    minimize(quartic, [0.6, 0.8], unit_norm)
    assert ("cuda", "conv") not in written


def test_a_callback_can_differentiate_attention_twice():
    x = on_sphere()

    def loss():
        return quartic(functional.scaled_dot_product_attention(*[x.view(1, 1, 2, 2)] * 3).flatten())

    def callback(_):
        return torch.autograd.grad(fletcher_penalty(loss(), x, unit_norm, 1.0), x)[0].any()

    assert (
        FletcherOptimizer([x], unit_norm, method="newton").solve(loss, callback=callback).steps == 1
    )


@pytest.mark.usefixtures("_tf32")
def test_every_level_of_precision_is_left_as_it_was():
    levels = backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul

    def observed(context, overall, values):
        reset_precision()
        torch.set_float32_matmul_precision(overall)
        for level, value in zip(levels, values, strict=True):
            level.fp32_precision = value
        with context:
            inside = {level.fp32_precision for level in levels[2:]}
        seen = [settings()]
        for level, value in itertools.product(levels, ["tf32", "ieee"]):
            level.fp32_precision = value  # Those that inherit must follow.
            seen.append(settings())
        return inside, (seen, torch.get_float32_matmul_precision())

    for values in itertools.product(["none", "ieee", "tf32"], repeat=4):
        for overall in "highest", "high", "medium":
            inside, after = observed(FullPrecision(), overall, values)
            assert inside <= {"none", "ieee"}
            assert after == observed(nullcontext(), overall, values)[1]


def test_a_call_inside_compiled_code_is_a_graph_break():
    def layer(c):
        x = minimize(lambda x: c @ x, torch.eye(2)[0], Sphere(), differentiable=True).x
        fletcher_penalty(lambda: c.sum(), c, unit_norm, 1.0)
        return x, torch.autograd.grad(x[0], c)

    c = torch.tensor([3.0, 4.0], requires_grad=True)
    assert_close(torch.compile(layer, backend="eager")(c), layer(c))


def test_the_optimizers_own_calls_are_graph_breaks_too():
    def run(optimizer, x):
        optimizer.restore()
        result = optimizer.solve(lambda: x[0])
        return result.fun, optimizer.certify(lambda: x[0]).is_second_order, optimizer.violation()

    optimizer = FletcherOptimizer([x := on_sphere()], Sphere(), method="newton")
    assert torch.compile(run, backend="eager")(optimizer, x) == pytest.approx((-1, 1, 0), abs=1e-5)


# Warnings


@pytest.mark.parametrize("batched", [False, True])
def test_a_warning_from_the_users_code_is_shown_once(batched):
    x = on_sphere()

    def f(x):
        warnings.warn("mine", stacklevel=1)
        return quartic(x)

    optimizer = FletcherOptimizer([x], lambda: unit_norm(x) + 0 * f(x), method="lbfgs")
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        filters = [*warnings.filters]
        for _ in range(3):
            if batched:
                minimize(f, x[None], Sphere(), batched=True)
            else:
                optimizer.step(lambda: f(x))
        assert warnings.filters == filters
    assert [str(each.message) for each in shown] == ["mine"]


def test_a_batch_silences_no_other_solve(elsewhere):
    def f(x):
        with pytest.raises(FletcherWarning, match="solve ended with"):
            elsewhere(lambda: minimize(quartic, [0.6, 0.8], unit_norm, max_steps=0))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        minimize(f, torch.eye(2), Sphere(), "lbfgs", batched=True)


def test_a_compiled_module_is_not_told_of_our_hook():
    x, layer = on_sphere(), torch.compile(nn.Tanh(), backend="eager")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FletcherOptimizer([x], Sphere(), method="lbfgs").step(lambda: layer(x).sum())


# Errors


@pytest.mark.parametrize("kind", [nn.LayerNorm, partial(nn.GRU, 3), partial(nn.LSTM, 3)])
@pytest.mark.parametrize("batched", [False, True])
def test_a_list_becomes_float32_beside_any_float32_layer(kind, batched):
    layer, start = kind(3), [0.6, 0.0, 0.8]

    def f(x):
        return layer(x[None])[0].sum() + x[0]

    x0 = [start] if batched else start
    result = minimize(f, x0, Sphere(), "lbfgs", batched=batched, callback=lambda _: True)
    assert result.x.dtype == torch.float32


def test_an_error_that_only_mentions_dtypes_or_numpy_is_left_alone():
    dtypes = []

    def fail(x):
        dtypes.append(getattr(x, "dtype", None))
        raise RuntimeError("a double, a float and numpy() in an in-place operation")

    for f, callback in (fail, None), (quartic, fail):
        with pytest.raises(RuntimeError) as caught:
            minimize(f, [0.6, 0.8], unit_norm, callback=callback)
        assert caught.type is RuntimeError
    assert dtypes.count(None) == 1


def test_a_fault_in_float64_is_not_hidden_by_one_in_float32():
    with pytest.raises(RuntimeError, match="must match the size"):
        minimize(lambda x: (randn(3, 2) @ x + x).sum(), [0.6, 0.8], unit_norm)


class Data:
    array = np.ones(2)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x.numpy().sum(),
        lambda x: torch.dot(x, Data.array),
        lambda x: functional.mse_loss(x, np.ones(2)),
        lambda x: Data.array.square() @ x,
    ],
)
def test_more_ways_to_mix_in_numpy_are_explained(f):
    with pytest.raises(TypeError, match="torch operations"):
        minimize(f, torch.eye(2)[0], Sphere())


@pytest.mark.parametrize(
    "edit",
    [
        lambda p: p.__imul__(0),
        lambda p: p.__setitem__(slice(None), 0),
        lambda p: torch.mul(p, 0, out=p),
        lambda p: functional.relu(p, inplace=True),
        lambda p: np.asarray(p).fill(0),
    ],
)
def test_a_callback_can_write_in_place_in_every_spelling(edit):
    p = nn.Parameter(-torch.ones(2))
    minimize(quartic, [0.6, 0.8], unit_norm, callback=lambda _: edit(p) is None or True)
    assert not p.any()


def failing_at(order, error):
    """Return an identity function whose derivative of this order raises."""

    class Identity(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, level):
            ctx.level = level
            return x.clone()

        @staticmethod
        def backward(ctx, grad):
            if ctx.level == order:
                raise error
            return Identity.apply(grad, ctx.level + 1), None

    return lambda x: Identity.apply(x, 1)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError, MemoryError, torch.AcceleratorError])
@pytest.mark.parametrize("culprit", ["closure", "constraint"])
@pytest.mark.parametrize("order", [1, 2])
def test_out_of_memory_in_a_backward_pass_reaches_the_user(error, culprit, order):
    x, identity = on_sphere(), failing_at(order, error)
    f, h = quartic, lambda x: unit_norm(identity(x))
    if culprit == "closure":
        f, h = lambda x: quartic(identity(x)), unit_norm
    with pytest.raises(error):
        FletcherOptimizer([x], h, method="newton").certify(lambda: f(x))


def test_the_cpu_allocators_plain_error_is_no_missing_derivative():
    x = on_sphere(1)
    loss = x.expand(2**58)[:1].square().sum()
    with pytest.raises(RuntimeError, match="alloc") as caught:
        torch.autograd.grad(loss, x, create_graph=True)
    assert not lacks_derivative(caught.value, loss)


def bagged(x):
    return functional.embedding_bag(torch.tensor([[0, 1]]), x[:, None]).square().sum()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: functional.hardsigmoid(x).square().sum(),
        bagged,
        lambda x: quartic(functional.layer_norm(x, [4], bias=x)),
    ],
)
def test_an_operator_without_a_second_derivative_is_still_recognised(function):
    x = on_sphere()
    certificate = FletcherOptimizer([x], Sphere()).certify(lambda: function(x))
    assert certificate.hessian == "finite differences"


def test_a_constraint_without_a_second_derivative_is_still_refused():
    x = on_sphere()
    with pytest.raises(ConstraintError, match="double backward"):
        FletcherOptimizer([x], bagged).certify(lambda: quartic(x))


def test_an_error_in_the_closure_is_not_taken_for_a_missing_derivative():
    x, identity = on_sphere(), failing_at(0, None)
    start = x.detach().clone()

    def closure():
        if not torch.equal(x, start) and not failures:
            failures.append(RuntimeError("mine"))
            raise failures[0]
        return quartic(identity(x))

    failures = []
    with pytest.raises(RuntimeError, match="mine"):
        FletcherOptimizer([x], Sphere()).certify(closure)


def test_out_of_memory_does_not_take_a_constraint_to_half_precision():
    w, dtypes = nn.Parameter(torch.eye(2, dtype=torch.bfloat16)[0]), []

    def h(w):
        dtypes.append(w.dtype)
        if len(dtypes) == 1:
            raise torch.OutOfMemoryError
        return unit_norm(w)

    optimizer = FletcherOptimizer([w], h)
    with pytest.raises(torch.OutOfMemoryError):
        optimizer.step(lambda: w.sum())
    optimizer.step(lambda: w.sum())
    assert set(dtypes) == {torch.float32}


# A floor on the penalty


def test_a_loop_of_steps_is_a_solve_with_a_penalty_across_a_rescaling():
    weights, start, steps = torch.logspace(-4, 4, 30).double(), on_sphere(30), 36

    def build():
        x = twin(start)
        optimizer = FletcherOptimizer([x], lambda x: x.sum() - 1, method="lbfgs", penalty=1e4)
        return x, optimizer, lambda: (weights * (x - 1) ** 2).sum()

    (x, solver, f), (y, stepper, g), states = build(), build(), []
    solver.solve(f, callback=lambda _: states.append(solver.state[x]) or len(states) == steps)
    assert "unit_columns" in states[-1].keys() - states[0].keys()
    for _ in range(steps):
        stepper.step(g)
    assert_same((x, states[-1]["penalty"]), (y, stepper.state[y]["penalty"]))
