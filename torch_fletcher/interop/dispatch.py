"""The methods by name, and the options and checks of solvers and of training methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import optim
from torch.optim import Optimizer

from ..methods.base import Method
from ..methods.gradient_eigenstep import GradientEigenstep
from ..methods.lbfgs import LBFGS
from ..methods.newton import Newton
from ..terms.parameters import Group
from ..training.base_optimizer import base_defaults, constructor_options, option_names, options_for
from ..utils.shards import refuse_sharded
from ..utils.vectors import working_dtype
from .assignment import shape_of
from .driver import settings_of

Kind = type[Optimizer] | type[Method[Any]]

METHODS: dict[str, Kind] = {
    "adam": optim.Adam,
    "adamw": optim.AdamW,
    "sgd": optim.SGD,
    "gradient-eigenstep": GradientEigenstep,
    "newton": Newton,
    "lbfgs": LBFGS,
}
TOLERANCES = ("feasibility_tol", "grad_tol", "curvature_tol")


def kind_named(name: str) -> Kind:
    """Return the class of one of `METHODS`, or of one of torch's optimizers."""
    kind = METHODS.get(name) or getattr(optim, name, None)
    if not isinstance(kind, type):
        raise ValueError(f"A group has the unknown method {name!r}. Add it with add_param_group.")
    return kind


def options_of(kind: Kind) -> list[str] | None:
    """Return the names of a method's options, or ``None`` if it takes any."""
    return ["lr", *kind.options] if issubclass(kind, Method) else option_names(kind)


def defaults_of(kind: Kind, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a method's own hyperparameters, with those of ``options`` that it has."""
    if not issubclass(kind, Method):
        return base_defaults(kind, options_for(kind, options))
    own = {key: option.default for key, option in kind.options.items()}
    return {"lr": 1.0, **own, **options}


def check_group(kind: Kind, group: Group, existing: Sequence[Group]) -> None:
    """Raise if a new group does not suit its method."""
    if not issubclass(kind, Method):
        ndims = {len(shape_of(p)) for p in group["params"]}
        base_defaults(kind, constructor_options(kind, group), ndims)
        return
    feature = f"method={group['method']!r}"
    refuse_sharded(group["params"], feature)
    if group.get("stochastic"):
        raise ValueError(
            f"{feature} needs a deterministic constraint. With stochastic=True, use a training "
            "method such as 'adam'."
        )
    for p in group["params"]:
        if p.requires_grad and p.dtype != working_dtype(p.dtype):
            raise TypeError(
                f"{feature} cannot compare losses in {p.dtype}. Use float32 or float64 "
                "weights, or a training method such as 'adam'."
            )
    for key, (default, low, high, number) in kind.options.items():
        value: Any = group[key]
        if value is None and default is None:
            continue
        if not isinstance(value, number):
            expected = "an int" if number is int else "a number"
            raise TypeError(f"{key} must be {expected}; got {value!r}")
        if not low < group[key] < high:
            raise ValueError(f"{key} must lie strictly between {low} and {high}; got {value}")
    kind.check(settings_of([group], kind.options, converges_fast=False), group["radius"])
    for key in ("penalty", "maximize", *TOLERANCES, *kind.options):
        if existing and group[key] != existing[0][key]:
            raise ValueError(
                f"{feature} solves one problem over all groups, so {key} must be the same in "
                f"each; got {group[key]} and {existing[0][key]}"
            )


def is_training(kind: Kind) -> bool:
    """Return whether it is a training method. Only those can be split over groups and ranks."""
    return not issubclass(kind, Method)
