"""Partial differential equations on the unit square, for a network to solve, with known answers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import pi

import torch
from torch import Tensor, nn

from torch_fletcher import PerSample

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Equation:
    """Two operators on a field at some points. Each should give what it gives for ``exact``."""

    exact: Field
    interior: Callable[[Field, Tensor], Tensor]
    boundary: Callable[[Field, Tensor], Tensor]
    #: How many sides carry a condition, from the bottom one going anticlockwise.
    sides: int = 4


def gradient(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def laplacian(u: Field, points: Tensor) -> Tensor:
    slope = gradient(u(points), points)
    return gradient(slope[:, 0], points)[:, 0] + gradient(slope[:, 1], points)[:, 1]


def _values(u: Field, p: Tensor) -> Tensor:
    return u(p.detach())


def _bump(p: Tensor) -> Tensor:
    return torch.sin(pi * p[:, 0]) * torch.sin(pi * p[:, 1]) + p[:, 0] * p[:, 1]


def _front(p: Tensor) -> Tensor:
    """A travelling front of Burgers' equation with viscosity 0.05, in (time, space)."""
    return 0.5 - 0.5 * torch.tanh(5 * (p[:, 1] - 0.5 * (1 - p[:, 0]) - 0.25))


def _burgers(u: Field, p: Tensor) -> Tensor:
    """Time runs from right to left, so that the side with no condition is the last."""
    values = u(p)
    slope = gradient(values, p)
    return -slope[:, 0] + values * slope[:, 1] - 0.05 * gradient(slope[:, 1], p)[:, 1]


def _cooling(p: Tensor) -> Tensor:
    """Two modes of the heat equation with diffusivity 0.1, with time as for Burgers'."""
    decay = torch.exp(-0.1 * pi**2 * (1 - p[:, 0]))
    return decay * torch.sin(pi * p[:, 1]) + decay**4 * torch.sin(2 * pi * p[:, 1]) / 2


def _heat(u: Field, p: Tensor) -> Tensor:
    slope = gradient(u(p), p)
    return -slope[:, 0] - 0.1 * gradient(slope[:, 1], p)[:, 1]


def _wave(p: Tensor) -> Tensor:
    return torch.cos(pi * p[:, 0]) * torch.cos(pi * p[:, 1]) + p[:, 0] ** 2 * p[:, 1]


def _flux(u: Field, p: Tensor) -> Tensor:
    slope, y = gradient(u(p), p), p.detach()[:, 1]
    return torch.where((y == 0) | (y == 1), slope[:, 1], slope[:, 0])


EQUATIONS = {
    "Poisson": Equation(_bump, laplacian, _values),
    "Burgers": Equation(_front, _burgers, _values, sides=3),
    "Heat": Equation(_cooling, _heat, _values, sides=3),
    # Neumann conditions alone determine the solution of u − Δu = f.
    "Neumann": Equation(_wave, lambda u, p: u(p) - laplacian(u, p), _flux),
}


def perimeter(count: int, sides: int) -> Tensor:
    """Return evenly spaced points on the first ``sides`` sides."""
    along = torch.linspace(0, sides, count + (sides == 4), dtype=torch.float64)[:count]
    x = along.clamp(0, 1) - (along - 2).clamp(0, 1)
    return torch.stack([x, (along - 1).clamp(0, 1) - (along - 3).clamp(0, 1)], 1)


class Instance:
    """A 2-32-32-1 tanh network, 400 Sobol points, and ``equations`` points on the boundary."""

    def __init__(self, name: str, seed: int, equations: int, dtype: torch.dtype) -> None:
        torch.manual_seed(seed)
        layers = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        self.net, self._equation = nn.Sequential(*layers).to(dtype), EQUATIONS[name]
        inside = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(400, dtype=dtype)
        self._inside = inside.requires_grad_()
        self._edge = perimeter(equations, self._equation.sides).to(dtype).requires_grad_()
        self._source = self._equation.interior(self._equation.exact, self._inside).detach()
        self._data = self._equation.boundary(self._equation.exact, self._edge).detach()
        self._grid = torch.cartesian_prod(*[torch.linspace(0, 1, 101, dtype=dtype)] * 2)

    def u(self, points: Tensor) -> Tensor:
        return self.net(points)[:, 0]

    def loss(self) -> Tensor:
        return self.interior_errors(self.u).square().mean()

    def h(self) -> Tensor:
        return self.boundary_errors(self.u)

    def interior_errors(self, u: Field) -> Tensor:
        return self._equation.interior(u, self._inside) - self._source

    def boundary_errors(self, u: Field) -> Tensor:
        return self._boundary_error(u, self._edge, self._data)

    def per_sample(self) -> PerSample:
        """Return `h`, with its rows declared independent."""
        return PerSample(partial(self._boundary_error, self.u), self._edge, self._data)

    def _boundary_error(self, u: Field, points: Tensor, values: Tensor) -> Tensor:
        return self._equation.boundary(u, points) - values

    @torch.no_grad()
    def error(self) -> float:
        """Return the relative error in the 2-norm, on a fine grid."""
        exact = self._equation.exact(self._grid)
        return ((self.u(self._grid) - exact).norm() / exact.norm()).item()
