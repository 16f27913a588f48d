"""Where CUDA differs from the CPU. Each test runs on the imitation device, and on a real GPU."""

from contextlib import nullcontext

import pytest
import torch
from torch.nn.functional import conv2d
from torch.testing import assert_close

from torch_fletcher import Bounds, FletcherOptimizer, Stiefel, minimize

from ..accelerator import AS_CUDA, DEVICE, NEEDS_CUDA, TenBitConvolutions, accelerator, captured
from ..helpers import orthogonal
from .waits import leaves


@pytest.fixture(params=["imitation", pytest.param("cuda", marks=NEEDS_CUDA)])
def device(request):
    if request.param == "cuda":
        yield torch.device("cuda")
    else:
        with accelerator():
            yield DEVICE


def test_the_imitation_keeps_the_rules():
    with accelerator():
        single, half = torch.ones(1, 1, 1, 1).to(DEVICE) / 3, torch.ones(2).half().to(DEVICE)
        assert 1e-6 < abs(conv2d(single, single).item() - 1 / 9) < 1e-3
        assert (half / torch.tensor(65536.0).to(DEVICE)).tolist() == [0, 0]
        with pytest.raises(AssertionError, match="first dtype"):
            torch._foreach_copy_([single, half], [single, half])
        with pytest.raises(AssertionError, match="mixes devices"):
            half + torch.ones(2)


def steps_on_a_circle(a, b):
    def h(a, b):
        return a.float().square().sum().cpu() + b.float().square().sum().cpu() - 1

    optimizer = FletcherOptimizer([a, b], h, method="sgd", lr=0.1)
    for _ in range(60):
        a.grad, b.grad = torch.full_like(a, 0.6), torch.full_like(b, -0.8)
        optimizer.step()
    return [a.item(), b.item()]


def test_a_callable_over_two_dtypes(device):
    a, b = (torch.tensor([v], dtype=t) for v, t in [(0, torch.bfloat16), (1, torch.float32)])
    found = steps_on_a_circle(*(t.to(device).requires_grad_() for t in (a, b)))
    assert found == pytest.approx([-0.6, 0.8], abs=1e-2)


@pytest.mark.parametrize("first_is_remote", [False, True])
def test_a_callable_over_two_devices(device, first_is_remote):
    devices = (device, "cpu") if first_is_remote else ("cpu", device)
    params = [leaves([torch.tensor([v])], own)[0] for v, own in zip((0, 1), devices, strict=True)]
    assert steps_on_a_circle(*params) == pytest.approx([-0.6, 0.8], abs=1e-2)


def test_convolutions_in_a_callable_have_full_precision(device):
    images, start = torch.randn(1, 16, 4, 4), torch.randn(1, 16, 3, 3) / 12
    (w,), remote = leaves([start], device), images.to(device)
    FletcherOptimizer([w], lambda w: conv2d(remote, w) - 0.3).restore()
    assert (conv2d(images.double(), w.detach().cpu().double()) - 0.3).abs().max() < 1e-5
    assert torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=NEEDS_CUDA)])
def test_convolutions_in_a_solve_have_full_precision(device):
    images, start = torch.randn(1, 16, 4, 4).to(device), torch.zeros(1, 16, 3, 3).to(device)
    with AS_CUDA, TenBitConvolutions() if device == "cpu" else nullcontext():
        result = minimize(lambda w: w.square().sum(), start, lambda w: conv2d(images, w) - 0.3)
    assert result.success and (conv2d(images.double(), result.x.double()) - 0.3).abs().max() < 1e-5


def test_float16_gradients_are_unscaled_by_65536(device):
    w = torch.zeros(3, dtype=torch.float16).to(device).requires_grad_()
    optimizer = FletcherOptimizer([w], Bounds(-1, 1), method="sgd", lr=1.0, capturable=True)
    w.grad = torch.full_like(w, 16384.0)
    optimizer.grad_scale, optimizer.found_inf = (torch.tensor(v).to(device) for v in (65536.0, 0.0))
    optimizer.step()
    assert w.tolist() == [-0.25] * 3


def cuda_graph(work):
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        work()
    graph.replay()
    return graph.replay


@pytest.mark.parametrize("event", ["a missing gradient", "an edited bound"])
@pytest.mark.parametrize(
    ("device", "capture"), [("cpu", captured), pytest.param("cuda", cuda_graph, marks=NEEDS_CUDA)]
)
def test_a_graph_still_holds_after_an_eager_step_with(event, device, capture):
    def run(capture):
        torch.manual_seed(0)
        starts = orthogonal(6, 3), orthogonal(6, 3), torch.rand(9) / 2
        params = [t.detach().to(device, torch.bfloat16).requires_grad_() for t in starts]
        bounds = Bounds(0, upper := torch.full((9,), 0.5))
        groups = [{"params": params[:2]}, {"params": params[2:], "constraint": bounds}]
        optimizer = FletcherOptimizer(groups, Stiefel(), lr=0.02, capturable=True)
        for p in params:
            p.grad = torch.randn_like(p)
        optimizer.step()
        replay, gradient = capture(optimizer.step), params[0].grad
        if event == "an edited bound":
            upper.fill_(0.3)
        else:
            params[0].grad = None
        optimizer.step()
        params[0].grad = gradient
        litter = [torch.full_like(p, torch.nan, dtype=torch.float32) for p in params * 50]
        for _ in range(5):
            replay()
        optimizer.step()
        assert all(t.isnan().all() for t in litter)
        return params, [optimizer.state[p]["master"] for p in params]

    assert_close(run(capture), run(lambda work: work() or work), atol=1e-5, rtol=0)
