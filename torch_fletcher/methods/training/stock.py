"""The stock torch optimizer that steps along r."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from ...constraints.base import Group
from ..base import State
from .closed_form import ClosedFormPart
from .fused import FusedAdam, can_fuse
from .gradients import set_grads
from .part import Part

# These add weight_decay·x to the gradient, unless their decoupled_weight_decay flag is set.
_COUPLED = (
    *(optim.Adam, optim.SGD, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adamax, optim.ASGD, optim.NAdam, optim.RAdam),
)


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
        self._fused: list[tuple[Part, FusedAdam]] = []
        self._plain: list[Part] = []
        self._params: list[Tensor] = []
        self._views: list[tuple[Group, dict[str, Any]]] = []

    def coupled_decay(self, group: Group) -> float:
        """Return the weight decay that is part of f, and so must be added before projecting."""
        return group["weight_decay"] if self._is_coupled(group) else 0.0

    def select(self, free: list[Tensor], parts: Sequence[Part]) -> None:
        """Choose the parameters to step. Free ones get exactly the update that torch gives them."""
        self._fused, self._plain = [], []
        for part in parts:
            group, params = part.term.members[0].group, part.term.params
            if isinstance(part, ClosedFormPart) and can_fuse(self._kind, group, params):
                self._fused.append((part, FusedAdam(group, params, self._state)))
            else:
                self._plain.append(part)
        constrained = [p for part in self._plain for p in part.term.params]
        self._params, self._views = [*free, *constrained], []
        for group in self._groups:
            choices: list[tuple[set[Tensor], Group]] = [(set(self._params), {})]
            if self._is_coupled(group):
                choices = [(set(free), {}), (set(constrained), {"weight_decay": 0.0})]
            for chosen, changes in choices:
                params = [p for p in group["params"] if p in chosen]
                self._views.append((group, {**changes, "params": params, "maximize": False}))

    def step(self, free_gradients: list[Tensor]) -> None:
        """Step along these gradients and the parts' directions. ``.grad`` is left as it was."""
        while self._initial_state:
            self._state.setdefault(*self._initial_state.popitem())
        if self._params:
            users = [p.grad for p in self._params]
            directions = [r for part in self._plain for r in part.directions]
            try:
                set_grads(self._params, free_gradients + directions)
                self._step_inner()
            finally:
                set_grads(self._params, users)
        for part, adam in self._fused:
            adam.step(part.directions)

    def _step_inner(self) -> None:
        pairs = [(group, changes) for group, changes in self._views if changes["params"]]
        views = self._inner.param_groups = [{**group, **changes} for group, changes in pairs]
        self._step(self._inner)
        if self._kind not in _COUPLED:  # Some optimizers keep running values in their groups.
            for view, (group, changes) in zip(views, pairs, strict=True):
                group.update({key: value for key, value in view.items() if key not in changes})

    def _is_coupled(self, group: Group) -> bool:
        return issubclass(self._kind, _COUPLED) and not group.get("decoupled_weight_decay")
