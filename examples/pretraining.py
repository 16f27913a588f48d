"""Pretrain a character GPT with Muon, with each hidden matrix on a sphere or under weight decay.

On the sphere a matrix keeps the norm that it was initialised with, so there is no weight decay to
tune, and the rate is the step's norm over the weight's.
"""

import torch
from char_gpt import Gpt, held_out_loss, train
from common import picture
from torch.optim import Optimizer

from torch_fletcher import FletcherOptimizer, Sphere


def on_spheres(model: Gpt) -> list[Optimizer]:
    hidden, rest = model.split()
    groups = [
        {"params": hidden, "method": "muon", "lr": 0.04, "constraint": Sphere(None, scale=None)},
        {"params": rest, "method": "adam", "lr": 0.01},
    ]
    return [FletcherOptimizer(groups)]


def with_weight_decay(model: Gpt) -> list[Optimizer]:
    hidden, rest = model.split()
    return [torch.optim.Muon(hidden, lr=0.04, weight_decay=0.1), torch.optim.Adam(rest, lr=0.01)]


def curve(model: Gpt, optimizers: list[Optimizer], steps: int) -> dict[int, float]:
    """Return the held-out loss after every 20 steps."""
    losses = {}

    def record(step: int) -> None:
        if step % 20 == 0:
            losses[step] = held_out_loss(model)

    train(model, optimizers, 0, steps, record)
    return losses


def main(width: int = 128, steps: int = 400) -> None:
    runs = {"Muon with weight decay": with_weight_decay, "Muon on spheres": on_spheres}
    with picture("pretraining") as axes:
        for name, build in runs.items():
            torch.manual_seed(0)
            model = Gpt(width)
            first = torch.stack([weight.norm() for weight in model.split()[0]])
            losses = curve(model, build(model), steps)
            growth = torch.stack([weight.norm() for weight in model.split()[0]]) / first
            axes.plot(losses.keys(), losses.values(), label=name)
            print(f"{name}: held-out loss {losses[steps]:.3f}, norms up to {growth.max():.3f}×")
        axes.set(xlabel="step", ylabel="held-out loss")
        axes.legend()
    assert (growth - 1).abs().max() < 1e-4 and losses[steps] < losses[20]


if __name__ == "__main__":
    main()
