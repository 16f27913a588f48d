"""Six ways to keep weights orthogonal learn the digits, watched through ``diagnostics``.

Four are the subclasses in subclasses.py. One is the built-in step, and one is plain descent on
Fletcher's augmented Lagrangian. All use SGD with momentum, at one rate that is tuned for none.
"""

import itertools
import time
from collections import defaultdict

import torch
from common import load_digits, picture
from subclasses import PCAL, QR, Cayley, Landing
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_fletcher import Constraint, FletcherOptimizer, Stiefel, constrain, fletcher_penalty

METHODS = {
    "built-in": Stiefel(),
    "landing": Landing(),
    "PCAL": PCAL(),
    "QR": QR(),
    "Cayley": Cayley(),
    "fletcher_penalty": Stiefel(),
}
LAYERS = ["first", "second", "third"]
Log = dict[str, list[float]]


class Network(nn.Module):
    """Its orthogonal weights are stored tall, as the subclasses expect."""

    def __init__(self, constraint: Constraint, width: int) -> None:
        super().__init__()
        for name, shape in zip(LAYERS, itertools.pairwise([784, *3 * [width]]), strict=True):
            self.register_parameter(name, nn.Parameter(nn.init.orthogonal_(torch.empty(shape))))
            constrain(self, name, constraint)
        self.head = nn.Linear(width, 10)

    def forward(self, x: Tensor) -> Tensor:
        for name in LAYERS:
            x = (x @ self.get_parameter(name)).relu()
        return self.head(x)


def train(name: str, images: Tensor, labels: Tensor, epochs: int, width: int) -> Log:
    """Return each step's loss, the time so far and the diagnostics, which are not timed."""
    torch.manual_seed(0)
    model, log, seconds = Network(METHODS[name], width), defaultdict(list), 0.0
    options = {"lr": 0.02, "momentum": 0.9}
    optimizer = watcher = FletcherOptimizer(model, method="sgd", **options)
    if is_penalty := name == "fletcher_penalty":
        optimizer = torch.optim.SGD(model.parameters(), **options)
    for batch in [b for _ in range(epochs) for b in torch.randperm(len(labels)).split(64)]:
        began = time.perf_counter()
        optimizer.zero_grad()
        loss = cross_entropy(model(images[batch]), labels[batch])
        (fletcher_penalty(loss, model, None, penalty=2.0) if is_penalty else loss).backward()
        optimizer.step()
        seconds += time.perf_counter() - began
        for key, value in {
            "loss": loss.item(),
            "seconds": seconds,
            **watcher.diagnostics(),
        }.items():
            log[key].append(value)
    return log


def main(epochs: int = 3, width: int = 128) -> None:
    images, labels = load_digits()[:2]
    logs = {name: train(name, images, labels, epochs, width) for name in METHODS}

    with picture("variants", panels=3) as (left, middle, right):
        for place, (name, log) in enumerate(logs.items()):
            seconds, losses = log["seconds"], torch.tensor(log["loss"]).unfold(0, 20, 1).mean(1)
            violations = torch.tensor([log[f"{layer}/violation"] for layer in LAYERS])
            left.semilogy(seconds[19:], losses.tolist(), label=name)
            middle.semilogy(seconds, violations.amax(0).tolist())
            medians, style = violations.median(1).values.tolist(), {"marker": "o"}
            right.semilogy([k + (place - 2.5) / 40 for k in range(3)], medians, **style)
            print(f"{name}: loss {losses[-1]:.3f}, ‖h‖ {max(medians):.0e}, {seconds[-1]:.1f} s")
            assert losses[-1] < losses[0] / 2 and violations.max() <= 0.5
        left.set(xlabel="seconds", ylabel="loss, mean of 20 batches", title="loss")
        left.legend()
        middle.set(xlabel="seconds", ylabel="‖h‖", title="the worst layer")
        right.set(xticks=range(3), xticklabels=LAYERS, ylabel="median ‖h‖", title="each layer")


if __name__ == "__main__":
    main()
