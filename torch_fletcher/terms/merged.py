"""Constraints that share parameters, merged into one term."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.select import FEW_ROWS
from ..linalg.system import ClosedForm
from ..utils.vectors import slices_of
from .autograd import AutogradTerm, Graph, Piece
from .parameters import ParameterTerm
from .quadratic import QuadraticLinearization, QuadraticTerm
from .slacks import Slacks


class MergedTerm(AutogradTerm):
    """The equations of several terms, concatenated. They are coupled, so they form one block."""

    def __init__(self, terms: Sequence[ParameterTerm]) -> None:
        named_params = {named.place: named for term in terms for named in term.named_params}
        slacks = [slack for term in terms for slack in term.slacks]
        hermitian = {p for term in terms for p in term.variables.hermitian}
        super().__init__([named_params[place] for place in sorted(named_params)], slacks, hermitian)
        self._terms = list(terms)
        self._callables = [t for t in terms if isinstance(t, AutogradTerm) and not t.is_box]
        self.reads_parameters = any(term.reads_parameters for term in self._callables)
        self._sizes: list[int] = []
        self._checked, self._slacks = False, Slacks(terms, self.variables)

    @property
    def label(self) -> str:
        return " or ".join(term.label for term in self._callables)

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.evaluate_in_pieces(values)[0]

    def evaluate_in_pieces(self, values: Sequence[Tensor]) -> tuple[Tensor, Sequence[Piece]]:
        pieces, device, dtype = self._pieces(values), self.variables.device, self.variables.dtype
        h = torch.cat([piece.h.to(device, dtype) for piece in pieces])
        # A term that forms its own rows knows nothing of packed matrices.
        by_pieces = not self.variables.hermitian and any(t.forms_own_rows for t in self._terms)
        return h, pieces if by_pieces else [Piece(self, h)]

    def differentiate(self, x: Tensor) -> Graph:
        with self._slacks.guarding(x):
            return super().differentiate(x)

    def closed_forms(self, x: Tensor) -> Sequence[ClosedForm]:
        """A solver rescales a weight that has bounds, and is faster with a small J formed whole."""
        rows = dict(zip(self._terms, slices_of(self._sizes), strict=True))
        columns = dict(zip(self.params, slices_of(self.variables.sizes), strict=True))
        excluded = self.variables.hermitian | {t.params[0] for t in self._terms if t.is_box}
        terms = {t.params[0]: t for t in reversed(self._terms) if isinstance(t, QuadraticTerm)}
        terms = {p: term for p, term in terms.items() if p not in excluded}
        if sum(rows[term].stop - rows[term].start for term in terms.values()) <= FEW_ROWS:
            return ()
        return [
            ClosedForm(QuadraticLinearization(term, x[columns[p]]), rows[term], columns[p])
            for p, term in terms.items()
        ]

    def _pieces(self, values: Sequence[Tensor]) -> list[Piece]:
        pieces = [Piece(t, t.evaluate(self._values_for(t, values))) for t in self._terms]
        self._sizes = [len(piece.h) for piece in pieces]
        return pieces

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """Check each callable alone, since an attached one would hide a detached one."""
        if self._checked and h.requires_grad:
            return
        for term in self._callables:
            own = self._values_for(term, leaves)
            with torch.enable_grad():
                term.require_attached(h if len(self._terms) == 1 else term.evaluate(own), own)
        self._checked = True

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        place = self.named_params[0].place
        return [(place, piece) for term, part in self.parts(w) for _, piece in term.shaped(part)]

    def parts(self, w: Tensor) -> list[tuple[ParameterTerm, Tensor]]:
        return list(zip(self._terms, w[: sum(self._sizes)].split(self._sizes), strict=True))

    @property
    def terms(self) -> Sequence[ParameterTerm]:
        return self._terms

    def _values_for(self, term: ParameterTerm, values: Sequence[Tensor]) -> list[Tensor]:
        given = dict(zip(self.params, values, strict=True))
        return [given[p] for p in term.params]
