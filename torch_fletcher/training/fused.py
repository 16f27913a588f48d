"""Torch's fused Adam kernel, called on the parameters of one term.

``Adam.step`` spends longer sorting small tensors than the kernel spends on them, and a term is
sorted already. The state is laid out as ``torch.optim.Adam`` lays it out.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence

import torch
from torch import Tensor, optim

from ..constraints.bound import Group
from ..shards import is_sharded
from .part import State


def can_fuse(kind: type, group: Group, params: Sequence[Tensor]) -> bool:
    """Return whether the kernel suits these parameters, and the user has not chosen otherwise."""
    if kind not in (optim.Adam, optim.AdamW) or group["fused"] is False or group["foreach"]:
        return False
    first = params[0]
    supported = first.is_floating_point() and first.device.type in ("cpu", "cuda")
    alike = all((p.dtype, p.device) == (first.dtype, first.device) for p in params)
    return supported and alike and not is_sharded(first) and all(p.is_contiguous() for p in params)


class FusedAdam:
    def __init__(self, group: Group, params: list[Tensor], state: State) -> None:
        self._group, self._params, self._state = group, params, state
        self._entries: list[dict[str, Tensor]] = []
        self._ones: list[Tensor] = []

    def prepare(self) -> None:
        """Find or create the state, unless it is still the one of the last step."""
        current = map(self._state.get, self._params)
        if not (
            self._entries and all(map(operator.is_, current, self._entries)) and all(self._entries)
        ):
            self._entries = [self._entry(p) for p in self._params]
            self._ones = [torch.ones_like(self._entries[0]["step"])] * len(self._entries)

    def step(self, gradients: Sequence[Tensor]) -> None:
        self.prepare()
        group = self._group
        entries, decoupled = self._entries, group["decoupled_weight_decay"]
        steps = [entry["step"] for entry in entries]
        if len(steps) == 1:
            steps[0].add_(self._ones[0])
        else:
            torch._foreach_add_(steps, self._ones)  # A Python 1 would be wrapped anew for each.
        torch._fused_adamw_(
            self._params,
            list(gradients),
            [entry["exp_avg"] for entry in entries],
            [entry["exp_avg_sq"] for entry in entries],
            [entry["max_exp_avg_sq"] for entry in entries] if group["amsgrad"] else [],
            steps,
            lr=float(group["lr"]),
            beta1=float(group["betas"][0]),
            beta2=float(group["betas"][1]),
            weight_decay=group["weight_decay"] if decoupled else 0.0,
            eps=group["eps"],
            amsgrad=group["amsgrad"],
            maximize=False,
        )
        torch.autograd.graph.increment_version(self._params)  # The kernel does not.

    def _entry(self, p: Tensor) -> dict[str, Tensor]:
        """Return the parameter's state. The kernel ignores strides, so loaded ones must match."""
        entry = self._state[p]
        step = torch.as_tensor(entry.get("step", 0.0), dtype=torch.float32, device=p.device)
        entry["step"] = step
        for key in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 2 + self._group["amsgrad"]]:
            entry[key] = entry[key].to(p).contiguous() if key in entry else torch.zeros_like(p)
        return entry
