"""The table of classical problems, beside IPOPT and SciPy's trust-constr.

IPOPT gets CasADi's compiled derivatives, and its time includes building them. The others get
torch's. `dense_check` judges every answer.

Usage: python -m benchmarks.classical
"""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.func import grad, jacrev

from torch_fletcher import minimize

from . import ipopt
from .classical_problems import PROBLEMS, Problem
from .dense_check import measure
from .timing import header, interleave, row

Answer = tuple[Tensor, bool]


def on_arrays(function: Callable[..., Tensor]) -> Callable[..., Any]:
    return lambda *arrays: function(*map(torch.tensor, arrays)).clone().contiguous().numpy()


def peer_arguments(problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the objective's and the constraint's callbacks under SciPy's names."""
    f, h = problem.f, problem.h
    objective = {"fun": f, "jac": grad(f), "hess": jacrev(grad(f))}
    constraint = {"fun": h, "jac": jacrev(h), "hess": jacrev(grad(lambda x, w: w @ h(x)))}
    first, second = ({k: on_arrays(v) for k, v in each.items()} for each in (objective, constraint))
    return {**first, "x0": np.array(problem.start, dtype=float)}, second


def ours(method: str, problem: Problem) -> Answer:
    result = minimize(problem.f, problem.start, problem.h, method)
    assert result.x is not None
    return result.x, result.success


def casadi_ipopt(problem: Problem) -> Answer:
    answer = ipopt.solve(*problem.build(ipopt.CASADI), problem.start)
    return torch.tensor(answer.x), answer.success


def trust_constr(problem: Problem) -> Answer:
    objective, constraint = peer_arguments(problem)
    equations = scipy.optimize.NonlinearConstraint(lb=0, ub=0, **constraint)
    result = scipy.optimize.minimize(**objective, constraints=equations, method="trust-constr")
    return torch.tensor(result.x), result.success


SOLVERS = {
    "newton": partial(ours, "newton"),
    "lbfgs": partial(ours, "lbfgs"),
    "IPOPT": casadi_ipopt,
    "trust-constr": trust_constr,
}


def score(problem: Problem) -> dict[str, list[float]]:
    """Return, per solver: solved, at the best known f, falsely successful, and seconds."""
    runs = {name: partial(solve, problem) for name, solve in SOLVERS.items()}
    answers, scores = {name: run() for name, run in runs.items()}, {}
    best = problem.best if problem.best is not None else problem.f(answers["IPOPT"][0]).item()
    for name, seconds in interleave(runs, rounds=3).items():
        x, claimed = answers[name]
        solved = measure(problem.f, problem.h, x).is_solution
        at_best = solved and problem.f(x).item() <= best + 1e-4 * max(1, abs(best))
        scores[name] = [solved, at_best, claimed and not solved, statistics.median(seconds)]
    return scores


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    results = {name: score(problem) for name, problem in PROBLEMS.items()}
    header("Solver", f"Solved of {len(results)}", "At best f", "False success", "Time", "Missed")
    for solver in SOLVERS:
        *counts, seconds = np.sum([scores[solver] for scores in results.values()], axis=0)
        missed = ", ".join(name for name, scores in results.items() if not scores[solver][1])
        row(solver, *map(int, counts), f"{seconds:.2f} s", missed or "none")
