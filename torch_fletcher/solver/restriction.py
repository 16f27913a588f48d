"""Turning a problem with inequalities into one with equalities alone.

A restriction keeps some of the rows and some of the variables, and the other variables keep their
values. A row with a slack s reads c + s = 0. The working set's subproblem and the barrier method's
slack formulation are both restrictions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..linalg.sparse.matrix import Block, Pattern, Reindexing, SparseMatrix, assembled, places_of
from ..linalg.system import ClosedForm, SlackColumns
from ..problem.objective import LossEvaluation
from ..problem.problem import Evaluation, Problem
from ..problem.product import Product, ProductLinearization
from ..terms.autograd import AutogradLinearization, Graph
from ..terms.inequality import InequalityTerm
from ..terms.jacobian import Derivatives, JacobianLinearization, JacobianTerm
from ..terms.term import Box
from ..utils.vectors import Operator, identity_like, norm

# Up to this many entries, all of J is formed even if only a few of its rows are wanted.
_WHOLE_ENTRIES = 2**20


class _IndexMap:
    """Converts vectors between an original's variables and rows, and those of its restriction.

    Args:
        free: marks the entries of x that stay variables.
        kept, slack: mark the rows that stay, and those of them that get a slack.
        is_slack: marks the slacks among the restriction's variables.
    """

    def __init__(
        self, x: Tensor, free: Tensor, kept: Tensor, slack: Tensor, is_slack: Tensor
    ) -> None:
        self._x, self.row_count, self.size = x, len(kept), len(is_slack)
        self.columns, self.rows = free.nonzero()[:, 0], kept.nonzero()[:, 0]
        #: The places among `rows` of those with a slack.
        self.slack_rows = slack[kept].nonzero()[:, 0]
        #: The places, among its variables, of the entries of x and of the slacks.
        self.places, self.slack_places = (~is_slack).nonzero()[:, 0], is_slack.nonzero()[:, 0]

    def original_x(self, x: Tensor) -> Tensor:
        return self._x.index_copy(0, self.columns, x[self.places])

    def widened(self, v: Tensor) -> Tensor:
        """Return a direction in the original's variables: zero where fixed, and with no slacks."""
        wide = v.new_zeros(*v.shape[:-1], len(self._x))
        return wide.index_copy_(-1, self.columns, v.index_select(-1, self.places))

    def narrowed(self, v: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        """Undo `widened`. The slacks get one number, or their entries of a vector over `rows`."""
        narrow = v.new_full((*v.shape[:-1], self.size), 0 if isinstance(slack, Tensor) else slack)
        if isinstance(slack, Tensor):
            narrow[..., self.slack_places] = slack[..., self.slack_rows]
        return narrow.index_copy_(-1, self.places, v.index_select(-1, self.columns))

    def all_rows(self, w: Tensor) -> Tensor:
        return w.new_zeros(*w.shape[:-1], self.row_count).index_copy_(-1, self.rows, w)

    @cached_property
    def hessian_selection(self) -> Reindexing:
        """The map that restricts a sparse Hessian."""
        places = places_of(self.columns.cpu().numpy(), len(self._x), self.places.cpu().numpy())
        return Reindexing(places, places, (self.size, self.size))


class Restriction(_IndexMap, JacobianTerm["Restricted"]):
    """A restricted term. Its variables are the ``free`` entries of x, and then the slacks."""

    def __init__(
        self, original: InequalityTerm, x: Tensor, free: Tensor, kept: Tensor, slack: Tensor
    ) -> None:
        self.original, self.count = original, int(free.sum())
        places = torch.arange(self.count + int(slack[kept].sum()), device=free.device)
        super().__init__(x, free, kept, slack, is_slack=places >= self.count)
        self.name, self.radius, self.rounding = original.name, original.radius, original.rounding
        #: Where the corrections of a step must stay, if they are confined.
        self.confinement: Box | None = None

    def differentiate(self, x: Tensor) -> Restricted:
        x = self.confinement.clamp(x) if self.confinement else x
        return Restricted(self, self.original.differentiate(self.original_x(x)), x)

    def enter(self, graph: Graph, slack: Tensor) -> JacobianLinearization[Restricted]:
        """Return the term at a point of the original. ``slack`` has an entry for every row."""
        x = torch.cat([graph.x[self.columns], slack[self.rows[self.slack_rows]]])
        return self.linearized(Restricted(self, graph, x))

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(self.all_rows(w))

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self.original.worst_rows(self.all_rows(value), self.all_rows(weights))

    @cached_property
    def jacobian_selection(self) -> tuple[Reindexing, SparseMatrix]:
        """The map that restricts a sparse J, and the slacks' columns of J."""
        rows = places_of(self.rows.cpu().numpy(), self.row_count)
        columns = places_of(self.columns.cpu().numpy(), len(self._x))
        shape = len(self.rows), self.size
        slacks = Pattern(self.slack_rows.cpu().numpy(), np.arange(self.count, self.size), shape)
        return Reindexing(rows, columns, shape), SparseMatrix(slacks, np.ones(len(slacks)))


class Restricted(Derivatives):
    def __init__(self, term: Restriction, original: Graph, x: Tensor) -> None:
        self._term, self.original, self.x = term, original, x
        self.value = self._with_slack(original.value, x)
        self.value_norm = norm(self.value)

    @cached_property
    def violation(self) -> float:
        """The violation of the original constraints, so that the region C ignores the slacks."""
        return norm(self._term.original.violations(self.original.value))

    def _with_slack(self, w: Tensor, v: Tensor) -> Tensor:
        term = self._term
        return w[term.rows].index_add_(0, term.slack_rows, v[term.count :])

    def jvp(self, v: Tensor) -> Tensor:
        return self._with_slack(self.original.jvp(self._term.widened(v)), v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._term.narrowed(self.original.vjp(self._term.all_rows(w)), w)

    @cached_property
    def matrix(self) -> Tensor:
        term = self._term
        if term.row_count * len(self.original.x) > _WHOLE_ENTRIES:
            self.require_finite(matrix := self.vjp(identity_like(self.value)))
            return matrix
        matrix = term.narrowed(self.original.matrix[term.rows])
        matrix[term.slack_rows, term.slack_places] = 1
        return matrix

    @property
    def slacks(self) -> SlackColumns | None:
        rows = self._term.slack_rows
        return SlackColumns(rows, self.x.new_ones(len(rows))) if len(rows) else None

    @cached_property
    def closed_forms(self) -> Sequence[ClosedForm]:
        """Their rows are equations, and their variables have no bounds, so all of them stay."""
        term = self._term
        return [
            ClosedForm(system, _among(term.rows, rows), _among(term.columns, columns))
            for system, rows, columns in self.original.closed_forms
        ]

    @property
    def matrix_without_slacks(self) -> Tensor:
        return self.original.matrix[self._term.rows][:, self._term.columns]

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse) is None:
            return None
        select, slacks = self._term.jacobian_selection
        return assembled([Block(select(matrix)), Block(slacks)], slacks.shape)

    def require_finite(self, derivative: Tensor) -> None:
        self.original.require_finite(derivative)

    def curvature(self, w: Tensor) -> Operator:
        term = self._term
        apply = self.original.curvature(term.all_rows(w))
        return lambda v: term.narrowed(apply(term.widened(v)))

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        matrix = self.original.sparse_curvature(self._term.all_rows(w))
        return matrix and self._term.hessian_selection(matrix)

    def second_derivative(self, u: Tensor) -> Operator:
        term = self._term
        apply = self.original.second_derivative(term.widened(u))
        return lambda v: apply(term.widened(v))[term.rows]


def _among(kept: Tensor, span: slice) -> slice:
    """Return the places of some consecutive indices among those that are kept."""
    return slice(int((kept < span.start).sum()), int((kept < span.stop).sum()))


class RestrictedProblem(Problem, _IndexMap):
    """A problem in which each term with inequalities is replaced by its `Restriction`.

    Args:
        at: a point of the original, which gives the values of the fixed variables.
        free, kept, slack: the masks of `_IndexMap`, for the whole problem.
    """

    def __init__(self, at: Evaluation, free: Tensor, kept: Tensor, slack: Tensor) -> None:
        self.original, self.sign = at.problem, at.problem.sign
        here, product = at.constraint, at.problem.constraints
        pieces = product.cut(at.x), product.cut(free), here.cut(kept), here.cut(slack)
        terms = [
            Restriction(cast(InequalityTerm, term), *own) if term.has_inequalities else term
            for term, *own in zip(product.terms, *pieces, strict=False)
        ]
        super().__init__(Product(terms, product.free_size), self.original.rounding)
        is_slack = torch.zeros(self.constraints.size, dtype=torch.bool, device=free.device)
        for piece, count in zip(self.constraints.cut(is_slack), pieces[1], strict=True):
            piece[int(count.sum()) :] = True
        _IndexMap.__init__(self, at.x, free, kept, slack, is_slack)

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return _RestrictedLoss(self, self.original.evaluate(self.original_x(x)), x)

    def enter(self, at: Evaluation, slack: Tensor | None = None) -> Evaluation:
        """Convert an evaluation of the original. ``slack`` has an entry per row, by default −c."""
        here, product = at.constraint, at.problem.constraints
        slacks = here.cut(-here.value if slack is None else slack)
        per_term = [
            term.enter(cast(AutogradLinearization, each).derivatives, own)
            if isinstance(term, Restriction)
            else each
            for term, each, own in zip(self.constraints.terms, here.per_term, slacks, strict=True)
        ]
        there = self.constraints.assemble(per_term, product.cut(at.x)[len(per_term) :])
        return Evaluation(self, there, _RestrictedLoss(self, at.loss, there.x))

    def leave(self, at: Evaluation) -> Evaluation:
        """Return the evaluation of the original problem."""
        loss = cast(_RestrictedLoss, at.loss).original
        per_term = [
            term.original.linearized(cast(Any, each).derivatives.original)
            if isinstance(term, Restriction)
            else each
            for term, each in at.constraint.by_term()
        ]
        here = ProductLinearization(self.original.constraints, loss.x, per_term)
        return Evaluation(self.original, here, loss)

    def confine(self, box: Box | None) -> None:
        """Keep every corrected step within this box."""
        pieces = [*zip(*map(self.constraints.cut, box), strict=True)] if box else []
        for number, term in enumerate(self.constraints.terms):
            if isinstance(term, Restriction):
                term.confinement = Box(*pieces[number]) if box else None

    def outside_bounds(self, x: Tensor) -> Tensor:
        x = self.original_x(x)
        return self.narrowed(self.original.constraints.bounds(x).clamp(x) != x)

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.original.is_repeatable(self.leave(point))

    def any_rank(self) -> Callable[[bool], bool] | None:
        return self.original.any_rank()


class _RestrictedLoss(LossEvaluation):
    def __init__(self, problem: RestrictedProblem, original: LossEvaluation, x: Tensor) -> None:
        self.original, self._problem = original, problem
        gradient = problem.narrowed(original.gradient)
        super().__init__(problem.evaluate, problem.rounding, x, original.value, gradient)

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        product = self.original.hessian(self._problem.widened(v))
        self.differenced = self.original.differenced
        return self._problem.narrowed(product)

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        matrix = self.original.sparse_hessian
        return matrix and self._problem.hessian_selection(matrix)
