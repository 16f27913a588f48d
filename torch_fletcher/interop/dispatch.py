"""The methods by name, and the options and checks of solvers and of training methods."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import nn, optim
from torch.optim import Optimizer

from ..errors import warn
from ..methods.base import Method, Settings
from ..methods.gradient_eigenstep import GradientEigenstep
from ..methods.lbfgs import LBFGS
from ..methods.newton import Newton
from ..problem.tolerances import Tolerances
from ..terms.parameters import Group, tightest
from ..training.guard import refuse
from ..training.muon import Muon, require_matrices
from ..training.options import (
    base_defaults,
    constructor_options,
    method_entries,
    option_names,
    options_for,
)
from ..utils.shards import refuse_sharded
from ..utils.vectors import working_dtype
from .assignment import Groups, has_squared_slacks, shape_of

Kind = type[Optimizer] | type[Method[Any]]

METHODS: dict[str, Kind] = {
    "adam": optim.Adam,
    "adamw": optim.AdamW,
    "sgd": optim.SGD,
    "muon": Muon,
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


def defaults_of(kind: Kind, options: Mapping[str, Any], entries: Group) -> dict[str, Any]:
    """Return a method's own hyperparameters, with those of ``options`` that it has.

    ``entries`` are those that the user gave it in a group, which some classes cannot do without.
    """
    if not issubclass(kind, Method):
        named = constructor_options(kind, dict(options))
        others = {key: value for key, value in options.items() if key not in named}
        return base_defaults(kind, options_for(kind, options), others | entries)
    own = {key: option.default for key, option in kind.options.items()}
    return {"lr": 1.0, **own, **options}


def check_group(kind: Kind, group: Group, existing: Sequence[Group]) -> None:
    """Raise if a new group does not suit its method."""
    if not issubclass(kind, Method):
        return _check_training_group(kind, group)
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


def _check_training_group(kind: type[Optimizer], group: Group) -> None:
    shaped = [p for p in group["params"] if not nn.parameter.is_lazy(p)]
    require_matrices(kind, [p for p in shaped if p.requires_grad or kind is not Muon])
    ndims = {len(shape_of(p)) for p in group["params"]}
    base_defaults(kind, constructor_options(kind, group), method_entries(group), ndims)
    if hasattr(kind, "train") and hasattr(kind, "eval"):
        reason = (
            f"{kind.__name__} evaluates at an average of its iterates, by train() and eval(). "
            "FletcherOptimizer has neither, as that average is off the constraint. Use 'adamw' "
            "with a schedule, or average the weights with AveragedModel and call restore()."
        )
        if not group.get("train_mode", True):
            raise ValueError(reason)
        warn(reason)


def is_training(kind: Kind) -> bool:
    """Return whether it is a training method. Only those can be split over groups and ranks."""
    return not issubclass(kind, Method)


def settings_of(
    groups: Sequence[Group], options: Iterable[str], *, converges_fast: bool
) -> Settings:
    """Return the first group's settings, with the tightest tolerances of all."""
    first, keys = groups[0], ("feasibility_tol", "grad_tol", "curvature_tol")
    feasibility, gradient, curvature = (tightest(groups, key) for key in keys)
    second_order = takes_eigensteps(groups)
    # With squared slacks, only the curvature shows that a multiplier has the wrong sign.
    second_order |= isinstance(groups, Groups) and has_squared_slacks(groups)
    return Settings(
        Tolerances(feasibility, gradient, curvature, second_order, converges_fast),
        float(first["lr"]),
        None if first["penalty"] is None else float(first["penalty"]),
        {key: first[key] for key in options},
    )


def maximizes(groups: Sequence[Group], feature: str) -> bool:
    """Return the groups' ``maximize``. ``feature`` names the caller, which needs them to agree."""
    directions = {bool(group["maximize"]) for group in groups}
    if len(directions) > 1:
        raise ValueError(f"{feature} needs maximize to be the same in every group.")
    return directions.pop()


def takes_eigensteps(groups: Sequence[Group]) -> bool:
    return any(group["curvature_tol"] != math.inf for group in groups)


def check_lagrangian(kind: Kind, groups: Sequence[Group]) -> None:
    """Raise if the groups, whose first method is ``kind``, cannot use ``lagrangian``."""
    if not is_training(kind):
        raise ValueError(
            f"lagrangian needs a training method such as 'adam', not {groups[0]['method']!r}. "
            "Give a solver its constraints as callables."
        )
    if groups[0].get("capturable"):
        refuse("lagrangian, whose multipliers are computed on the host")
    if takes_eigensteps(groups):
        raise ValueError(needs_callables("A finite curvature_tol"))


def needs_callables(feature: str) -> str:
    return (
        f"{feature} must evaluate every constraint at points of its own, which it cannot do for "
        "those that lagrangian brings. Build an optimizer that has them as callables."
    )
