"""Taking over a run from the ``state_dict`` of a plain torch optimizer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..terms.parameters import Group
from ..training.options import (
    METHOD_KEYS,
    base_defaults,
    constructor_options,
    method_entries,
    state_names,
)

# These choose a kernel and not an algorithm, and older versions of torch lack some.
_KERNEL_OPTIONS = ("foreach", "fused", "capturable", "differentiable")
_DECOUPLED = "decoupled_weight_decay"


def mismatch(saved: Group, state: Mapping[Any, Any], group: Group, kind: type[Optimizer]) -> str:
    """Say why a torch optimizer's group cannot continue as ours, or return "".

    It does not name its class, so its options and its state are compared with those of ``kind``.
    """
    ndims = {len(shape) for shape in group["shapes"]}
    defaults = base_defaults(kind, constructor_options(kind, group), method_entries(group), ndims)
    optional = (*_KERNEL_OPTIONS, _DECOUPLED, METHOD_KEYS, "maximize")
    if missing := [key for key in defaults if key not in saved and key not in optional]:
        return f"has no {missing[0]}, so it is not that of method={group['method']!r}"
    if saved.get("weight_decay") and saved.get(_DECOUPLED) not in (None, group.get(_DECOUPLED)):
        return f"has {_DECOUPLED} {saved[_DECOUPLED]}, unlike method={group['method']!r}"
    if len(saved["params"]) != len(group["params"]):
        return f"has {len(saved['params'])} parameters, not {len(group['params'])}"
    names = {ndim: state_names(kind, adopted(saved, group), ndim) for ndim in ndims}
    for key, param in zip(saved["params"], group["params"], strict=True):
        if state.get(key) and (absent := names[param.ndim] - set(state[key])):
            return f"has no {min(absent)}, so it is not that of method={group['method']!r}"
        for name, value in state.get(key, {}).items():
            if isinstance(value, Tensor) and not _broadcasts(value, param):
                return f"has {name} of shape {tuple(value.shape)}, not {tuple(param.shape)}"
    return ""


def adopted(saved: Group, group: Group) -> Group:
    """Return our group with the saved hyperparameters, and with what a scheduler has added."""
    kept = {key: value for key, value in saved.items() if key not in (*_KERNEL_OPTIONS, _DECOUPLED)}
    return {**group, **kept}


def _broadcasts(value: Tensor, param: Tensor) -> bool:
    """Return whether state fits its parameter. Counters and Adafactor's moments only broadcast."""
    pairs = zip(value.shape, param.shape, strict=False)
    return not value.ndim or (value.ndim == param.ndim and all(a in (1, b) for a, b in pairs))
