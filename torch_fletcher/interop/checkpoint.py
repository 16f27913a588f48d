"""Saving and loading the optimizer's ``state_dict``, and the history of its format.

The layout is torch's, and holds only what ``torch.load(weights_only=True)`` accepts. Our additions
are in each parameter group, since ``torch.distributed.checkpoint`` drops other top-level keys:
``format``, ``method``, ``shapes``, and descriptions in place of ``constraint`` and ``declared``.

Format 2 adds the keys in `OPTIONAL`, a stochastic constraint's running means, and the master copies
of half-precision weights. A group has those keys only if they were given, because a distributed
load asks the file for every key that the live optimizer has. Format 1 is format 2 without them.

Format 3 adds to a solver's state the scale factors (``unit_*``), the slacks of elastic mode, and
the barrier state and working set (``limit_*``). To a training state it adds which inequalities are
active. Each such key is there only while it is in use, so an older state is one that uses none.

Format 4 adds the state of ``lagrangian``. The first group's ``constraint`` is then a pair of its
description and that state. A key of its own would be silently lost, because a distributed load
reads only the keys of the live optimizer, which has not seen those constraints yet. A stochastic
callable gains a ``feedback`` table, and `StochasticUpdate` migrates an older state in its step. A
solver's state loses the `RETIRED_KEYS` of ``solver/checkpoint.py``. Under a `SimpleSet`, which is
new too, a training state has a ``normal`` and two means, and a solver's has ``x_with_slacks``
and ``set_bounds``.

Format 5 has other fields in the table of a `Feedback`, which its `from_format_4` converts. In the
state of ``lagrangian`` a count of steps replaces two losses. A weight under several sets has
``normal_2`` and so on. `Bounds` and `Simplex` have a normal too, unless `BoundsUpdate` keeps them.
A missing normal starts at zero. Under ``scale=None`` the state has the `Scales`.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..terms.parameters import Group
from ..training.master_weights import OWN_DTYPE
from . import torch_checkpoint

FORMAT = 5
# Keys that a group omits at these defaults. A resumed run may turn them on.
OPTIONAL = {"stochastic": False, "master_weights": True, "capturable": False}
# Keys for which loading keeps the live optimizer's value.
_LIVE = ("constraint", "declared", *OPTIONAL)
# Suffixes of float64 state, which stays on the CPU since some devices have no float64.
_ON_HOST = ("pair_products", "feedback", "feedback_deadband")

StateDict = dict[str, Any]


def export(state_dict: StateDict, groups: Sequence[Group], lagrangian: Any) -> StateDict:
    """Return the state in plain types, with "free" for no constraint."""
    described = [
        {**{key: _plain(value) for key, value in packed.items()}, **_descriptions(group)}
        for packed, group in zip(state_dict["param_groups"], groups, strict=True)
    ]
    if lagrangian is not None:
        described[0]["constraint"] = described[0]["constraint"], lagrangian
    # If any parameter has state, a distributed load wants an entry for each, as SGD makes none.
    empty: dict[int, Any] = {
        key: {}
        for packed, group in zip(state_dict["param_groups"], groups, strict=True)
        for key, p in zip(packed["params"], group["params"], strict=True)
        if p.requires_grad and state_dict["state"]
    }
    return {**state_dict, "state": empty | state_dict["state"], "param_groups": described}


def admit(state_dict: StateDict, groups: Sequence[Group], kinds: Mapping[str, Any]) -> StateDict:
    """Return a copy to load, or raise ``ValueError`` if it is not a checkpoint of these groups.

    ``kinds`` has each method's class. The copy has the state of ``lagrangian`` under that key.
    """
    saved_groups = state_dict.get("param_groups")
    if not saved_groups or "state" not in state_dict:
        raise _refusal("it is not an optimizer's state_dict", "Pass optimizer.state_dict()")
    if len(saved_groups) != len(groups):
        raise _refusal(f"it has {len(saved_groups)} parameter groups, not {len(groups)}")
    lagrangian = None
    if isinstance(pair := saved_groups[0].get("constraint"), tuple | list):
        description, lagrangian = pair
        saved_groups = [{**saved_groups[0], "constraint": description}, *saved_groups[1:]]
    migrated = [
        _own_group(number, saved, group)
        if "format" in saved
        else _torch_group(number, saved, group, state_dict["state"], kinds[group["method"]])
        for number, (saved, group) in enumerate(zip(saved_groups, groups, strict=True))
    ]
    state = copy.deepcopy(state_dict["state"])
    return {**state_dict, "param_groups": migrated, "state": state, "lagrangian": lagrangian}


def _own_group(number: int, saved: Group, group: Group) -> Group:
    if saved["format"] not in range(1, FORMAT + 1):
        reason = f"its format is {saved['format']!r}, and this release reads up to {FORMAT}"
        raise _refusal(reason, "Upgrade torch_fletcher")
    expected = {"method": group["method"], **_descriptions(group)}
    if saved.get("stochastic") and not group.get("stochastic"):
        raise _refusal(f"group {number} has stochastic True, not False")
    if saved["format"] == 1 and len(saved["declared"]) == len(expected["declared"]):
        # It was written when only a group that was a module found its declarations.
        pairs = zip(saved["declared"], expected["declared"], strict=True)
        expected["declared"] = ["free" if old == "free" else new for old, new in pairs]
    for key, value in expected.items():
        if saved.get(key) != value:
            raise _refusal(f"group {number} has {key} {saved.get(key)!r}, not {value!r}")
    saved = {key: value for key, value in saved.items() if key != "capturable"}
    return {**saved, "format": FORMAT, **{key: group[key] for key in _LIVE if key in group}}


def _torch_group(number: int, saved: Group, group: Group, state: StateDict, kind: type) -> Group:
    if not issubclass(kind, Optimizer):
        raise _refusal("it was not saved by FletcherOptimizer", "Load only the model's weights")
    if reason := torch_checkpoint.mismatch(saved, state, group, kind):
        fix = "Give FletcherOptimizer that optimizer's class as its method, and the same groups"
        raise _refusal(f"group {number} {reason}", fix)
    return torch_checkpoint.adopted(saved, group)


def casting_state() -> AbstractContextManager[object]:
    """Make loading cast state to each parameter's dtype, the default that torch will drop."""
    preserve = getattr(torch.optim, "preserve_state_dtype_on_load", None)
    return preserve(False) if preserve else nullcontext()


def undo_casts(loaded: dict[str, Any], saved: dict[str, Any], param: Tensor, group: Group) -> None:
    """Restore the saved dtype of the state entries that must not have the parameter's.

    Torch casts all state to the parameter's dtype, which would round counters, the state of a
    master copy, and what is kept in float64.
    """
    for key, value in saved.items():
        if not isinstance(value, Tensor):
            continue
        if key == "step":  # Torch would leave a capturable run's on the device, and wait for it.
            if not (group.get("capturable") or group.get("fused")):
                loaded[key] = loaded[key].cpu()
        elif value.shape != param.shape or key.startswith(OWN_DTYPE) or "master" in saved:
            loaded[key] = value.cpu() if key.endswith(_ON_HOST) else value.to(param.device)


def _descriptions(group: Group) -> dict[str, Any]:
    return {
        "constraint": group["constraint"] or "free",
        "shapes": group["shapes"],
        "declared": [text or "free" for text in group["declared"]],
    }


def _plain(value: Any) -> Any:
    """Replace NumPy numbers, which a default ``torch.load`` refuses."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _refusal(reason: str, fix: str = "Build the optimizer as it was when saved") -> ValueError:
    return ValueError(f"Cannot load this checkpoint: {reason}. {fix}. Nothing was changed.")
