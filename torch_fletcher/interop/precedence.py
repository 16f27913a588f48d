"""Whether a group's constraint or a layer's declaration applies, where a parameter has both.

A joint constraint applies in addition to declarations. A per-parameter one yields to them if the
group is a module, and overrides them if it is a list of tensors. Whichever loses gets a warning.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..errors import warn
from ..terms.parameters import NamedParam
from ..terms.term import list_names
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
    named_params: Sequence[NamedParam], shared: Any, *, is_unconstrained: bool, is_module: bool
) -> dict[Tensor, GivenConstraints]:
    """Return each parameter's constraints. ``is_unconstrained``: the group's is set to ``None``."""
    found = {} if is_unconstrained else declared_on(named.param for named in named_params)
    if (single := _on_single_parameters(shared)) and not is_module:
        lost = [m for m in named_params if not covers(single, found.get(m.param), m.param)]
        if lost:
            warn(
                f"The constraint given for {list_names([m.name for m in lost])} replaces the "
                f"declared {found[lost[0].param]}. {LIST_FORM}"
            )
        found = {}
    if not (single or is_unconstrained):
        _warn_of_manifolds([m for m in named_params if m.param not in found])
    return {named.param: GivenConstraints(shared, found.get(named.param)) for named in named_params}


def _warn_of_manifolds(free: Sequence[NamedParam]) -> None:
    """Warn of geoopt parameters, whose manifold only geoopt's own optimizers respect."""
    kinds = [(m.name, getattr(getattr(m.param, "manifold", None), "name", None)) for m in free]
    if names := [name for name, kind in kinds if kind not in (None, "Euclidean")]:
        warn(
            f"The geoopt manifold of {list_names(names)} has no effect here. Use a plain "
            "parameter, and declare its constraint with constrain(layer)."
        )


def warn_of_overridden_constraints(groups: Groups, first_new: int) -> None:
    """Warn if declarations override a new group's constraint on all its weights of some ndim."""
    by_group, constraints = named_params_of(groups, first_new), groups.constraints
    undeclared = [p for p, pair in constraints.items() if pair.declared is None]
    in_use = {(id(constraints[p].shared), len(shape_of(p))) for p in undeclared}
    overridden = []
    for named in itertools.chain(*by_group):
        param, (shared, declared) = named.param, constraints[named.param]
        if declared is None or covers(declared, _on_single_parameters(shared), param):
            continue
        if (id(shared), param.ndim) not in in_use:
            overridden.append(named.name)
    if overridden:
        warn(
            f"The group's constraint has no effect on {list_names(overridden)}, where the layer's "
            f"own declaration takes its place. {LIST_FORM}"
        )


def _on_single_parameters(constraint: Any) -> list[Any]:
    return [item for item in items_of(constraint) if form_of(item) == "each"]
