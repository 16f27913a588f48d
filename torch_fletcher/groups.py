"""Checking the arguments of the optimizer, and turning them into parameter groups."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam

from .constraints.assignment import check, members_of, normalized, shape_of
from .constraints.base import Group
from .constraints.declarations import declarations
from .distributed import refuse_flattened, refuse_sharded
from .methods import METHODS, Kind
from .methods.solver import Solver
from .methods.training.stock import constructor_options, stock_defaults
from .vectors import working_dtype

_TOLERANCES = ("feasibility_tol", "grad_tol", "curvature_tol")
_NOT_NEGATIVE = ("lr", "eps", "weight_decay", "momentum", "dampening", *_TOLERANCES)


def resolve_method(method: Any) -> tuple[str, Kind]:
    """Return the name that goes into checkpoints, and the class."""
    if isinstance(method, str):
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
            "The split step makes gradients dense, which SparseAdam refuses. Use 'adam'."
        )
    closure = inspect.signature(method.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise ValueError(
            f"{method.__name__} needs a closure, but the split step runs on .grad alone. "
            "Use method='lbfgs' or method='newton'."
        )
    return next((n for n, kind in METHODS.items() if kind is method), method.__name__), method


def method_defaults(name: str, kind: Kind, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method's own hyperparameters, with ``options`` applied."""
    _check_numbers(options)
    if issubclass(kind, Solver):
        known: Any = ["lr", *kind.options]
    else:
        arguments = list(inspect.signature(kind).parameters.values())[1:]
        takes_any = any(a.kind is a.VAR_KEYWORD for a in arguments)
        known = options if takes_any else [a.name for a in arguments]
    if unknown := [key for key in options if key not in known]:
        raise TypeError(
            f"method={name!r} has no option {unknown[0]!r}. Its options are {', '.join(known)}."
        )
    if issubclass(kind, Solver):
        return {"lr": 1.0, **{key: rule.default for key, rule in kind.options.items()}, **options}
    return stock_defaults(kind, options)


def make_group(given: Any, defaults: Group, kind: Kind, existing: Sequence[Group]) -> Group:
    """Return a complete, valid group, or raise. ``given`` is left as it was."""
    if not isinstance(given, dict) or "params" not in given:
        raise TypeError(f"A parameter group must be a dict with 'params'; got {type(given)}")
    group = {**defaults, **given}
    if group["method"] != defaults["method"]:
        raise ValueError(f"All groups use one method; got method={group['method']!r} in a group.")
    params, names, declared = _parameters(given["params"])
    taken = {p for other in existing for p in other["params"]}
    if any(p in taken for p in params):
        raise ValueError("some parameters appear in more than one parameter group")
    if "constraint" in given and given["constraint"] is None:
        declared = [None] * len(params)
    group.update(params=params, declared=declared, shapes=[*map(shape_of, params)])
    group["constraint"] = normalized(group["constraint"])
    if names:
        group["param_names"] = names
    _check_numbers(group)
    if not isinstance(group.get("stochastic", False), bool):
        raise TypeError(f"stochastic must be True or False; got {group['stochastic']!r}")
    if issubclass(kind, Solver):
        _check_solver_group(group, kind, existing)
    else:
        stock_defaults(kind, constructor_options(kind, group), {*map(len, group["shapes"])})
    check(members_of([*existing, group])[-1])
    return group


def require_constraint(groups: Sequence[Group]) -> None:
    for group in groups:
        if group["params"] and any(
            c is not None for c in [group["constraint"], *group["declared"]]
        ):
            return
    raise ValueError(
        "No parameter has a constraint. Pass the module itself, FletcherOptimizer(model), since "
        "model.parameters() cannot see what its layers declare; declare one with constrain(layer); "
        "or pass constraint=Stiefel(), Sphere() or a callable."
    )


def _parameters(given: Any) -> tuple[list[Tensor], list[str], list[Any]]:
    """Return the distinct parameters, their names if they have any, and their declarations."""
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
    declared = declarations(module) if module is not None else {}
    labels = [name for name in names.values() if name is not None]
    return list(names), labels if len(labels) == len(names) else [], [*map(declared.get, names)]


def _check_numbers(settings: Mapping[str, Any]) -> None:
    for key in (*_NOT_NEGATIVE, "radius", "penalty"):
        value = settings.get(key, 1.0)
        optional = key in (*_TOLERANCES, "penalty", "eps")
        if (value is None and optional) or (key == "eps" and isinstance(value, tuple)):
            continue
        if isinstance(value, bool) or not isinstance(value, Real | Tensor):
            raise TypeError(f"{key} must be a number; got {value!r}")
        strict = key in ("radius", "penalty")
        if not (float(value) > 0 if strict else float(value) >= 0):
            raise ValueError(f"{key} must be {'above' if strict else 'at least'} 0; got {value}")
        if math.isinf(value) and key not in (*_TOLERANCES, "radius"):
            raise ValueError(f"{key} must be finite; got {value}")
    for key, value in settings.items():
        entries = value if isinstance(value, tuple | list) else [value]
        if any(isinstance(entry, float) and math.isnan(entry) for entry in entries):
            raise ValueError(f"{key} must not be NaN; got {value}")


def _check_solver_group(group: Group, kind: type[Solver], existing: Sequence[Group]) -> None:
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
                f"{feature} cannot compare losses in {p.dtype}. Use float32 or float64 weights, "
                "or a training method such as 'adam'."
            )
    for key, (default, low, high, number) in kind.options.items():
        value: Any = group[key]
        if value is None and default is None:
            continue
        if not isinstance(value, number):
            raise TypeError(
                f"{key} must be {'an int' if number is int else 'a number'}; got {value!r}"
            )
        if not low < group[key] < high:
            raise ValueError(f"{key} must lie strictly between {low} and {high}; got {value}")
    kind.check(group)
    for key in ("penalty", "maximize", *_TOLERANCES, *kind.options):
        if existing and group[key] != existing[0][key]:
            raise ValueError(
                f"{feature} solves one problem over all groups, so {key} must be the same in "
                f"each; got {group[key]} and {existing[0][key]}"
            )
