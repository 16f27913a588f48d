"""The stock torch optimizer that steps along r."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import optim
from torch.optim import Optimizer

from ...constraints.base import Group
from ..base import State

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
        self.kind, self.groups, self.state = kind, groups, state
        #: Whether stepping some parameters at a time gives the same as stepping all at once.
        self.is_separable = kind.__module__.startswith("torch.optim.")
        copies = [{k: v for k, v in group.items() if k != "param_names"} for group in groups]
        self._inner = kind(copies, **options)
        # What some constructors set up joins the shared state only when a step is certain.
        self._initial_state, self._inner.state = self._inner.state, state  # type: ignore[assignment]
        # The outer step has fired the hooks, so call the function beneath their wrapper.
        self._step = inspect.unwrap(kind.step, stop=lambda step: not hasattr(step, "hooked"))

    def coupled_decay(self, group: Group) -> float:
        """Return the weight decay that is part of f, and so must be added before projecting."""
        return group["weight_decay"] if self.is_coupled(group) else 0.0

    def is_coupled(self, group: Group) -> bool:
        return issubclass(self.kind, _COUPLED) and not group.get("decoupled_weight_decay")

    def step(self, selection: Sequence[tuple[Group, Group]]) -> None:
        """Step from ``.grad`` on these groups, each with its changes, which name the parameters."""
        while self._initial_state:
            self.state.setdefault(*self._initial_state.popitem())
        views = self._inner.param_groups = [{**group, **changes} for group, changes in selection]
        self._step(self._inner)
        if self.kind not in _COUPLED:  # Some optimizers keep running values in their groups.
            for view, (group, changes) in zip(views, selection, strict=True):
                group.update({key: value for key, value in view.items() if key not in changes})
