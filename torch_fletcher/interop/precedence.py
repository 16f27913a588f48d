"""Whether a group's constraint or a layer's declaration applies, where a parameter has both.

A joint constraint holds beside declarations. One on single parameters gives way to them in a group
that is a module, and takes their place in a list of tensors. What is left without effect is named.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..constraints.base import list_names
from ..constraints.parameters import NamedParam
from ..errors import warn
from .assignment import (
    GivenConstraints,
    Groups,
    covers,
    form_of,
    items_of,
    named_params_of,
    shape_of,
)
from .declarations import declared_on

LIST_FORM = "To keep both, declare a list: constrain(layer, constraint=[first, second])."


def precedence(
    named_params: Sequence[NamedParam], shared: Any, *, is_freed: bool, is_module: bool
) -> dict[Tensor, GivenConstraints]:
    """Return what applies to each parameter. ``is_freed`` means that the group says ``None``."""
    found = {} if is_freed else declared_on(named.param for named in named_params)
    if (single := _on_single_parameters(shared)) and not is_module:
        lost = [m for m in named_params if not covers(single, found.get(m.param), m.param)]
        if lost:
            warn(
                f"The constraint given for {list_names([m.name for m in lost])} replaces the "
                f"declared {found[lost[0].param]}. {LIST_FORM}"
            )
        found = {}
    if not (single or is_freed):
        _warn_of_manifolds([m for m in named_params if m.param not in found])
    return {named.param: GivenConstraints(shared, found.get(named.param)) for named in named_params}


def _warn_of_manifolds(free: Sequence[NamedParam]) -> None:
    """geoopt's parameters carry a constraint that only its own optimizers read."""
    kinds = [(m.name, getattr(getattr(m.param, "manifold", None), "name", None)) for m in free]
    if names := [name for name, kind in kinds if kind not in (None, "Euclidean")]:
        warn(
            f"The geoopt manifold of {list_names(names)} has no effect here. Use a plain "
            "parameter, and declare its constraint with constrain(layer)."
        )


def warn_of_idle_constraints(groups: Groups, first_new: int) -> None:
    """Warn where declarations have left a new group's constraint no weight like theirs."""
    everyone, given_constraints = named_params_of(groups, first_new), groups.given_constraints
    in_use = {
        (id(pair.shared), len(shape_of(p)))
        for p, pair in given_constraints.items()
        if pair.declared is None
    }
    idle = []
    for named in itertools.chain(*everyone):
        param, (shared, declared) = named.param, given_constraints[named.param]
        is_displaced = declared is not None and not covers(
            declared, _on_single_parameters(shared), param
        )
        if is_displaced and (id(shared), param.ndim) not in in_use:
            idle.append(named.name)
    if idle:
        warn(
            f"The group's constraint has no effect on {list_names(idle)}, where the layer's own "
            f"declaration takes its place. {LIST_FORM}"
        )


def _on_single_parameters(constraint: Any) -> list[Any]:
    return [item for item in items_of(constraint) if form_of(item) == "each"]
