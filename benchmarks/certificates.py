"""How often a solve succeeds, and whether rightly, on problems whose answers are known.

Usage: python -m benchmarks.certificates [draws] [families] [fits]
"""

import collections
import itertools
import sys
import warnings
from collections.abc import Iterable
from functools import partial

import scipy.optimize
import torch
from torch import Tensor

from torch_fletcher import FletcherWarning, Inequality, Status, minimize

from .constructed_answers import FAMILIES, outcome
from .known_answers import outcomes
from .timing import header, row, timed

DTYPES = torch.float32, torch.float64
# How each draw is solved, with the seeds and the members of a batch for each dtype.
RUNS = {
    '`"newton"`': ("newton", range(500), None),
    '`"lbfgs"`': ("lbfgs", range(500, 700), None),
    "batches of 5": ("newton", range(700, 760), 5),
}
COLUMNS = "Draws", "Successes", "False successes", "Failures", "Seconds"


def tally(runs: Iterable[tuple[Status, float]]) -> tuple[object, ...]:
    found, seconds = timed(partial(list, runs))
    errors = [error for status, error in found if status is Status.CONVERGED]
    failures = collections.Counter(s.name for s, _ in found if s is not Status.CONVERGED)
    return len(found), len(errors), sum(e > 1 for e in errors), dict(failures), f"{seconds:.0f}"


def draws() -> None:
    header("Dtype", "Solved by", *COLUMNS)
    for dtype, (name, (method, seeds, members)) in itertools.product(DTYPES, RUNS.items()):
        runs = (outcomes(seed, dtype, method, members) for seed in seeds)
        row(dtype, name, *tally(itertools.chain.from_iterable(runs)))


def families() -> None:
    """Of each family's 250 draws for a dtype, every fifth goes to L-BFGS."""
    header("Family", "Dtype", *COLUMNS)
    for family, dtype in itertools.product(FAMILIES, DTYPES):
        runs = (outcome(family, k, dtype, "newton" if k % 5 else "lbfgs") for k in range(250))
        row(family.__name__, dtype, *tally(runs))


def shape_fit(points: int, order: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, float]:
    """Return a basis, data for a rising (order 1) or convex (order 2) fit, and its least error."""
    t = torch.linspace(-1, 1, points, dtype=torch.float64)
    basis = torch.cos(t.acos()[:, None] * torch.arange(12)).to(dtype)
    y = (t + (order - 1) * t * t + 0.3 * (7 * t).sin()).to(dtype)
    # In an orthonormal basis the fit is a projection onto a cone, whose dual is NNLS.
    q = torch.linalg.qr(basis.double()).Q
    rows, plain = torch.nn.functional.normalize(q.diff(order, dim=0)).T, y.double() @ q
    dual = scipy.optimize.nnls(rows.numpy(), -plain.numpy(), maxiter=100_000)[0]
    return basis, y, (q @ (plain + rows @ torch.from_numpy(dual)) - y).square().mean().item()


def fits() -> None:
    header(
        "Dtype", "Points", "Order", "Method", "Status", "Error over the least, less 1", "Seconds"
    )
    cases = itertools.product(DTYPES, (50, 150, 450, 1000, 3000), (1, 2), ("newton", "lbfgs"))
    longer = [(torch.float64, points, 1, "newton") for points in (10_000, 30_000)]
    for dtype, points, order, method in [*cases, *longer]:
        basis, y, least = shape_fit(points, order, dtype)
        shape = Inequality(lambda c, basis, _, *, order=order: -(basis @ c).diff(order))
        solve = partial(minimize, mean_square, 0 * basis[0], shape, method, args=(basis, y))
        result, seconds = timed(partial(solve, max_time=10))
        gap = f"{result.fun / least - 1:.0e}"
        row(dtype, points, order, method, result.status.name, gap, f"{seconds:.2f}")


def mean_square(c: Tensor, basis: Tensor, y: Tensor) -> Tensor:
    return (basis @ c - y).square().mean()


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", FletcherWarning)
    for part in sys.argv[1:] or ["draws", "families", "fits"]:
        globals()[part]()
        print()
