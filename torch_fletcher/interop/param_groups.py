"""Checking the arguments of the optimizer, and turning them into parameter groups."""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Container, Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam

from ..terms.parameters import Group
from ..training.base_optimizer import share_momentum
from ..training.options import METHOD_KEYS, method_entries
from ..utils.shards import refuse_flattened
from ..utils.transfers import has_data
from .assignment import (
    AnyConstraint,
    GivenConstraints,
    Groups,
    check,
    is_joint,
    named_params_in,
    normalized,
)
from .capture import check_capturable
from .checkpoint import FORMAT, OPTIONAL
from .declarations import require_plain
from .descriptions import recognise
from .dispatch import METHODS, TOLERANCES, Kind, check_group, defaults_of, is_training, options_of
from .precedence import precedence, warn_of_overridden_constraints
from .ranks import Ranks
from .registry import Registry
from .unused import warn_of_unused

DEFAULT_RADIUS = 0.5
_COMMON_DEFAULTS: dict[str, Any] = {
    "radius": DEFAULT_RADIUS,
    "penalty": None,
    **dict.fromkeys(TOLERANCES),
    "maximize": False,
}
# The arguments that do not depend on the method, and the entries of a group that do not.
_SETTINGS = (*_COMMON_DEFAULTS, *OPTIONAL)
_COMMON = (*_SETTINGS, "constraint", "format")
_NOT_NEGATIVE = ("lr", "eps", "weight_decay", "momentum", "dampening", *TOLERANCES)


def resolve_method(method: Any) -> tuple[str, Kind]:
    """Return the name that goes into checkpoints, and the class."""
    if isinstance(method, str):
        spelling = {name.replace("-", ""): name for name in METHODS}
        method = spelling.get(method.lower().replace("-", "").replace("_", ""), method)
        if method not in METHODS:
            raise ValueError(
                f"Unknown method {method!r}. Choose from {', '.join(map(repr, METHODS))}, or "
                "pass a torch.optim.Optimizer subclass."
            )
        return method, METHODS[method]
    if not (isinstance(method, type) and issubclass(method, Optimizer)):
        raise TypeError(
            f"method must be a name such as 'adam' or an Optimizer class, not an instance; "
            f"got {method!r}"
        )
    if issubclass(method, SparseAdam):
        raise ValueError(
            "The training step makes gradients dense, which SparseAdam refuses. Use 'adam'."
        )
    closure = inspect.signature(method.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise ValueError(
            f"{method.__name__} needs a closure, but the training step runs on .grad alone. "
            "Use method='lbfgs' or method='newton'."
        )
    return next((n for n, kind in METHODS.items() if kind is method), method.__name__), method


def set_up(
    given: Any,
    constraint: AnyConstraint | None,
    method: Any,
    ranks: Ranks,
    settings: Mapping[str, Any],
) -> tuple[Group, Registry]:
    """Check an optimizer's arguments, and return its defaults and its registry."""
    name, kind = resolve_method(method)
    common = {**_COMMON_DEFAULTS, **{k: v for k, v in settings.items() if k in _SETTINGS}}
    options = {k: v for k, v in settings.items() if k not in _SETTINGS}
    if options.get("lr") is None:
        options.pop("lr", None)
    groups = [g for g in given if isinstance(g, dict)] if isinstance(given, list) else []
    others = [resolve_method(m)[1] for group in groups if (m := group.get("method", name)) != name]
    _check_options(name, [kind, *others], options)
    if common["curvature_tol"] is None and is_training(kind):
        common["curvature_tol"] = math.inf
    for key, default in OPTIONAL.items():  # `checkpoint` says why these keys are left out.
        if common.get(key) is default:
            del common[key]
    own = {"constraint": normalized(constraint), "method": name, "format": FORMAT}
    registry = Registry({name: kind}, options, ranks, own["constraint"])
    first = next((g for g in groups if g.get("method", name) in (name, method, kind)), {})
    return {**defaults_of(kind, options, _entries(first)), **own, **common}, registry


def _entries(given: Group) -> Group:
    """Return the entries of a user's group that are for its method."""
    others = *_COMMON, "params", "param_names", "method", "declared", "shapes"
    return method_entries(given) or {k: v for k, v in given.items() if k not in others}


def as_groups(params: Any) -> Any:
    """Return ``params`` in a form that can be iterated twice. Invalid forms are refused later."""
    if isinstance(params, nn.Module):
        return [{"params": params}]
    return params if isinstance(params, Tensor | set | frozenset) else list(params)


def _check_options(name: str, kinds: Sequence[Kind], options: Mapping[str, Any]) -> None:
    """Raise unless each option is valid, and belongs to one of the methods in use."""
    _check_numbers(options)
    known: list[str] = []
    for kind in kinds:
        known += options_of(kind) or options
    if unknown := [key for key in options if key not in known]:
        choices = [*dict.fromkeys([*known, *_SETTINGS])]
        close = difflib.get_close_matches(unknown[0], choices, 1)
        hint = f"Did you mean {close[0]}? " if close else ""
        hint += f"Its options are {', '.join(choices)}."
        raise TypeError(f"method={name!r} has no option {unknown[0]!r}. {hint}")


def add_group(
    given: Any, defaults: Group, registry: Registry, groups: list[Group], *, is_late: bool = False
) -> None:
    """Append a complete, valid group to ``groups``, or raise and change nothing.

    Unless it ``is_late``, the time does not grow with the groups, and `finish_groups` must follow.
    """
    _require_dict(given)
    existing = Groups(groups, registry.constraints)
    name, kind = _method_of(given.get("method", defaults["method"]), defaults, registry)
    own = defaults
    if name != defaults["method"] or METHOD_KEYS in defaults:
        common = {key: defaults[key] for key in _COMMON if key in defaults}
        own = {**defaults_of(kind, registry.options, _entries(given)), **common}
    taken = {p for other in groups for p in other["params"]} if is_late else registry.constraints
    group = _completed({**given, "method": name}, own, taken)
    check_group(kind, group, existing)
    constraints = _constraints(given, group, existing)
    if registry.ranks.partitioned:
        _check_partitioned(group, kind)
    if is_late:
        everything = Groups([*existing, group], {**registry.constraints, **constraints})
        check_capturable(everything, {**registry.kinds, name: kind})
        warn_of_overridden_constraints(everything, len(existing))
        warn_of_unused(everything, kind, len(existing))
    registry.kinds[name] = kind
    registry.register(group, constraints)
    registry.ranks.forget_unrelated()
    groups.append(group)
    if is_late:
        share_momentum(groups, defaults)


def finish_groups(groups: Groups, defaults: Group, registry: Registry) -> None:
    """Check an optimizer's first groups as a whole."""
    check_capturable(groups, registry.kinds)
    share_momentum(groups, defaults)
    if not registry.ranks.partitioned:  # Under ZeRO, another rank may have them all.
        require_constraint(groups)
    warn_of_overridden_constraints(groups, 0)
    warn_of_unused(groups, registry.kinds[defaults["method"]])


def bare_groups(params: Any, constraint: AnyConstraint | None) -> Groups:
    """Return groups that hold constraints and no method, from what an optimizer would take."""
    given, constraints = as_groups(params), dict[Tensor, GivenConstraints]()
    groups = Groups([], constraints)
    defaults = {**_COMMON_DEFAULTS, "constraint": normalized(constraint), "lr": 1.0}
    for entry in given if given and isinstance(next(iter(given)), dict) else [{"params": given}]:
        _require_dict(entry)
        group = _completed(entry, defaults, constraints)
        constraints.update(_constraints(entry, group, groups))
        groups.append(group)
    require_constraint(groups)
    warn_of_overridden_constraints(groups, 0)
    return groups


def _require_dict(given: Any) -> None:
    if not isinstance(given, dict) or "params" not in given:
        raise TypeError(f"A parameter group must be a dict with 'params'; got {type(given)}")


def _completed(given: Group, defaults: Group, taken: Container[Tensor]) -> Group:
    params, names = _parameters(given["params"])
    group = {**defaults, **given, "params": params}
    if any(p in taken for p in params):
        raise ValueError("some parameters appear in more than one parameter group")
    if names:
        group["param_names"] = names
    _check_numbers(group)
    for key in OPTIONAL:
        if not isinstance(group.get(key, False), bool):
            raise TypeError(f"{key} must be True or False; got {group[key]!r}")
    return group


def _constraints(given: Group, group: Group, existing: Groups) -> dict[Tensor, GivenConstraints]:
    """Return the constraints on each parameter of a new group, or raise if they do not fit."""
    if isinstance(shared := group["constraint"], str) and "declared" in given:  # It is a copy.
        shared = recognise(shared, [pair.shared for pair in existing.constraints.values()])
    group["constraint"] = normalized(shared)
    named_params = named_params_in(group, len(existing), len(existing.constraints))
    is_unconstrained = given.get("constraint", True) is None and "declared" not in given
    is_module = isinstance(given["params"], nn.Module)
    constraints = precedence(
        named_params, group["constraint"], is_unconstrained=is_unconstrained, is_module=is_module
    )
    check(named_params, constraints)
    return constraints


def require_constraint(groups: Groups) -> None:
    if not (groups.has_constraint or any(group.get("stochastic") for group in groups)):
        raise ValueError(
            "No parameter has a constraint. Declare one with constrain(layer), or pass "
            "constraint=Stiefel(), Sphere() or a callable. If only frozen layers have one, pass "
            "their parameters too: they stay as they are until unfrozen. If optimizer.lagrangian "
            "is to bring all the constraints, pass stochastic=True."
        )


def _method_of(method: Any, defaults: Group, registry: Registry) -> tuple[str, Kind]:
    is_known = isinstance(method, str) and method in registry.kinds
    name, kind = (method, registry.kinds[method]) if is_known else resolve_method(method)
    if registry.kinds.get(name, kind) is not kind:
        raise ValueError(f"Two different methods are called {name}. Rename one of the classes.")
    first = registry.kinds[defaults["method"]]
    if kind is not first and not (is_training(kind) and is_training(first)):
        raise ValueError(
            f"Only training methods can differ between groups; got method={name!r} in a group "
            f"beside method={defaults['method']!r}. Give a solver to the optimizer as a whole."
        )
    return name, kind


def _check_partitioned(group: Group, kind: Kind) -> None:
    if not is_training(kind) or is_joint(group["constraint"]) or group.get("stochastic"):
        raise ValueError(
            "ZeroRedundancyOptimizer gives each rank different parameters, so it suits only "
            "training methods with exact constraints on single parameters. Use plain DDP."
        )


def _parameters(given: Any) -> tuple[list[Tensor], list[str]]:
    """Return the distinct parameters, and their names if they have any."""
    if isinstance(given, set | frozenset):
        raise TypeError("Parameters must come in a list or another ordered collection, not a set.")
    module = given if isinstance(given, nn.Module) else None
    if module is not None:
        given = module.named_parameters()
    items = [given] if isinstance(given, Tensor) else list(given)
    names: dict[Tensor, str | None] = {}
    for item in items:
        name, param = item if isinstance(item, tuple) else (None, item)
        if not isinstance(param, Tensor):
            raise TypeError(f"Only tensors can be optimized; got {type(param).__name__}")
        refuse_flattened(param)
        if not param.is_leaf:
            raise ValueError("can't optimize a non-leaf Tensor; use .detach().requires_grad_()")
        if param.requires_grad or param.is_floating_point() or param.is_complex():
            names.setdefault(param, name)
        elif module is None:
            raise TypeError(f"Parameters must be floating point or complex; got {param.dtype}")
    if module is not None:
        require_plain(module)
    labels = [name for name in names.values() if name is not None]
    return list(names), labels if len(labels) == len(names) else []


def _check_numbers(settings: Mapping[str, Any]) -> None:
    for key in (*_NOT_NEGATIVE, "radius", "penalty"):
        value = settings.get(key, 1.0)
        optional = key in (*TOLERANCES, "penalty", "eps")
        if (value is None and optional) or (key == "eps" and isinstance(value, tuple)):
            continue
        if isinstance(value, bool) or not isinstance(value, Real | Tensor):
            raise TypeError(f"{key} must be a number; got {value!r}")
        if isinstance(value, Tensor) and not has_data(value):
            continue
        strict = key in ("radius", "penalty")
        if not (float(value) > 0 if strict else float(value) >= 0):
            raise ValueError(f"{key} must be {'above' if strict else 'at least'} 0; got {value}")
        if math.isinf(value) and key not in (*TOLERANCES, "radius"):
            raise ValueError(f"{key} must be finite; got {value}")
    for key, value in settings.items():
        entries = value if isinstance(value, tuple | list) else [value]
        if any(isinstance(entry, float) and math.isnan(entry) for entry in entries):
            raise ValueError(f"{key} must not be NaN; got {value}")
