"""A fairness constraint estimated on batches of 256, beside Cooper's dual ascent and nuPI.

A classifier of income must give men and women the same mean score, or scores within 0.02. Each
contender is tuned with one seed for the least loss + violation on all the data, and then run with
seven others. One iterate is noisy at a constant rate, so the figures are means over the last epoch.

Usage: python -m benchmarks.fairness
"""

import itertools
import statistics
from collections.abc import Callable
from functools import partial

import cooper
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.optim import Optimizer

from examples.common import load_census
from torch_fletcher import FletcherOptimizer, Inequality

from .timing import header, ratio, row, timed

EPOCHS, BATCH, SEEDS = 12, 256, range(1, 8)
LEADS = 5.0, 30.0
RATES, DUAL_RATES = (3e-3, 1e-2, 3e-2, 1e-1), (3e-3, 1e-2, 3e-2, 1e-1)
FEATURES, RICH, MALE = load_census()

Rows = Tensor | slice
Trainer = tuple[Optimizer, Callable[[Tensor], object]]


def loss(logits: Tensor, rows: Rows) -> Tensor:
    return cross_entropy(logits, RICH[rows])


def gap(logits: Tensor, rows: Rows, limit: float) -> Tensor:
    """Return the gap, or if it may be up to ``limit``, its excess over that on either side."""
    scores = logits.sigmoid()
    signed = scores[MALE[rows]].mean() - scores[~MALE[rows]].mean()
    return torch.stack([signed - limit, -signed - limit]) if limit else signed[None]


def lagrangian(net: nn.Module, limit: float, lr: float) -> Trainer:
    optimizer = FletcherOptimizer(net, lr=lr, stochastic=True)
    kind = "inequalities" if limit else "equalities"

    def step(rows: Tensor) -> None:
        optimizer.zero_grad()
        logits = net(FEATURES[rows])
        optimizer.lagrangian(loss(logits, rows), **{kind: gap(logits, rows, limit)}).backward()
        optimizer.step()

    return optimizer, step


def stochastic_callable(net: nn.Module, limit: float, lr: float) -> Trainer:
    batch = [torch.arange(BATCH)]

    def estimate() -> Tensor:
        return gap(net(FEATURES[batch[0]]), batch[0], limit)

    constraint = Inequality(estimate) if limit else estimate
    optimizer = FletcherOptimizer(net, constraint, lr=lr, stochastic=True)

    def step(rows: Tensor) -> None:
        batch[0] = rows
        optimizer.step(lambda: loss(net(FEATURES[rows]), rows))

    return optimizer, step


def theirs(
    net: nn.Module, limit: float, lr: float, dual_lr: float, lead: float | None = None
) -> Trainer:
    """Dual ascent, or with ``lead`` nuPI, whose proportional gain is that times ``dual_lr``."""

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.parity = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY if limit else cooper.ConstraintType.EQUALITY,
                cooper.formulations.Lagrangian,
                cooper.multipliers.DenseMultiplier(2 if limit else 1),
            )

        def compute_cmp_state(self, rows: Tensor) -> cooper.CMPState:
            logits = net(FEATURES[rows])
            state = cooper.ConstraintState(violation=gap(logits, rows, limit))
            return cooper.CMPState(
                loss=loss(logits, rows), observed_constraints={self.parity: state}
            )

    problem, primal = Problem(), torch.optim.Adam(net.parameters(), lr=lr)
    kind = torch.optim.SGD if lead is None else partial(cooper.optim.nuPI, Kp=lead)
    dual = kind(problem.dual_parameters(), lr=dual_lr, maximize=True)
    both = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    return primal, lambda rows: both.roll({"rows": rows})


PEER = "Cooper, dual ascent"
CONTENDERS: dict[str, tuple[Callable[..., Trainer], list[tuple[float, ...]]]] = {
    "ours, lagrangian": (lagrangian, [(lr,) for lr in RATES]),
    "ours, callable": (stochastic_callable, [(lr,) for lr in RATES]),
    PEER: (theirs, list(itertools.product(RATES, DUAL_RATES))),
    "Cooper, nuPI": (theirs, list(itertools.product(RATES, DUAL_RATES[:2], LEADS))),
}


def train(
    name: str, setting: tuple[float, ...], seed: int, decay: bool, limit: float
) -> tuple[float, ...]:
    """Return the loss and |gap| on all the data, and the seconds."""
    torch.manual_seed(seed)
    hidden = nn.Linear(FEATURES.shape[1], 64), nn.ReLU()
    net = nn.Sequential(*hidden, nn.Linear(64, 1), nn.Flatten(0))
    epochs = [torch.randperm(len(RICH)).split(BATCH)[:-1] for _ in range(EPOCHS)]
    batches = list(itertools.chain(*epochs))
    optimizer, step = CONTENDERS[name][0](net, limit, *setting)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    seconds, figures, everyone = 0.0, [], slice(None)
    for left, rows in zip(reversed(range(len(batches))), batches, strict=True):
        seconds += timed(lambda rows=rows: (step(rows), decay and schedule.step()))[1]
        if left < len(epochs[-1]) and not left % 10:
            logits = net(FEATURES).detach()
            figures.append([loss(logits, everyone).item(), gap(logits, everyone, 0).abs().item()])
    return *torch.tensor(figures).mean(0).tolist(), seconds


def compare(decay: bool, limit: float = 0.0) -> None:
    def score(name: str, setting: tuple[float, ...]) -> float:
        final_loss, final_gap, _ = train(name, setting, 0, decay, limit)
        return final_loss + max(final_gap - limit, 0)

    best = {name: min(grid, key=partial(score, name)) for name, (_, grid) in CONTENDERS.items()}
    runs = [{name: train(name, best[name], seed, decay, limit) for name in best} for seed in SEEDS]
    for name, setting in best.items():
        losses, gaps, seconds = zip(*(run[name] for run in runs), strict=True)
        cells = [f"{statistics.median(v):.4f} ({min(v):.4f}–{max(v):.4f})" for v in (losses, gaps)]
        row(
            f"at most {limit}" if limit else "zero",
            "cosine" if decay else "constant",
            name,
            setting,
            *cells,
            f"{ratio(seconds, [run[PEER][2] for run in runs]):.2f}×",
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    header("Gap", "Rate", "Optimizer", "Setting", "Loss", "Gap", "Time")
    compare(decay=True)
    compare(decay=False)
    compare(decay=True, limit=0.02)
