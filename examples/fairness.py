"""A classifier of income whose mean score is the same for men and for women.

Each batch gives only an estimate of that gap, so the optimizer is told ``stochastic=True``. There
is no penalty coefficient to tune, and no learning rate for the multiplier.
"""

import torch
from common import load_census, picture
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torch_fletcher import FletcherOptimizer


def train(fair: bool, steps: int) -> tuple[list[float], float]:
    """Return the gap on all the data after every 25 steps, and the final accuracy."""
    torch.manual_seed(0)
    features, rich, male = load_census()
    net = nn.Sequential(
        nn.Linear(features.shape[1], 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0)
    )

    def gap(rows: Tensor) -> Tensor:
        scores = net(features[rows]).sigmoid()
        return scores[male[rows]].mean() - scores[~male[rows]].mean()

    optimizer: torch.optim.Optimizer = torch.optim.Adam(net.parameters(), lr=1e-2)
    if fair:
        optimizer = FletcherOptimizer(net, lambda: gap(batch), lr=1e-2, stochastic=True)
    schedule, gaps = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for step in range(1, steps + 1):
        batch = torch.randint(len(features), (256,))
        optimizer.zero_grad()
        cross_entropy(net(features[batch]), rich[batch]).backward()
        optimizer.step()
        schedule.step()
        if step % 25 == 0:
            gaps.append(gap(torch.arange(len(features))).item())
    return gaps, ((net(features) > 0) == rich).float().mean().item()


def main(steps: int = 1500) -> None:
    runs = {"Adam": train(False, steps), "with the constraint": train(True, steps)}
    with picture("fairness") as axis:
        for name, (gaps, accuracy) in runs.items():
            print(f"{name}: gap {gaps[-1]:.4f}, training accuracy {accuracy:.1%}")
            axis.plot(range(25, steps + 1, 25), gaps, label=name)
        axis.axhline(0, color="black", linewidth=0.5)
        axis.set(xlabel="step", ylabel="men's mean score minus women's")
        axis.legend()
    (unfair, _), (fair, accuracy) = runs.values()
    assert abs(fair[-1]) < 0.015 < 0.1 < unfair[-1] and accuracy > 0.82


if __name__ == "__main__":
    main()
