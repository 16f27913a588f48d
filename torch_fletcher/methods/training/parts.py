"""Choosing a term's part, and the operations on all parts that need no gradient."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from ...constraints.base import Group, Term
from ...constraints.binding import bind
from ...constraints.quadratic import QuadraticTerm
from ...context import differentiating
from ...distributed import Replicas
from ..base import Method
from .closed_form import ClosedFormPart
from .general import GeneralPart
from .part import Part


def parts_of(terms: Sequence[Term], replicas: Callable[[], Replicas | None]) -> list[Part]:
    """Return each term's part. Looking for ``replicas`` is slow, and only callables need them."""
    return [
        ClosedFormPart(term) if isinstance(term, QuadraticTerm) else GeneralPart(term, replicas())
        for term in terms
    ]


def violation(groups: Sequence[Group]) -> float:
    """Return the largest block's ‖h‖, frozen parameters included."""
    with _parts(groups, True, lambda: None) as parts:
        values = [part.violation() for part in parts]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore(method: Method) -> None:
    """Bring every ‖h‖ to rounding. If one block fails, nothing is written."""
    with _parts(method.groups, False, lambda: method.replicas) as parts:
        for write in [part.restoration() for part in parts]:
            write()
    torch.clear_autocast_cache()


@contextmanager
def _parts(
    groups: Sequence[Group], frozen: bool, replicas: Callable[[], Replicas | None]
) -> Iterator[list[Part]]:
    terms, _ = bind(groups, lambda member: frozen or member.param.requires_grad)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.inference_mode(False), differentiating(device):
        yield parts_of(terms, replicas)
