"""Choosing a term's part, and the operations on all parts that need no gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

import torch

from ..constraints.autograd import RecordedTerm
from ..constraints.base import Term
from ..constraints.quadratic import QuadraticTerm
from ..context import differentiating
from ..interop.binding import bind
from ..methods.base import Method
from .closed_form import ClosedFormPart
from .general import GeneralPart
from .part import Part, Surroundings


def parts_of(terms: Sequence[Term], surroundings: Surroundings) -> list[Part]:
    return [
        ClosedFormPart(term)
        if isinstance(term, QuadraticTerm)
        else GeneralPart(cast(RecordedTerm, term), surroundings)
        for term in terms
    ]


def surroundings_of(method: Method) -> Surroundings:
    return Surroundings(method.state, method.replicas, method.warn_once)


def violation(method: Method) -> float:
    """Return the largest block's ‖h‖, frozen parameters included."""
    with _parts(method, frozen=True) as parts:
        values = [part.violation() for part in parts]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore(method: Method) -> None:
    """Bring every ‖h‖ to rounding. If one block fails, nothing is written."""
    with _parts(method, frozen=False) as parts:
        for write in [part.restoration() for part in parts]:
            write()
    torch.clear_autocast_cache()


@contextmanager
def _parts(method: Method, *, frozen: bool) -> Iterator[list[Part]]:
    terms, _ = bind(method.groups, lambda member: frozen or member.param.requires_grad)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.inference_mode(False), differentiating(device):
        yield parts_of(terms, surroundings_of(method))
