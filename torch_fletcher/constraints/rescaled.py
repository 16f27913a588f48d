"""A term in other units of its variables and of its equations."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, cast

from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.choice import EXACT, Effort, choose_system
from ..linalg.kernels import on_host
from ..linalg.sparse.matrix import SparseMatrix
from ..vectors import Operator, norm
from .base import Linearization
from .general import Derivatives, GeneralLinearization, GeneralTerm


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
