"""Solving, restoring feasibility and measuring violation, without a `FletcherOptimizer`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from ..constraints.parameters import Group
from ..errors import WarnOnce
from ..training.plan import updates_of
from ..training.update import StepContext, Update
from ..utils.context import differentiating
from .assignment import AnyConstraint, Groups
from .binding import bind
from .driver import Driver
from .param_groups import add_group, set_up
from .ranks import Ranks


def driver_for(
    params: Any, constraint: AnyConstraint, method: Any, settings: Mapping[str, Any]
) -> Driver:
    """Return a `Driver` for one group of parameters. The arguments are those of the optimizer."""
    settings, groups = dict(settings), list[Group]()
    ranks = Ranks(settings.pop("process_group", None))
    defaults, registry = set_up(params, constraint, method, ranks, settings)
    add_group({"params": params}, defaults, registry, groups)
    return registry.driver(groups, defaultdict(dict), defaults["constraint"])


def violation(groups: Groups, context: StepContext) -> float:
    """Return the largest block's ‖h‖, frozen parameters included."""
    with _updates(groups, context, frozen=True) as updates:
        values = [update.violation() for update in updates]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore_all(groups: Groups, context: StepContext | None = None) -> None:
    """Bring every block's ‖h‖ to rounding level. If one block fails, nothing is written."""
    context = context or StepContext({}, lambda: None, WarnOnce())
    with _updates(groups, context, frozen=False) as updates:
        for write in [update.restoration() for update in updates]:
            write()
    torch.clear_autocast_cache()


@contextmanager
def _updates(groups: Groups, context: StepContext, *, frozen: bool) -> Iterator[list[Update]]:
    """Yield training's updates, which unlike a `Problem` take sharded and 16-bit weights."""
    terms, _ = bind(groups, lambda named: frozen or named.param.requires_grad)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.inference_mode(False), differentiating(device):
        yield updates_of(terms, context)
