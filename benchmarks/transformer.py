"""Pretraining a character GPT with AdamW, Muon and Hyperball, and with Muon under our constraints.

Usage: python -m benchmarks.transformer [widths] [initialisations]
The first writes docs/transformer.png.
"""

import multiprocessing
import statistics
import sys
from collections.abc import Callable
from functools import partial
from multiprocessing.pool import Pool
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from examples.char_gpt import Gpt, train
from torch_fletcher import FletcherOptimizer, Sphere, Stiefel, constrain

from .timing import header, row

WIDTHS, SEEDS = (64, 128, 192), (1, 2, 3)
# The embeddings, the head, the layer norms and any gains get Adam at this rate in every run.
OTHER_RATE = 0.01
COLUMNS = "Method", "Best rate", "Mean loss", "Each seed", "Each rate, on seed 0"


class Hyperball(Optimizer):
    """Muon's step, scaled to lr times the weight's norm. The weight then gets its norm back."""

    def __init__(self, params: list[Tensor], lr: float) -> None:
        super().__init__(params, {"lr": lr})
        self.steps = [torch.zeros_like(p) for p in params]
        self.muon = torch.optim.Muon(self.steps, lr=1.0, weight_decay=0.0)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        (group,) = self.param_groups
        for p, step in zip(group["params"], self.steps, strict=True):
            step.zero_().grad = p.grad
        self.muon.step()
        for p, step in zip(group["params"], self.steps, strict=True):
            radius = p.norm()
            p.add_(step.mul_(group["lr"] * radius / step.norm())).mul_(radius / p.norm())


class Gains(nn.Module):
    """A layer between two learned diagonal matrices."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.layer = layer
        self.after, self.before = (nn.Parameter(torch.ones(n)) for n in layer.weight.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x * self.before) * self.after


def on_spheres(model: Gpt, lr: float) -> Optimizer:
    return FletcherOptimizer(model.split()[0], Sphere(dim=None, scale=None), method="muon", lr=lr)


def on_stiefel(model: Gpt, lr: float) -> Optimizer:
    for block in model.blocks:
        for layer in block.qkv, block.out, block.up, block.down:
            constrain(layer, constraint=Stiefel(chunks=3 if layer is block.qkv else 1, scale=None))
    return FletcherOptimizer(model.split()[0], method="muon", lr=lr)


def with_gains(model: Gpt, lr: float) -> Optimizer:
    optimizer = on_stiefel(model, lr)
    for block in model.blocks:
        for name in "qkv", "out", "up", "down":
            setattr(block, name, Gains(getattr(block, name)))
    return optimizer


def grid(middle: float) -> list[float]:
    return [middle * 2.0**k for k in range(-2, 3)]


#: Each method's optimizer for the hidden matrices, and its rates.
METHODS: dict[str, tuple[Callable[[Gpt, float], Optimizer], list[float]]] = {
    "AdamW": (lambda m, lr: torch.optim.AdamW(m.split()[0], lr, weight_decay=0.1), grid(0.002)),
    "Muon with weight decay": (lambda m, lr: torch.optim.Muon(m.split()[0], lr), grid(0.04)),
    "Hyperball": (lambda m, lr: Hyperball(m.split()[0], lr), grid(0.04)),
    "Ours, spheres": (on_spheres, grid(0.04)),
    "Ours, Stiefel": (on_stiefel, grid(0.04)),
    "Ours, Stiefel with gains": (with_gains, grid(0.04)),
}


def loss_of(name: str, width: int, reset: tuple[type, ...], lr: float, seed: int) -> float:
    """The layers of the types in ``reset`` get torch's default initialisation."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    for layer in (model := Gpt(width)).modules():
        if isinstance(layer, reset):
            layer.reset_parameters()
    optimizer = METHODS[name][0](model, lr)
    return train(model, [optimizer, torch.optim.Adam(model.split()[1], OTHER_RATE)], seed)


def report(
    pool: Pool, label: object, name: str, width: int, reset: tuple[type, ...] = ()
) -> list[float]:
    """Print a method's row, and return its loss at each rate."""
    run, rates = partial(loss_of, name, width, reset), METHODS[name][1]
    tuning = pool.starmap(run, [(lr, 0) for lr in rates], 1)
    best = rates[tuning.index(min(tuning))]
    losses = pool.starmap(run, [(best, seed) for seed in SEEDS], 1)
    lists = (", ".join(f"{loss:.3f}" for loss in each) for each in (losses, tuning))
    row(label, name, best, f"{statistics.mean(losses):.3f}", *lists)
    return tuning


def widths(pool: Pool) -> None:
    figure, axes = plt.subplots(1, len(WIDTHS), figsize=(11, 3.6), layout="tight")
    header("Width", *COLUMNS)
    for width, plot in zip(WIDTHS, axes, strict=True):
        for name, (_, rates) in METHODS.items():
            plot.semilogx(rates, report(pool, width, name, width), "o-", label=name)
        plot.set(title=f"Width {width}", xlabel="Learning rate")
    axes[0].set(ylabel="Held-out loss")
    axes[0].legend(fontsize=7, loc="lower left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "transformer.png", dpi=90)


def initialisations(pool: Pool) -> None:
    header("With torch's default for", *COLUMNS)
    for reset in (nn.Linear,), (nn.Embedding,), (nn.Linear, nn.Embedding):
        for name in "Muon with weight decay", "Ours, spheres":
            report(pool, " and ".join(kind.__name__ for kind in reset), name, WIDTHS[0], reset)
    for width in WIDTHS[1:]:
        report(pool, f"Linear, at width {width}", "Muon with weight decay", width, (nn.Linear,))


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        for part in sys.argv[1:] or ["widths", "initialisations"]:
            globals()[part](workers)
            print()
