"""Learned rotations for 4-bit weights and activations, as in SpinQuant, beside Cayley SGD.

A layer XW equals (XR)(RᵀW) for an orthogonal R, which is trained so that rounding both factors
changes the product least. Usage: python -m benchmarks.quantization. It downloads distilgpt2.
"""

import statistics
from collections.abc import Callable
from functools import partial
from pydoc_data.topics import topics
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_fletcher import FletcherOptimizer, Stiefel

from .timing import header, row, timed

STEPS, BATCH, HELD_OUT = 100, 256, 2048
# The rates are tuned on the first of these blocks.
BLOCKS = 0, 1, 3, 5


class Layer(NamedTuple):
    inputs: Tensor
    held_out: Tensor
    weight: Tensor


class CayleySgd(Optimizer):
    """The method of Li, Li and Todorovic, with SpinQuant's five fixed-point iterations."""

    def __init__(self, params: list[Tensor], lr: float, momentum: float) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum})
        self.velocity = torch.zeros_like(params[0])

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        (x,), lr, momentum = map(self.param_groups[0].get, ("params", "lr", "momentum"))
        outer = (momentum * self.velocity - x.grad) @ x.T
        half = torch.addmm(outer, x, x.T @ outer, alpha=-0.5)
        self.velocity = (skew := half - half.T) @ x
        size = min(lr, 1 / (torch.linalg.matrix_norm(skew, 1).item() + 1e-8))
        y = x + size * self.velocity
        for _ in range(5):
            y = torch.addmm(x, skew, x + y, alpha=size / 2)
        x.copy_(y)


def grid(middle: float) -> list[float]:
    return [middle * 3.0**k for k in range(-2, 3)]


METHODS: dict[str, tuple[Callable[..., Optimizer], list[float]]] = {
    "Cayley SGD": (partial(CayleySgd, momentum=0.0), grid(900.0)),
    "Cayley SGD, momentum 0.9": (partial(CayleySgd, momentum=0.9), grid(90.0)),
    "Ours, SGD, momentum 0.9": (
        partial(FletcherOptimizer, constraint=Stiefel(), method="sgd", momentum=0.9),
        grid(90.0),
    ),
    "Ours, Adam": (partial(FletcherOptimizer, constraint=Stiefel()), grid(3e-3)),
}


def rounded(t: Tensor, dim: int) -> Tensor:
    """Round each vector to 16 even levels, with a straight-through gradient."""
    low, high = t.amin(dim, keepdim=True), t.amax(dim, keepdim=True)
    levels = (t - low) / (spacing := (high - low) / 15)
    return low + spacing * (levels + (levels.round() - levels).detach())


def error(x: Tensor, weight: Tensor, rotation: Tensor) -> Tensor:
    """Return the relative squared error, with a scale for each token and each output."""
    exact, product = x @ weight, rounded(x @ rotation, 1) @ rounded(rotation.T @ weight, 0)
    return (product - exact).square().sum() / exact.square().sum()


@torch.no_grad()
def layers() -> list[Layer]:
    """Return attention's input projections, with their inputs on Python's documentation."""
    model = AutoModelForCausalLM.from_pretrained("distilgpt2").eval().transformer
    text = " ".join(" ".join(topics.values()).split())
    tokens = torch.tensor(
        AutoTokenizer.from_pretrained("distilgpt2")(text, verbose=False).input_ids
    )
    rows = tokens.unfold(0, 128, 128)
    states = model(rows[torch.randperm(len(rows))[:80]], output_hidden_states=True).hidden_states
    found = []
    for k in BLOCKS:
        x, weight = model.h[k].ln_1(states[k]).flatten(0, 1), model.h[k].attn.c_attn.weight
        found.append(Layer(x[HELD_OUT:], x[:HELD_OUT], weight.detach()))
    return found


def train(layer: Layer, rates: dict[str, float]) -> dict[str, tuple[Tensor, list[float]]]:
    """Return each method's rotation, and the seconds of its steps. They take turns."""
    torch.manual_seed(0)
    start, runs = nn.init.orthogonal_(torch.empty(len(layer.weight), len(layer.weight))), {}
    for name, lr in rates.items():
        optimizer = METHODS[name][0]([rotation := nn.Parameter(start.clone())], lr=lr)
        runs[name] = rotation, optimizer, torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)
    seconds: dict[str, list[float]] = {name: [] for name in rates}
    for batch in torch.randint(len(layer.inputs), (STEPS, BATCH)):
        for name, (rotation, optimizer, schedule) in runs.items():
            optimizer.zero_grad()
            error(layer.inputs[batch], layer.weight, rotation).backward()
            seconds[name].append(timed(optimizer.step)[1])
            schedule.step()
    return {name: (rotation.detach(), seconds[name]) for name, (rotation, _, _) in runs.items()}


def held_out_error(layer: Layer, rotation: Tensor) -> float:
    return error(layer.held_out, layer.weight, rotation).item()


def main() -> None:
    first, *others = layers()
    header("Method", "The rates", "Their errors on the first block")
    best = {}
    for name, (_, rates) in METHODS.items():
        errors = [held_out_error(first, train(first, {name: lr})[name][0]) for lr in rates]
        best[name] = rates[errors.index(min(errors))]
        row(name, ", ".join(f"{lr:.3g}" for lr in rates), ", ".join(f"{e:.5f}" for e in errors))
    # At its best rate most of our steps are shortened, which is slow.
    METHODS[lower := "Ours, SGD, a ninth of that rate"] = METHODS[own := "Ours, SGD, momentum 0.9"]
    best[lower] = best[own] / 9
    print()
    header("Method", "Held-out errors", "Worst ‖h‖", "ms a step", "Speed-up on Cayley SGD")
    eye, results = torch.eye(len(first.weight)), [train(layer, best) for layer in others]
    for name, rotation in ("No rotation", eye), ("Random", nn.init.orthogonal_(eye.clone())):
        row(name, ", ".join(f"{held_out_error(layer, rotation):.5f}" for layer in others))
    seconds = {name: [t for each in results for t in each[name][1]] for name in METHODS}
    for name, times in seconds.items():
        rotations = [each[name][0] for each in results]
        errors = ", ".join(f"{e:.5f}" for e in map(held_out_error, others, rotations))
        worst = max((r.T @ r - eye).norm() for r in rotations)
        speed_up = f"{sum(seconds['Cayley SGD']) / sum(times):.2f}×"
        row(name, errors, f"{worst:.0e}", f"{1e3 * statistics.mean(times):.0f}", speed_up)


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    main()
