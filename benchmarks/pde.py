"""Physics-informed networks: boundary conditions as hard constraints, beside a penalty in the loss.

Every contender gets the time of our 1,000 Adam steps. It is tuned with one seed, and then run with
three others. Rates decay along a cosine.

Usage: python -m benchmarks.pde [CASE ...]
"""

import itertools
import math
import multiprocessing
import statistics
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from multiprocessing.pool import Pool
from typing import Any, NamedTuple

import torch
from pytorch_optimizer import SOAP

from torch_fletcher import FletcherOptimizer

from .levenberg_marquardt import LevenbergMarquardt
from .pde_problems import EQUATIONS, Instance
from .timing import header, interleave, ratio, row

STEPS, SEEDS = 1000, (1, 2, 3)
SOAP_OPTIONS = {"weight_decay": 0.0, "precondition_frequency": 2, "precondition_1d": True}


class Case(NamedTuple):
    equation: str
    equations: int = 52
    per_sample: bool = True


class Setting(NamedTuple):
    """``weight`` is the penalty's, on the mean of h². It is ``None`` for hard constraints."""

    method: str
    rate: float | None
    weight: float | None


def grid(method: str, rates: Sequence[Any], weights: Sequence[Any] = (None,)) -> list[Setting]:
    return [Setting(method, *pair) for pair in itertools.product(rates, weights)]


CASES = {name: Case(name) for name in EQUATIONS} | {"Poisson at 200 points": Case("Poisson", 200)}
GRIDS = {
    "Ours, Adam": grid("adam", (1e-2, 3e-2, 1e-1)),
    "Ours, SOAP": grid("soap", (3e-3, 1e-2, 3e-2)),
    "Penalty, Adam": grid("adam", (1e-2, 3e-2, 1e-1), (1.0, 10.0, 1e2, 1e3)),
    "Penalty, SOAP": grid("soap", (3e-3, 1e-2, 3e-2), (1.0, 10.0, 1e2, 1e3)),
    "Penalty, Levenberg-Marquardt": grid("lm", (None,), (1.0, 1e2, 1e4)),
}


class Run:
    def __init__(self, problem: Instance, setting: Setting, steps: int, per_sample: bool) -> None:
        self.problem, (method, rate, weight) = problem, setting
        kind, options = (SOAP, SOAP_OPTIONS) if method == "soap" else (torch.optim.Adam, {})
        self._loss: Callable[[], torch.Tensor] = problem.loss
        if weight is None:
            h = problem.per_sample() if per_sample else problem.h
            self._optimizer = FletcherOptimizer(problem.net, h, method=kind, lr=rate, **options)
        else:
            self._optimizer = kind(problem.net.parameters(), lr=rate, **options)
            self._loss = lambda: problem.loss() + weight * problem.h().square().mean()
        self._schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self._optimizer, steps)

    def advance(self, steps: int) -> "Run":
        for _ in range(steps):
            self._optimizer.zero_grad()
            self._loss().backward()
            self._optimizer.step()
            self._schedule.step()
        return self


def begin(case: Case, setting: Setting, seed: int, steps: int = STEPS) -> Run | LevenbergMarquardt:
    problem = Instance(case.equation, seed, case.equations, torch.float32)
    if setting.method == "lm":
        return LevenbergMarquardt(problem, setting.weight)
    return Run(problem, setting, steps, case.per_sample)


def final_error(case: Case, setting: Setting, seed: int, steps: int) -> float:
    quiet()
    try:
        error = begin(case, setting, seed, steps).advance(steps).problem.error()
    except RuntimeError:  # It diverged.
        return math.inf
    return error if math.isfinite(error) else math.inf


def affordable_steps(case: Case) -> dict[str, int]:
    """Return how many steps each contender takes in the time of ours, from bursts in turns."""
    runs = {name: begin(case, own[len(own) // 2], 0).advance(20) for name, own in GRIDS.items()}
    seconds = interleave({name: partial(run.advance, 15) for name, run in runs.items()}, 7)
    return {name: round(STEPS * ratio(seconds["Ours, Adam"], own)) for name, own in seconds.items()}


def compare(label: str, pool: Pool) -> None:
    """The runs in ``pool`` are not timed."""
    case, cells = CASES[label], []
    for name, steps in affordable_steps(case).items():
        found = pool.starmap(final_error, [(case, each, 0, steps) for each in GRIDS[name]], 1)
        best = GRIDS[name][found.index(min(found))]
        errors = pool.starmap(final_error, [(case, best, seed, steps) for seed in SEEDS], 1)
        cells.append(f"{statistics.median(errors):.1e} ({steps} steps; {best.rate}, {best.weight})")
    row(label, *cells)


def compare_callables() -> None:
    """Time `PerSample` beside the plain callable and the penalty, on Poisson's equation."""
    header("Boundary points", "PerSample, ms", "Plain callable / it", "It / penalty")
    for count in 52, 200, 800, 3200:
        case, steps = Case("Poisson", count), max(1, 1600 // count)
        hard, soft = Setting("adam", 0.03, None), Setting("adam", 0.03, 1e3)
        runs = {"ours": begin(case, hard, 1), "penalty": begin(case, soft, 1)}
        runs["plain"] = begin(case._replace(per_sample=False), hard, 1)
        bursts = {name: partial(run.advance(1).advance, steps) for name, run in runs.items()}
        seconds = interleave(bursts, 7)
        gain, cost = (
            ratio(seconds[a], seconds[b])
            for a, b in itertools.pairwise(["plain", "ours", "penalty"])
        )
        row(
            count,
            f"{1e3 * statistics.median(seconds['ours']) / steps:.1f}",
            f"{gain:.1f}×",
            f"{cost:.1f}×",
        )


def quiet() -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Restored")


if __name__ == "__main__":
    quiet()
    compare_callables()
    header("Problem", *GRIDS)
    with multiprocessing.get_context("spawn").Pool(2) as workers:
        for label in sys.argv[1:] or CASES:
            compare(label, workers)
