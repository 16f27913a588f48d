"""Several constraints on the same weights, beside each of them alone.

Usage: python -m benchmarks.combinations [PART ...], with any of `PARTS`
"""

import statistics
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from examples.char_gpt import Gpt, train
from torch_fletcher import (
    Bounds,
    FletcherOptimizer,
    Simplex,
    SingularValueBounds,
    Stiefel,
    constrain,
)

from .simple_sets import clip
from .timing import header, interleave, ratio, row, timed

PARTS = "layer_and_outputs", "doubly_stochastic", "capped_gpt"


def network_step(width: int, constraint: Any, rows: int) -> Callable[[], object]:
    """Return a training step, forward and backward passes included, with ``rows`` outputs fixed."""
    torch.manual_seed(0)
    middle, x = nn.Linear(width, width), torch.randn(64, 8)
    net = nn.Sequential(nn.Linear(8, width), nn.Tanh(), middle, nn.Tanh(), nn.Linear(width, 1))
    if constraint:
        constrain(middle, constraint=constraint)
    y = x.sum(1, keepdim=True).sin()
    optimizer = FletcherOptimizer(net, (lambda: net(x[:rows]) - y[:rows]) if rows else None)
    optimizer.restore()
    return partial(optimizer.step, lambda: (net(x) - y).square().mean())


def layer_and_outputs() -> None:
    header("Middle layer", "Width", "Alone, ms", "4 outputs alone", "Both", "÷ the sum", "Products")
    monotone = [SingularValueBounds(upper=1.0), Bounds(0)]
    for name, constraint, width, rounds in [
        ("Orthogonal", Stiefel(), 128, 200),
        ("Orthogonal", Stiefel(), 1024, 15),
        ("Capped and non-negative", monotone, 128, 100),
    ]:
        cases = {"layer": (constraint, 0), "outputs": (None, 4), "both": (constraint, 4)}
        steps = {key: network_step(width, *case) for key, case in cases.items()}
        steps["product"] = partial(torch.mm, *torch.randn(2, width, width))
        interleave(steps, 3)
        seconds = interleave(steps, rounds)
        apart = [a + b for a, b in zip(seconds["layer"], seconds["outputs"], strict=True)]
        added = [a - b for a, b in zip(seconds["both"], apart, strict=True)]
        times = [f"{1e3 * statistics.median(seconds[key]):.3g}" for key in cases]
        ratios = ratio(seconds["both"], apart), ratio(added, seconds["product"])
        row(name, width, *times, *(f"{each:.1f}" for each in ratios))


def dykstra(x: Tensor, sweeps: int = 2000) -> Tensor:
    """Project onto the doubly stochastic matrices, as an affine set and the orthant."""
    order, correction = x.shape[-1], torch.zeros_like(x)
    for _ in range(sweeps):
        x = x - x.mean(-1, keepdim=True)
        z = x - x.mean(-2, keepdim=True) + 1 / order + correction
        correction = z - (x := z.clamp_min(0))
    return x


def doubly_stochastic(steps: int = 500) -> None:
    target, w = torch.randn(1000, 4, 4) / 2, nn.Parameter(torch.eye(4).repeat(1000, 1, 1))
    optimizer = FletcherOptimizer([w], [Simplex(-1), Simplex(-2)], lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    seconds, worst = [], 0.0
    for _ in range(steps):
        w.grad = 2 * (w.detach() - target)
        seconds.append(timed(optimizer.step)[1])
        schedule.step()
        worst = max(worst, *((w.sum(dim) - 1).abs().max().item() for dim in (-1, -2)))
    error = (w - dykstra(target.double())).abs().max()
    header("ms a step", "Worst sum's error in any step", "Largest difference from Dykstra")
    row(f"{1e3 * statistics.mean(seconds):.1f}", f"{worst:.0e}", f"{error:.0e}")


def capped_loss(kind: type, lr: float, seed: int, *, is_ours: bool) -> float:
    torch.manual_seed(seed)
    hidden, rest = (model := Gpt(64)).split()

    def clip_all(step: int = 0) -> None:
        for weight in hidden:
            clip(weight)

    clip_all()
    others, options = torch.optim.Adam(rest, 0.01), {"lr": lr, "weight_decay": 0.0}
    if not is_ours:
        return train(model, [kind(hidden, **options), others], seed, after=clip_all)
    ours = FletcherOptimizer(hidden, SingularValueBounds(upper=1.0), method=kind, **options)
    return train(model, [ours, others], seed)


def capped_gpt() -> None:
    header("Base optimizer", "Method", "Best rate", "Held-out loss, three other seeds")
    for kind, rates in (
        (torch.optim.Adam, (0.003, 0.01, 0.03)),
        (torch.optim.Muon, (0.02, 0.05, 0.1)),
    ):
        for name, is_ours in ("`SingularValueBounds`", True), ("Clipped after each step", False):
            run = partial(capped_loss, kind, is_ours=is_ours)
            lr = min(rates, key=partial(run, seed=0))
            row(kind.__name__, name, lr, ", ".join(f"{run(lr, seed):.3f}" for seed in (1, 2, 3)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in sys.argv[1:] or PARTS:
        torch.manual_seed(0)
        globals()[part]()
        print()
