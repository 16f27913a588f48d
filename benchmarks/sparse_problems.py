"""Large sparse problems: a trajectory, a net and a chain.

Each is written once, for any library with ``sin``, ``cos``, ``exp`` and indexing by lists. So torch
and CasADi get the same formulas.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Library(NamedTuple):
    """What the formulas need. ``index`` and ``constant`` convert NumPy arrays."""

    functions: Any
    join: Callable[[list[Any]], Any]
    total: Callable[[Any], Any]
    index: Callable[[np.ndarray], Any]
    constant: Callable[[np.ndarray], Any]
    entries: Callable[[Any], Any]
    stack: Callable[[list[Any]], Any]


TORCH = Library(
    torch, torch.cat, torch.sum, torch.from_numpy, torch.from_numpy, torch.unbind, torch.stack
)


class Model(NamedTuple):
    f: Callable[[Tensor], Tensor]
    h: Callable[[Tensor], Tensor]
    start: np.ndarray


def cart_pole(knots: int, lib: Library = TORCH) -> Model:
    """Swing a pole up by trapezoidal collocation, at the least effort plus a price on the time.

    x holds the cart's place, the pole's angle, their rates and the force at each knot, and then
    the logarithm of the final time. That one variable is in every equation.
    """
    cart, pole, length, gravity, price = 1.0, 0.3, 0.5, 9.81, 20.0
    ends = lib.constant(np.array([0, 1, 0, math.pi, 0, 0, 0, 0.0]))

    def unpacked(x: Any) -> tuple[list[Any], Any]:
        return [x[k * knots : (k + 1) * knots] for k in range(5)], lib.functions.exp(x[5 * knots])

    def f(x: Any) -> Any:
        (*_, force), time = unpacked(x)
        return time * (price + lib.total(force[1:] ** 2 + force[:-1] ** 2) / (2 * knots - 2))

    def h(x: Any) -> Any:
        (place, angle, speed, spin, force), time = unpacked(x)
        sin, cos = lib.functions.sin(angle), lib.functions.cos(angle)
        push = (force + pole * sin * (length * spin**2 + gravity * cos)) / (cart + pole * sin**2)
        states = place, angle, speed, spin
        rates = speed, spin, push, -(push * cos + gravity * sin) / length
        half_step = time / (2 * knots - 2)
        gaps = [
            s[1:] - s[:-1] - half_step * (r[1:] + r[:-1])
            for s, r in zip(states, rates, strict=True)
        ]
        return lib.join([*gaps, lib.join([s[:: knots - 1] for s in states]) - ends])

    ramp = np.linspace(0, 1, knots)
    return Model(f, h, np.r_[ramp, math.pi * ramp, np.zeros(3 * knots), math.log(2)])


def _linkage(start: np.ndarray, edges: np.ndarray, hooks: np.ndarray, lib: Library) -> Model:
    """Joints of equal weight, held by links of length 1. The last coordinate is the height."""
    count, dimensions = start.shape
    first, second, held = map(lib.index, (edges[:, 0].copy(), edges[:, 1].copy(), hooks))
    places = [lib.constant(start[hooks, k]) for k in range(dimensions)]

    def h(x: Any) -> Any:
        axes = [x[k * count : (k + 1) * count] for k in range(dimensions)]
        stretch = sum((axis[first] - axis[second]) ** 2 for axis in axes) - 1
        return lib.join([stretch, *(a[held] - at for a, at in zip(axes, places, strict=True))])

    return Model(lambda x: lib.total(x[(dimensions - 1) * count :]), h, start.T.ravel())


def net(side: int, lib: Library = TORCH) -> Model:
    """A square net that hangs from its corners, at 0.8 of its width. It starts as a paraboloid."""
    number = np.arange(side * side).reshape(side, side)
    u, v = np.array(np.divmod(number.ravel(), side)) / (side - 1)
    start = (side - 1) * np.c_[0.8 * u, 0.8 * v, -u * (1 - u) - v * (1 - v)]
    edges = np.concatenate([np.c_[n[:-1].ravel(), n[1:].ravel()] for n in (number, number.T)])
    return _linkage(start, edges, number[:: side - 1, :: side - 1].ravel(), lib)


def chain(links: int, lib: Library = TORCH) -> Model:
    """A chain between two hooks at 0.6 of its length. It starts as a parabola."""
    u, joints = np.linspace(0, 1, links + 1), np.arange(links + 1)
    start = links * np.c_[0.6 * u, -1.2 * u * (1 - u)]
    return _linkage(start, np.c_[joints[:-1], joints[1:]], joints[::links].copy(), lib)
