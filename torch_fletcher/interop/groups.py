"""Checking the arguments of the optimizer, and turning them into parameter groups."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam

from ..constraints.base import Group
from ..methods import METHODS, Kind
from ..methods.solver import Solver
from ..shards import refuse_flattened, refuse_sharded
from ..training.stock import constructor_options, option_names, options_for, stock_defaults
from ..vectors import working_dtype
from .assignment import Groups, Written, check, is_joint, members_of, normalized, shape_of
from .checkpoint import OPTIONAL
from .declarations import require_plain
from .descriptions import recognise
from .ledger import Ledger
from .precedence import precedence

_TOLERANCES = ("feasibility_tol", "grad_tol", "curvature_tol")
#: The entries of a group that do not depend on its method.
COMMON = (*_TOLERANCES, "constraint", "radius", "penalty", "maximize", "format", *OPTIONAL)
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


def method_defaults(kind: Kind, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the method's own hyperparameters, with those of ``options`` that it has."""
    if issubclass(kind, Solver):
        return {"lr": 1.0, **{key: rule.default for key, rule in kind.options.items()}, **options}
    return stock_defaults(kind, options_for(kind, options))


def check_options(name: str, kinds: Sequence[Kind], options: Mapping[str, Any]) -> None:
    """Raise unless each option is valid, and belongs to one of the methods in use."""
    _check_numbers(options)
    known: list[str] = []
    for kind in kinds:
        known += (
            ["lr", *kind.options] if issubclass(kind, Solver) else option_names(kind) or options
        )
    if unknown := [key for key in options if key not in known]:
        raise TypeError(
            f"method={name!r} has no option {unknown[0]!r}. Its options are "
            f"{', '.join(dict.fromkeys(known))}."
        )


def make_group(
    given: Any, defaults: Group, ledger: Ledger, existing: Groups
) -> tuple[Group, Kind, dict[Tensor, Written]]:
    """Return a complete, valid group with its method and constraints, or raise. Change nothing."""
    if not isinstance(given, dict) or "params" not in given:
        raise TypeError(f"A parameter group must be a dict with 'params'; got {type(given)}")
    name, kind = _method_of(given.get("method", defaults["method"]), defaults, ledger)
    if name != defaults["method"]:
        common = {key: defaults[key] for key in COMMON if key in defaults}
        defaults = {**method_defaults(kind, ledger.options), **common}
    params, names = _parameters(given["params"])
    group = {**defaults, **given, "method": name, "params": params}
    taken = {p for other in existing for p in other["params"]}
    if any(p in taken for p in params):
        raise ValueError("some parameters appear in more than one parameter group")
    if names:
        group["param_names"] = names
    _check_numbers(group)
    for key in "stochastic", "master_weights":
        if not isinstance(group.get(key, False), bool):
            raise TypeError(f"{key} must be True or False; got {group[key]!r}")
    if issubclass(kind, Solver):
        _check_solver_group(group, kind, existing)
    else:
        ndims = {len(shape_of(p)) for p in params}
        stock_defaults(kind, constructor_options(kind, group), ndims)
    if isinstance(shared := group["constraint"], str) and "declared" in given:  # It is a copy.
        shared = recognise(shared, [written.shared for written in existing.written.values()])
    group["constraint"], members = (
        normalized(shared),
        members_of([*existing, group], len(existing))[0],
    )
    is_freed = given.get("constraint", True) is None and "declared" not in given
    is_module = isinstance(given["params"], nn.Module)
    written = precedence(members, group["constraint"], is_freed=is_freed, is_module=is_module)
    check(members, written)
    if ledger.ranks.partitioned:
        _check_partitioned(group, kind)
    return group, kind, written


def require_constraint(groups: Groups) -> None:
    if all(pair == (None, None) for pair in groups.written.values()):
        raise ValueError(
            "No parameter has a constraint. Declare one with constrain(layer), or pass "
            "constraint=Stiefel(), Sphere() or a callable. If only frozen layers have one, pass "
            "their parameters too: they stay as they are until unfrozen."
        )


def _method_of(method: Any, defaults: Group, ledger: Ledger) -> tuple[str, Kind]:
    is_known = isinstance(method, str) and method in ledger.kinds
    name, kind = (method, ledger.kinds[method]) if is_known else resolve_method(method)
    if ledger.kinds.get(name, kind) is not kind:
        raise ValueError(f"Two different methods are called {name}. Rename one of the classes.")
    first = ledger.kinds[defaults["method"]]
    if kind is not first and (issubclass(kind, Solver) or issubclass(first, Solver)):
        raise ValueError(
            f"Only training methods can differ between groups; got method={name!r} in a group "
            f"beside method={defaults['method']!r}. Give a solver to the optimizer as a whole."
        )
    return name, kind


def _check_partitioned(group: Group, kind: Kind) -> None:
    if issubclass(kind, Solver) or is_joint(group["constraint"]) or group.get("stochastic"):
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
