"""What ``capturable=True`` refuses: whatever needs the host to read a number within a step."""

from __future__ import annotations

import math
from collections.abc import Mapping

from torch import Tensor

from ..constraints.bounds import Bounds, Simplex
from ..constraints.constraint import Constraint
from ..constraints.function import Inequality
from ..constraints.quadratic import Quadratic
from ..terms.term import name_of
from ..training.guard import refuse
from ..training.masked import MASKED_STEPS
from ..utils.shards import is_sharded
from .assignment import Assignment, Groups, assignments_of, is_variant, named_params_of
from .dispatch import Kind


def is_capturable(groups: Groups) -> bool:
    return any(group.get("capturable") for group in groups)


def check_capturable(groups: Groups, kinds: Mapping[str, Kind]) -> None:
    """If the groups ask for ``capturable=True``, raise on anything in them that does not suit."""
    if not is_capturable(groups):
        return
    for group in groups:
        if not group.get("capturable"):
            refuse("a group that has capturable=False", "Give it to the optimizer as a whole.")
        if kinds[group["method"]] not in MASKED_STEPS:
            refuse(f"method={group['method']!r}", "Use 'adam', 'adamw' or 'sgd'.")
        if group.get("stochastic"):
            refuse("stochastic=True or lagrangian, whose multipliers are computed on the host")
        if group["curvature_tol"] != math.inf:
            refuse("a finite curvature_tol", "Call eigenstep outside the captured step.")
        if any(isinstance(beta, Tensor) for beta in group.get("betas", ())):
            refuse("tensors as betas", "Only lr may be a tensor.")
        if group.get("dampening"):
            refuse("dampening, which depends on whether the first step was skipped")
        if any(map(is_sharded, group["params"])):
            refuse("sharded (FSDP2, DTensor) parameters")
    earlier: dict[Tensor, list[object]] = {}
    for assignment in assignments_of(named_params_of(groups), groups.constraints):
        if is_variant(assignment.item):
            refuse(f"{_described(assignment)}, whose own methods the host must check")
        if not isinstance(assignment.item, Quadratic | Bounds | Simplex):
            refuse(_described(assignment), "It suits Stiefel, Sphere, Bounds and Simplex.")
        (items := earlier.setdefault(assignment.named_params[0].param, [])).append(assignment.item)
        sums = sum(isinstance(item, Simplex) for item in items)
        if len(items) > 1 and (sums > 1 or any(isinstance(item, Quadratic) for item in items)):
            refuse(f"{items} together on {assignment.named_params[0].name}")


def _described(assignment: Assignment) -> str:
    item, place = assignment.item, assignment.named_params[0].name
    if isinstance(item, Constraint | Inequality):
        return f"the {type(item).__name__} on {place}"
    return f"the callable {name_of(item)} on {place}"
