"""A problem with limits as one with equations alone: on a face, or with slacks."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.base import Box
from ..constraints.limited import LimitedTerm
from ..constraints.product import Product, ProductLinearization
from ..constraints.recorded import Recording
from ..constraints.restriction import Restriction
from ..linalg.sparse.matrix import Reindexing, SparseMatrix, places_of
from .point import Evaluation
from .problem import Problem
from .sample import Sample


class RestrictedProblem(Problem):
    """Each term with limits becomes its `Restriction`. The others stay as they are.

    Args:
        at: a point of the original, whose other entries the variables that are not free keep.
        free, kept, slack: the masks of `Restriction`, for the whole problem.
    """

    def __init__(self, at: Evaluation, free: Tensor, kept: Tensor, slack: Tensor) -> None:
        self.original, self.sign, self._x = at.problem, at.problem.sign, at.x
        here, product = at.constraint, at.problem.constraints
        pieces = product.cut(at.x), product.cut(free), here.cut(kept), here.cut(slack)
        terms = [
            Restriction(cast(LimitedTerm, term), *own) if term.has_limits else term
            for term, *own in zip(product.terms, *pieces, strict=False)
        ]
        super().__init__(Product(terms, product.free_size), self.original.rounding)
        self.columns, self.rows = free.nonzero()[:, 0], kept.nonzero()[:, 0]
        self._row_count, self.slack_rows = len(kept), slack.nonzero()[:, 0]
        is_slack = torch.zeros(self.constraints.size, dtype=torch.bool, device=free.device)
        for piece, count in zip(self.constraints.cut(is_slack), pieces[1], strict=True):
            piece[int(count.sum()) :] = True
        #: The places, among its variables, of the entries of x and of the slacks.
        self.places, self.slack_places = (~is_slack).nonzero()[:, 0], is_slack.nonzero()[:, 0]

    def evaluate(self, x: Tensor) -> Sample:
        whole = self._x.index_copy(0, self.columns, x[self.places])
        return _RestrictedSample(self, self.original.evaluate(whole), x)

    def enter(self, at: Evaluation, slack: Tensor | None = None) -> Evaluation:
        """Return a point of the original. ``slack`` is like its value, and by default meets it."""
        here, product = at.constraint, at.problem.constraints
        slacks = here.cut(-here.value if slack is None else slack)
        per_term = [
            term.enter(cast(Recording, each).derivatives, own)
            if isinstance(term, Restriction)
            else each
            for term, each, own in zip(self.constraints.terms, here.per_term, slacks, strict=True)
        ]
        there = self.constraints.assemble(per_term, product.cut(at.x)[len(per_term) :])
        return Evaluation(self, there, _RestrictedSample(self, at.sample, there.x))

    def leave(self, at: Evaluation) -> Evaluation:
        """Undo `enter`."""
        sample = cast(_RestrictedSample, at.sample).original
        per_term = [
            term.original.linearized(cast(Any, each).derivatives.original)
            if isinstance(term, Restriction)
            else each
            for term, each in at.constraint.by_term()
        ]
        here = ProductLinearization(self.original.constraints, sample.x, per_term)
        return Evaluation(self.original, here, sample)

    def widened(self, v: Tensor) -> Tensor:
        """Return a direction of the original."""
        wide = v.new_zeros(*v.shape[:-1], len(self._x))
        return wide.index_copy_(-1, self.columns, v.index_select(-1, self.places))

    def narrowed(self, v: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        """Undo `widened`. The slacks get one number, or their rows' entries of a vector."""
        narrow = v.new_full(
            (*v.shape[:-1], self.constraints.size), 0 if isinstance(slack, Tensor) else slack
        )
        if isinstance(slack, Tensor):
            narrow[self.slack_places] = slack[self.slack_rows]
        return narrow.index_copy_(-1, self.places, v.index_select(-1, self.columns))

    def all_rows(self, w: Tensor) -> Tensor:
        return w.new_zeros(self._row_count).index_copy_(0, self.rows, w)

    def confine(self, box: Box | None) -> None:
        """Keep every corrected step within this box."""
        pieces = [*zip(*map(self.constraints.cut, box), strict=True)] if box else []
        for number, term in enumerate(self.constraints.terms):
            if isinstance(term, Restriction):
                term.confinement = Box(*pieces[number]) if box else None

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.original.is_repeatable(self.leave(point))

    def any_rank(self) -> Callable[[bool], bool] | None:
        return self.original.any_rank()

    @cached_property
    def selection(self) -> Reindexing:
        places = places_of(self.columns.cpu().numpy(), len(self._x), self.places.cpu().numpy())
        return Reindexing(places, places, (self.constraints.size, self.constraints.size))


class _RestrictedSample(Sample):
    def __init__(self, problem: RestrictedProblem, original: Sample, x: Tensor) -> None:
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
        return matrix and self._problem.selection(matrix)
