"""A small GPT that learns Python's documentation, one character at a time."""

from collections.abc import Callable, Sequence
from functools import cache
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu, scaled_dot_product_attention

CONTEXT, BATCH, HEADS, SYMBOLS = 64, 16, 4, 128


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.qkv, self.out = nn.Linear(width, 3 * width, False), nn.Linear(width, width, False)
        self.up, self.down = nn.Linear(width, 4 * width, False), nn.Linear(4 * width, width, False)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.norms[0](x)).unflatten(-1, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        mixed = scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(gelu(self.up(self.norms[1](x))))


class Gpt(nn.Module):
    def __init__(self, width: int, layers: int = 2) -> None:
        super().__init__()
        self.symbols, self.places = nn.Embedding(SYMBOLS, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(layers)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, SYMBOLS, False)
        for table in self.symbols, self.places:
            nn.init.normal_(table.weight, std=0.02)
        for weight in self.split()[0]:
            nn.init.normal_(weight, std=weight.shape[1] ** -0.5)

    def forward(self, rows: Tensor) -> Tensor:
        """Return the loss of predicting each row's next characters."""
        x = self.blocks(self.symbols(rows[:, :-1]) + self.places.weight)
        return cross_entropy(self.head(self.norm(x)).flatten(0, 1), rows[:, 1:].flatten())

    def split(self) -> tuple[list[Tensor], list[Tensor]]:
        """Return the hidden matrices, and the other parameters."""
        hidden = [p for p in self.blocks.parameters() if p.ndim == 2]
        return hidden, [p for p in self.parameters() if p not in set(hidden)]


@cache
def text() -> tuple[Tensor, Tensor]:
    """Return rows of characters to train on, and every twentieth row, which is held out."""
    codes = torch.tensor([*" ".join(" ".join(topics.values()).split()).encode("ascii", "ignore")])
    rows = codes.unfold(0, CONTEXT + 1, CONTEXT)
    is_held_out = torch.arange(len(rows)) % 20 == 0
    return rows[~is_held_out], rows[is_held_out]


@torch.no_grad()
def held_out_loss(model: Gpt) -> float:
    return model(text()[1]).item()


def train(
    model: Gpt,
    optimizers: Sequence[torch.optim.Optimizer],
    seed: int,
    steps: int = 400,
    after: Callable[[int], object] = lambda step: None,
) -> float:
    """Return the held-out loss. Each rate falls linearly to 0."""
    rows, generator = text()[0], torch.Generator().manual_seed(seed)
    schedules = [torch.optim.lr_scheduler.LinearLR(each, 1, 0, steps) for each in optimizers]
    for step in range(1, steps + 1):
        model.zero_grad()
        model(rows[torch.randint(len(rows), (BATCH,), generator=generator)]).backward()
        for each in (*optimizers, *schedules):
            each.step()
        after(step)
    return held_out_loss(model)
