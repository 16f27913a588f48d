"""Fletcher's augmented Lagrangian g = f − ⟨h, λ(x)⟩ + β‖h‖², and its exact derivatives."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import FletcherError, is_refusal
from ..linalg.kernels import factorised
from ..linalg.lanczos import Eigenpair, least_eigenpair, spectral_norm
from ..linalg.select import ROUGH
from ..problem.problem import AttachedValues, Point
from ..terms.term import Linearization
from ..utils.counters import count
from ..utils.derivatives import pull_back
from ..utils.vectors import Layout, Operator, dot, gaussian_like, identity_like

# Up to this size of x, forming ∇²g takes no more products than Lanczos would.
_DENSE_SIZE = 50
# Two digits of B(x) settle its comparison with β if it is below this share of β.
_CLEARLY_BELOW = 0.9


def attached_penalty(
    attached: AttachedValues, here: Linearization, penalty: float | Tensor
) -> Tensor:
    """Return g on the graph of the parameters. ``here`` is the constraint at the same point.

    No factorisation is differentiated. With K₀⁺ frozen at this point, each sweep
    λ ← λ + K₀⁺J(x)(∇f(x) − J(x)ᵀλ) leaves the value of λ alone and makes one more order of its
    derivatives exact. So two sweeps give the exact ∇g and ∇²g.
    """
    loss, h, variables = attached
    with torch.enable_grad():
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
    """Return ∇g = r − Dλᵀh + 2βJᵀh."""
    normal = point.constraint.vjp(point.constraint.value)
    return torch.add(point.unpenalised_gradient, normal, alpha=2 * penalty)


def penalty_hessian(point: Point, penalty: float) -> Operator:
    """Return v ↦ ∇²g·v: from autograd if f has three derivatives there, else by differences.

    The rows of a matrix are taken as directions.
    """

    def differenced(v: Tensor) -> Tensor:
        return point.loss.difference(lambda x: penalty_gradient(point.problem.at(x), penalty), v)

    def exact(v: Tensor) -> Tensor:
        if v.ndim == 2:  # The solves inside g cannot be batched.
            return torch.stack([exact(row) for row in v])
        count("hessian_products")
        variables.load(point.x)
        return pull_back(gradient, variables.params, variables, v)

    if not (attached := point.problem.attached(point)):
        return differenced
    try:
        g, variables = attached_penalty(attached, point.constraint, penalty), attached.variables
        gradient = pull_back(g, variables.params, variables, differentiable=True)
        return exact if exact(gaussian_like(point.x)).isfinite().all() else differenced
    except RuntimeError as error:
        if not (is_refusal(error) or isinstance(error, FletcherError)):
            raise
        return differenced


def least_penalty_eigenpair(point: Point, penalty: float, tolerance: float) -> Eigenpair:
    """Return the least eigenpair of ∇²g. One below −``tolerance`` is found or ruled out."""
    hessian = penalty_hessian(point, penalty)
    if len(point.x) <= _DENSE_SIZE:
        matrix = hessian(identity_like(point.x))
        if not matrix.isfinite().all():
            return Eigenpair(math.nan, math.nan, False, lambda: point.x)
        values, vectors = factorised(torch.linalg.eigh, (matrix + matrix.T) / 2)
        return Eigenpair(values[0].item(), values.abs().max().item(), True, lambda: vectors[:, 0])
    pair = least_eigenpair(hessian, point.x, threshold=lambda _: -tolerance)
    if not pair.value < -tolerance:
        return pair
    # Rounding can part a Ritz value from its vector, so take the vector's Rayleigh quotient.
    d = pair.vector()
    value = dot(d, hessian(d))
    return Eigenpair(value, pair.scale, value < -tolerance, lambda: d)


def penalty_bound(point: Point, penalty: float) -> float:
    """Return the paper's B(x) = max(β₁, β₂, β₃), computed only roughly if clearly below β."""
    rough = max(thresholds(point, ROUGH.tolerance))
    is_clear = rough < _CLEARLY_BELOW * penalty
    return rough if is_clear else max(thresholds(point, point.rounding.half))


def thresholds(point: Point, accuracy: float) -> tuple[float, float, float]:
    """Return the paper's β₁, β₂ and β₃. With redundant outputs, σ_min is the least nonzero σ."""
    here = point.constraint
    least, largest = here.singular_range(accuracy)
    if least == 0:
        return math.inf, math.inf, math.inf
    second_derivative = here.second_derivative(point.tangent_gradient)

    def gram(w: Tensor) -> Tensor:
        v = point.multiplier_adjoint(w)
        return here.solve(here.jvp(point.hessian(v)) + second_derivative(v))  # Dλ·v

    c_lambda = spectral_norm(gram, here.value, accuracy)
    return largest * c_lambda / (2 * least * least), c_lambda / least, 1 / least


class _Symmetric(torch.autograd.Function):
    """A constant symmetric operator, which is its own backward."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, operator: Operator) -> Tensor:
        ctx.operator = operator
        return operator(v.detach()).clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        return _Symmetric.apply(v, ctx.operator), None
