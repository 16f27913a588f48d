"""The second derivatives at a point, as operators that are sparse matrices where they can be."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from torch import Tensor

from ..constraints.base import Linearization
from ..linalg.sparse.colouring import Products
from ..linalg.sparse.matrix import Block, SparseMatrix, assembled
from ..linalg.sparse.structure import Structure
from ..linalg.symmetric import Symmetric
from ..meter import count
from ..vectors import Operator, gaussian_like
from .sample import Sample

if TYPE_CHECKING:
    from .problem import Problem


class Hessians:
    """It knows the sparsity of ∇²f and of Σwᵢ∇²hᵢ, for a problem in any units.

    No operator refers to a point, so that no cycle keeps a point's graphs alive.
    """

    def __init__(self) -> None:
        self._loss, self._curvature = Structure(symmetric=True), Structure(symmetric=True)
        self._forms: dict[str, Hessians] = {}

    def of_form(self, name: str) -> Hessians:
        """Return those of a problem that is made from this one again and again."""
        return self._forms.setdefault(name, Hessians())

    def of_loss(self, problem: Problem, sample: Sample) -> Symmetric:
        def recover() -> SparseMatrix | None:
            if _has_closed_forms(problem):
                return None
            return _recovered(
                self._loss, sample.hessian, sample.x, lambda x: problem.evaluate(x).hessian
            )

        return Symmetric(sample.hessian, recover)

    def of_constraints(self, problem: Problem, here: Linearization, w: Tensor) -> Symmetric:
        """Return Σwᵢ∇²hᵢ."""
        made = cache(lambda: here.curvature(w))

        def apply(v: Tensor) -> Tensor:
            count("hessian_products", len(v) if v.ndim == 2 else 1)
            return made()(v)

        def elsewhere(x: Tensor) -> Operator:
            return problem.constraints.linearize(x).curvature(1 + gaussian_like(w).abs())

        def recover() -> SparseMatrix | None:
            if _has_closed_forms(problem) or here.as_sparse() is None:
                return None
            return _recovered(self._curvature, apply, here.x, elsewhere)

        return Symmetric(apply, recover)


def difference(loss: Symmetric, curvature: Symmetric) -> Symmetric:
    def recover() -> SparseMatrix | None:
        if loss.sparse is None or curvature.sparse is None:
            return None
        return assembled([Block(loss.sparse), Block(-curvature.sparse)], loss.sparse.shape)

    return Symmetric(lambda v: loss(v) - curvature(v), recover)


def _has_closed_forms(problem: Problem) -> bool:
    """Their Jacobians are never formed, so a sparse Hessian would be of no use."""
    return any(term.is_rigid for term in problem.constraints.terms)


def _recovered(
    structure: Structure, apply: Operator, x: Tensor, elsewhere: Callable[[Tensor], Operator]
) -> SparseMatrix | None:
    def products(operator: Operator) -> Products:
        return Products(operator, operator, (len(x), len(x)), x)

    return structure.matrix(products(apply), x, lambda y: products(elsewhere(y)))
