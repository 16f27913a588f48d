"""Fletcher's augmented Lagrangian g = f − ⟨h, λ(x)⟩ + β‖h‖², and its exact derivatives."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..constraints.product import ProductLinearization
from ..derivatives import pull_back
from ..linalg.lanczos import spectral_norm
from ..vectors import Layout, Operator, gaussian_like
from .point import Point


def attached_penalty(loss: Tensor, here: ProductLinearization, penalty: float | Tensor) -> Tensor:
    """Return g on the graph of the parameters, which must hold ``here.x``.

    No factorisation is differentiated. With K₀⁺ frozen at this point, each sweep
    λ ← λ + K₀⁺J(x)(∇f(x) − J(x)ᵀλ) leaves the value of λ alone and makes one more order of its
    derivatives exact. So two sweeps give the exact ∇g and ∇²g.
    """
    variables = here.product.variables
    with torch.enable_grad():
        h = here.product.attached_value()
        gradient = pull_back(loss, variables.params, variables, differentiable=True)
        with torch.no_grad():
            multipliers = here.decompose(gradient.detach())[0]
        # Jᵀw is linear in w, so its backward pass with respect to w applies J(x).
        w = torch.zeros_like(h).requires_grad_()
        transposed = pull_back(h, variables.params, variables, w, differentiable=True)
        for _ in range(2):
            normal = pull_back(h, variables.params, variables, multipliers, differentiable=True)
            misfit = pull_back(transposed, [w], Layout([w]), gradient - normal, differentiable=True)
            multipliers = multipliers + _Symmetric.apply(misfit, here.solve)
        return loss.reshape(()) - h @ multipliers + penalty * (h @ h)


def penalty_gradient(point: Point, penalty: float) -> Tensor:
    """Return ∇g = r + 2βJᵀh − Dλᵀh."""
    h = point.constraint.value
    return (
        point.tangent_gradient
        + 2 * penalty * point.constraint.vjp(h)
        - _multiplier_adjoint(point, h)
    )


def penalty_hessian(point: Point, penalty: float) -> Operator:
    """Return v ↦ ∇²g·v: from autograd if f has three derivatives there, else by differences."""
    objective, sample, variables = point.objective, point.sample, point.objective.variables

    def differenced(v: Tensor) -> Tensor:
        return sample.difference(lambda x: penalty_gradient(point.at(x), penalty), v)

    def exact(v: Tensor) -> Tensor:
        variables.load(point.x)
        return pull_back(gradient, variables.params, variables, v)

    probe = gaussian_like(point.x)
    sample.hessian(probe)
    if sample.differenced or objective.replicas:
        return differenced
    try:
        variables.load(point.x)
        with torch.enable_grad():
            g = attached_penalty(objective.sign * sample.loss, point.constraint, penalty)
        gradient = pull_back(g, variables.params, variables, differentiable=True)
        return exact if exact(probe).isfinite().all() else differenced
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:
        return differenced


def thresholds(point: Point, accuracy: float) -> tuple[float, float, float]:
    """Return the paper's β₁, β₂ and β₃. With redundant outputs, σ_min is the least nonzero σ."""
    here = point.constraint
    least, largest = here.singular_range(accuracy)
    if least == 0:
        return math.inf, math.inf, math.inf
    bend = here.bend(point.tangent_gradient)

    def gram(w: Tensor) -> Tensor:
        v = _multiplier_adjoint(point, w)
        return here.solve(here.jvp(point.hessian(v)) + bend(v))  # Dλ·v

    c_lambda = spectral_norm(gram, here.value, accuracy)
    return largest * c_lambda / (2 * least * least), c_lambda / least, 1 / least


def _multiplier_adjoint(point: Point, w: Tensor) -> Tensor:
    """Return Dλᵀw = HJᵀz + (Σ zᵢ∇²hᵢ)r with z = K⁺w, from differentiating Kλ = J∇f."""
    z = point.constraint.solve(w)
    return point.hessian(point.constraint.vjp(z)) + point.constraint.curvature(z)(
        point.tangent_gradient
    )


class _Symmetric(torch.autograd.Function):
    """A constant symmetric operator, which is its own backward."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, operator: Operator) -> Tensor:
        ctx.operator = operator
        return operator(v.detach()).clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        return _Symmetric.apply(v, ctx.operator), None
