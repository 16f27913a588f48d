"""Restoring feasibility and measuring the violation, outside any step."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from ..errors import WarnOnce, warn
from ..terms.autograd import AutogradTerm
from ..terms.parameters import ParameterTerm
from ..terms.scales import Scales
from ..terms.term import list_names
from ..training.plan import update_of
from ..training.update import StepContext, Update
from ..utils.context import OnExit, differentiating
from .assignment import Groups
from .binding import bind


def violations(
    groups: Groups, context: StepContext, stochastic: bool | None = None
) -> dict[ParameterTerm, list[float]]:
    """Return each term's `Update.violations`, frozen parameters included. See `bind`."""
    with _updates(bind(groups, lambda _: True, stochastic)[0], context) as updates:
        return {term: update.violations() for term, update in updates.items()}


def violation(groups: Groups, context: StepContext) -> float:
    """Return the largest block's ‖h‖."""
    values = [value for own in violations(groups, context).values() for value in own]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore_all(groups: Groups, context: StepContext | None = None) -> None:
    """Bring every block's ‖h‖ to rounding level. If one block fails, nothing is written.

    Frozen parameters move only if no constrained one is trainable, as in an averaged copy.
    """
    context = context or StepContext({}, WarnOnce())
    terms, _ = bind(groups, lambda named: named.param.requires_grad)
    frozen, _ = bind(groups, lambda named: not named.param.requires_grad, stack_limit=1)
    with _updates(terms or frozen, context) as updates, _unfrozen(() if terms else frozen):
        for write in [update.restoration() for update in updates.values()]:
            write()
    torch.clear_autocast_cache()
    if terms:
        _warn_if_infeasible(frozen, context)


def _warn_if_infeasible(frozen: Sequence[ParameterTerm], context: StepContext) -> None:
    """A joint constraint is left out, as its frozen arguments are constants."""
    terms = [t for t in frozen if not any(each.is_joint for each in t.terms)]
    with _updates(terms, context) as updates:
        names = [t.name for t, u in updates.items() if max(u.violations()) > t.rounding.half]
    if names:
        warn(
            f"restore left {list_names(names)} off the constraint, since it moves no frozen weight "
            "while others are trainable. To move it too, unfreeze it for the call."
        )


@contextmanager
def _unfrozen(terms: Sequence[ParameterTerm]) -> Iterator[None]:
    """Let autograd see the parameters that a callable reads itself."""
    readers = [t for t in terms if isinstance(t, AutogradTerm) and t.reads_parameters]
    frozen = [named.param for term in readers for named in term.named_params]

    def freeze() -> None:
        for p in frozen:
            p.requires_grad_(False)

    with OnExit(freeze):
        for p in frozen:
            p.requires_grad_(True)
        yield


@contextmanager
def _updates(
    terms: Sequence[ParameterTerm], context: StepContext
) -> Iterator[dict[ParameterTerm, Update]]:
    """Yield training's updates, which unlike a `Problem` take sharded and 16-bit weights."""
    Scales(terms).load(context.state)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.inference_mode(False), differentiating(device):
        yield {term: update_of(term, context) for term in terms}
