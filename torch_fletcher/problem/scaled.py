"""A problem in other units of its variables, its equations and its loss.

A term in other units of its variables and of its equations.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..constraints.base import Linearization
from ..constraints.nonlinear import Derivatives, GeneralLinearization, GeneralTerm
from ..constraints.product import Product, ProductLinearization
from ..errors import NonFiniteError
from ..linalg.kernels import on_host
from ..linalg.select import EXACT, Effort, choose_system
from ..linalg.sparse.matrix import SparseMatrix
from ..utils.vectors import Operator, norm
from .objective import Sample
from .problem import Attached, Blocked, Evaluation, Point, Problem, Units


def in_units(evaluation: Evaluation, units: Units | None) -> Point:
    """Return the point of an evaluation in these units, which are relative to the user's."""
    written = evaluation.problem.as_written(evaluation)
    return Point.of(RescaledProblem(written, units).enter(written) if units else written)


class RescaledProblem(Problem):
    units: Units

    def __init__(self, example: Evaluation, units: Units) -> None:
        self.original, self.units, self.sign = example.problem, units, example.problem.sign
        product = self.original.constraints
        if units.columns is not None and units.rows is not None:
            pieces = product.terms, product.cut(units.columns), example.constraint.cut(units.rows)
            terms = [
                term if term.is_rigid else RescaledTerm(cast(GeneralTerm[Any], term), *own)
                for term, *own in zip(*pieces, strict=False)
            ]
            product = Product(terms, product.free_size)
        super().__init__(product, self.original.rounding)
        if (prior := self.original.prior) is not None:
            self.prior = scaled(prior, units.rows) / units.loss

    def evaluate(self, x: Tensor) -> Sample:
        return _RescaledSample(self, self.original.evaluate(scaled(x, self.units.columns)), x)

    def enter(self, written: Evaluation) -> Evaluation:
        """Undo `as_written`."""
        x = written.x if self.units.columns is None else written.x / self.units.columns
        pairs = zip(self.constraints.terms, written.constraint.per_term, strict=True)
        here = ProductLinearization(self.constraints, x, [t.entered(each) for t, each in pairs])
        return Evaluation(self, here, _RescaledSample(self, written.sample, x))

    def as_written(self, evaluation: Evaluation) -> Evaluation:
        sample = cast(_RescaledSample, evaluation.sample).original
        per_term = [term.left(each) for term, each in evaluation.constraint.by_term()]
        here = ProductLinearization(self.original.constraints, sample.x, per_term)
        return Evaluation(self.original, here, sample)

    def reported(self, point: Point) -> Point:
        """Solves in the user's units may be hopeless, so they only refine this point's λ and r."""
        (columns, rows, loss), written = self.units, self.as_written(point)
        multipliers, r = loss * point.multipliers, loss * point.tangent_gradient
        if columns is not None and rows is not None:
            multipliers, r = multipliers / rows, r / columns
            if point.constraint.is_factorised:
                change, r = written.constraint.decompose(r)
                multipliers = multipliers + change
        return Point(self.original, written.constraint, written.sample, (multipliers, r))

    def room(self, start: Evaluation, step: Tensor) -> float | Blocked:
        if type(self.original).room is Problem.room:
            return 1.0
        return self.original.room(self.as_written(start), scaled(step, self.units.columns))

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.original.is_repeatable(self.as_written(point))

    def any_rank(self) -> Callable[[bool], bool] | None:
        return self.original.any_rank()

    def attached(self, point: Point) -> Attached | None:
        if self.units.columns is not None or not (found := self.original.attached(point.reported)):
            return None
        with torch.enable_grad():
            return found._replace(loss=found.loss / self.units.loss)


def scaled(v: Tensor, factors: Tensor | None) -> Tensor:
    return v if factors is None else v * factors


class _RescaledSample(Sample):
    def __init__(self, problem: RescaledProblem, original: Sample, x: Tensor) -> None:
        self.original, self._units = original, problem.units
        value, gradient = original.value / self._units.loss, self._pulled(original.gradient)
        super().__init__(problem.evaluate, problem.rounding, x, value, gradient)

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        product = self.original.exact_hessian(scaled(v, self._units.columns))
        self.differenced |= self.original.differenced
        return None if product is None else self._pulled(product)

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        columns, _, loss = self._units
        if (matrix := self.original.sparse_hessian) is None:
            return None
        factors = np.ones(len(self.x)) if columns is None else on_host(columns)
        return matrix.scaled(factors / loss, factors)

    def _pulled(self, v: Tensor) -> Tensor:
        columns, _, loss = self._units
        return scaled(v if loss == 1 else v / loss, columns)


class RescaledDerivatives(Derivatives):
    def __init__(self, original: Derivatives, columns: Tensor, rows: Tensor) -> None:
        self.original, self._columns, self.rows = original, columns, rows
        self.x, self.value = original.x / columns, original.value / rows
        self.value_norm = norm(self.value)
        if not math.isfinite(self.value_norm):
            raise NonFiniteError("The constraint overflows.")

    def push(self, v: Tensor) -> Tensor:
        return self.original.push(v * self._columns) / self.rows

    def pull(self, w: Tensor) -> Tensor:
        return self.original.pull(w / self.rows) * self._columns

    @cached_property
    def matrix(self) -> Tensor:
        return (self.original.matrix * self._columns).div_(self.rows[:, None])

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse) is None:
            return None
        return matrix.scaled(1 / on_host(self.rows), on_host(self._columns))

    def require_finite(self, derivative: Tensor) -> None:
        self.original.require_finite(derivative)

    def curvature(self, w: Tensor) -> Operator:
        apply, columns = self.original.curvature(w / self.rows), self._columns
        return lambda v: apply(v * columns) * columns

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        matrix, columns = self.original.sparse_curvature(w / self.rows), on_host(self._columns)
        return matrix and matrix.scaled(columns, columns)

    def bend(self, u: Tensor) -> Operator:
        apply, columns, rows = self.original.bend(u * self._columns), self._columns, self.rows
        return lambda v: apply(v * columns) / rows


class Rescaling(GeneralLinearization[RescaledDerivatives]):
    #: The user's radius.
    radius: float

    def normal_step(self, max_length: float) -> Tensor:
        """A short step may trade one equation for another, and so leave the user's region.

        A share of the full step lowers them all alike, and so in any units.
        """
        step, derivatives = super().normal_step(max_length), self.derivatives
        if step is self.gauss_newton or (before := derivatives.original.violation) > self.radius:
            return step
        if norm((self.value + self.jvp(step)) * derivatives.rows) <= max(before, self.radius / 2):
            return step
        return self.gauss_newton * (max_length / norm(self.gauss_newton))


class RescaledTerm(GeneralTerm[RescaledDerivatives]):
    """Its radius holds in the new units. A point in the user's own region stays in that too."""

    def __init__(self, original: GeneralTerm[Any], columns: Tensor, rows: Tensor) -> None:
        self._original, self._columns, self._rows = original, columns, rows
        self.name, self.size = original.name, original.size
        self.radius, self.rounding = original.radius, original.rounding

    def differentiate(self, x: Tensor) -> RescaledDerivatives:
        original = self._original.differentiate(x * self._columns)
        return RescaledDerivatives(original, self._columns, self._rows)

    def linearized(self, derivatives: Any, effort: Effort = EXACT) -> Rescaling:
        here = Rescaling(derivatives, choose_system(derivatives, effort), self.rounding)
        here.radius = self.radius
        return here

    def entered(self, here: Linearization) -> Linearization:
        original = cast(GeneralLinearization[Any], here).derivatives
        return self.linearized(RescaledDerivatives(original, self._columns, self._rows))

    def left(self, here: Linearization) -> Linearization:
        return self._original.linearized(cast(Rescaling, here).derivatives.original)

    def allows(self, start: Linearization, end: Linearization) -> bool:
        return self.keeps_region(start, cast(Rescaling, end).derivatives)

    def keeps_region(self, start: Linearization, end: RescaledDerivatives) -> bool:
        if end.original.violation <= self.radius:
            return True
        if cast(Rescaling, start).derivatives.original.violation > self.radius:
            return True
        # No step could stay in a region that is thinner than the rounding in h.
        return self.rounding.noise * norm(start.row_terms(start.x.abs()) * self._rows) > self.radius

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self._original.shaped(w)

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self._original.worst_rows(value * self._rows, weights)
