"""Constraints that share parameters, merged into one term."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..utils.shards import refuse_sharded
from .autograd import AutogradTerm, Piece
from .parameters import ParameterTerm


class MergedTerm(AutogradTerm):
    """The equations of several terms, concatenated. They are coupled, so they form one block."""

    def __init__(self, terms: Sequence[ParameterTerm]) -> None:
        named_params = {named.place: named for term in terms for named in term.named_params}
        super().__init__([named_params[place] for place in sorted(named_params)])
        if not all(term.is_box for term in terms):
            refuse_sharded(self.params, "A list of constraints")
        self._terms = list(terms)
        self._callables = [t for t in terms if isinstance(t, AutogradTerm) and not t.is_box]
        self.reads_parameters = any(term.reads_parameters for term in self._callables)
        self._sizes: list[int] = []
        self._checked = False

    @property
    def label(self) -> str:
        return " or ".join(term.label for term in self._callables)

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.evaluate_in_pieces(values)[0]

    def evaluate_in_pieces(self, values: Sequence[Tensor]) -> tuple[Tensor, Sequence[Piece]]:
        pieces, device, dtype = self._pieces(values), self.variables.device, self.variables.dtype
        h = torch.cat([piece.h.to(device, dtype) for piece in pieces])
        is_one_pass_enough = not any(term.forms_own_rows for term in self._terms)
        return h, [Piece(self, h)] if is_one_pass_enough else pieces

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
        pairs = zip(self._terms, w.split(self._sizes), strict=True)
        place = self.named_params[0].place
        return [(place, piece) for term, part in pairs for _, piece in term.shaped(part)]

    def _values_for(self, term: ParameterTerm, values: Sequence[Tensor]) -> list[Tensor]:
        given = dict(zip(self.params, values, strict=True))
        return [given[p] for p in term.params]
