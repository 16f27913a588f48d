"""Training under a callable constraint, beside Cooper's augmented Lagrangian.

A network fits a sine while it must pass through three points off the curve. The clock stops when
the loss is at its target with ‖h‖ ≤ 1e-3. Each library is tuned on nine settings with one seed.

Usage: python -m benchmarks.against_cooper
"""

import itertools
import math
import statistics
from collections.abc import Callable

import cooper
import torch
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer

from .timing import header, row, timed

TARGET, VIOLATION, MAX_STEPS, CHECK_EVERY = 2e-3, 1e-3, 3000, 10
GRID = torch.linspace(-1, 1, 256)[:, None]
PINS = torch.linspace(-0.9, 0.9, 3)[:, None]

Step = Callable[[], object]


def loss(net: nn.Module) -> Tensor:
    return (net(GRID) - torch.sin(6 * GRID)).square().mean()


def pinned(net: nn.Module) -> Tensor:
    return (net(PINS) - 1.1 * torch.sin(6 * PINS)).flatten()


def ours(net: nn.Module, lr: float) -> Step:
    optimizer = FletcherOptimizer(net, lambda: pinned(net), lr=lr, feasibility_tol=VIOLATION)
    optimizer.restore()
    return lambda: optimizer.step(lambda: loss(net))


def theirs(net: nn.Module, lr: float, dual_lr: float) -> Step:
    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.pins = cooper.Constraint(
                cooper.ConstraintType.EQUALITY,
                cooper.formulations.AugmentedLagrangian,
                cooper.multipliers.DenseMultiplier(len(PINS)),
                cooper.penalty_coefficients.DensePenaltyCoefficient(torch.tensor(1.0)),
            )

        def compute_cmp_state(self) -> cooper.CMPState:
            state = cooper.ConstraintState(violation=pinned(net))
            return cooper.CMPState(loss=loss(net), observed_constraints={self.pins: state})

    problem = Problem()
    primal = torch.optim.Adam(net.parameters(), lr=lr)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    return cooper.optim.SimultaneousOptimizer(problem, primal, dual).roll


CONTENDERS: dict[str, tuple[Callable[..., Step], list[tuple[float, ...]]]] = {
    "ours": (ours, [(lr,) for lr in (5e-4, 1e-3, 2e-3, 3e-3, 5e-3, 1e-2, 2e-2, 3e-2, 5e-2)]),
    "Cooper": (theirs, list(itertools.product((3e-3, 1e-2, 3e-2), (1e-2, 1e-1, 1.0)))),
}


def train(name: str, setting: tuple[float, ...], seed: int) -> tuple[float, int]:
    """Return the seconds and the steps to the goal, set-up included."""
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    step, seconds = timed(lambda: CONTENDERS[name][0](net, *setting))
    for steps in range(CHECK_EVERY, MAX_STEPS + 1, CHECK_EVERY):
        seconds += timed(lambda: [step() for _ in range(CHECK_EVERY)])[1]
        if loss(net) <= TARGET and pinned(net).norm() <= VIOLATION:
            return seconds, steps
    return math.inf, MAX_STEPS


if __name__ == "__main__":
    torch.set_num_threads(1)
    best = {
        name: min(grid, key=lambda setting, name=name: train(name, setting, 0))
        for name, (_, grid) in CONTENDERS.items()
    }
    runs = [{name: train(name, best[name], seed) for name in best} for seed in (1, 2, 3)]
    header("Optimizer", "Rates", "Seconds", "Steps", "Time per step")
    for name, setting in best.items():
        seconds, steps = (statistics.median(run[name][i] for run in runs) for i in (0, 1))
        rates = ", ".join(map(str, setting))
        row(name, rates, f"{seconds:.2f}", steps, f"{1e3 * seconds / steps:.2f} ms")
