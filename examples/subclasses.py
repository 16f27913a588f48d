"""Four known methods for tall or square orthogonal weights, as variants of the training step."""

import torch
from torch import Tensor

from torch_fletcher import Stiefel


class Landing(Stiefel):
    """Step along the relative gradient, and pull the start towards the manifold."""

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return (gradient @ (x.T @ x) - x @ (gradient.T @ x)) / 2

    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        return trial - 0.2 * start @ self.value(start)


class PCAL(Stiefel):
    """Descend an augmented Lagrangian with β = 10, and normalise each column."""

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        r = super().tangent(x, gradient) + 10 * x @ self.value(x)
        return r - x * (x * r).sum(0)

    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        return trial / trial.norm(dim=0)


class QR(Stiefel):
    """Retract by a QR factorisation whose R has a positive diagonal."""

    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        q, r = torch.linalg.qr(trial)
        return q * r.diagonal().sign()


class Cayley(Stiefel):
    """Retract by the Cayley transform of UVᵀ, a skew-symmetric matrix of low rank."""

    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        step = (trial - start) - start @ (start.T @ (trial - start)) / 2
        u, v = torch.cat([step, start], 1), torch.cat([start, -step], 1)
        return start + u @ torch.linalg.solve(
            torch.eye(u.shape[1]).to(u) - v.T @ u / 2, v.T @ start
        )
