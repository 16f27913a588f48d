"""The term for a user's `Constraint` subclass: closed forms where given, and else autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..constraints.constraint import Constraint
from ..errors import ConstraintError
from ..linalg.select import EXACT, SolveBudget, choose_system
from ..linalg.system import Jacobian, LinearSystem
from ..utils.vectors import Layout, gaussian_like, norm
from .autograd import AutogradLinearization, Graph
from .function import FunctionTerm
from .jacobian import JacobianLinearization
from .parameters import NamedParam
from .term import Linearization

ClosedForm = Callable[[Tensor, Tensor], Tensor]


class ClosedForms(NamedTuple):
    """The methods of `Constraint` that a subclass overrides."""

    value: Callable[[Tensor], Tensor]
    jvp: ClosedForm | None = None
    vjp: ClosedForm | None = None
    solve: ClosedForm | None = None
    nearest: Callable[[Tensor], Tensor] | None = None


class CustomTerm(FunctionTerm):
    def __init__(self, constraint: Constraint, named_params: Sequence[NamedParam]) -> None:
        kind = type(constraint)
        own = [
            key for key in ClosedForms._fields if getattr(kind, key) is not getattr(Constraint, key)
        ]
        self.formulas = formulas = ClosedForms(**{key: getattr(constraint, key) for key in own})
        super().__init__(formulas.value, named_params, [named.param for named in named_params])
        self._label, self._is_checked = kind.__name__, False
        self.has_cheap_solves = formulas.solve is not None
        self.has_fixed_scale = bool(formulas.solve or formulas.nearest)

    @property
    def label(self) -> str:
        return self._label

    def linearized(self, derivatives: Graph, budget: SolveBudget = EXACT) -> AutogradLinearization:
        jacobian = _CustomJacobian(self, derivatives)
        if not self._is_checked:
            jacobian.check()
            self._is_checked = True
        system = jacobian if self.formulas.solve else choose_system(jacobian, budget)
        here = JacobianLinearization(derivatives, system, self.rounding)
        here.retracts = self.formulas.nearest is not None
        return here

    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        if not self.formulas.nearest:
            return super().corrected_step(start, step)
        end = self.linearize(self.retracted(start.x + step))
        return end if end.violation <= self.radius else None

    def restore(self, start: Linearization) -> Linearization:
        return super().restore(self.linearize(self.retracted(start.x)))

    def retracted(self, x: Tensor) -> Tensor:
        if not self.formulas.nearest:
            return x
        nearest = self.apply("nearest", x, self.variables)
        return nearest if nearest.isfinite().all() else x

    def apply(self, name: str, x: Tensor, output: Layout, *arguments: Tensor) -> Tensor:
        """Call the named closed form at a flat x, check its shape, and return its result flat."""
        formula, (shape, _) = getattr(self.formulas, name), output.forms[0]
        answer = formula(self.variables.unflatten(x)[0], *arguments)
        if not (isinstance(answer, Tensor) and answer.shape == shape):
            found = tuple(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
            raise ConstraintError(
                f"{self.label}.{name} must return a tensor of shape {tuple(shape)} for "
                f"{self.name}; got {found}."
            )
        return output.flatten([answer.detach()])


class _CustomJacobian(Jacobian, LinearSystem):
    """J through the closed forms. If ``solve`` is among them, it is its own linear system."""

    def __init__(self, term: CustomTerm, graph: Graph) -> None:
        self.x, self.value, self._term, self._graph = graph.x, graph.value, term, graph

    def jvp(self, v: Tensor) -> Tensor:
        term = self._term
        if not term.formulas.jvp:
            return self._graph.jvp(v)
        return term.apply("jvp", self.x, term.outputs, *term.variables.unflatten(v))

    def vjp(self, w: Tensor) -> Tensor:
        term = self._term
        if not term.formulas.vjp:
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
        graph, formulas = self._graph, self._term.formulas
        v, w = gaussian_like(self.x), gaussian_like(self.value).flip(0)
        if formulas.jvp:
            self._require_equal("jvp", "Jv", self.jvp(v), graph.jvp(v))
        if formulas.vjp:
            self._require_equal("vjp", "Jᵀw", self.vjp(w), graph.vjp(w))
        if formulas.solve and (normal := graph.vjp(w)).any():
            again = graph.vjp(self._given_solve(graph.jvp(normal)))
            self._require_equal("solve", "(JJᵀ)⁻¹w", again, normal)

    def _require_equal(self, name: str, meaning: str, given: Tensor, true: Tensor) -> None:
        if norm(given - true) > self._term.rounding.quarter * norm(true):
            raise ConstraintError(
                f"{self._term.label}.{name} does not give {meaning} for {self._term.name}, where "
                "J is the Jacobian of value. It must hold off the constraint too. Correct it, or "
                "remove it to use autograd."
            )
