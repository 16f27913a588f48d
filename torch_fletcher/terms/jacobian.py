"""Terms known only by products with their derivatives, which use a `LinearSystem`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor

from ..linalg.select import EXACT, Delegating, SolveBudget, choose_system
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.system import ClosedForm, Jacobian, LinearSystem
from ..utils.rounding import Rounding
from ..utils.vectors import Operator, norm
from .restoration import noise_norm, restore
from .term import Linearization, SecondDerivatives, Term

# Each correction evaluates h, so they go on past the first number only while x is outside C.
_USUAL_CORRECTIONS, _MAX_CORRECTIONS = 3, 12
# If corrections leave more than this fraction of the error, the linearization is not trusted.
_MAX_CONTRACTION = 0.3


class Derivatives(Jacobian, SecondDerivatives):
    """h and its first two derivatives at x."""

    value_norm: float

    @property
    def violation(self) -> float:
        """The ‖h‖ that is compared with the radius."""
        return self.value_norm

    @property
    def x_norm(self) -> float:
        return norm(self.x)


D_co = TypeVar("D_co", bound=Derivatives, covariant=True)


class JacobianLinearization(Delegating, Linearization, Generic[D_co]):
    def __init__(self, derivatives: D_co, system: LinearSystem, rounding: Rounding) -> None:
        self.x, self.value = derivatives.x, derivatives.value
        self.derivatives, self.system, self._rounding = derivatives, system, rounding

    @property
    def violation(self) -> float:  # type: ignore[override]
        return self.derivatives.value_norm

    @property
    def x_norm(self) -> float:
        return self.derivatives.x_norm

    @property
    def closed_forms(self) -> Sequence[ClosedForm]:
        return self.derivatives.closed_forms

    def curvature(self, w: Tensor) -> Operator:
        return self.derivatives.curvature(w)

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        return self.derivatives.sparse_curvature(w)

    def second_derivative(self, u: Tensor) -> Operator:
        return self.derivatives.second_derivative(u)

    @property
    def is_at_rounding(self) -> bool:
        return self.violation <= self._rounding.residual * self.magnitude


class JacobianTerm(Term, Generic[D_co]):
    """A term of one block, which a subclass defines by giving its derivatives."""

    has_fixed_scale = False

    @abstractmethod
    def differentiate(self, x: Tensor) -> D_co:
        """Evaluate h at x, or raise `NonFiniteError`. Derivatives are computed on first use."""

    def linearize(self, x: Tensor, budget: SolveBudget = EXACT) -> JacobianLinearization[D_co]:
        return self.linearized(self.differentiate(x), budget)

    def linearized(
        self, derivatives: Any, budget: SolveBudget = EXACT
    ) -> JacobianLinearization[D_co]:
        """Return the linearization for a result of `differentiate`."""
        system = choose_system(derivatives, budget)
        return JacobianLinearization(derivatives, system, self.rounding)

    def restore(self, start: Linearization) -> Linearization:
        return restore(self, start)

    def keeps_region(self, start: Linearization, end: D_co) -> bool:  # type: ignore[misc]
        """Return False for a step that leaves the region C of the unscaled problem."""
        return True

    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        """Take a step, with second-order corrections that all use the Jacobian at the start.

        A correction is kept if it is no longer than the step and reduces the error. A step that
        raises ‖h‖ is rejected if it ends outside C or the corrections contract too little. The
        second test does not depend on the scale of h, so it still works if R is far too loose.
        """
        target = start.value + start.jvp(step)
        end, length = self.differentiate(start.x + step), norm(step)
        error = uncorrected = norm(miss := end.value - target)
        for done in range(_MAX_CORRECTIONS):
            if error <= self.rounding.eps * start.magnitude:
                break
            is_inside = end.value_norm <= self.radius and self.keeps_region(start, end)
            if done >= _USUAL_CORRECTIONS and is_inside:
                break
            if norm(correction := start.pinv_product(miss)) > length:
                break
            corrected = self.differentiate(end.x - correction)
            if not (remaining := norm(miss := corrected.value - target)) < error:
                break
            end, error = corrected, remaining
        here = self.linearized(end)
        too_long = here.violation > start.violation and (
            here.violation > self.radius
            or (error > _MAX_CONTRACTION * uncorrected and not self._is_rounding(start, error))
        )
        return None if too_long or not self.keeps_region(start, end) else here

    def _is_rounding(self, at: Linearization, error: float) -> bool:
        """Return whether an error in h is at rounding level.

        Cancellation inside h, as in a second difference, leaves more rounding than J suggests. So
        an error in the last half of the digits is compared with the measured noise.
        """
        if error <= self.rounding.reordering * at.magnitude:
            return True
        return error <= self.rounding.half * at.magnitude and error <= noise_norm(self, at)
