"""The derivative of a solution with respect to its problem, by the implicit function theorem.

At a solution F = (∇f − Jᵀλ, h) is zero, with the strongly active inequalities as equalities. So the
change in x is −(KKT matrix)⁻¹ times that in F, and a backward pass is one solve with that matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..problem.certificate import is_first_order, well_scaled_point
from ..problem.problem import Evaluation, Point
from ..problem.scaled import scaled
from ..problem.tolerances import Tolerances
from ..utils.vectors import dot, gaussian_like, norm
from .crossover import evaluated_on_bounds
from .optimality import InequalityPoint
from .working_set import EqualitySubproblem

#: Why a derivative may not exist.
WEAKLY_ACTIVE = "a bound or an inequality is active with no multiplier, so the solution has a kink"
FLAT = "the loss has no curvature along the constraints in a direction that this gradient needs"
VANISHING = "the curvature of the loss vanishes at the solution"
DIFFERENCED = "the loss has a second derivative of NaN or inf there, so differences stood in for it"
SINGULAR = "the constraints' gradients are dependent there, in a way that the inputs can break"
# Curvature is in doubt up to this many times ‖r‖ over the size of x, as on a continuum of minima.
_CURVATURE_DRIFT = 100
# The curvature is taken to vanish if the last Newton step changes it by more than this fraction.
MAX_CURVATURE_CHANGE = 0.2
# A derivative is only as exact as the point is, so up to this many Newton steps refine that.
_REFINEMENTS = 3


class Linearized(NamedTuple):
    """An unscaled solution, or a batch of them, with what its backward pass needs.

    Attributes:
        sides: marks the variables fixed at a bound, as in `WorkingSet`.
        redundancy: random weights on the rows, under which their gradients cancel.
        vjp: maps a gradient in x to those in ∇f − Jᵀλ and in h, and to a mark of whether the
            solve left some of it unexplained.
    """

    x: Tensor
    multipliers: Tensor
    sides: Tensor
    redundancy: Tensor
    vjp: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


class Sensitivity:
    """A solution, refined and well scaled. ``degeneracy`` says why it may have no derivative."""

    def __init__(self, solution: Evaluation, tolerances: Tolerances) -> None:
        self._subproblem: EqualitySubproblem | None = None
        self.degeneracy, self.solution = "", well_scaled_point(solution)
        vanishes = False
        for done in range(_REFINEMENTS + 1):
            self._enter(tolerances)
            if done == _REFINEMENTS:
                break
            better, vanishes = self._refined(tolerances)
            if not better:
                break
            self.solution = better
        point = self._point
        if point.cancellation > 1 / point.rounding.third:
            self.degeneracy = self.degeneracy or SINGULAR
        self.degeneracy = self.degeneracy or (VANISHING if vanishes else "")
        self.degeneracy = self.degeneracy or (DIFFERENCED if point.loss.differenced else "")

    def _enter(self, tolerances: Tolerances) -> None:
        self._point = point = self.solution
        if isinstance(point, InequalityPoint):
            active_set = point.active_set(tolerances)
            self._subproblem, self._point, _, weakly_active, is_dual_feasible = active_set
            # A bound on which f is not defined never becomes active, however near it is.
            open_sides = evaluated_on_bounds(point, weakly_active.sides)[1]
            is_weak = weakly_active.total > open_sides.count_nonzero() or not is_dual_feasible
            self.degeneracy = WEAKLY_ACTIVE if is_weak else ""

    def _cutoff(self, drift: float) -> float:
        """Return the curvature that counts as zero."""
        point, probe = self._point, gaussian_like(self._point.x)
        scale = norm(point.hessian(probe)) / norm(probe) + point.loss.gradient_norm / point.size
        return point.rounding.reordering * scale + drift * point.grad_norm / point.size

    def _refined(self, tolerances: Tolerances) -> tuple[Point | None, bool]:
        """Return a Newton step's end, if it is first-order, and whether the curvature vanishes."""
        point, normal = self._point, self._point.constraint.gauss_newton
        step = -point.kkt.solve(point.tangent_gradient + point.hessian(normal), self._cutoff(1))
        if not (norm(step + normal) > point.rounding.margin * point.size):
            return None, False
        try:
            if not (corrected := point.constraint.corrected_step(step + normal)):
                return None, False
            end = point.problem.point(corrected)
        except NonFiniteError:
            return None, False
        before, after = (dot(step, each.hessian(step)) for each in (point, end))
        is_real = norm(step) > point.rounding.reordering * point.size
        vanishes = is_real and abs(after - before) > MAX_CURVATURE_CHANGE * abs(before)
        if self._subproblem:
            end = InequalityPoint.from_subproblem(self._subproblem, end)
        return end if is_first_order(end, tolerances) else None, vanishes

    def linearized(self) -> Linearized:
        point, subproblem, unscaled = self._point, self._subproblem, self.solution.unscaled
        columns, rows, _ = point.scale_factors
        here, probe = point.constraint, gaussian_like(point.constraint.value)
        redundancy = probe - here.jvp(here.pinv_product(probe))
        redundancy = redundancy * (norm(redundancy) > point.rounding.quarter * norm(probe))
        # A backward pass must not evaluate f.
        kkt, cutoff = point.kkt, self._cutoff(_CURVATURE_DRIFT)

        def in_rows(w: Tensor) -> Tensor:
            w = w if rows is None else w / rows
            return subproblem.all_rows(w) if subproblem else w

        def vjp(gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            c = scaled(subproblem.narrowed(gradient) if subproblem else gradient, columns)
            u = kkt.solve(c, cutoff)
            w, rest = here.decompose(c - point.hessian(u))
            is_unexplained = not (norm(rest) <= point.rounding.third * norm(c) and here.accurate)
            u = subproblem.unscaled_direction(point, u) if subproblem else scaled(u, columns)
            return -u, -in_rows(w), c.new_tensor(is_unexplained).bool()

        if subproblem:
            multipliers = subproblem.kkt_multipliers(point)[1].multipliers
            sides = subproblem.working_set.sides
        else:
            multipliers = unscaled.multipliers
            sides = torch.zeros_like(unscaled.x, dtype=torch.int8)
        return Linearized(unscaled.x, multipliers, sides, in_rows(redundancy), vjp)
