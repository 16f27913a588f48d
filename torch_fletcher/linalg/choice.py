"""Choosing how to solve with a Jacobian. No caller needs to know which way was chosen."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

from torch import Tensor

from .dense import DenseSystem
from .iterative import IterativeSystem, Struggled
from .system import Jacobian, LinearSystem

T = TypeVar("T")


class Effort(NamedTuple):
    """How much a caller's solves may cost.

    Attributes:
        tolerance: the relative accuracy that will do, or 0 for all that rounding allows.
        entries: up to this many, J is formed at once.
        iterations: the most for one solve, where J is too large to form.
        least_iterations: the fewest to try, where J could be formed instead.
    """

    tolerance: float
    entries: int
    iterations: int
    least_iterations: int


EXACT = Effort(0.0, 2**20, 5000, 60)
#: Two digits are enough for a step that is then checked by evaluating h.
ROUGH = Effort(1e-2, 2**22, 200, 25)
# With more rows than this, forming J takes longer than iterating usually does.
_ROWS_AT_ONCE = 400
# Up to this many entries, J is still formed when conjugate gradients struggle.
_FITS = 2**25
# Forming and factorising J costs about as much as one iteration for this many rows.
_ROWS_PER_ITERATION = 5


def choose_system(jacobian: Jacobian, effort: Effort) -> LinearSystem:
    """Return the system that should be cheapest for this Jacobian."""
    m, n = len(jacobian.value), len(jacobian.x)
    if m <= _ROWS_AT_ONCE and m * n <= effort.entries:
        return DenseSystem(jacobian)
    if m * max(m, n) > _FITS:
        return IterativeSystem(jacobian, effort.tolerance, effort.iterations, gives_up=False)
    budget = min(max(effort.least_iterations, min(m, n) // _ROWS_PER_ITERATION), effort.iterations)
    iterative = IterativeSystem(jacobian, effort.tolerance, budget, gives_up=True)
    return _Fallback(iterative, DenseSystem(jacobian))


class Delegating(LinearSystem):
    """A system whose work is all done by another."""

    system: LinearSystem

    def _call(self, work: Callable[[LinearSystem], T]) -> T:
        return work(self.system)

    def jvp(self, v: Tensor) -> Tensor:
        return self.system.jvp(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self.system.vjp(w)

    def solve(self, w: Tensor) -> Tensor:
        return self._call(lambda system: system.solve(w))

    @property
    def accurate(self) -> bool:
        return self.system.accurate

    @property
    def is_dense(self) -> bool:
        return self.system.is_dense

    @property
    def is_nearly_dependent(self) -> bool:
        return self.system.is_nearly_dependent

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._call(lambda system: system.decompose(v))

    def lift(self, w: Tensor) -> Tensor:
        return self._call(lambda system: system.lift(w))

    @cached_property
    def gauss_newton(self) -> Tensor:
        return self._call(lambda system: system.gauss_newton)

    def normal_step(self, max_length: float) -> Tensor:
        return self._call(lambda system: system.normal_step(max_length))

    @cached_property
    def sensitivity(self) -> float:
        return self.system.sensitivity

    def row_terms(self, sizes: Tensor) -> Tensor:
        return self.system.row_terms(sizes)

    def column_terms(self, weights: Tensor) -> Tensor:
        return self.system.column_terms(weights)

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        return self._call(lambda system: system.singular_range(accuracy))

    def as_matrix(self) -> Tensor:
        return self.system.as_matrix()

    def tangent_basis(self) -> Tensor:
        return self.system.tangent_basis()


class _Fallback(Delegating):
    """Iterates until that struggles, and factorises from then on. The answers are the same."""

    def __init__(self, iterative: LinearSystem, dense: LinearSystem) -> None:
        self.x, self.value, self.system, self._dense = dense.x, dense.value, iterative, dense

    def _call(self, work: Callable[[LinearSystem], T]) -> T:
        try:
            return work(self.system)
        except Struggled:
            self.system = self._dense
            return work(self.system)
