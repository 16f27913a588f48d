"""Classical equality-constrained problems, from their formulas.

HS is Hock and Schittkowski's collection and BT is Boggs and Tolle's, with the usual starts. The
module needs no peer, so the tests use it too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .sparse_problems import TORCH, Library

ROOT2 = math.sqrt(2)


Function = Callable[[Any], Any]


Builder = Callable[[Library], tuple[Function, Function]]


class Problem(NamedTuple):
    f: Function
    h: Function
    start: Sequence[float]
    #: The least known value of f.
    best: float | None
    #: Returns f and h in any library's operations.
    build: Builder

    @classmethod
    def of(cls, build: Builder, start: Sequence[float], best: float | None) -> "Problem":
        return cls(*build(TORCH), start, best, build)

    def x0(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)


def formulas(
    f: Callable[..., Any], h: Callable[..., list[Any]], start: Sequence[float], best: float
) -> Problem:
    """Build a problem from functions of the separate coordinates."""

    def build(lib: Library) -> tuple[Function, Function]:
        return lambda x: f(*lib.entries(x)), lambda x: lib.stack(h(*lib.entries(x)))

    return Problem.of(build, start, best)


def hanging_chain(links: int) -> Problem:
    """Unit links between two hooks at 0.6 of the chain's length. It starts as a parabola."""

    def build(lib: Library) -> tuple[Function, Function]:
        zero, span = lib.constant(np.zeros(1)), lib.constant(np.array([0.6 * links]))

        def stretch(x: Any) -> Any:
            across, up = lib.join([zero, x[0::2], span]), lib.join([zero, x[1::2], zero])
            return (across[1:] - across[:-1]) ** 2 + (up[1:] - up[:-1]) ** 2 - 1

        return lambda x: lib.total(x[1::2]), stretch

    sag = [[0.6 * i, -1.2 * i * (1 - i / links)] for i in range(1, links)]
    return Problem.of(build, [c for joint in sag for c in joint], None)


def charges(count: int, best: float) -> Problem:
    """Thomson's problem: equal charges on a sphere, started along a spiral."""

    def build(lib: Library) -> tuple[Function, Function]:
        i, j = map(lib.index, np.triu_indices(count, 1))

        def energy(x: Any) -> Any:
            return lib.total(sum((x[k::3][i] - x[k::3][j]) ** 2 for k in range(3)) ** -0.5)

        return energy, lambda x: sum(x[k::3] ** 2 for k in range(3)) - 1

    spiral = [[math.cos(2 * k), math.sin(2 * k), 2 * k / count - 1] for k in range(count)]
    return Problem.of(build, [c for point in spiral for c in point], best)


PROBLEMS = {
    "HS7": formulas(
        lambda a, b: (1 + a**2).log() - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2 - 4],
        [2, 2],
        -math.sqrt(3),
    ),
    "HS8": formulas(lambda a, b: 0 * a - 1, lambda a, b: [a**2 + b**2 - 25, a * b - 9], [2, 1], -1),
    "HS26": formulas(
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
        [-2.6, 2, 2],
        0,
    ),
    "HS28": formulas(
        lambda a, b, c: (a + b) ** 2 + (b + c) ** 2,
        lambda a, b, c: [a + 2 * b + 3 * c - 1],
        [-4, 1, 1],
        0,
    ),
    "HS40": formulas(
        lambda a, b, c, d: -a * b * c * d,
        lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
        [0.8] * 4,
        -0.25,
    ),
    "HS46": formulas(
        lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        lambda a, b, c, d, e: [a**2 * d + (d - e).sin() - 1, b + c**4 * d**2 - 2],
        [ROOT2 / 2, 1.75, 0.5, 2, 2],
        0,
    ),
    "HS52": formulas(
        lambda a, b, c, d, e: (4 * a - b) ** 2 + (b + c - 2) ** 2 + (d - 1) ** 2 + (e - 1) ** 2,
        lambda a, b, c, d, e: [a + 3 * b, c + d - 2 * e, b - e],
        [2] * 5,
        1859 / 349,
    ),
    "HS61": formulas(  # J is singular at the start.
        lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
        lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
        [0, 0, 0],
        -143.6461422,
    ),
    "HS78": formulas(
        lambda a, b, c, d, e: a * b * c * d * e,
        lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
        [-2, 1.5, 2, -1, -1],
        -2.9197004,
    ),
    "BT1": formulas(
        lambda a, b: 100 * (a**2 + b**2 - 1) - a, lambda a, b: [a**2 + b**2 - 1], [0.08, 0.06], -1
    ),
    "BT5": formulas(
        lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
        lambda a, b, c: [a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56],
        [2, 2, 2],
        961.7151721,
    ),
    "BT7": formulas(
        lambda a, b, c, d, e: 100 * (b - a**2) ** 2 + (a - 1) ** 2,
        lambda a, b, c, d, e: [a * b - c**2 - 1, a + b**2 - d**2, a + e**2 - 0.5],
        [-2, 1, 1, 1, 1],
        306.5,
    ),
    "two spheres": formulas(  # J is nearly singular at the start.
        lambda a, b, c: -a - b - c,
        lambda a, b, c: [a**2 + b**2 + c**2 - 9, (a - 1) ** 2 + b**2 + c**2 - 9],
        [5, 1e-4, -1e-4],
        -0.5 - math.sqrt(17.5),
    ),
    "centre of an ellipse": formulas(  # J is zero at the start.
        lambda a, b: (a - 3) ** 2 + b**2, lambda a, b: [a**2 / 4 + b**2 - 1], [0, 0], 1
    ),
    "double root": formulas(  # J is zero on the whole feasible set.
        lambda a, b, c: (b - 2) ** 2 + (c + a) ** 2, lambda a, b, c: [a**2], [1, 0, 1], 0
    ),
    "twelve orders of scale": formulas(
        lambda a, b, c: (a - 1e6) ** 2 + (b - 2e-6) ** 2 + (c - 1) ** 2,
        lambda a, b, c: [a * b - 2 * c],
        [1, 1, 1],
        0,
    ),
    "12 charges": charges(12, best=49.1652531),
    "chain of 30 links": hanging_chain(30),
}
