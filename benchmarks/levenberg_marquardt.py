"""Levenberg-Marquardt for a physics-informed network, with its boundary as a penalty."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .pde_problems import Field, Instance


def jacobian(net: nn.Sequential, errors: Callable[[Field], Tensor]) -> Tensor:
    """Return the errors' Jacobian in one backward pass, by giving each point its own weights."""
    copies: list[Tensor] = []

    def u(x: Tensor) -> Tensor:
        if not copies:
            copies.extend(p.expand(len(x), *p.shape) for p in net.parameters())
        own = iter(copies)
        for layer in net:
            is_linear = isinstance(layer, nn.Linear)
            x = (next(own) @ x[..., None])[..., 0] + next(own) if is_linear else layer(x)
        return x[:, 0]

    rows = torch.autograd.grad(errors(u).sum(), copies, materialize_grads=True)
    return torch.cat([row.flatten(1) for row in rows], 1)


class LevenbergMarquardt:
    """Minimises the loss plus ``weight`` times the mean of h². It solves in float64."""

    def __init__(self, problem: Instance, weight: float) -> None:
        self.problem, self._damping = problem, 1.0
        weights = (problem.interior_errors, 1.0), (problem.boundary_errors, weight)
        self._parts = [(errors, (w / len(errors(problem.u))) ** 0.5) for errors, w in weights]

    def _stacked(self, function: Callable[[Callable[[Field], Tensor]], Tensor]) -> Tensor:
        return torch.cat([k * function(errors).detach() for errors, k in self._parts]).double()

    def advance(self, steps: int) -> "LevenbergMarquardt":
        net, u = self.problem.net, self.problem.u
        residual, rows = self._stacked(lambda errors: errors(u)), None
        for _ in range(steps):
            if rows is None:
                rows = self._stacked(lambda errors: jacobian(net, errors))
                gram = rows @ rows.T
            x = nn.utils.parameters_to_vector(net.parameters()).detach()
            damped = gram + self._damping * torch.eye(len(gram), dtype=gram.dtype)
            step = torch.linalg.solve(damped, residual) @ rows
            nn.utils.vector_to_parameters(x - step.to(x), net.parameters())
            if (trial := self._stacked(lambda errors: errors(u))).norm() < residual.norm():
                residual, rows, self._damping = trial, None, max(self._damping / 3, 1e-12)
            else:
                nn.utils.vector_to_parameters(x, net.parameters())
                self._damping = min(4 * self._damping, 1e12)
        return self
