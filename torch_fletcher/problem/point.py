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
    """f, h, the least-squares multipliers λ and the layer's gradient r = ∇f − Jᵀλ at x."""

    def __init__(self, objective: Objective, frame: ProductLinearization) -> None:
        self.objective, self.frame, self.x = objective, frame, frame.x
        self.eps = objective.variables.eps
        self.sample = objective.evaluate(frame.x)
        self.multipliers, self.residual = frame.split(self.sample.gradient)
        self.grad_norm, self.constraint_norm = norm(self.residual), norm(frame.value)
        #: The scale of x, for lengths that have no other.
        self.size = 1 + frame.x_norm
        self._constraint_noise = 4 * self.eps * frame.sensitivity
        #: Whether ‖h‖ is down to rounding.
        self.is_settled = self.constraint_norm <= self._constraint_noise
        self._lagrangian, self._multiplier_norm = self.sample.value, 0.0
        if not (self.is_settled and frame.retracts):  # Else ⟨λ, h⟩ is within the rounding of f.
            self._lagrangian -= dot(self.multipliers, frame.value)
            self._multiplier_norm = norm(self.multipliers)
        if not math.isfinite(self._lagrangian + self.grad_norm):
            raise NonFiniteError("The multipliers overflow. Rescale the loss or the constraint.")

    def at(self, x: Tensor) -> Point:
        """Return the same problem at another x."""
        return Point(self.objective, self.frame.product.linearize(x))

    def merit(self, penalty: float) -> float:
        """Return g = f − ⟨h, λ⟩ + β‖h‖²."""
        return self._lagrangian + penalty * self.constraint_norm * self.constraint_norm

    def hessian(self, v: Tensor) -> Tensor:
        """Return Hv, where H = ∇²f − Σ λᵢ∇²hᵢ. The rows of a matrix are taken as directions."""
        return self.sample.hessian(v) - self._curvature(v)

    @cached_property
    def reduced_hessian(self) -> tuple[Tensor, Tensor]:
        """A basis of ker J as rows, and H in that basis. For small problems only."""
        basis = self.frame.tangent_basis()
        matrix = self.hessian(basis) @ basis.T if len(basis) else basis[:, :0]
        return basis, (matrix + matrix.T) / 2

    @cached_property
    def cancellation(self) -> float:
        """How much larger the terms λᵢ∇hᵢ are than ∇f. It blows up as the ∇hᵢ become dependent."""
        terms = norm(self.frame.vjp(self.multipliers * gaussian_like(self.multipliers)))
        return terms / self.sample.slope if terms else 0.0

    @cached_property
    def stiffness(self) -> float:
        """How much ∇f − Jᵀλ changes per unit of relative change in x, at fixed λ."""
        t = self.eps**0.5
        y = self.x + t * gaussian_like(self.x) * magnitudes(self.x)
        try:
            normal = self.frame.product.linearize(y).vjp(self.multipliers)
            return norm(self.objective.evaluate(y).gradient - normal - self.residual) / t
        except NonFiniteError:
            return math.inf

    def merit_noise(self, penalty: float) -> float:
        """Return the change in g below which rounding dominates."""
        from_f = 10 * self.eps * (abs(self.sample.value) + self.sample.slope * self.size)
        weight = self._multiplier_norm + penalty * (self.constraint_norm + self._constraint_noise)
        return from_f + 2 * weight * self._constraint_noise

    @cached_property
    def _curvature(self) -> Operator:
        return self.frame.curvature(self.multipliers)
