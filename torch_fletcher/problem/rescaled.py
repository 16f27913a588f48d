"""A problem in other units of its variables, its equations and its loss."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..constraints.general import GeneralTerm
from ..constraints.product import Product, ProductLinearization
from ..constraints.rescaled import RescaledTerm
from ..linalg.kernels import on_host
from ..linalg.sparse.matrix import SparseMatrix
from .point import Evaluation, Point
from .problem import Attached, Blocked, Problem, Units
from .sample import Sample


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
