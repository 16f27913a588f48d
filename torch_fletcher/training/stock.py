"""The stock torch optimizer that steps along r."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from ..constraints.bound import Group
from .part import State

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
    if options.get("capturable"):
        raise ValueError(
            "capturable=True is not supported: the step reads ‖h‖ from the device, which a CUDA "
            "graph cannot hold. Capture the forward and backward passes alone."
        )
    return dict(kind([*map(_dummy, ndims or (2,))], **options).defaults)


def state_names(kind: type[Optimizer], options: Mapping[str, Any], ndim: int) -> set[str]:
    """Return the keys of the state that ``kind`` keeps for a parameter."""
    optimizer = kind([param := _dummy(ndim)], **options)
    param.grad = torch.ones_like(param)
    optimizer.step()
    return set(optimizer.state[param])


def _dummy(ndim: int) -> Tensor:
    return torch.zeros([1] * ndim, device="cpu", requires_grad=True)


def option_names(kind: type[Optimizer]) -> list[str] | None:
    """Return the options that the constructor of ``kind`` names, or ``None`` if it takes any."""
    arguments = list(inspect.signature(kind).parameters.values())[1:]
    return None if any(a.kind is a.VAR_KEYWORD for a in arguments) else [a.name for a in arguments]


def options_for(kind: type[Optimizer], options: Mapping[str, Any]) -> dict[str, Any]:
    names = option_names(kind)
    return {key: value for key, value in options.items() if names is None or key in names}


def constructor_options(kind: type[Optimizer], group: Group) -> dict[str, Any]:
    """Return the entries of a group that the constructor of ``kind`` names."""
    names = list(inspect.signature(kind).parameters)[1:]
    return {name: group[name] for name in names if name in group and name != "maximize"}


def share_momentum(groups: Sequence[Group], defaults: Group) -> None:
    """Let a scheduler that cycles ``betas`` reach the groups whose method has only ``momentum``.

    Such a scheduler writes the first of the betas in every group, and keeps the second. Here the
    second is the last value that was passed on, so a momentum set by hand still holds.
    """
    if len({group["method"] for group in (defaults, *groups)}) == 1:
        return
    if source := next((group for group in (defaults, *groups) if "betas" in group), None):
        defaults.setdefault("betas", source["betas"])
        for group in groups:
            group.setdefault("betas", (group.get("momentum", 0.0),) * 2)


class Stock:
    """One method's inner optimizer. It shares the outer one's state, and reads its groups anew."""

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
        self._inner = kind(copies, **options_for(kind, options))
        # What some constructors set up joins the shared state only when a step is certain.
        self._initial_state, self._inner.state = self._inner.state, state  # type: ignore[assignment]
        # The outer step has fired the hooks, so call the function beneath their wrapper.
        self._step = inspect.unwrap(kind.step, stop=lambda step: not hasattr(step, "hooked"))
        self._borrows_betas = (
            "momentum" in self._inner.defaults and "betas" not in self._inner.defaults
        )

    def coupled_decay(self, group: Group) -> float:
        """Return the weight decay that is part of f, and so must be added before projecting."""
        return group["weight_decay"] if self.is_coupled(group) else 0.0

    def is_coupled(self, group: Group) -> bool:
        return issubclass(self.kind, _COUPLED) and not group.get("decoupled_weight_decay")

    def prepare(self) -> None:
        """Call this once a step is certain."""
        while self._initial_state:
            self.state.setdefault(*self._initial_state.popitem())

    def step(self, selection: Sequence[tuple[Group, Group]]) -> None:
        """Step from ``.grad`` on these groups, each with its changes, which name the parameters."""
        for group, _ in selection if self._borrows_betas else ():
            if len(set(betas := group.get("betas", ()))) == 2:  # See `share_momentum`.
                group.update(momentum=betas[0], betas=(betas[0], betas[0]))
        views = self._inner.param_groups = [{**group, **changes} for group, changes in selection]
        self._step(self._inner)
        if self.kind not in _COUPLED:  # Some optimizers keep running values in their groups.
            for view, (group, changes) in zip(views, selection, strict=True):
                group.update({key: value for key, value in view.items() if key not in changes})


def stocks_of(
    kinds: Mapping[str, Any], options: Mapping[str, Any], groups: Sequence[Group], state: State
) -> dict[str, Stock]:
    """Return an inner optimizer for each method that has parameters, by its name."""
    names = dict.fromkeys(group["method"] for group in groups if group["params"])
    return {
        name: Stock(kinds[name], options, [g for g in groups if g["method"] == name], state)
        for name in names
    }
