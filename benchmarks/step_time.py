"""The time of one Adam step in float32, beside POGO and geoopt, and of a callable constraint.

Usage: python -m benchmarks.step_time [--device cuda] [--threads N] [--steady]
"""

import argparse
import itertools
import statistics
from collections.abc import Callable, Sequence
from functools import partial

import geoopt
import torch
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, Stiefel

from .timing import geometric_mean, header, interleave, ratio, row, timed

# Separate parameters, matrices in each, rows, columns.
SHAPES = {
    "64×64": (1, 1, 64, 64),
    "256×256": (1, 1, 256, 256),
    "1024×1024": (1, 1, 1024, 1024),
    "4096×256": (1, 1, 4096, 256),
    "batch of 4096 3×3": (1, 4096, 3, 3),
    "batch of 256 32×32": (1, 256, 32, 32),
    "200 separate 16×16": (200, 1, 16, 16),
    "64 separate 768×8": (64, 1, 768, 8),
}
LR = 1e-3
ROUNDS = 15
DEVICE = torch.device("cpu")

Step = Callable[[], object]


def stepper(optimizer: torch.optim.Optimizer, steady: bool) -> Step:
    """Return a function that steps on the next of a cycle of random gradients."""
    params = optimizer.param_groups[0]["params"]
    draws = [
        [torch.randn(p.shape, device=DEVICE) for p in params] for _ in range(1 if steady else 16)
    ]
    gradients = itertools.cycle(draws)

    def step() -> None:
        for p, gradient in zip(params, next(gradients), strict=True):
            p.grad = gradient
        optimizer.step()

    return step


def starts(separate: int, count: int, n: int, p: int) -> list[Tensor]:
    draws = (torch.randn(count, n, p) for _ in range(separate))
    return [torch.linalg.qr(draw)[0].contiguous().to(DEVICE) for draw in draws]


def contenders(points: Sequence[Tensor], steady: bool) -> dict[str, Step]:
    """Give each library the same matrices, in the layout that it prefers."""
    ours = [nn.Parameter(x.squeeze(0).clone()) for x in points]
    rows = [nn.Parameter(x.mT.contiguous()) for x in points]
    manifold = geoopt.EuclideanStiefel()
    tall = [geoopt.ManifoldParameter(x.squeeze(0).clone(), manifold=manifold) for x in points]
    optimizers = {
        "ours": FletcherOptimizer(ours, Stiefel("batch"), lr=LR),
        "POGO": POGO(rows, VectorAdam(), lr=LR),
        "geoopt": geoopt.optim.RiemannianAdam(tall, lr=LR),
    }
    return {name: stepper(optimizer, steady) for name, optimizer in optimizers.items()}


def burst(step: Step, repeats: int) -> None:
    """Take some steps, and wait until the device has done them."""
    for _ in range(repeats):
        step()
    if DEVICE.type != "cpu":
        torch.accelerator.synchronize()


def race(steps: dict[str, Step]) -> dict[str, list[float]]:
    """Return seconds per step in each round, after a warm-up."""
    for step in [*steps.values()] * 10:
        step()
    burst(steps["ours"], 0)  # This only waits for the warm-up.
    repeats = max(1, round(0.02 / timed(partial(burst, steps["ours"], 1))[1]))
    bursts = {name: partial(burst, step, repeats) for name, step in steps.items()}
    return {name: [t / repeats for t in ts] for name, ts in interleave(bursts, ROUNDS).items()}


def against_peers(steady: bool) -> None:
    header("Shape", "Ours", "POGO", "geoopt", "Speed-up on POGO", "Speed-up on geoopt")
    speedups: dict[str, list[float]] = {"POGO": [], "geoopt": []}
    for label, shape in SHAPES.items():
        seconds = race(contenders(starts(*shape), steady))
        for peer, values in speedups.items():
            values.append(ratio(seconds[peer], seconds["ours"]))
        times = [f"{1e3 * statistics.median(ts):.3g} ms" for ts in seconds.values()]
        row(label, *times, *(f"{values[-1]:.2f}×" for values in speedups.values()))
    row("geometric mean", "", "", "", *(f"{geometric_mean(v):.2f}×" for v in speedups.values()))


def against_bare_products(steady: bool) -> None:
    x = starts(1, 1, 1024, 1024)[0][0]
    g = torch.randn_like(x)
    ours = stepper(FletcherOptimizer([nn.Parameter(x.clone())], Stiefel(), lr=LR), steady)
    seconds = race({"ours": ours, "bare": lambda: (x @ (x.T @ g), x @ (x.T @ x))})
    print(f"\n1024×1024: {ratio(seconds['ours'], seconds['bare']):.2f}× four bare products")


def callable_against_built_in(steady: bool) -> None:
    x = starts(1, 1, 256, 256)[0][0]
    forms = {"ours": Stiefel(), "callable": lambda w: w.T @ w - torch.eye(256, device=DEVICE)}
    seconds = race(
        {
            name: stepper(FletcherOptimizer([nn.Parameter(x.clone())], form, lr=LR), steady)
            for name, form in forms.items()
        }
    )
    print(f"256×256: a callable takes {ratio(seconds['callable'], seconds['ours']):.1f}× Stiefel()")


def row_sums_against_adam(steady: bool) -> None:
    w = torch.randn(256, 784, device=DEVICE).softmax(1)
    ours = FletcherOptimizer([nn.Parameter(w.clone())], lambda w: w.sum(1) - 1, lr=LR)
    optimizers = {"ours": ours, "Adam": torch.optim.Adam([nn.Parameter(w)], lr=LR)}
    seconds = race({name: stepper(optimizer, steady) for name, optimizer in optimizers.items()})
    print(f"256×784: w.sum(1) - 1 takes {ratio(seconds['ours'], seconds['Adam']):.1f} Adam steps")


def capturable_against_ordinary(steady: bool) -> None:
    """On CUDA the capturable step is also replayed as a graph, which repeats one gradient."""
    points, steps = starts(12, 1, 256, 256), {}
    for name in "ours", "capturable":
        params = [nn.Parameter(x[0].clone()) for x in points]
        optimizer = FletcherOptimizer(params, Stiefel(), lr=LR, capturable=name == "capturable")
        steps[name] = stepper(optimizer, steady)
    if DEVICE.type == "cuda":
        burst(steps["capturable"], 3)
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            steps["capturable"]()
        steps["graph"] = graph.replay
    seconds = race(steps)
    for name in list(steps)[1:]:
        print(f"12 × 256×256: {name} takes {ratio(seconds[name], seconds['ours']):.1f}× the time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default=DEVICE)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--steady", action="store_true", help="one gradient: the longest steps")
    args = parser.parse_args()
    DEVICE = args.device
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    against_peers(args.steady)
    against_bare_products(args.steady)
    callable_against_built_in(args.steady)
    row_sums_against_adam(args.steady)
    capturable_against_ordinary(args.steady)
