"""Algorithms 1 to 4 of the paper: gradient steps and eigensteps on g that stay in C.

The paper is by Goyens, Eftekhari and Boumal. g is Fletcher's augmented Lagrangian, and C is the
region ‖h‖ ≤ radius. The loops over k and ℓ are the caller's, so each call does one pass through
them. A backtracking search that has come down to rounding returns ``None``. The manual lists each
departure from the paper; only those that are marked are in this file.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from ..problem.certificate import (
    examine,
    feasibility,
    first_order_certificate,
    is_first_order,
    is_nearly_critical,
    stationarity,
)
from ..problem.problem import Point
from ..problem.product import Product
from ..utils.vectors import dot, norm
from .base import AcceptedStep, BaseState, Method, Option, Outcome, Settings, Termination, Traits
from .globalization import in_region, is_negligible
from .penalty import least_penalty_eigenpair, penalty_bound, penalty_gradient


@dataclass(frozen=True)
class Plateau(BaseState):
    """The state of Algorithm 4: ``penalty`` is β_ℓ, and the fields below are LP_ℓ and k."""

    plateau_length: float = 0.0
    plateau_steps: int = 0


class GradientEigenstep(Method[Plateau]):
    """``method="gradient-eigenstep"``. ``lr`` multiplies both initial step sizes."""

    def algorithm_1(self, x: Point, beta: float) -> Outcome:
        """Gradient-Eigenstep."""
        gradient, least = penalty_gradient(x, beta), None
        if norm(gradient) > self.epsilon_1(x, beta):
            return self.algorithm_2(x, beta, gradient)
        if self.tolerances.second_order:
            certificate = examine(x, self.tolerances)[0]
            epsilon_2 = certificate.curvature_tol / x.scale_factors.loss
            least = least_penalty_eigenpair(x, beta, epsilon_2)
            if least.value < -epsilon_2:
                d = least.vector()
                move = self.algorithm_3(x, beta, -d if dot(d, gradient) > 0 else d, least.value)
                # Departure: with no ε₂ given, the certificate decides if rounding hides the step.
                if move or self.tolerances.curvature is not None or not certificate.is_second_order:
                    return move
            if not least.converged:
                certificate = replace(certificate, curvature_converged=False)
        else:
            certificate = first_order_certificate(x, self.tolerances)
        # Departure: ‖r‖ may still be up to 2ε₁ here, or anything if β is too small. So go on.
        if certificate.is_refuted and certificate.derivatives_agree:
            return self.algorithm_2(x, beta, gradient)
        return Termination(certificate, beta, least.value if least else math.nan)

    def algorithm_2(self, x: Point, beta: float, gradient: Tensor) -> AcceptedStep | None:
        """Gradient step backtracking, modified to stay in C."""
        alpha01, c1, tau1 = (self.settings.options[key] for key in ("alpha01", "c1", "tau1"))
        alpha, length = self.settings.lr * alpha01, norm(gradient)
        while not is_negligible(x, step := -alpha * gradient, alpha * length):
            y = in_region(x, step)
            if y and x.merit(beta) - y.merit(beta) >= c1 * alpha * length * length:
                return AcceptedStep("gradient", y, alpha, beta)
            alpha *= tau1
        return None

    def algorithm_3(
        self, x: Point, beta: float, d: Tensor, curvature: float
    ) -> AcceptedStep | None:
        """Eigenstep backtracking, modified to stay in C. ``curvature`` is ⟨d, ∇²g·d⟩."""
        alpha02, c2, tau2 = (self.settings.options[key] for key in ("alpha02", "c2", "tau2"))
        alpha = self.settings.lr * alpha02
        while not is_negligible(x, step := alpha * d, alpha):
            y = in_region(x, step)
            if y and x.merit(beta) - y.merit(beta) >= -c2 * alpha * alpha * curvature:
                return AcceptedStep("eigenstep", y, alpha, beta, curvature)
            alpha *= tau2
        return None

    def algorithm_4(self, x: Point, plateau: Plateau) -> tuple[Outcome, Plateau]:
        """The plateau scheme."""
        beta, length, k = plateau.penalty, plateau.plateau_length, plateau.plateau_steps
        bound = penalty_bound(x, beta)
        if bound >= beta or k > length:
            if finish := self.conclude(x, plateau):
                return finish, plateau
            if not bound < math.inf:
                return None, plateau
            growth = self.settings.options["gamma"] * max(bound / beta, 1.0)
            beta, length, k = growth * beta, math.prod([growth] * 4) * length, 0
        plateau = replace(plateau, penalty=beta, plateau_length=length, plateau_steps=k + 1)
        return self.algorithm_1(x, beta), plateau

    # What the algorithms are given, and how they are called.

    options: ClassVar = {
        "alpha01": Option(1.0, 0, math.inf),
        "c1": Option(1e-4, 0, 1),
        "tau1": Option(0.5, 0, 1),
        "alpha02": Option(1.0, 0, math.inf),
        "c2": Option(0.1, 0, 0.5),
        "tau2": Option(0.5, 0, 1),
        "gamma": Option(2.0, 1, math.inf),
        "initial_penalty": Option(1.0, 0, math.inf),
        "plateau_length": Option(1000, 0, math.inf),
    }
    traits = Traits("paper", max_steps=20_000, patience=100)

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if self.tolerances.feasibility is None:  # The paper's guarantee is ε₀ = ε₁.
            self.tolerances = replace(self.tolerances, feasibility=self.tolerances.gradient)

    @classmethod
    def check(cls, settings: Settings, radius: float) -> None:
        if (given := settings.tolerances.gradient or 0) > radius / 2:
            raise ValueError(f"The paper needs grad_tol ≤ radius/2 = {radius / 2}; got {given}")

    def epsilon_1(self, x: Point, beta: float) -> float:
        """Return ``grad_tol``. By default, add up what the certificate allows in r and in 2βJᵀh."""
        if self.tolerances.gradient is not None:
            return self.tolerances.gradient
        if not (is_nearly_critical(x, self.tolerances) and is_first_order(x, self.tolerances)):
            return 0.0
        normal = 2 * beta * norm(x.constraint.vjp(x.constraint.value))
        allowed = [
            size / finding.excess if finding.excess else size
            for size, finding in (
                (x.grad_norm, stationarity(x, self.tolerances)),
                (normal, feasibility(x, self.tolerances)),
            )
        ]
        return min(sum(allowed), x.problem.constraints.radius / 2)

    def blank(self, constraints: Product, like: Tensor) -> Plateau:
        beta = self.settings.penalty or self.settings.options["initial_penalty"]
        return Plateau(float(beta), plateau_length=float(self.settings.options["plateau_length"]))

    def step(self, point: Point, state: Plateau) -> tuple[Outcome, Plateau]:
        if self.settings.penalty is None:
            return self.algorithm_4(point, state)
        return self.algorithm_1(point, self.settings.penalty), state

    def conclude(self, point: Point, state: Plateau) -> Termination | None:
        beta = self.settings.penalty or state.penalty
        if norm(penalty_gradient(point, beta)) > self.epsilon_1(point, beta):
            return None
        outcome = self.algorithm_1(point, beta)
        return outcome if isinstance(outcome, Termination) else None
