"""Noticing that another library has replaced a group's constrained parameters."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from torch import Tensor, nn

from ..errors import ConstraintError, warn
from ..terms.parameters import Group
from .assignment import GivenConstraints, shape_of


def check_replacements(
    group: Group, known: Mapping[Tensor, GivenConstraints], new: Mapping[Tensor, GivenConstraints]
) -> None:
    """Raise or warn if new tensors have replaced constrained ones, and cannot keep the constraints.

    ``known`` has the constraints so far, and ``new`` those that the group's parameters would get.
    The group's ``shapes`` and ``declared`` still describe its former parameters.
    """
    if not (arrivals := [p for p in group["params"] if p not in known]):
        return
    former = [*zip(group.get("shapes", ()), group.get("declared", ()), strict=False)]
    shapes = Counter(
        tuple(shape) for shape, own in former if shape and (own or group["constraint"])
    )
    lost = shapes - Counter(tuple(shape_of(p)) for p in group["params"])
    were_parameters = all(isinstance(p, nn.Parameter) for p in known)
    is_flat = all(p.ndim == 1 for p in arrivals)
    is_plain = were_parameters and not any(isinstance(p, nn.Parameter) for p in arrivals)
    # One vector may give way to a longer one. A plain tensor may be just this rank's part.
    is_joined = lost.total() > 1 or any(len(shape) > 1 for shape in lost)
    has_room = sum(p.numel() for p in arrivals) >= sum(map(math.prod, lost.elements()))
    if lost and is_flat and (is_plain or (is_joined and has_room)):
        raise ConstraintError(
            f"Something has replaced the constrained parameters of shapes {[*lost]} by a flat "
            "vector, on which their constraints mean nothing. DeepSpeed does that from ZeRO stage "
            "1 on. Use its stage 0, DDP, FSDP2 or torch's ZeroRedundancyOptimizer."
        )
    before = sum(own is not None for own in group.get("declared", ()))
    if before > sum(pair.declared is not None for pair in new.values()):
        warn(
            "A group's parameters were replaced, and a constraint that was declared on one of them "
            "has no effect on the new ones. Call constrain on those before they join the group."
        )
