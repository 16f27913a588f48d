"""Time to one gradient norm, beside Pymanopt's conjugate gradients and trust regions.

Usage: python -m benchmarks.manifolds
"""

import math
import statistics
from functools import partial

import pymanopt
import torch
from torch import Tensor

from torch_fletcher import FletcherOptimizer, minimize

from .manifold_problems import PROBLEMS, Problem
from .timing import header, interleave, ratio, row, timed


def ours(problem: Problem, method: str) -> Tensor:
    options = {"grad_tol": problem.grad_tol, "curvature_tol": math.inf}
    result = minimize(problem.f, problem.x0, problem.constraint, method, **options)
    assert result.success and result.x is not None, result
    return result.x


def theirs(problem: Problem, solver: type) -> Tensor:
    def orient(x: Tensor) -> Tensor:
        return x.T if problem.transposed else x

    cost = pymanopt.function.pytorch(problem.manifold)(lambda x: problem.f(orient(x)))
    peer = solver(verbosity=0, min_gradient_norm=problem.grad_tol, max_iterations=100_000)
    start = orient(problem.x0).numpy().copy()
    end = peer.run(pymanopt.Problem(problem.manifold, cost), initial_point=start)
    return orient(torch.from_numpy(end.point))


def compare(name: str, problem: Problem) -> None:
    contenders = {
        "lbfgs": partial(ours, problem, "lbfgs"),
        "newton": partial(ours, problem, "newton"),
        "cg": partial(theirs, problem, pymanopt.optimizers.ConjugateGradient),
        "tr": partial(theirs, problem, pymanopt.optimizers.TrustRegions),
    }
    points = {label: run() for label, run in contenders.items()}
    values = [problem.f(x).item() for x in points.values()]
    assert max(values) - min(values) <= 1e-6 * abs(values[0]), values
    seconds = interleave(contenders, rounds=5)
    medians = {label: statistics.median(times) for label, times in seconds.items()}
    best = seconds[min(["cg", "tr"], key=medians.__getitem__)]
    x = points["lbfgs"].requires_grad_()
    checker = FletcherOptimizer([x], problem.constraint, method="lbfgs", grad_tol=problem.grad_tol)
    certificate, certifying = timed(lambda: checker.certify(lambda: problem.f(x)))
    row(
        name,
        *(f"{median:.3f} s" for median in medians.values()),
        *(f"{ratio(best, seconds[method]):.2f}×" for method in ("lbfgs", "newton")),
        f"{certifying:.2f} s" + ("" if certificate.is_second_order else " (refused)"),
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    times = ("lbfgs", "newton", "Pymanopt CG", "Pymanopt TR")
    header("Problem", *times, "lbfgs speed-up", "newton speed-up", "Certificate")
    for name, build in PROBLEMS.items():
        torch.manual_seed(0)
        compare(name, build())
