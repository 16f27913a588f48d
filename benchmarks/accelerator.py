"""What can be measured of an accelerator without one: a step's waits, and training under TF32.

Usage: python -m benchmarks.accelerator
"""

import itertools
import statistics
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import nn
from torch.nn.functional import cross_entropy, normalize

from examples.common import load_digits
from tests.accelerator import DEVICE, accelerator, tf32
from tests.helpers import orthogonal
from tests.training.waits import CASES, lengths, network, on, plain, rows, run
from torch_fletcher import Ball, Bounds, FletcherOptimizer, Inequality, PerSample, Stiefel
from torch_fletcher.nn import OrthogonalLinear

from .timing import header, row

PROBLEMS = {
    **{name: build for name, (_, build) in CASES.items()},
    "12 orthogonal weights": on(lambda: [orthogonal(512, 512) for _ in range(12)], Stiefel()),
    "ball": on(rows, Ball()),
    "separate equations on 12 weights": on(lambda: [*rows()] * 12, lengths),
    "500 separate inequalities": on(lambda: [normalize(torch.randn(500, 16))], Inequality(lengths)),
    "separate inequalities and bounds": on(rows, [Inequality(lengths), Bounds(-0.5, 0.5)]),
    "3 samples": network(PerSample, 3),
    "200 samples": network(PerSample, 200),
    "network, 200 equations": network(plain, 200),
}


def waits_of(build: Callable[[torch.device], FletcherOptimizer]) -> list[int]:
    counts = []

    def stepping(optimizer: FletcherOptimizer) -> None:
        waits.clear()
        optimizer.step()
        counts.append(len(waits))

    with accelerator() as waits, warnings.catch_warnings(action="ignore"):
        run(build, DEVICE, stepping, 22)
    return counts


def digits(seed: int, is_rounded: bool) -> tuple[float, float]:
    """Return the demo's final loss and ‖h‖. Only the optimizer's products are rounded."""
    torch.manual_seed(seed)
    images, labels = load_digits()[:2]
    model = nn.Sequential()
    for sizes in itertools.pairwise([784, 256, 256, 256, 256]):
        model.extend([OrthogonalLinear(*sizes), nn.ReLU()])
    optimizer = FletcherOptimizer(model.append(nn.Linear(256, 10)), lr=3e-3)
    batches = [b for _ in range(4) for b in torch.randperm(len(labels)).split(64)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        cross_entropy(model(images[batch]), labels[batch]).backward()
        with tf32() if is_rounded else nullcontext():
            optimizer.step()
        schedule.step()
    return cross_entropy(model(images), labels).item(), optimizer.violation()


if __name__ == "__main__":
    torch.set_num_threads(1)
    header("Problem", "Mean waits", "Most")
    for name, build in PROBLEMS.items():
        row(name, f"{statistics.mean(counts := waits_of(build)):.1f}", max(counts))
    print()
    header("Products", "Loss for each seed", "‖h‖ for each seed")
    for name in "float32", "TF32":
        losses, sizes = zip(*(digits(seed, name == "TF32") for seed in range(3)), strict=True)
        row(name, ", ".join(f"{t:.4f}" for t in losses), ", ".join(f"{t:.1e}" for t in sizes))
