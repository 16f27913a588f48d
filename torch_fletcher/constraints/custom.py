"""The term of a `Constraint` subclass: its closed forms where it has them, and else autograd."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ..errors import ConstraintError
from ..linalg.select import EXACT, Effort, choose_system
from ..linalg.system import Jacobian, LinearSystem
from ..utils.vectors import Layout, gaussian_like, norm
from .autograd import Graph, Recording
from .base import Linearization
from .function import FunctionTerm
from .nonlinear import GeneralLinearization
from .parameters import Member

Formula = Callable[[Tensor, Tensor], Tensor]


class Formulas(NamedTuple):
    """The methods that a subclass has given."""

    value: Callable[[Tensor], Tensor]
    jvp: Formula | None = None
    vjp: Formula | None = None
    solve: Formula | None = None
    nearest: Callable[[Tensor], Tensor] | None = None


class FormulaTerm(FunctionTerm):
    def __init__(self, label: str, formulas: Formulas, members: Sequence[Member]) -> None:
        super().__init__(formulas.value, members, [member.param for member in members])
        self._label, self.formulas, self._is_checked = label, formulas, False
        self.has_cheap_solves = formulas.solve is not None
        self.is_rigid = bool(formulas.solve or formulas.nearest)

    @property
    def label(self) -> str:
        return self._label

    def linearized(self, derivatives: Graph, effort: Effort = EXACT) -> Recording:
        jacobian = _FormulaJacobian(self, derivatives)
        if not self._is_checked:
            jacobian.check()
            self._is_checked = True
        system = (
            _FormulaSystem(jacobian) if self.formulas.solve else choose_system(jacobian, effort)
        )
        here = GeneralLinearization(derivatives, system, self.rounding)
        here.retracts = self.formulas.nearest is not None
        return here

    def land(self, start: Linearization, step: Tensor) -> Linearization | None:
        if not self.formulas.nearest:
            return super().land(start, step)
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
        """Call a formula at a flat x, and return its answer flat."""
        formula, (shape, _) = getattr(self.formulas, name), output.forms[0]
        answer = formula(self.variables.unflatten(x)[0], *arguments)
        if not (isinstance(answer, Tensor) and answer.shape == shape):
            found = tuple(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
            raise ConstraintError(
                f"{self.label}.{name} must return a tensor of shape {tuple(shape)} for "
                f"{self.name}; got {found}."
            )
        return output.flatten([answer.detach()])


class _FormulaJacobian(Jacobian):
    def __init__(self, term: FormulaTerm, graph: Graph) -> None:
        self.x, self.value, self._term, self._graph = graph.x, graph.value, term, graph

    def push(self, v: Tensor) -> Tensor:
        term = self._term
        if not term.formulas.jvp:
            return self._graph.push(v)
        return term.apply("jvp", self.x, term.outputs, *term.variables.unflatten(v))

    def pull(self, w: Tensor) -> Tensor:
        term = self._term
        if not term.formulas.vjp:
            return self._graph.pull(w)
        return term.apply("vjp", self.x, term.variables, *term.outputs.unflatten(w))

    def solve(self, w: Tensor) -> Tensor:
        term = self._term
        return term.apply("solve", self.x, term.outputs, *term.outputs.unflatten(w))

    @property
    def matrix(self) -> Tensor:
        return self._graph.matrix

    def require_finite(self, derivative: Tensor) -> None:
        self._graph.require_finite(derivative)

    def check(self) -> None:
        """Compare the formulas with autograd along random directions."""
        graph, formulas = self._graph, self._term.formulas
        v, w = gaussian_like(self.x), gaussian_like(self.value).flip(0)
        if formulas.jvp:
            self._require_equal("jvp", "Jv", self.push(v), graph.push(v))
        if formulas.vjp:
            self._require_equal("vjp", "Jᵀw", self.pull(w), graph.pull(w))
        if formulas.solve and (normal := graph.pull(w)).any():
            again = graph.pull(self.solve(graph.push(normal)))
            self._require_equal("solve", "(JJᵀ)⁻¹w", again, normal)

    def _require_equal(self, name: str, meaning: str, given: Tensor, true: Tensor) -> None:
        if norm(given - true) > self._term.rounding.quarter * norm(true):
            raise ConstraintError(
                f"{self._term.label}.{name} does not give {meaning} for {self._term.name}, where "
                "J is the Jacobian of value. It must hold off the constraint too. Correct it, or "
                "remove it to use autograd."
            )


class _FormulaSystem(LinearSystem):
    def __init__(self, jacobian: _FormulaJacobian) -> None:
        self.x, self.value, self._jacobian = jacobian.x, jacobian.value, jacobian

    def jvp(self, v: Tensor) -> Tensor:
        return self._jacobian.push(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._jacobian.pull(w)

    def solve(self, w: Tensor) -> Tensor:
        solution = self._jacobian.solve(w)
        self._jacobian.require_finite(solution)
        return solution

    def as_matrix(self) -> Tensor:
        return self._jacobian.matrix
