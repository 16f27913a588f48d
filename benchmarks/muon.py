"""The time of a step of ``method="muon"``, beside torch's Muon with and without a retraction.

Usage: python -m benchmarks.muon
"""

import itertools
import statistics
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, Sphere, Stiefel

from .timing import header, interleave, ratio, row

LR = 0.02


def layer_shapes(width: int, layers: int) -> list[tuple[int, int]]:
    return [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)] * layers


CASES = {
    "100 of 32×32": [(32, 32)] * 100,
    "100 of 64×64": [(64, 64)] * 100,
    "4 GPT layers of width 64": layer_shapes(64, 4),
    "4 GPT layers of width 192": layer_shapes(192, 4),
    "1 GPT layer of width 768": layer_shapes(768, 1),
}


def by_svd(w: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(w, full_matrices=False)
    return left @ right


def by_eigh(w: Tensor) -> Tensor:
    if len(w) < w.shape[1]:
        return by_eigh(w.T).T
    values, vectors = torch.linalg.eigh(w.T @ w)
    return w @ (vectors * values.rsqrt() @ vectors.T)


def stepper(
    shapes: list[tuple[int, int]],
    build: Callable[[list[Tensor]], torch.optim.Optimizer],
    retraction: Callable[[Tensor], Tensor] | None = None,
) -> Callable[[], None]:
    torch.manual_seed(0)
    weights: list[Tensor] = [nn.Parameter(nn.init.orthogonal_(torch.empty(s))) for s in shapes]
    draws = itertools.cycle([[*map(torch.randn, shapes)] for _ in range(4)])
    optimizer = build(weights)

    @torch.no_grad()
    def step() -> None:
        for weight, gradient in zip(weights, next(draws), strict=True):
            weight.grad = gradient
        optimizer.step()
        for weight in weights if retraction else ():
            weight.copy_(retraction(weight))

    return step


def compare(name: str, shapes: list[tuple[int, int]]) -> None:
    def ours(constraint: Sphere | Stiefel) -> Callable[[], None]:
        return stepper(shapes, lambda w: FletcherOptimizer(w, constraint, method="muon", lr=LR))

    steps = {"sphere": ours(Sphere(None, scale=None)), "stiefel": ours(Stiefel())}
    for key, retraction in ("torch", None), ("svd", by_svd), ("eigh", by_eigh):
        steps[key] = stepper(shapes, lambda w: torch.optim.Muon(w, LR), retraction)
    interleave(steps, 2)
    seconds = interleave(steps, 15)
    pairs = ("sphere", "torch"), ("svd", "stiefel"), ("eigh", "stiefel")
    ratios = [f"{ratio(seconds[a], seconds[b]):.2f}×" for a, b in pairs]
    row(name, f"{1e3 * statistics.median(seconds['torch']):.3g} ms", *ratios)


if __name__ == "__main__":
    torch.set_num_threads(1)
    header("Weights", "Torch's Muon", "Spheres ÷ that", "Stiefel's speed-up on SVD", "On `eigh`")
    for case in CASES.items():
        compare(*case)
