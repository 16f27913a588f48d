"""Choosing a term's part, and the operations on all parts that need no gradient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from ...constraints.base import Group, Term
from ...constraints.binding import bind
from ...constraints.quadratic import QuadraticTerm
from ...context import full_precision
from ..base import Method
from .closed_form import ClosedFormPart
from .general import GeneralPart
from .part import Part


def part_of(term: Term, method: Method | None = None) -> Part:
    if isinstance(term, QuadraticTerm):
        return ClosedFormPart(term)
    return GeneralPart(term, method.replicas if method else None)


def violation(groups: Sequence[Group]) -> float:
    """Return the largest block's ‖h‖, frozen parameters included."""
    with _parts(groups, frozen=True) as parts:
        values = [part.violation() for part in parts]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore(groups: Sequence[Group], *, frozen: bool = False) -> None:
    """Bring every ‖h‖ to rounding. If one block fails, nothing is written."""
    with _parts(groups, frozen) as parts:
        for write in [part.restoration() for part in parts]:
            write()
    torch.clear_autocast_cache()


@contextmanager
def _parts(groups: Sequence[Group], frozen: bool) -> Iterator[list[Part]]:
    terms, _ = bind(groups, lambda member: frozen or member.param.requires_grad)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.no_grad(), full_precision(device):
        yield [part_of(term) for term in terms]
