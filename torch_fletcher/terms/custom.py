"""The term for a user's `Constraint` subclass: closed forms where given, and else autograd."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ..constraints.constraint import Constraint
from ..errors import ConstraintError
from ..linalg.select import EXACT, SolveBudget, choose_system
from ..linalg.system import Jacobian, LinearSystem
from ..utils.vectors import Layout, gaussian_like, norm
from .autograd import AutogradLinearization, Graph
from .function import FunctionTerm
from .jacobian import JacobianLinearization
from .overrides import Overrides
from .parameters import NamedParam
from .term import Linearization


class CustomTerm(FunctionTerm):
    def __init__(self, constraint: Constraint, named_params: Sequence[NamedParam]) -> None:
        super().__init__(constraint.value, named_params, [named.param for named in named_params])
        self.overrides = overrides = Overrides(constraint, self.name)
        self._label, self._is_checked = type(constraint).__name__, False
        self.has_cheap_solves = "solve" in overrides
        self.has_fixed_scale = "solve" in overrides or "nearest" in overrides

    @property
    def label(self) -> str:
        return self._label

    def linearized(self, derivatives: Graph, budget: SolveBudget = EXACT) -> AutogradLinearization:
        if derivatives.restrict:  # Its closed forms do not hold along another manifold.
            return super().linearized(derivatives, budget)
        jacobian = _CustomJacobian(self, derivatives)
        if not self._is_checked:
            jacobian.check()
            self._is_checked = True
        system = jacobian if self.has_cheap_solves else choose_system(jacobian, budget)
        here = JacobianLinearization(derivatives, system, self.rounding)
        here.retracts = "nearest" in self.overrides
        return here

    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        if "nearest" not in self.overrides:
            return super().corrected_step(start, step)
        end = self.linearize(self.retracted(start.x + step))
        return end if end.violation <= self.radius else None

    def restore(self, start: Linearization) -> Linearization:
        return super().restore(self.linearize(self.retracted(start.x)))

    def retracted(self, x: Tensor) -> Tensor:
        nearest = self.overrides.nearest(self.shaped_x(x))
        return x if nearest is None else self.variables.flatten([nearest])

    def shaped_x(self, x: Tensor) -> Tensor:
        """Return a vector like x in the parameter's shape."""
        return self.variables.unflatten(x)[0]

    def apply(self, name: str, x: Tensor, output: Layout, *arguments: Tensor) -> Tensor:
        """Call the named closed form at a flat x, and return its result flat."""
        answer = self.overrides.call(name, output.forms[0][0], self.shaped_x(x), *arguments)
        return output.flatten([answer])


class _CustomJacobian(Jacobian, LinearSystem):
    """J through the closed forms. If ``solve`` is among them, it is its own linear system."""

    def __init__(self, term: CustomTerm, graph: Graph) -> None:
        self.x, self.value, self._term, self._graph = graph.x, graph.value, term, graph

    def jvp(self, v: Tensor) -> Tensor:
        term = self._term
        if "jvp" not in term.overrides:
            return self._graph.jvp(v)
        return term.apply("jvp", self.x, term.outputs, *term.variables.unflatten(v))

    def vjp(self, w: Tensor) -> Tensor:
        term = self._term
        if "vjp" not in term.overrides:
            return self._graph.vjp(w)
        return term.apply("vjp", self.x, term.variables, *term.outputs.unflatten(w))

    def solve(self, w: Tensor) -> Tensor:
        solution = self._given_solve(w)
        self.require_finite(solution)
        return solution

    def _given_solve(self, w: Tensor) -> Tensor:
        term = self._term
        return term.apply("solve", self.x, term.outputs, *term.outputs.unflatten(w))

    @property
    def matrix(self) -> Tensor:
        return self._graph.matrix

    def as_matrix(self) -> Tensor:
        return self.matrix

    def require_finite(self, derivative: Tensor) -> None:
        self._graph.require_finite(derivative)

    def check(self) -> None:
        """Compare the closed forms with autograd along random directions."""
        graph, overrides = self._graph, self._term.overrides
        v, w = gaussian_like(self.x), gaussian_like(self.value).flip(0)
        if "jvp" in overrides:
            self._require_equal("jvp", "Jv", self.jvp(v), graph.jvp(v))
        if "vjp" in overrides:
            self._require_equal("vjp", "Jᵀw", self.vjp(w), graph.vjp(w))
        if "solve" in overrides and (normal := graph.vjp(w)).any():
            again = graph.vjp(self._given_solve(graph.jvp(normal)))
            self._require_equal("solve", "(JJᵀ)⁻¹w", again, normal)

    def _require_equal(self, name: str, meaning: str, given: Tensor, true: Tensor) -> None:
        if norm(given - true) > self._term.rounding.quarter * norm(true):
            raise ConstraintError(
                f"{self._term.label}.{name} does not give {meaning} for {self._term.name}, where "
                "J is the Jacobian of value. It must hold off the constraint too. Correct it, or "
                "remove it to use autograd."
            )
