"""The format of ``state_dict``.

It is torch's, and holds only what ``torch.load(weights_only=True)`` accepts. Our additions live in
each parameter group, since ``torch.distributed.checkpoint`` drops other top-level keys:
``format``, ``method``, ``shapes``, and descriptions in place of ``constraint`` and ``declared``.

Format 2 adds the key ``stochastic`` and the running means of such a constraint. A group has that
key only if it was given, because a distributed load asks the file for every key that the live
optimizer has. So format 1 is format 2 without them, and loads either way.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .constraints.assignment import items_of, shape_of
from .constraints.base import Constraint, Group

FORMAT = 2
# Keys that a group may lack. The live optimizer's value holds, so that a run can take them up.
_OPTIONAL = ("stochastic",)
# State that keeps a dtype of its own, even where it has the shape of its parameter.
_OWN_DTYPE = ("pair", "mean_")

StateDict = dict[str, Any]


def export(state_dict: StateDict, groups: Sequence[Group]) -> StateDict:
    """Return the state with descriptions in place of the live constraints."""
    described = [
        {**{key: _plain(value) for key, value in packed.items()}, **_descriptions(group)}
        for packed, group in zip(state_dict["param_groups"], groups, strict=True)
    ]
    return {**state_dict, "param_groups": described}


def admit(state_dict: StateDict, groups: Sequence[Group]) -> StateDict:
    """Return a copy to load, or raise ``ValueError`` if it is not a checkpoint of these groups."""
    saved_groups = state_dict.get("param_groups")
    if not saved_groups or "state" not in state_dict or "format" not in saved_groups[0]:
        raise _refusal("it was not saved by FletcherOptimizer", "Load only the model's weights")
    if len(saved_groups) != len(groups):
        raise _refusal(f"it has {len(saved_groups)} parameter groups, not {len(groups)}")
    for number, (saved, group) in enumerate(zip(saved_groups, groups, strict=True)):
        if saved.get("format") not in range(1, FORMAT + 1):
            reason = f"its format is {saved.get('format')!r}, and this release reads up to {FORMAT}"
            raise _refusal(reason, "Upgrade torch_fletcher")
        expected = {"method": group["method"], **_descriptions(group)}
        if saved.get("stochastic") and not group.get("stochastic"):
            raise _refusal(f"group {number} has stochastic True, not False")
        for key, value in expected.items():
            if saved.get(key) != value:
                raise _refusal(f"group {number} has {key} {saved.get(key)!r}, not {value!r}")
    migrated = [
        {**saved, "format": FORMAT, **{key: group[key] for key in _OPTIONAL if key in group}}
        for saved, group in zip(saved_groups, groups, strict=True)
    ]
    return {**state_dict, "param_groups": migrated, "state": copy.deepcopy(state_dict["state"])}


def undo_casts(loaded: dict[str, Any], saved: dict[str, Any], param: Tensor) -> None:
    """Give their dtype back to the entries that do not follow the parameter's.

    Torch casts all state to the parameter's dtype, which would round counters and, beside a
    float32 parameter, the float64 pairs of L-BFGS.
    """
    for key, value in saved.items():
        is_tensor = isinstance(value, Tensor) and key != "step"
        if is_tensor and (value.shape != param.shape or key.startswith(_OWN_DTYPE)):
            loaded[key] = value.to(param.device)


def _descriptions(group: Group) -> dict[str, Any]:
    return {
        "constraint": _describe(group["constraint"]),
        "shapes": [shape_of(param) for param in group["params"]],
        "declared": [_describe(constraint) for constraint in group["declared"]],
    }


def _describe(constraint: object) -> str:
    names = [repr(c) if isinstance(c, Constraint) else "callable" for c in items_of(constraint)]
    return " and ".join(names) or "free"


def _plain(value: Any) -> Any:
    """Replace NumPy numbers, which a default ``torch.load`` refuses."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _refusal(reason: str, fix: str = "Build the optimizer as it was when saved") -> ValueError:
    return ValueError(f"Cannot load this checkpoint: {reason}. {fix}. Nothing was changed.")
