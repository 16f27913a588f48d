"""An orthogonal RNN recalls symbols after a long delay, where a plain RNN cannot.

The plain one has torch's default initialisation, so its memory fades before it can learn.
"""

import torch
from common import picture
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, constrain

SYMBOLS, LENGTH = 8, 5
BLANK, CUE = SYMBOLS, SYMBOLS + 1


def copying_batch(size: int, delay: int) -> tuple[Tensor, Tensor]:
    """Return sequences of symbols, blanks and a cue, and the symbols to say after the cue."""
    symbols = torch.randint(SYMBOLS, (size, LENGTH))
    sequences = torch.cat([symbols, torch.full((size, delay + LENGTH), BLANK)], 1)
    sequences[:, -LENGTH] = CUE
    return sequences, symbols


class Recaller(nn.Module):
    def __init__(self, hidden: int = 64) -> None:
        super().__init__()
        self.embedding = nn.Embedding(SYMBOLS + 2, 8, padding_idx=BLANK)
        self.rnn = nn.RNN(8, hidden, bias=False, batch_first=True)
        self.readout = nn.Sequential(nn.LayerNorm(hidden), nn.Linear(hidden, SYMBOLS))

    def forward(self, sequences: Tensor) -> Tensor:
        states = self.rnn(0.1 * self.embedding(sequences))[0]
        return self.readout(states[:, -LENGTH:]).mT


def train(orthogonal: bool, delay: int, steps: int) -> list[float]:
    """Return the fraction of symbols recalled at each step."""
    torch.manual_seed(0)
    model = Recaller()
    if orthogonal:
        constrain(model.rnn, "weight_hh_l0")
    groups = [
        {"params": model.rnn if orthogonal else model.rnn.parameters(), "lr": 1e-3},
        {"params": [*model.embedding.parameters(), *model.readout.parameters()], "lr": 1e-2},
    ]
    optimizer = FletcherOptimizer(groups) if orthogonal else torch.optim.Adam(groups)
    accuracies = []
    for _ in range(steps):
        sequences, symbols = copying_batch(64, delay)
        optimizer.zero_grad()
        scores = model(sequences)
        nn.functional.cross_entropy(scores, symbols).backward()
        optimizer.step()
        accuracies.append((scores.argmax(1) == symbols).float().mean().item())
    return accuracies


def main(delay: int = 100, steps: int = 200) -> None:
    orthogonal, plain = train(True, delay, steps), train(False, delay, steps)
    print(f"recalled after {delay} blanks: orthogonal {orthogonal[-1]:.0%}, plain {plain[-1]:.0%}")
    with picture("copying") as axis:
        axis.plot(orthogonal, label="orthogonal RNN")
        axis.plot(plain, label="plain RNN")
        axis.set(xlabel="step", ylabel="symbols recalled", title=f"copying with delay {delay}")
        axis.legend()
    assert orthogonal[-1] > 0.9 and plain[-1] < 0.3


if __name__ == "__main__":
    main()
