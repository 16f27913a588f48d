"""The choice of a dense, sparse or iterative method, by the size of the problem.

`choose_system` makes it for solves with J, and `choose_kkt` for those with H on ker J.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

from torch import Tensor

from .costs import TooLarge
from .dense import DenseSystem
from .elimination import EliminationSystem
from .iterative import IterativeSystem, NotConverged
from .kkt import DenseKkt, IterativeKkt, Kkt
from .normal_equations import NormalSystem, resolves_rank
from .slacks import SlackSystem
from .sparse.kkt import SparseKkt
from .sparse.matrix import SparseMatrix
from .sparse.system import SparseSystem
from .symmetric import Symmetric
from .system import Jacobian, LinearSystem, NoDoubleBackward

T = TypeVar("T")


class SolveBudget(NamedTuple):
    """How much a caller's solves may cost.

    Attributes:
        tolerance: the relative accuracy that will do, or 0 for all that rounding allows.
        iterations: the most iterations for one solve, where J is too large to form.
        least_iterations: the fewest to try, where J could be formed instead.
    """

    tolerance: float
    iterations: int
    least_iterations: int


EXACT = SolveBudget(0.0, 5000, 60)
#: Two digits are enough for a step that is then checked by evaluating h.
ROUGH = SolveBudget(1e-2, 200, 25)
# An exact solve forms J at once up to this many entries and the first number of rows. Up to the
# second it does so unless J is sparse.
_FEW_ENTRIES, FEW_ROWS, _ROWS_AT_ONCE = 2**20, 150, 400
# With this many rows for each column, few columns are as good as few rows.
_TALL_FACTOR = 4
# QR and the SVD copy J, so they take at most this many entries.
_MAX_QR_ENTRIES = 2**25
# A rough solve uses them where JJᵀ would lose digits, or if they take only so many multiply-adds.
_SMALL_QR = 2**24
# Forming and factorising J costs about one iteration for every this many rows.
_ROWS_PER_ITERATION = 5
# With a dense J, the reduced Hessian is formed at once up to the first number of variables. Up to
# the second it is formed for an eigenvalue, or once conjugate gradients run out of iterations.
_FEW_VARIABLES, _MAX_DENSE_VARIABLES = 400, 4000
# Each row raises the first number by this much, since factorising J has cost as much already.
_VARIABLES_PER_ROW = 4
# Without a dense J it is formed only up to this size, as a basis of ker J must be found first.
_MAX_UNFACTORISED_VARIABLES = 500


def choose_system(jacobian: Jacobian, budget: SolveBudget) -> LinearSystem:
    """Return the system that should be cheapest for this Jacobian."""
    if budget.tolerance:
        return Deferred(jacobian, lambda: _rough(jacobian, budget))
    m, n = len(jacobian.value), len(jacobian.x)
    is_tall = m >= _TALL_FACTOR * n
    if (n if is_tall else m) <= FEW_ROWS and m * n <= _FEW_ENTRIES:
        return DenseSystem(jacobian)
    if forms := jacobian.closed_forms:
        rest = m - sum(len(form.system.value) for form in forms)
        if 0 < rest <= _ROWS_AT_ONCE and rest * max(m, n) <= _MAX_QR_ENTRIES:
            return EliminationSystem(jacobian)
    others = n - len(slacks.rows) if (slacks := jacobian.slacks) else n
    if slacks and others <= min(FEW_ROWS, n / 2) and m * others <= _MAX_QR_ENTRIES:
        return Deferred(jacobian, lambda: SlackSystem(jacobian, slacks))
    return Deferred(jacobian, lambda: _exact(jacobian, budget))


def sparse_system(jacobian: Jacobian, max_work: float = math.inf) -> LinearSystem | None:
    """Return the sparse system, if J is sparse and its factors are too. See `is_affordable`."""
    if (matrix := jacobian.sparse) is None:
        return None
    system = SparseSystem(jacobian, matrix)
    return system if system.equations.is_affordable(max_work) else None


def _rough(jacobian: Jacobian, budget: SolveBudget) -> LinearSystem:
    """Iterate for as long as forming J would take, since rough solves are often done sooner."""
    m, n = len(jacobian.value), len(jacobian.x)

    def direct() -> LinearSystem:
        is_needed = not resolves_rank(jacobian.x.dtype) and m * n <= _MAX_QR_ENTRIES
        if is_needed or m * n * min(m, n) <= _SMALL_QR:
            return DenseSystem(jacobian)
        try:
            return NormalSystem(jacobian)
        except TooLarge:
            return IterativeSystem(jacobian, budget.tolerance, budget.iterations, gives_up=False)

    def iterating(iterations: int, then: Callable[[], LinearSystem]) -> LinearSystem:
        return _Fallback(
            IterativeSystem(jacobian, budget.tolerance, iterations, gives_up=True), then
        )

    break_even = min(int(jacobian.costs.products / 2), budget.iterations)
    if break_even < budget.least_iterations:
        return direct()
    if break_even < 2 * budget.least_iterations or jacobian.has_full_rows:
        return iterating(break_even, direct)
    # A few iterations are also cheaper than a search for sparsity.
    return iterating(
        budget.least_iterations, lambda: sparse_system(jacobian) or iterating(break_even, direct)
    )


def _exact(jacobian: Jacobian, budget: SolveBudget) -> LinearSystem:
    if system := sparse_system(jacobian):
        return system
    m, n = len(jacobian.value), len(jacobian.x)
    if m * max(m, n) > _MAX_QR_ENTRIES:
        return IterativeSystem(jacobian, budget.tolerance, budget.iterations, gives_up=False)
    if m <= _ROWS_AT_ONCE and m * n <= _FEW_ENTRIES:
        return DenseSystem(jacobian)
    break_even = max(budget.least_iterations, min(m, n) // _ROWS_PER_ITERATION)
    iterations = min(break_even, budget.iterations)
    iterative = IterativeSystem(jacobian, budget.tolerance, iterations, gives_up=True)
    return _Fallback(iterative, lambda: DenseSystem(jacobian))


class Delegating(LinearSystem):
    """A system whose work is all done by another."""

    system: LinearSystem

    def _call(self, work: Callable[[LinearSystem], T]) -> T:
        return work(self.system)

    def jvp(self, v: Tensor) -> Tensor:
        return self._call(lambda system: system.jvp(v))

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
    def eliminated(self) -> int:
        return self.system.eliminated

    @property
    def is_factorised(self) -> bool:
        return self.system.is_factorised

    @property
    def is_nearly_dependent(self) -> bool:
        return self.system.is_nearly_dependent

    @property
    def independence(self) -> float:
        return self.system.independence

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._call(lambda system: system.decompose(v))

    def pinv_product(self, w: Tensor) -> Tensor:
        return self._call(lambda system: system.pinv_product(w))

    @cached_property
    def gauss_newton(self) -> Tensor:
        return self._call(lambda system: system.gauss_newton)

    def normal_step(self, max_length: float) -> Tensor:
        return self._call(lambda system: system.normal_step(max_length))

    @cached_property
    def magnitude(self) -> float:
        return self._call(lambda system: system.magnitude)

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return self._call(lambda system: system.row_magnitudes(sizes))

    def column_magnitudes(self, weights: Tensor) -> Tensor:
        return self.system.column_magnitudes(weights)

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        return self._call(lambda system: system.singular_range(accuracy))

    def as_matrix(self) -> Tensor:
        return self.system.as_matrix()

    def as_sparse(self) -> SparseMatrix | None:
        return self.system.as_sparse()

    def tangent_basis(self) -> Tensor:
        return self.system.tangent_basis()


class Deferred(Delegating):
    """Chooses its system on first use. Choosing takes products, and some points only need h."""

    def __init__(self, jacobian: Jacobian, choose: Callable[[], LinearSystem]) -> None:
        self.x, self.value, self._choose = jacobian.x, jacobian.value, choose

    @cached_property
    def system(self) -> LinearSystem:  # type: ignore[override]
        return self._choose()


class _Fallback(Delegating):
    """Iterates until that fails, and uses the next system from then on."""

    def __init__(self, iterative: LinearSystem, then: Callable[[], LinearSystem]) -> None:
        self.x, self.value, self.system = iterative.x, iterative.value, iterative
        self._then: Callable[[], LinearSystem] | None = then

    @property
    def is_nearly_dependent(self) -> bool:
        self.pinv_product(self.value)  # Only a solve shows whether iterating fails.
        return self.system.is_nearly_dependent

    def _call(self, work: Callable[[LinearSystem], T]) -> T:
        try:
            return work(self.system)
        except (NotConverged, NoDoubleBackward):
            if self._then is None:
                raise
            self.system, self._then = self._then(), None
            return work(self.system)


def choose_kkt(system: LinearSystem, hessian: Symmetric) -> Kkt:
    """Return the KKT solver that should be cheapest for this system and Hessian."""
    general = _without_sparsity(system, hessian)
    if system.is_dense and len(system.x) - system.eliminated <= _FEW_VARIABLES:
        return general
    if (matrix := hessian.sparse) is None or (jacobian := system.as_sparse()) is None:
        return general
    sparse = SparseKkt(system, jacobian, matrix, general)
    return sparse if sparse.is_affordable else general


def _without_sparsity(system: LinearSystem, hessian: Symmetric) -> Kkt:
    m, n = len(system.value) - system.eliminated, len(system.x) - system.eliminated
    dense = DenseKkt(system, hessian)
    if not system.is_dense:
        for_eigenvalues = dense if n <= _MAX_UNFACTORISED_VARIABLES else None
        return IterativeKkt(system, hessian, None, for_eigenvalues)
    if n > _MAX_DENSE_VARIABLES:
        return IterativeKkt(system, hessian, None, None)
    if n > _FEW_VARIABLES + _VARIABLES_PER_ROW * m:
        return IterativeKkt(system, hessian, dense, dense)
    return dense
