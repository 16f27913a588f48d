"""IPOPT as its users run it: through CasADi, with compiled sparse derivatives."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from .sparse_problems import Library

CASADI = Library(
    casadi, casadi.vcat, casadi.sum1, np.ndarray.tolist, casadi.DM, casadi.vertsplit, casadi.vcat
)


class Answer(NamedTuple):
    x: np.ndarray
    fun: float
    success: bool
    steps: int
    #: The time in IPOPT itself, without building the model.
    inside: float


def solve(f: Callable[[Any], Any], h: Callable[[Any], Any], start: Any) -> Answer:
    x = casadi.SX.sym("x", len(start))
    options = {"ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": 60.0}, "print_time": False}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f(x), "g": h(x)}, options)
    began = time.perf_counter()
    found = solver(x0=np.array(start, dtype=float), lbg=0, ubg=0)
    seconds, stats = time.perf_counter() - began, solver.stats()
    x, fun = found["x"].full().ravel(), float(found["f"])
    return Answer(x, fun, stats["success"], stats["iter_count"], seconds)
