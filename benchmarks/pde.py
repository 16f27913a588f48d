"""Physics-informed networks: boundary conditions as hard constraints, beside a penalty in the loss.

Each contender is tuned with one seed, and then run with three others. The rate decays along a
cosine. The penalty also gets a second run, with as many steps as fit in our time.

Usage: python -m benchmarks.pde [CASE ...]
"""

import itertools
import math
import multiprocessing
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

from torch_fletcher import FletcherOptimizer

from .pde_problems import Instance
from .timing import header, interleave, ratio, row

STEPS, BURST, SEEDS = 1000, 50, (1, 2, 3)
RATES = {"adam": (1e-2, 3e-2, 1e-1), "sgd": (1e-4, 1e-3, 1e-2)}
WEIGHTS = (1.0, 10.0, 1e2, 1e3, 1e4)

#: A rate, and the penalty's weight on the mean of h², or ``None`` for hard constraints.
Setting = tuple[float, float | None]


class Case(NamedTuple):
    equation: str
    equations: int = 52
    dtype: torch.dtype = torch.float32
    method: str = "adam"
    per_sample: bool = True


CASES = {
    "Poisson": Case("Poisson"),
    "Burgers": Case("Burgers"),
    "Neumann": Case("Neumann"),
    "Poisson, float64": Case("Poisson", dtype=torch.float64),
    "Poisson, SGD": Case("Poisson", method="sgd"),
    "Poisson, 200 equations": Case("Poisson", equations=200),
}


class Run:
    def __init__(self, case: Case, setting: Setting, seed: int, steps: int = STEPS) -> None:
        self.problem = problem = Instance(case.equation, seed, case.equations, case.dtype)
        rate, weight = setting
        options = {"lr": rate, **({"momentum": 0.9} if case.method == "sgd" else {})}
        self._loss: Callable[[], torch.Tensor] = problem.loss
        if weight is None:
            h = problem.per_sample() if case.per_sample else problem.h
            self._optimizer = FletcherOptimizer(problem.net, h, method=case.method, **options)
        else:
            kind = torch.optim.SGD if case.method == "sgd" else torch.optim.Adam
            self._optimizer = kind(problem.net.parameters(), **options)
            self._loss = lambda: problem.loss() + weight * problem.h().square().mean()
        self._schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self._optimizer, steps)

    def advance(self, steps: int) -> "Run":
        for _ in range(steps):
            self._optimizer.zero_grad()
            self._loss().backward()
            self._optimizer.step()
            self._schedule.step()
        return self


def final_error(case: Case, setting: Setting, seed: int, steps: int) -> float:
    quiet()
    try:
        error = Run(case, setting, seed, steps).advance(steps).problem.error()
    except RuntimeError:  # It diverged.
        return math.inf
    return error if math.isfinite(error) else math.inf


def errors(jobs: list[tuple[Case, Setting, int, int]]) -> list[float]:
    """Run jobs that are not timed, two at a time."""
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        return pool.starmap(final_error, jobs, 1)


def ranked(case: Case, grid: list[Setting], steps: int) -> list[Setting]:
    found = errors([(case, setting, 0, steps) for setting in grid])
    return [grid[i] for i in sorted(range(len(grid)), key=found.__getitem__)]


def compare(label: str) -> None:
    case = CASES[label]
    rates = RATES[case.method]
    ours = ranked(case, [(rate, None) for rate in rates], STEPS)[0]
    penalties = ranked(case, list(itertools.product(rates, WEIGHTS)), STEPS)
    while math.inf in errors([(case, penalties[0], seed, STEPS) for seed in SEEDS]):
        del penalties[0]  # Its user would not keep a setting that diverges on some seeds.
    results = []
    for seed in SEEDS:
        runs = {"ours": Run(case, ours, seed), "penalty": Run(case, penalties[0], seed)}
        bursts = {name: lambda run=run: run.advance(BURST) for name, run in runs.items()}
        seconds = {name: sum(ts) for name, ts in interleave(bursts, STEPS // BURST).items()}
        figures = [f(run.problem) for run in runs.values() for f in (Instance.error, violation)]
        results.append([*figures, seconds["ours"] / seconds["penalty"]])
    *figures, slower = map(statistics.median, zip(*results, strict=True))
    steps = round(slower * STEPS)
    longer = ranked(case, penalties[:4], steps)[0]
    at_equal_time = statistics.median(errors([(case, longer, seed, steps) for seed in SEEDS]))
    cells = (f"{figure:.1e}" for figure in (*figures, at_equal_time))
    row(label, *cells, f"{slower:.2f}×", f"{ours[0]}; {penalties[0]}; {longer}")


def compare_callables() -> None:
    """Time `PerSample` beside the plain callable and the penalty, on Poisson's equation."""
    header("Boundary points", "PerSample, ms", "Plain callable / it", "It / penalty")
    for count in 52, 200, 800, 3200:
        case, steps = Case("Poisson", count), max(1, 1600 // count)
        runs = {"ours": Run(case, (0.03, None), 1), "penalty": Run(case, (0.03, 1e3), 1)}
        runs["plain"] = Run(case._replace(per_sample=False), (0.03, None), 1)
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


def violation(problem: Instance) -> float:
    return problem.h().norm().item()


def quiet() -> None:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Restored")


if __name__ == "__main__":
    quiet()
    compare_callables()
    titles = "Our error", "Our ‖h‖", "Penalty's error", "Its ‖h‖", "Its error at equal time"
    header("Problem", *titles, "Our time / penalty's", "Settings")
    for label in sys.argv[1:] or CASES:
        compare(label)
