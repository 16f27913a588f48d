"""Time and peak memory on large problems. Each case runs in a process of its own.

Usage: python -m benchmarks.scale
"""

import multiprocessing
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, minimize
from torch_fletcher.nn import OrthogonalLinear

from .sparse_problems import cart_pole
from .timing import header, peak_megabytes, row, timed


def certify_network(width: int) -> str:
    """Certify a network at a minimum, the hard case: every eigenvalue must be ruled out."""
    layers = [m for _ in range(4) for m in (OrthogonalLinear(width, width), nn.Tanh())]
    model, x = nn.Sequential(*layers), torch.randn(64, width)
    target = model(x).detach()
    certificate = FletcherOptimizer(model).certify(lambda: (model(x) - target).square().mean())
    assert certificate.is_second_order, certificate
    return f"second-order, {sum(p.numel() for p in model.parameters()):,} parameters"


def train_callable() -> str:
    w = nn.Parameter(nn.init.orthogonal_(torch.empty(1024, 1024)))
    optimizer = FletcherOptimizer([w], lambda w: w.T @ w - torch.eye(1024))
    for _ in range(10):
        w.grad = torch.randn_like(w)
        optimizer.step()
    return f"‖h‖ = {optimizer.violation():.0e}"


def coupled_groups(size: int) -> str:
    """Each equation couples a group of ten variables to the next group."""
    target = torch.randn(size // 10, 10, dtype=torch.float64)

    def h(x: Tensor) -> Tensor:
        return x.square().sum(1) + 0.3 * (x[:, 0] * x[:, 1].roll(1)).sin() - 1

    def f(x: Tensor) -> Tensor:
        return (x - target).square().sum() + (x[1:] - x[:-1]).pow(4).sum() / 10

    result, seconds = timed(lambda: minimize(f, torch.randn_like(target) / 3, h))
    assert result.certificate.is_second_order, result
    return f"{result.steps} steps, {1e3 * seconds / result.steps:.0f} ms each"


def trajectory(knots: int) -> str:
    f, h, start = cart_pole(knots)
    result, seconds = timed(lambda: minimize(f, start, h))
    assert result.certificate.is_second_order, result
    return f"{result.steps} steps, {1e3 * seconds / result.steps:.0f} ms each"


CASES: dict[str, Callable[[], str]] = {
    "nothing but the imports": str,
    "`certify`, width 250": partial(certify_network, 250),
    "`certify`, width 500": partial(certify_network, 500),
    "`certify`, width 1000": partial(certify_network, 1000),
    "10 Adam steps, callable 1024×1024": train_callable,
    "newton, 10,000 variables, 1,000 equations": partial(coupled_groups, 10_000),
    "newton, 100,000 variables, 10,000 equations": partial(coupled_groups, 100_000),
    "newton, cart-pole of 100,000 variables": partial(trajectory, 20_000),
}


def run(name: str) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    minimize(torch.sum, [0.6, 0.8], lambda x: x @ x - 1)  # Loads what torch imports lazily.
    outcome, seconds = timed(CASES[name])
    row(name, f"{seconds:.1f} s", f"{peak_megabytes():.0f} MB", outcome)


if __name__ == "__main__":
    header("Case", "Time", "Peak memory", "Outcome")
    for name in CASES:
        process = multiprocessing.get_context("spawn").Process(target=run, args=(name,))
        process.start()
        process.join()
        assert process.exitcode == 0
