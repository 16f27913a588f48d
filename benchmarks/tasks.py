"""Three training tasks whose orthogonal weights are plain tall parameters, to suit any library."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from common import load_digits
from copying import Recaller, copying_batch


class Task(NamedTuple):
    model: nn.Module
    #: The owner and name of each orthogonal weight.
    weights: list[tuple[nn.Module, str]]
    batch_loss: Callable[[], Tensor]
    test_loss: Callable[[], Tensor]
    target: float
    #: Adam's rate for the free parameters, the same for every contender.
    free_lr: float
    check_every: int
    max_steps: int


class Tall(nn.Module):
    def __init__(self, rows: int, columns: int, bias: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(nn.init.orthogonal_(torch.empty(rows, columns)))
        self.bias = nn.Parameter(torch.zeros(columns)) if bias else None

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight if self.bias is None else torch.addmm(self.bias, x, self.weight)


DIGITS = load_digits()[:2]


def digits() -> Task:
    """The demo's network, to a training loss of 0.15."""
    images, labels = DIGITS
    layers = [Tall(*sizes) for sizes in itertools.pairwise([784, 256, 256, 256, 256])]
    model = nn.Sequential(*(m for layer in layers for m in (layer, nn.ReLU())), nn.Linear(256, 10))

    def loss(rows: Tensor | slice) -> Tensor:
        return cross_entropy(model(images[rows]), labels[rows])

    weights = [(layer, "weight") for layer in layers]
    batch, whole = lambda: loss(torch.randint(4000, (64,))), lambda: loss(slice(None))
    return Task(model, weights, batch, whole, 0.15, 3e-3, 20, 800)


def copying() -> Task:
    """The example's RNN with 128 units and a delay of 100, to a cross-entropy of 0.01."""
    model, test = Recaller(128), copying_batch(256, 100)
    nn.init.orthogonal_(model.rnn.weight_hh_l0)

    def loss(sequences: Tensor, symbols: Tensor) -> Tensor:
        return cross_entropy(model(sequences), symbols)

    batch, whole = lambda: loss(*copying_batch(32, 100)), lambda: loss(*test)
    return Task(model, [(model.rnn, "weight_hh_l0")], batch, whole, 0.01, 1e-2, 5, 300)


def streaming_pca() -> Task:
    """32 of 512 directions from batches of 256, to within 2% of the best captured variance."""
    model, basis = Tall(512, 32, bias=False), nn.init.orthogonal_(torch.empty(512, 512))
    variances = 1 / torch.arange(1, 513)
    root = variances.sqrt()[:, None] * basis
    stream, best = torch.randn(2**15, 512) @ root, variances[:32].sum()

    def batch() -> Tensor:
        start = int(torch.randint(len(stream) - 256, ()))
        return -model(stream[start : start + 256]).square().sum() / 256

    def shortfall() -> Tensor:
        return 1 - (root @ torch.linalg.qr(model.weight).Q).square().sum() / best

    return Task(model, [(model, "weight")], batch, shortfall, 0.02, 1e-3, 5, 1500)


TASKS = {"MNIST": digits, "copying": copying, "PCA": streaming_pca}
