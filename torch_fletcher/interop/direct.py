"""Working on constrained parameters with no optimizer around them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from ..constraints.parameters import Group
from ..errors import WarnOnce
from ..training.plan import parts_of
from ..training.update import Part, Surroundings
from ..utils.context import differentiating
from .assignment import AnyConstraint, Groups
from .binding import bind
from .driver import Driver
from .param_groups import add_group, set_up
from .ranks import Ranks


def driver_for(
    params: Any, constraint: AnyConstraint, method: Any, settings: Mapping[str, Any]
) -> Driver:
    """Return a method on one group of parameters. The arguments are those of the optimizer."""
    settings, groups = dict(settings), list[Group]()
    ranks = Ranks(settings.pop("process_group", None))
    defaults, ledger = set_up(params, constraint, method, ranks, settings)
    add_group({"params": params}, defaults, ledger, groups)
    return ledger.driver(groups, defaultdict(dict), defaults["constraint"])


def violation(groups: Groups, surroundings: Surroundings) -> float:
    """Return the largest block's ‖h‖, frozen parameters included."""
    with _parts(groups, surroundings, frozen=True) as parts:
        values = [part.violation() for part in parts]
    return math.nan if any(map(math.isnan, values)) else max(values, default=0.0)


def restore_all(groups: Groups, surroundings: Surroundings | None = None) -> None:
    """Bring every ‖h‖ to rounding. If one block fails, nothing is written."""
    surroundings = surroundings or Surroundings({}, lambda: None, WarnOnce())
    with _parts(groups, surroundings, frozen=False) as parts:
        for write in [part.restoration() for part in parts]:
            write()
    torch.clear_autocast_cache()


@contextmanager
def _parts(groups: Groups, surroundings: Surroundings, *, frozen: bool) -> Iterator[list[Part]]:
    """Parts can read and write sharded and half-precision weights, which a `Problem` cannot."""
    terms, _ = bind(groups, lambda member: frozen or member.param.requires_grad)
    device = terms[0].variables.device if terms else torch.device("cpu")
    with torch.inference_mode(False), differentiating(device):
        yield parts_of(terms, surroundings)
