"""The format of ``state_dict``.

It is torch's, and holds only what ``torch.load(weights_only=True)`` accepts. Our additions live in
each parameter group, since ``torch.distributed.checkpoint`` drops other top-level keys:
``format``, ``method``, ``shapes``, and descriptions in place of ``constraint`` and ``declared``.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .constraints.assignment import items_of, shape_of
from .constraints.base import Constraint, Group

FORMAT = 1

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
        if saved.get("format") != FORMAT:
            reason = f"its format is {saved.get('format')!r}, and this release reads {FORMAT}"
            raise _refusal(reason, "Upgrade torch_fletcher")
        expected = {"method": group["method"], **_descriptions(group)}
        for key, value in expected.items():
            if saved.get(key) != value:
                raise _refusal(f"group {number} has {key} {saved.get(key)!r}, not {value!r}")
    return {**state_dict, "state": copy.deepcopy(state_dict["state"])}


def undo_casts(loaded: dict[str, Any], saved: dict[str, Any], param: Tensor) -> None:
    """Give their dtype back to the entries that do not follow the parameter's.

    Torch casts all state to the parameter's dtype, which would round counters and, beside a
    float32 parameter, the float64 pairs of L-BFGS.
    """
    for key, value in saved.items():
        is_tensor = isinstance(value, Tensor) and key != "step"
        if is_tensor and (value.shape != param.shape or key.startswith("pair")):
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
