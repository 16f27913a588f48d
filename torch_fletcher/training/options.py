"""What options and state a base optimizer's class has, which is found by building one."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..terms.parameters import Group
from ..utils.transfers import has_data

#: Some classes read their options from each group, and may refuse any other key there. A group of
#: such a class lists the class's keys under this one.
METHOD_KEYS = "method_keys"


def built(kind: type[Optimizer], groups: list[Group], options: Mapping[str, Any]) -> Optimizer:
    """Return ``kind`` on these groups, or on their parameters if it takes no groups."""
    try:
        return kind(groups, **options)
    except Exception as error:
        with suppress(Exception):
            return kind([p for group in groups for p in group["params"]], **options)
        if not isinstance(error, AssertionError | KeyError):
            raise
        raise ValueError(
            f"{kind.__name__} refuses a group with the keys {[*groups[0]]}: {error!r}. Write each "
            "group as that class's own documentation does."
        ) from error


def base_defaults(
    kind: type[Optimizer],
    options: Mapping[str, Any],
    entries: Mapping[str, Any],
    ndims: Collection[int] = (2,),
) -> dict[str, Any]:
    """Return the defaults of ``kind`` with ``options``, which its constructor validates.

    If it cannot be built without a group's ``entries``, return what it makes of that group.
    """
    if options.get("differentiable"):
        raise ValueError("differentiable=True is not supported: the step cannot be differentiated.")
    if isinstance(rate := options.get("lr"), Tensor) and not has_data(rate):
        return {**base_defaults(kind, {**options, "lr": 1.0}, entries, ndims), "lr": rate}
    params = [*map(_dummy, ndims or (2,))]
    with suppress(Exception):
        return dict(built(kind, [{"params": params}], options).defaults)
    group = built(kind, [{**entries, "params": params}], options).param_groups[0]
    del group["params"]
    return {**group, METHOD_KEYS: [*group]}


def method_entries(group: Group) -> dict[str, Any]:
    return {key: group[key] for key in group.get(METHOD_KEYS, ())}


def state_names(kind: type[Optimizer], group: Group, ndim: int) -> set[str]:
    """Return the keys of the state that ``kind`` keeps for a parameter of this group."""
    groups = [{**method_entries(group), "params": [param := _dummy(ndim)]}]
    optimizer = built(kind, groups, constructor_options(kind, group))
    param.grad = torch.ones_like(param)
    optimizer.step()
    return set(optimizer.state[param])


def _dummy(ndim: int) -> Tensor:
    return nn.Parameter(torch.zeros([1] * ndim, device="cpu"))


def option_names(kind: type[Optimizer]) -> list[str] | None:
    """Return the options that the constructor of ``kind`` names, or ``None`` if it takes any."""
    arguments = list(inspect.signature(kind).parameters.values())[1:]
    return None if any(a.kind is a.VAR_KEYWORD for a in arguments) else [a.name for a in arguments]


def options_for(kind: type[Optimizer], options: Mapping[str, Any]) -> dict[str, Any]:
    names = option_names(kind)
    return {key: value for key, value in options.items() if names is None or key in names}


def constructor_options(kind: type[Optimizer], group: Group) -> dict[str, Any]:
    """Return the entries of a group that the constructor of ``kind`` names."""
    names = list(inspect.signature(kind).parameters)[1:]
    return {name: group[name] for name in names if name in group and name != "maximize"}
