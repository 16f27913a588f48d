"""Training time until a fixed loss is reached with every ‖h‖ ≤ 0.01.

Each contender is tuned on seven settings with one seed. Its best then runs on three other seeds,
taking turns with the others. Rates are constant, and the checks are not timed.

Usage: python -m benchmarks.time_to_loss [TASK ...]
"""

import math
import statistics
import sys
from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor
from torch.nn.utils import parametrizations
from torch.optim import Adam, Optimizer

from torch_fletcher import FletcherOptimizer, Stiefel

from .tasks import TASKS, Task
from .timing import header, row, timed

VIOLATION = 1e-2
MAX_SECONDS = 40


def weights_of(task: Task) -> list[Tensor]:
    return [getattr(owner, name) for owner, name in task.weights]


def residual(w: Tensor) -> Tensor:
    return w.T @ w - torch.eye(w.shape[1])


def ours(task: Task, lr: float) -> Optimizer:
    return FletcherOptimizer(weights_of(task), Stiefel(), lr=lr, feasibility_tol=VIOLATION)


def pogo(task: Task, lr: float) -> Optimizer:
    return POGO(weights_of(task), VectorAdam(), lr=lr, flatten_fn=lambda w: w[None], rows=False)


def riemannian_adam(task: Task, lr: float) -> Optimizer:
    for (owner, name), w in zip(task.weights, weights_of(task), strict=True):
        setattr(owner, name, geoopt.ManifoldParameter(w.data, manifold=geoopt.EuclideanStiefel()))
    return geoopt.optim.RiemannianAdam(weights_of(task), lr=lr)


def parametrized(task: Task, lr: float) -> Optimizer:
    for owner, name in task.weights:  # Cayley is the fastest of its three maps here.
        parametrizations.orthogonal(owner, name, orthogonal_map="cayley")
    originals = [p for name, p in task.model.named_parameters() if name.endswith("original")]
    return Adam(originals, lr=lr, fused=True)


def penalized(task: Task, lr: float, weight: float) -> Optimizer:
    optimizer = Adam(weights_of(task), lr=lr, fused=True)

    @torch.no_grad()
    def add_penalty_gradient(*_: object) -> None:
        for w in weights_of(task):
            w.grad.addmm_(w, residual(w), alpha=4 * weight)

    optimizer.register_step_pre_hook(add_penalty_gradient)
    return optimizer


ADAM_RATES = [(lr,) for lr in (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)]
MATRIX_RATES = [(lr,) for lr in (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)]
# Adam's rate, and the weight of ‖h‖² in the loss.
PENALTIES = [(1e-4, 1), (3e-4, 1), (1e-3, 0.1), (1e-3, 3), (3e-3, 1), (3e-3, 30), (1e-2, 1)]
CONTENDERS: dict[str, tuple[Callable[..., Optimizer], list[tuple[float, ...]]]] = {
    "ours": (ours, ADAM_RATES),
    "POGO": (pogo, MATRIX_RATES),
    "geoopt": (riemannian_adam, MATRIX_RATES),
    "torch's orthogonal": (parametrized, ADAM_RATES),
    "penalty": (penalized, PENALTIES),
}


class Run(NamedTuple):
    """Seconds until both goals hold, seconds until the loss alone does, and ‖h‖ at that time."""

    both: float
    loss: float
    violation: float


def train(task_name: str, contender: str, setting: tuple[float, ...], seed: int) -> Run:
    torch.manual_seed(seed)
    task = TASKS[task_name]()
    optimizers = [CONTENDERS[contender][0](task, *setting)]
    taken = set(optimizers[0].param_groups[0]["params"])
    if free := [p for p in task.model.parameters() if p not in taken]:
        optimizers.append(Adam(free, lr=task.free_lr, fused=True))

    def burst() -> None:
        for _ in range(task.check_every):
            task.model.zero_grad()
            task.batch_loss().backward()
            for optimizer in optimizers:
                optimizer.step()

    run, seconds = Run(math.inf, math.inf, math.nan), 0.0
    for _ in range(task.max_steps // task.check_every):
        seconds += timed(burst)[1]
        with torch.no_grad():
            violation = max(residual(w).norm().item() for w in weights_of(task))
            loss = task.test_loss() if math.isfinite(violation) else math.nan
        if loss <= task.target:
            run = run if run.loss < math.inf else Run(math.inf, seconds, violation)
            if violation <= VIOLATION:
                return run._replace(both=seconds)
        if seconds > MAX_SECONDS or math.isnan(loss):
            break
    return run


def spread(seconds: list[float]) -> str:
    if math.isinf(middle := statistics.median(seconds)):
        return "not reached"
    return f"{middle:.2f} s ({min(seconds):.2f}–{max(seconds):.2f})"


def compare(task: str) -> None:
    best = {
        name: min(grid, key=lambda setting, name=name: train(task, name, setting, seed=0)[:2])
        for name, (_, grid) in CONTENDERS.items()
    }
    seeds = [{name: train(task, name, best[name], seed) for name in best} for seed in (1, 2, 3)]
    for name, setting in best.items():
        both, loss, violation = map(list, zip(*(runs[name] for runs in seeds), strict=True))
        label = ", ".join(f"{value:g}" for value in setting)
        row(task, name, label, spread(both), spread(loss), f"{statistics.median(violation):.0e}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    header("Task", "Optimizer", "Rate", "Loss and ‖h‖ ≤ 0.01", "Loss alone", "‖h‖ then")
    for name in sys.argv[1:] or TASKS:
        compare(name)
