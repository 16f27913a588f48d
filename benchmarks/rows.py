"""The time of a training step against the number of rows, as equations and as inequalities.

Adam pulls the variables towards a noisy target beyond the constraint, so that the inequalities are
active. All sizes of a kind take turns.

Usage: python -m benchmarks.rows [KIND ...]
"""

import statistics
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, Inequality

from .timing import header, interleave, row

SIZES = (1, 2, 5, 10, 20, 35, 50, 75, 100, 150, 200, 300, 400, 500, 700, 1000, 2000, 5000, 10_000)
WARM_UP, ROUNDS, BURST = 4, 5, 2

#: A start at which h = 0, and h.
Problem = tuple[Tensor, Callable[[Tensor], Tensor]]


def separate(rows: int) -> Problem:
    """Each row of a matrix has length 1."""
    return nn.functional.normalize(torch.randn(rows, 20)), lambda w: w.square().sum(1) - 1


def banded(rows: int) -> Problem:
    """Each row reads five neighbours in a chain, and shares three with the next row."""
    start = torch.randn(2 * rows + 3).sign() * 5**-0.5
    return start, lambda x: x.unfold(0, 5, 2).square().sum(1) - 1


def dense(rows: int) -> Problem:
    """Each row reads every variable, through a random matrix that is twice as wide as tall."""
    columns = 2 * rows + 3
    matrix = torch.randn(rows, columns).div_(columns**0.5)
    return torch.zeros(columns), lambda x: matrix @ x.tanh()


KINDS = {"separate": separate, "banded": banded, "dense": dense}


class Run:
    def __init__(self, kind: str, rows: int, is_inequality: bool) -> None:
        torch.manual_seed(rows)
        start, h = KINDS[kind](rows)
        self._x = x = nn.Parameter(start)
        (outward,) = torch.autograd.grad(h(x).sum(), x)
        self._target = start + outward + 0.3 * torch.randn_like(start)
        self.optimizer = FletcherOptimizer([x], Inequality(h) if is_inequality else h, lr=1e-3)
        self.advance(WARM_UP)

    def advance(self, steps: int = BURST) -> None:
        for _ in range(steps):
            self._x.grad = self._x.detach() - self._target + 0.05 * torch.randn_like(self._x)
            self.optimizer.step()


def sweep(kind: str, is_inequality: bool) -> list[float]:
    """Print a line of the table, and return the milliseconds of a step at each size."""
    runs = {str(size): Run(kind, size, is_inequality) for size in SIZES}
    seconds = interleave({size: run.advance for size, run in runs.items()}, ROUNDS)
    times = [1e3 * statistics.median(each) / BURST for each in seconds.values()]
    cliff = max(time / min(times[place:]) for place, time in enumerate(times))
    active = runs[str(SIZES[-1])].optimizer.multipliers()[0].count_nonzero() / SIZES[-1]
    worst = max(run.optimizer.violation() for run in runs.values())
    shown = (f"{time:.3g}" for size, time in zip(SIZES, times, strict=True) if is_shown(size))
    row(label(kind, is_inequality), *shown, f"{cliff:.2f}×", f"{active:.0%}", f"{worst:.0e}")
    return times


def is_shown(size: int) -> bool:
    return str(size).rstrip("0") == "1"


def label(kind: str, is_inequality: bool) -> str:
    return f"{kind} {'inequalities' if is_inequality else 'equations'}"


def main(kinds: list[str]) -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Restored")
    titles = "Worst ratio to a larger size", "Active at the largest", "Worst violation"
    header("ms a step", *filter(is_shown, SIZES), *titles)
    axes = (figure := Figure(figsize=(6.4, 4.2), layout="constrained")).subplots()
    for number, kind in enumerate(kinds):
        for is_inequality in False, True:
            style = f"C{number}.{'--' if is_inequality else '-'}"
            axes.loglog(SIZES, sweep(kind, is_inequality), style, label=label(kind, is_inequality))
    axes.set(xlabel="rows", ylabel="milliseconds for a step")
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/rows.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1:] or list(KINDS))
