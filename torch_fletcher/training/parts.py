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


def parts_of(terms: Sequence[BoundTerm], surroundings: Surroundings) -> list[Part]:
    """Return the kind of update that suits each term."""

    def part_of(term: BoundTerm) -> Part:
        if isinstance(term, QuadraticTerm):
            return ClosedFormPart(term)
        if isinstance(term, LimitedTerm):
            return ProjectedPart(term) if term.has_projection else LimitedPart(term, surroundings)
        assert isinstance(term, RecordedTerm)
        return GeneralPart(term, surroundings)

    return [*map(part_of, terms)]
