"""A problem with its variables, equations and loss divided by scale factors.

These classes apply a given `Scaling`. The module ``scaling`` chooses one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.kernels import on_host
from ..linalg.select import EXACT, SolveBudget, choose_system
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.system import ClosedForm, SlackColumns
from ..terms.jacobian import Derivatives, JacobianLinearization, JacobianTerm
from ..terms.term import Linearization
from ..utils.vectors import Operator, norm
from .objective import LossEvaluation
from .problem import AttachedValues, Blocked, Evaluation, Point, Problem, Scaling
from .product import Product, ProductLinearization


def with_scaling(evaluation: Evaluation, scaling: Scaling | None) -> Point:
    """Return an evaluation as a point with this scaling, which replaces any that it has."""
    unscaled = evaluation.problem.unscaled_evaluation(evaluation)
    return Point.of(ScaledProblem(unscaled, scaling).enter(unscaled) if scaling else unscaled)


class ScaledProblem(Problem):
    scaling: Scaling

    def __init__(self, example: Evaluation, scaling: Scaling) -> None:
        self.original, self.scaling, self.sign = example.problem, scaling, example.problem.sign
        product = self.original.constraints
        if scaling.columns is not None and scaling.rows is not None:
            columns, rows = product.cut(scaling.columns), example.constraint.cut(scaling.rows)
            terms = [
                term if term.has_fixed_scale else ScaledTerm(cast(JacobianTerm[Any], term), *own)
                for term, *own in zip(product.terms, columns, rows, strict=False)
            ]
            product = Product(terms, product.free_size)
        super().__init__(product, self.original.rounding)
        if (prior := self.original.prior) is not None:
            self.prior = scaled(prior, scaling.rows) / scaling.loss

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return _ScaledLoss(self, self.original.evaluate(scaled(x, self.scaling.columns)), x)

    def enter(self, unscaled: Evaluation) -> Evaluation:
        """Return an evaluation of the original problem as one of this problem."""
        x = unscaled.x if self.scaling.columns is None else unscaled.x / self.scaling.columns
        pairs = zip(self.constraints.terms, unscaled.constraint.per_term, strict=True)
        per_term = [t.enter(each) if isinstance(t, ScaledTerm) else each for t, each in pairs]
        here = ProductLinearization(self.constraints, x, per_term)
        return Evaluation(self, here, _ScaledLoss(self, unscaled.loss, x))

    def unscaled_evaluation(self, evaluation: Evaluation) -> Evaluation:
        loss = cast(_ScaledLoss, evaluation.loss).original
        pairs = evaluation.constraint.by_term()
        per_term = [t.leave(each) if isinstance(t, ScaledTerm) else each for t, each in pairs]
        here = ProductLinearization(self.original.constraints, loss.x, per_term)
        return Evaluation(self.original, here, loss)

    def unscaled(self, point: Point) -> Point:
        """Convert λ and r back. Unscaled solves may be ill-conditioned, so only refine them."""
        (columns, rows, loss), unscaled = self.scaling, self.unscaled_evaluation(point)
        multipliers, r = loss * point.multipliers, loss * point.tangent_gradient
        if columns is not None and rows is not None:
            multipliers, r = multipliers / rows, r / columns
            if point.constraint.is_factorised:
                change, r = unscaled.constraint.decompose(r)
                multipliers = multipliers + change
        return Point(self.original, unscaled.constraint, unscaled.loss, (multipliers, r))

    def step_share(self, start: Evaluation, step: Tensor) -> float | Blocked:
        if type(self.original).step_share is Problem.step_share:
            return 1.0
        unscaled = self.unscaled_evaluation(start)
        return self.original.step_share(unscaled, scaled(step, self.scaling.columns))

    def outside_bounds(self, x: Tensor) -> Tensor:
        return self.original.outside_bounds(scaled(x, self.scaling.columns))

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.original.is_repeatable(self.unscaled_evaluation(point))

    def any_rank(self) -> Callable[[bool], bool] | None:
        return self.original.any_rank()

    def attached(self, point: Point) -> AttachedValues | None:
        found = self.original.attached(point.unscaled) if self.scaling.columns is None else None
        if not found:
            return None
        with torch.enable_grad():
            return found._replace(loss=found.loss / self.scaling.loss)


def scaled(v: Tensor, factors: Tensor | None) -> Tensor:
    return v if factors is None else v * factors


class _ScaledLoss(LossEvaluation):
    def __init__(self, problem: ScaledProblem, original: LossEvaluation, x: Tensor) -> None:
        self.original, self._scaling = original, problem.scaling
        value = original.value / self._scaling.loss
        gradient = self._scaled_gradient(original.gradient)
        super().__init__(problem.evaluate, problem.rounding, x, value, gradient)

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        product = self.original.exact_hessian(scaled(v, self._scaling.columns))
        self.differenced |= self.original.differenced
        return None if product is None else self._scaled_gradient(product)

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        columns, _, loss = self._scaling
        if (matrix := self.original.sparse_hessian) is None:
            return None
        factors = np.ones(len(self.x)) if columns is None else on_host(columns)
        return matrix.scaled(factors / loss, factors)

    def _scaled_gradient(self, v: Tensor) -> Tensor:
        columns, _, loss = self._scaling
        return scaled(v if loss == 1 else v / loss, columns)


class ScaledDerivatives(Derivatives):
    def __init__(self, original: Derivatives, columns: Tensor, rows: Tensor) -> None:
        self.original, self._columns, self.rows = original, columns, rows
        self.x, self.value = original.x / columns, original.value / rows
        self.value_norm = norm(self.value)
        if not math.isfinite(self.value_norm):
            raise NonFiniteError("The constraint overflows.")

    def jvp(self, v: Tensor) -> Tensor:
        return self.original.jvp(v * self._columns) / self.rows

    def vjp(self, w: Tensor) -> Tensor:
        return self.original.vjp(w / self.rows) * self._columns

    @cached_property
    def matrix(self) -> Tensor:
        return (self.original.matrix * self._columns).div_(self.rows[:, None])

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse) is None:
            return None
        return matrix.scaled(1 / on_host(self.rows), on_host(self._columns))

    @property
    def slacks(self) -> SlackColumns | None:
        if not (slacks := self.original.slacks):
            return None
        rows, diagonal = slacks
        return SlackColumns(rows, diagonal * self._columns[-len(rows) :] / self.rows[rows])

    @cached_property
    def closed_forms(self) -> Sequence[ClosedForm]:
        """They hold only where nothing is scaled, which `fixed_scale_masks` sees to."""
        return [
            form
            for form in self.original.closed_forms
            if (self._columns[form.columns] == 1).all() and (self.rows[form.rows] == 1).all()
        ]

    @property
    def matrix_without_slacks(self) -> Tensor:
        matrix = self.original.matrix_without_slacks
        return (matrix * self._columns[: matrix.shape[1]]).div_(self.rows[:, None])

    def require_finite(self, derivative: Tensor) -> None:
        self.original.require_finite(derivative)

    def curvature(self, w: Tensor) -> Operator:
        apply, columns = self.original.curvature(w / self.rows), self._columns
        return lambda v: apply(v * columns) * columns

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        matrix, columns = self.original.sparse_curvature(w / self.rows), on_host(self._columns)
        return matrix and matrix.scaled(columns, columns)

    def second_derivative(self, u: Tensor) -> Operator:
        apply = self.original.second_derivative(u * self._columns)
        columns, rows = self._columns, self.rows
        return lambda v: apply(v * columns) / rows


class ScaledLinearization(JacobianLinearization[ScaledDerivatives]):
    #: The user's radius.
    radius: float

    def normal_step(self, max_length: float) -> Tensor:
        """Return a normal step that also keeps the unscaled ‖h‖ within the user's radius.

        A truncated step may trade one equation for another, and so raise that norm. A fraction of
        the Gauss-Newton step lowers all the equations alike, under any scaling.
        """
        step, derivatives = super().normal_step(max_length), self.derivatives
        if step is self.gauss_newton or (before := derivatives.original.violation) > self.radius:
            return step
        if norm((self.value + self.jvp(step)) * derivatives.rows) <= max(before, self.radius / 2):
            return step
        return self.gauss_newton * (max_length / norm(self.gauss_newton))


class ScaledTerm(JacobianTerm[ScaledDerivatives]):
    """A scaled term. The radius applies to the scaled ‖h‖, and once met to the unscaled too."""

    def __init__(self, original: JacobianTerm[Any], columns: Tensor, rows: Tensor) -> None:
        self._original, self._columns, self._rows = original, columns, rows
        self.name, self.size = original.name, original.size
        self.radius, self.rounding = original.radius, original.rounding

    def differentiate(self, x: Tensor) -> ScaledDerivatives:
        original = self._original.differentiate(x * self._columns)
        return ScaledDerivatives(original, self._columns, self._rows)

    def linearized(self, derivatives: Any, budget: SolveBudget = EXACT) -> ScaledLinearization:
        here = ScaledLinearization(derivatives, choose_system(derivatives, budget), self.rounding)
        here.radius = self.radius
        return here

    def enter(self, here: Linearization) -> Linearization:
        """Convert a linearization of the unscaled term to one of this term."""
        original = cast(JacobianLinearization[Any], here).derivatives
        return self.linearized(ScaledDerivatives(original, self._columns, self._rows))

    def leave(self, here: Linearization) -> Linearization:
        """Convert a linearization of this term to one of the unscaled term."""
        return self._original.linearized(cast(ScaledLinearization, here).derivatives.original)

    def keeps_region(self, start: Linearization, end: ScaledDerivatives) -> bool:
        if end.original.violation <= self.radius:
            return True
        if cast(ScaledLinearization, start).derivatives.original.violation > self.radius:
            return True
        # No step could stay in a region that is thinner than the rounding in h.
        magnitude = norm(start.row_magnitudes(start.x.abs()) * self._rows)
        return self.rounding.noise * magnitude > self.radius

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self._original.shaped(w)

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self._original.worst_rows(value * self._rows, weights)
