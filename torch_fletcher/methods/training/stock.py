"""The stock torch optimizer that steps along r."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from ...constraints.base import Group
from ...distributed import is_sharded
from ..base import State

# These add weight_decay·x to the gradient, unless their decoupled_weight_decay flag is set.
_COUPLED = (
    *(optim.Adam, optim.SGD, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adamax, optim.ASGD, optim.NAdam, optim.RAdam),
)
_FUSED = (optim.Adam, optim.AdamW)


def stock_defaults(
    kind: type[Optimizer], options: Mapping[str, Any], ndims: Collection[int] = (2,)
) -> dict[str, Any]:
    """Return the defaults of ``kind`` with ``options``, which its constructor validates."""
    if options.get("differentiable"):
        raise ValueError("differentiable=True is not supported: the step cannot be differentiated.")
    dummies = [torch.zeros([1] * ndim, requires_grad=True) for ndim in ndims or (2,)]
    return dict(kind(dummies, **options).defaults)


def constructor_options(kind: type[Optimizer], group: Group) -> dict[str, Any]:
    """Return the entries of a group that the constructor of ``kind`` names."""
    names = list(inspect.signature(kind).parameters)[1:]
    return {name: group[name] for name in names if name in group and name != "maximize"}


class Stock:
    """An inner optimizer that shares the outer one's state and reads its groups at every step."""

    def __init__(
        self,
        kind: type[Optimizer],
        options: Mapping[str, Any],
        groups: Sequence[Group],
        state: State,
    ) -> None:
        self._kind, self._groups, self._state = kind, groups, state
        copies = [{k: v for k, v in group.items() if k != "param_names"} for group in groups]
        self._inner = kind(copies, **options)
        # What some constructors set up joins the shared state only when a step is certain.
        self._initial_state, self._inner.state = self._inner.state, state  # type: ignore[assignment]
        # The outer step has fired the hooks, so call the function beneath their wrapper.
        self._step = inspect.unwrap(kind.step, stop=lambda step: not hasattr(step, "hooked"))
        self._views: list[tuple[Group, dict[str, Any]]] = []

    def coupled_decay(self, group: Group) -> float:
        """Return the weight decay that is part of f, and so must be added before projecting."""
        coupled = self._kind in _COUPLED and not group.get("decoupled_weight_decay")
        return group["weight_decay"] if coupled else 0.0

    def select(self, free: Collection[Tensor], constrained: Collection[Tensor]) -> None:
        """Choose the parameters to step. Free ones get exactly the update that torch gives them."""
        self._views = []
        for group in self._groups:
            own = [p for p in group["params"] if p in constrained]
            rest = [p for p in group["params"] if p in free]
            if self._kind not in (*_COUPLED, *_FUSED):
                active = [p for p in group["params"] if p in constrained or p in free]
                self._views.append((group, {"params": active, "maximize": False}))
                continue
            fused = self._can_fuse(group, own)
            changes = {"params": own, "maximize": False, **({"fused": True} if fused else {})}
            if self._kind in _COUPLED and not group.get("decoupled_weight_decay"):
                changes["weight_decay"] = 0.0
            self._views += [(group, changes)] if own else []
            self._views += [(group, {"params": rest, "maximize": False})] if rest else []
            if fused:
                self._conform(own)

    def step(self) -> None:
        while self._initial_state:
            self._state.setdefault(*self._initial_state.popitem())
        views = self._inner.param_groups = [{**group, **changes} for group, changes in self._views]
        self._step(self._inner)
        if self._kind not in _FUSED:  # Some optimizers keep running values in their groups.
            for view, (group, changes) in zip(views, self._views, strict=True):
                group.update({key: value for key, value in view.items() if key not in changes})

    def _can_fuse(self, group: Group, params: Sequence[Tensor]) -> bool:
        unspecified = group.get("fused") is None and group.get("foreach") is None
        return (self._kind in _FUSED and unspecified) and all(
            p.is_floating_point()
            and p.device.type in ("cpu", "cuda")
            and p.is_contiguous()
            and not is_sharded(p)
            for p in params
        )

    def _conform(self, params: Sequence[Tensor]) -> None:
        """Fused kernels ignore strides, which loaded state need not share with its parameter."""
        for p in params:
            for key, value in (state := self._state.get(p, {})).items():
                if isinstance(value, Tensor):
                    state[key] = value.to(p.device, None if key == "step" else p.dtype).contiguous()
