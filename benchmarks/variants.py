"""The time of a step under a subclass, and the recipe for XᵀBX = I beside a plain callable.

Usage: python -m benchmarks.variants
"""

import re
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from examples.subclasses import PCAL, QR, Cayley, Landing
from torch_fletcher import Constraint, FletcherOptimizer, Stiefel

from .timing import header, interleave, ratio, row, timed

ROWS, COLUMNS, BATCH, STEPS = 100, 10, 512, 1000


def optimizer_of(constraint: Constraint, lr: float = 1e-4) -> FletcherOptimizer:
    w = nn.Parameter(nn.init.orthogonal_(torch.empty(256, 256)))
    w.grad = torch.randn(256, 256)
    return FletcherOptimizer([w], constraint, method="sgd", lr=lr)


def step_times() -> None:
    warnings.filterwarnings("ignore", "Most steps")
    steps = {kind.__name__: optimizer_of(kind()).step for kind in (Landing, PCAL, QR, Cayley)}
    plain = optimizer_of(Stiefel())
    steps = {"built-in": plain.step, **steps, "shortened": optimizer_of(Stiefel(), 1.0).step}
    seconds = interleave({**steps, "diagnostics()": plain.diagnostics}, 100)
    header(*seconds)
    row(*(f"{ratio(each, seconds['built-in']):.1f}×" for each in seconds.values()))


def recipe() -> Any:
    """Return the class that the manual gives."""
    text = (Path(__file__).parents[1] / "docs" / "recipes.md").read_text("utf-8")
    source = re.search(r"class GeneralizedStiefel.*?\n\n\n", text, re.DOTALL)
    assert source
    exec(source[0], names := {"torch": torch, "Constraint": Constraint})
    return names["GeneralizedStiefel"]


def generalized_eigenproblem(seed: int) -> dict[str, tuple[float, float, float]]:
    """Return each form's relative error in the objective, its ‖h‖ and its ms a step."""
    torch.manual_seed(seed)
    first, second = (nn.init.orthogonal_(torch.empty(ROWS, ROWS)) for _ in range(2))
    root, values = first * torch.logspace(0, -0.5, ROWS), torch.linspace(0, 1, ROWS) ** 4
    a, eye = root @ (second * values) @ second.T @ root.T, torch.eye(COLUMNS)

    def covariance() -> Tensor:
        return (root @ torch.randn(ROWS, BATCH)).cov()

    b, start = covariance(), torch.randn(ROWS, COLUMNS) / ROWS**0.5
    forms: dict[str, Callable[[Tensor], Tensor]] = {"callable": lambda x: x.T @ b @ x - eye}
    runs = {}
    for name, form in {**forms, "recipe": recipe()(b)}.items():
        x = nn.Parameter(start.clone())
        (optimizer := FletcherOptimizer([x], form, lr=0.05, maximize=True)).restore()
        runs[name] = x, optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS), []
    for count in range(2, STEPS + 2):
        b.lerp_(covariance(), 1 / count)
        for x, optimizer, schedule, seconds in runs.values():
            x.grad = 2 * a @ x.detach()
            seconds.append(timed(optimizer.step)[1])
            schedule.step()
    return {
        name: (
            abs(torch.trace(x.T @ a @ x) / values[-COLUMNS:].sum() - 1).item(),
            (x.T @ root @ root.T @ x - eye).norm().item(),
            1e3 * statistics.mean(seconds),
        )
        for name, (x, _, _, seconds) in runs.items()
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    step_times()
    print()
    results = [generalized_eigenproblem(seed) for seed in range(5)]
    header("Form", "Error: median, worst", "Worst ‖h‖", "ms a step")
    for name in results[0]:
        errors, sizes, times = zip(*(each[name] for each in results), strict=True)
        both = f"{statistics.median(errors):.1e}, {max(errors):.1e}"
        row(name, both, f"{max(sizes):.3f}", f"{statistics.median(times):.1f}")
