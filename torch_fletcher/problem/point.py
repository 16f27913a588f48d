"""The objective and the constraint together, at one point."""

from __future__ import annotations

import math
from functools import cached_property

from torch import Tensor

from ..constraints.product import ProductLinearization
from ..errors import NonFiniteError
from ..vectors import Operator, dot, gaussian_like, magnitudes, norm
from .objective import Objective


class Point:
    """f, h, the least-squares multipliers λ and the tangent gradient r = ∇f − Jᵀλ at x."""

    def __init__(self, objective: Objective, here: ProductLinearization) -> None:
        self.objective, self.constraint, self.x = objective, here, here.x
        self.eps = objective.variables.eps
        self.sample = objective.evaluate(here.x)
        self.multipliers, self.tangent_gradient = here.decompose(self.sample.gradient)
        self.grad_norm, self.constraint_norm = norm(self.tangent_gradient), norm(here.value)
        #: The scale of x, for lengths that have no other.
        self.size = 1 + here.x_norm
        self._constraint_noise = 4 * self.eps * here.sensitivity
        #: Whether ‖h‖ is down to rounding.
        self.is_settled = self.constraint_norm <= self._constraint_noise
        self._lagrangian, self._multiplier_norm = self.sample.value, 0.0
        if not (self.is_settled and here.retracts):  # Else ⟨λ, h⟩ is within the rounding of f.
            self._lagrangian -= dot(self.multipliers, here.value)
            self._multiplier_norm = norm(self.multipliers)
        if not math.isfinite(self._lagrangian + self.grad_norm):
            raise NonFiniteError("The multipliers overflow. Rescale the loss or the constraint.")

    def at(self, x: Tensor) -> Point:
        """Return the same problem at another x."""
        return Point(self.objective, self.constraint.product.linearize(x))

    def merit(self, penalty: float) -> float:
        """Return g = f − ⟨h, λ⟩ + β‖h‖²."""
        return self._lagrangian + penalty * self.constraint_norm * self.constraint_norm

    def hessian(self, v: Tensor) -> Tensor:
        """Return Hv, where H = ∇²f − Σ λᵢ∇²hᵢ. The rows of a matrix are taken as directions."""
        return self.sample.hessian(v) - self._curvature(v)

    @cached_property
    def reduced_hessian(self) -> tuple[Tensor, Tensor]:
        """A basis of ker J as rows, and H in that basis. For small problems only."""
        basis = self.constraint.tangent_basis()
        matrix = self.hessian(basis) @ basis.T if len(basis) else basis[:, :0]
        return basis, (matrix + matrix.T) / 2

    @cached_property
    def cancellation(self) -> float:
        """How much larger the terms λᵢ∇hᵢ are than ∇f. It blows up as the ∇hᵢ become dependent."""
        terms = norm(self.constraint.vjp(self.multipliers * gaussian_like(self.multipliers)))
        return terms / self.sample.steepness if terms else 0.0

    @cached_property
    def lagrangian_sensitivity(self) -> float:
        """How much ∇f − Jᵀλ changes per unit of relative change in x, at fixed λ."""
        t = self.eps**0.5
        y = self.x + t * gaussian_like(self.x) * magnitudes(self.x)
        try:
            normal = self.constraint.product.linearize(y).vjp(self.multipliers)
            return norm(self.objective.evaluate(y).gradient - normal - self.tangent_gradient) / t
        except NonFiniteError:
            return math.inf

    def merit_noise(self, penalty: float) -> float:
        """Return the change in g below which rounding dominates."""
        from_f = 10 * self.eps * (abs(self.sample.value) + self.sample.steepness * self.size)
        weight = self._multiplier_norm + penalty * (self.constraint_norm + self._constraint_noise)
        return from_f + 2 * weight * self._constraint_noise

    @cached_property
    def _curvature(self) -> Operator:
        return self.constraint.curvature(self.multipliers)
