"""Giving each term its part in a split step."""

from __future__ import annotations

from collections.abc import Sequence

from ..constraints.bound import BoundTerm
from ..constraints.limited import LimitedTerm
from ..constraints.quadratic import QuadraticTerm
from ..constraints.recorded import RecordedTerm
from .closed_form import ClosedFormPart
from .general import GeneralPart
from .limited import LimitedPart
from .part import Part, Surroundings
from .projected import ProjectedPart


class _Parts:
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings

    def stacked(self, term: QuadraticTerm) -> Part:
        return ClosedFormPart(term)

    def general(self, term: RecordedTerm) -> Part:
        return GeneralPart(term, self._surroundings)

    def projected(self, term: LimitedTerm) -> Part:
        return ProjectedPart(term)

    def limited(self, term: LimitedTerm) -> Part:
        return LimitedPart(term, self._surroundings)


def parts_of(terms: Sequence[BoundTerm], surroundings: Surroundings) -> list[Part]:
    return [term.training_step(_Parts(surroundings)) for term in terms]
