"""Fine-tuning within a budget: ``lagrangian`` beside dual ascent and Cooper's nuPI.

Ours runs with its defaults. Each peer is tuned on four settings or more with a seed, for the least
loss among those that end within 10% of the budget. Then all run on other seeds, taking turns step
by step on the same batches and dropout masks. The figures are means over the second half of a run.
Time is that of the whole run, since a few of our steps take extra backward passes.

Usage: python -m benchmarks.budgets [kl] [kl-no-dropout] [forgetting] [pruning] [all-weights]
"""

import multiprocessing
import statistics
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import cooper
import torch
from torch import Tensor

from torch_fletcher import FletcherOptimizer, Inequality

from . import budget_tasks
from .budget_tasks import Task
from .timing import header, peak_megabytes, row, timed

TUNING_SEED, SEEDS, TOLERANCE = 0, (1, 2, 3), 0.1

#: Trains on a batch. Returns the loss, the quantities that have a budget, and the multipliers −λ.
Step = Callable[[Any], tuple[Tensor, Tensor, Tensor]]
Contender = Callable[[Task], Step]


def lagrangian(task: Task, scale: float = 1.0) -> Step:
    params, forward = task.build()
    optimizer = FletcherOptimizer(params, method="adamw", lr=task.lr, stochastic=True)
    kind = "inequalities" if task.is_inequality else "equalities"

    def step(batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        optimizer.zero_grad()
        loss, values = forward(batch)
        optimizer.lagrangian(loss, **{kind: scale * (values - task.budget)}).backward()
        optimizer.step()
        return loss, values, -scale * optimizer.multipliers()[0]

    return step


def stochastic_callable(task: Task) -> Step:
    (params, forward), latest = task.build(), []
    constraint = Inequality(lambda: forward(latest[0])[1] - task.budget)
    optimizer = FletcherOptimizer(params, constraint, method="adamw", lr=task.lr, stochastic=True)

    def step(batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        latest[:] = [batch]
        optimizer.zero_grad()
        loss, values = forward(batch)
        loss.backward()
        optimizer.step()
        return loss, values, -optimizer.multipliers()[0]

    return step


def dual_ascent(task: Task, rate: float) -> Step:
    params, forward = task.build()
    optimizer, multipliers = torch.optim.AdamW(params, lr=task.lr), torch.zeros(())

    def step(batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        nonlocal multipliers
        optimizer.zero_grad()
        loss, values = forward(batch)
        (loss + (multipliers * (values - task.budget)).sum()).backward()
        optimizer.step()
        multipliers = multipliers + rate * (values.detach() - task.budget)
        multipliers = multipliers.clamp_min(0) if task.is_inequality else multipliers
        return loss, values, multipliers

    return step


def nu_pi(task: Task, integral: float, proportional: float) -> Step:
    params, forward = task.build()
    with torch.no_grad(), torch.random.fork_rng():
        multiplier = cooper.multipliers.DenseMultiplier(len(forward(task.batch())[1]))

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            kind = cooper.ConstraintType["INEQUALITY" if task.is_inequality else "EQUALITY"]
            self.budget = cooper.Constraint(kind, cooper.formulations.Lagrangian, multiplier)

        def compute_cmp_state(self, batch: Any) -> cooper.CMPState:
            loss, values = forward(batch)
            state = cooper.ConstraintState(violation=values - task.budget)
            return cooper.CMPState(loss, {self.budget: state}, {"values": values})

    problem, primal = Problem(), torch.optim.AdamW(params, lr=task.lr)
    gains = {"Ki": integral, "Kp": proportional}
    dual = cooper.optim.nuPI(problem.dual_parameters(), lr=1.0, maximize=True, **gains)
    both = cooper.optim.SimultaneousOptimizer(problem, primal, dual)

    def step(batch: Any) -> tuple[Tensor, Tensor, Tensor]:
        state = both.roll({"batch": batch}).cmp_state
        return state.loss, state.misc["values"], multiplier.weight.clone()

    return step


class Run(NamedTuple):
    """Means over the second half, and the seconds of every step."""

    loss: float
    values: Tensor
    multipliers: Tensor
    seconds: Sequence[float]


def train(task: Task, contenders: Mapping[Any, Contender], seed: int) -> dict[Any, Run]:
    steps, records = {}, {name: [] for name in contenders}
    for name, contender in contenders.items():
        torch.manual_seed(seed)
        steps[name] = contender(task)
    for number in range(task.steps):
        torch.manual_seed(2 * (seed * task.steps + number))
        batch = task.batch()
        for name, step in steps.items():
            torch.manual_seed(2 * (seed * task.steps + number) + 1)
            figures, seconds = timed(partial(step, batch))
            records[name].append((*(t.detach() for t in figures), seconds))
    runs = {}
    for name, record in records.items():
        *columns, seconds = zip(*record, strict=True)
        loss, *rest = (torch.stack(column[task.steps // 2 :]).mean(0) for column in columns)
        runs[name] = Run(loss.item(), *rest, seconds)
    return runs


def miss(task: Task, run: Run) -> float:
    """Return the largest distance of a quantity from its budget, relative to that budget."""
    return (run.values / task.budget - 1).abs().max().item()


def relative_time(own: Sequence[Run], peers: Sequence[Run]) -> str:
    """Return the time of whole runs over that of the peer's, and the mean time of a step."""
    mean, peers_mean = (
        statistics.fmean(s for r in runs for s in r.seconds) for runs in (own, peers)
    )
    return f"{mean / peers_mean:.2f}× ({1000 * mean:.0f} ms)"


def tuned(task: Task, peer: Callable[..., Step], grid: Sequence[tuple]) -> tuple:
    contenders = {setting: lambda task, s=setting: peer(task, *s) for setting in grid}
    runs = train(task, contenders, TUNING_SEED)
    for setting, run in runs.items():
        print(f"{peer.__name__}{setting}: loss {run.loss:.4f}, off by {miss(task, run):.1%}")
    return min(grid, key=lambda s: (max(miss(task, runs[s]), TOLERANCE), runs[s].loss))


def compare(task: Task, variants: Mapping[str, Contender]) -> None:
    (rate,) = tuned(task, dual_ascent, [(rate,) for rate in task.dual_rates])
    grid = [(round(r, 6), round(r * lead, 6)) for r in (rate, 3 * rate) for lead in task.leads]
    integral, proportional = tuned(task, nu_pi, grid)
    contenders = {
        "ours": lagrangian,
        **variants,
        (peer := f"dual ascent at {rate:g}"): partial(dual_ascent, rate=rate),
        f"nuPI at {integral:g} and {proportional:g}": partial(
            nu_pi, integral=integral, proportional=proportional
        ),
    }
    seeds = [train(task, contenders, seed) for seed in SEEDS]
    # A multiplier is the loss saved per unit of budget, so it estimates each loss at the budget.
    # That holds only if dual ascent has settled near it.
    price = torch.stack([runs[peer].multipliers for runs in seeds]).mean(0)
    is_priced = all(miss(task, runs[peer]) < 2 * TOLERANCE for runs in seeds)
    header("Optimizer", "Value", "Worst miss", "Loss", "Loss at the budget", "Time")
    for name in contenders:
        own = [runs[name] for runs in seeds]
        values = torch.stack([run.values for run in own]).mean(0)
        loss = statistics.fmean(run.loss for run in own)
        row(
            name,
            f"{values.mean():.3f}",
            f"{max(miss(task, run) for run in own):.1%}",
            f"{loss:.4f}",
            f"{loss + price @ (values - task.budget):.4f}" if is_priced else "",
            relative_time(own, [runs[peer] for runs in seeds]),
        )


ALL_WEIGHTS = {"ours": lagrangian, "dual ascent": partial(dual_ascent, rate=2.0)}


def peak_memory(name: str) -> float:
    torch.set_num_threads(1)
    train(budget_tasks.kl_budget(lora=False)._replace(steps=12), {name: ALL_WEIGHTS[name]}, 1)
    return peak_megabytes()


def all_weights() -> None:
    """Memory is measured in a new process for each contender, before this one has grown."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = dict(zip(ALL_WEIGHTS, pool.map(peak_memory, ALL_WEIGHTS, 1), strict=True))
    runs = train(budget_tasks.kl_budget(lora=False)._replace(steps=120), ALL_WEIGHTS, 1)
    header("Optimizer", "KL", "Loss", "Time", "Peak memory")
    for name, run in runs.items():
        time = relative_time([run], [runs["dual ascent"]])
        row(name, f"{run.values.item():.3f}", f"{run.loss:.4f}", time, f"{peaks[name]:,.0f} MB")


RESCALED = {f"ours, h × {scale:g}": partial(lagrangian, scale=scale) for scale in (1e-4, 1e4)}
CASES = {
    "all-weights": all_weights,
    "kl": lambda: compare(
        budget_tasks.kl_budget(), {**RESCALED, "ours, as a callable": stochastic_callable}
    ),
    "kl-no-dropout": lambda: compare(budget_tasks.kl_budget(dropout=False), {}),
    "forgetting": lambda: compare(budget_tasks.forgetting(), {}),
    "pruning": lambda: compare(budget_tasks.pruning(), {}),
}

if __name__ == "__main__":
    torch.set_num_threads(1)
    for case in sys.argv[1:] or CASES:
        print(f"\n{case}", flush=True)
        CASES[case]()
