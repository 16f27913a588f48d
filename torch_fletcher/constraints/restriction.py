"""Equations made from a term with limits: some of its rows, in some of its variables.

The other variables keep their values. A row with a slack s reads c + s = 0.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.sparse.matrix import Block, Pattern, Reindexing, SparseMatrix, assembled, places_of
from ..vectors import Operator, identity_like, norm
from .base import Box
from .general import Derivatives, GeneralLinearization, GeneralTerm
from .graph import Graph

if TYPE_CHECKING:
    from .limited import LimitedTerm

# Up to this many entries, all of J is formed even if only a few of its rows are wanted.
_WHOLE_ENTRIES = 2**20


class Restriction(GeneralTerm["Restricted"]):
    """Its variables are the free entries of x, and then the slacks. The three masks say which."""

    def __init__(
        self, original: LimitedTerm, x: Tensor, free: Tensor, kept: Tensor, slack: Tensor
    ) -> None:
        self.original, self._x, self.row_count = original, x, len(kept)
        self.columns, self.rows = free.nonzero()[:, 0], kept.nonzero()[:, 0]
        #: The places among `rows` of those with a slack.
        self.slack_rows = slack[kept].nonzero()[:, 0]
        self.count = len(self.columns)
        self.name, self.size = original.name, self.count + len(self.slack_rows)
        self.radius, self.rounding = original.radius, original.rounding
        #: Where the corrections of a step must stay, if they are confined.
        self.confinement: Box | None = None

    def differentiate(self, x: Tensor) -> Restricted:
        x = self.confinement.clamp(x) if self.confinement else x
        whole = self._x.index_copy(0, self.columns, x[: self.count])
        return Restricted(self, self.original.differentiate(whole), x)

    def enter(self, graph: Graph, slack: Tensor) -> GeneralLinearization[Restricted]:
        """Return the term at a point of the original. ``slack`` has an entry for every row."""
        x = torch.cat([graph.x[self.columns], slack[self.rows[self.slack_rows]]])
        return self.linearized(Restricted(self, graph, x))

    def widened(self, v: Tensor) -> Tensor:
        """Return a direction of the original."""
        wide = v.new_zeros(*v.shape[:-1], len(self._x))
        return wide.index_copy_(-1, self.columns, v[..., : self.count])

    def narrowed(self, v: Tensor, slack: Tensor | None = None) -> Tensor:
        """Undo `widened`, with these entries or zeros for the slacks."""
        v = v.index_select(-1, self.columns)
        return pad(v, (0, len(self.slack_rows))) if slack is None else torch.cat([v, slack], -1)

    def all_rows(self, w: Tensor) -> Tensor:
        return w.new_zeros(*w.shape[:-1], self.row_count).index_copy_(-1, self.rows, w)

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(self.all_rows(w))

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self.original.worst_rows(self.all_rows(value), self.all_rows(weights))

    @cached_property
    def selections(self) -> tuple[Reindexing, Reindexing, SparseMatrix]:
        """For J and for a Hessian, and the slacks' columns of J."""
        n, shape = len(self._x), (len(self.rows), self.size)
        rows, columns = self.rows.cpu().numpy(), self.columns.cpu().numpy()
        of_rows, of_columns = places_of(rows, self.row_count), places_of(columns, n)
        slacks = Pattern(self.slack_rows.cpu().numpy(), np.arange(self.count, self.size), shape)
        return (
            Reindexing(of_rows, of_columns, shape),
            Reindexing(of_columns, of_columns, (self.size, self.size)),
            SparseMatrix(slacks, np.ones(len(slacks))),
        )


class Restricted(Derivatives):
    def __init__(self, term: Restriction, original: Graph, x: Tensor) -> None:
        self._term, self.original, self.x = term, original, x
        self.value = self._with_slack(original.value, x)
        self.value_norm = norm(self.value)

    @cached_property
    def violation(self) -> float:
        """A slack is no concern of the user's, so C is where the original is nearly met."""
        return norm(self._term.original.violations(self.original.value))

    def _with_slack(self, w: Tensor, v: Tensor) -> Tensor:
        term = self._term
        return w[term.rows].index_add_(0, term.slack_rows, v[term.count :])

    def push(self, v: Tensor) -> Tensor:
        return self._with_slack(self.original.push(self._term.widened(v)), v)

    def pull(self, w: Tensor) -> Tensor:
        term = self._term
        return term.narrowed(self.original.pull(term.all_rows(w)), w[..., term.slack_rows])

    @cached_property
    def matrix(self) -> Tensor:
        term, identity = self._term, identity_like(self.value)
        if term.row_count * len(self.original.x) > _WHOLE_ENTRIES:
            self.require_finite(matrix := self.pull(identity))
            return matrix
        return term.narrowed(self.original.matrix[term.rows], identity[:, term.slack_rows])

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        if (matrix := self.original.sparse) is None:
            return None
        select, _, slacks = self._term.selections
        return assembled([Block(select(matrix)), Block(slacks)], slacks.shape)

    def require_finite(self, derivative: Tensor) -> None:
        self.original.require_finite(derivative)

    def curvature(self, w: Tensor) -> Operator:
        term = self._term
        apply = self.original.curvature(term.all_rows(w))
        return lambda v: term.narrowed(apply(term.widened(v)))

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        matrix = self.original.sparse_curvature(self._term.all_rows(w))
        return matrix and self._term.selections[1](matrix)

    def bend(self, u: Tensor) -> Operator:
        term = self._term
        apply = self.original.bend(term.widened(u))
        return lambda v: apply(term.widened(v))[term.rows]
