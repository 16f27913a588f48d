"""The paper's Algorithms 1 to 3: gradient steps and eigensteps on g that stay in C."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from ..constraints.base import Group
from ..constraints.restoration import restored_warning
from ..errors import StalledError, warn
from ..linalg.lanczos import least_eigenpair
from ..problem.certificate import Tolerances, examine, first_order_certificate
from ..problem.penalty import penalty_gradient, penalty_hessian
from ..problem.point import Point
from ..results import Certificate, Status
from ..vectors import dot, norm
from . import plateau
from .merit import Move, Trials
from .solver import Option, Solver


class GradientEigenstep(Solver):
    """``method="gradient-eigenstep"``. ``lr`` multiplies both initial step sizes.

    Backtracking gives up once a step is lost in rounding. Algorithm 1 returns only where the
    certificate holds too; until then it takes more gradient steps, so a β below the thresholds
    cannot pass for a success.
    """

    options: ClassVar = {
        "alpha01": Option(1.0, 0, math.inf),
        "c1": Option(1e-4, 0, 1),
        "tau1": Option(0.5, 0, 1),
        "alpha02": Option(1.0, 0, math.inf),
        "c2": Option(0.1, 0, 0.5),
        "tau2": Option(0.5, 0, 1),
        **plateau.OPTIONS,
    }
    max_steps = 20_000
    patience = 100

    @classmethod
    def check(cls, group: Group) -> None:
        if (group["grad_tol"] or 0) > group["radius"] / 2:
            raise ValueError(
                f"The paper needs grad_tol ≤ radius/2 = {group['radius'] / 2}; "
                f"got {group['grad_tol']}"
            )

    def read_tolerances(self) -> Tolerances:
        given = super().read_tolerances()
        if given.feasibility is None:  # The paper's guarantee is ε₀ = ε₁.
            return dataclasses.replace(given, feasibility=given.gradient)
        return given

    def initial_memo(self) -> dict[str, Any]:
        return {**super().initial_memo(), **plateau.first(self.settings)}

    def enter_region(self, point: Point) -> Move | None:
        outside = [
            term for term, part in point.constraint.by_term() if part.violation > term.radius
        ]
        if not outside:
            return None
        move = self.restoration(point, outside)
        warn(restored_warning([term.name for term in outside]))
        return move

    def propose(self, trials: Trials) -> Move | Certificate | None:
        """Do one pass through the loop of Algorithm 1."""
        point = trials.point
        if not self.memo["unit"]:
            self.memo["unit"] = self._unit(point)
            self.memo["penalty"] *= self.memo["unit"]
        if self.settings["penalty"] is None:
            if not plateau.update(self.memo, point, self.settings["gamma"]):
                return None
        else:
            self.memo["penalty"] = float(self.settings["penalty"])
        gradient = penalty_gradient(point, self.memo["penalty"])
        radius = min(term.radius for term in point.constraint.product.terms)
        if norm(gradient) > min(self.gradient_tolerance(point), radius / 2):
            return self._gradient_step(trials, gradient)
        return self._at_small_gradient(trials, gradient) or self._gradient_step(trials, gradient)

    def recover(self, point: Point) -> Move | None:
        move = super().recover(point)
        fixed = self.settings["penalty"]
        far = point.constraint_norm > point.eps ** (1 / 3) * point.constraint.sensitivity
        if far and fixed is not None and fixed <= plateau.bound(point, 1.0) < math.inf:
            raise StalledError(Status.PENALTY_TOO_SMALL)
        return move if far else None

    def _unit(self, point: Point) -> float:
        """Return c, such that the algorithms run on f/c.

        β₃ and α₀₁ do not scale with f, and would make a tiny loss crawl. So c is its size if it is
        tiny, and the user has fixed neither β nor ε₁. Otherwise c is 1.
        """
        if self.settings["penalty"] is not None or self.settings["grad_tol"] is not None:
            return 1.0
        size = point.sample.steepness + point.sample.sensitivity
        return size if 0 < size < 1e-2 else 1.0

    def _at_small_gradient(self, trials: Trials, gradient: Tensor) -> Move | Certificate | None:
        point = trials.point
        if not self.takes_eigensteps:
            certificate = first_order_certificate(point, self.tolerances)
            return certificate if certificate.is_first_order else None
        certificate = examine(point, self.tolerances)[0]
        hessian = penalty_hessian(point, self.memo["penalty"])
        tolerance = certificate.curvature_tol
        least = least_eigenpair(hessian, point.x, threshold=lambda _: -tolerance)
        if least.value < -tolerance:
            d = least.vector()
            d = -d if dot(d, gradient) > 0 else d
            if (curvature := dot(d, hessian(d))) < -tolerance:
                return self._eigenstep(trials, d, curvature)
        return certificate if certificate.is_second_order else None

    def _gradient_step(self, trials: Trials, gradient: Tensor) -> Move | None:
        """Do Algorithm 2."""
        alpha01, c1, tau1 = (self.settings[key] for key in ("alpha01", "c1", "tau1"))
        alpha01, slope = alpha01 / self.memo["unit"], norm(gradient) ** 2
        return self._backtrack(
            "gradient", trials, -gradient, alpha01, tau1, lambda a: c1 * a * slope
        )

    def _eigenstep(self, trials: Trials, d: Tensor, curvature: float) -> Move | None:
        """Do Algorithm 3."""
        alpha02, c2, tau2 = (self.settings[key] for key in ("alpha02", "c2", "tau2"))
        return self._backtrack(
            "eigenstep", trials, d, alpha02, tau2, lambda a: -c2 * a * a * curvature
        )

    def _backtrack(
        self,
        kind: str,
        trials: Trials,
        direction: Tensor,
        alpha: float,
        tau: float,
        required: Callable[[float], float],
    ) -> Move | None:
        beta = self.memo["penalty"]
        g = trials.point.merit(beta)
        alpha *= self.settings["lr"]
        length = norm(direction)
        while not trials.is_negligible(step := alpha * direction, alpha * length):
            trial = trials.straight(step)
            if trial and g - trial.merit(beta) >= required(alpha):
                return Move(kind, trial, alpha, beta)
            alpha *= tau
        return None
