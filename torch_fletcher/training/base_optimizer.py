"""The base optimizer: the torch optimizer that steps along the tangent gradient r.

Here are its wrapper `BaseOptimizer`, the fast path `FusedAdam`, and `metric_of`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from ..terms.parameters import Group, ParameterTerm
from ..utils.shards import is_sharded
from ..utils.torch_private import fused_adamw, without_step_hooks
from ..utils.transfers import upload
from .masked import adam_moments, create_adam_state, masked_step
from .muon import Muon, MuonBlocks, require_matrices
from .options import METHOD_KEYS, built, method_entries, options_for
from .update import State

# These add weight_decay·x to the gradient, unless their decoupled_weight_decay flag is set.
_COUPLED = (
    *(optim.Adam, optim.SGD, optim.RMSprop, optim.Adagrad, optim.Adadelta),
    *(optim.Adamax, optim.ASGD, optim.NAdam, optim.RAdam),
)
#: These move each entry against the sign of a mean of its own gradients.
ENTRYWISE = (*_COUPLED, optim.AdamW, optim.Rprop)
# Where torch's optimizers keep the mean or sum of squared gradients, v.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")
# This fraction of the mean √v is added to each √v, so that D is finite where there is no gradient.
_METRIC_OFFSET = 0.01
_STEP_AND_MOMENTS = operator.itemgetter("step", "exp_avg", "exp_avg_sq")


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


class BaseOptimizer:
    """One method's torch optimizer. It shares the outer state, and rereads the outer groups.

    Args:
        blocks: for `Muon`, how the constraints cut their parameters.
    """

    def __init__(
        self,
        kind: type[Optimizer],
        options: Mapping[str, Any],
        groups: Sequence[Group],
        state: State,
        blocks: Mapping[Tensor, MuonBlocks],
    ) -> None:
        self.kind, self.groups, self.state, self._blocks = kind, groups, state, blocks
        #: Whether stepping some parameters at a time gives the same as stepping all at once.
        self.is_separable = kind is Muon or kind.__module__.startswith("torch.optim.")
        copies = [
            {**method_entries(group), "params": group["params"]}
            if METHOD_KEYS in group
            else {key: value for key, value in group.items() if key != "param_names"}
            for group in groups
        ]
        if groups[0].get("capturable"):
            options = {}  # The constructor would read a tensor's learning rate, to check it.
        self._inner = built(kind, copies, options_for(kind, options))
        # What some constructors set up joins the shared state only when a step is certain.
        self._initial_state, self._inner.state = self._inner.state, state  # type: ignore[assignment]
        self._step = without_step_hooks(kind.step)  # The outer step has fired them.
        defaults = self._inner.defaults
        self._borrows_betas = "momentum" in defaults and "betas" not in defaults

    def coupled_decay(self, group: Group) -> float:
        """Return the weight decay that is part of f, and so must be added before projecting."""
        return group["weight_decay"] if self.is_coupled(group) else 0.0

    def is_coupled(self, group: Group) -> bool:
        return issubclass(self.kind, _COUPLED) and not group.get("decoupled_weight_decay")

    def overrides(self, params: Sequence[Tensor]) -> Group:
        """Return the entries that a group needs while these parameters of it are stepped."""
        require_matrices(self.kind, params)
        if self.kind is not Muon:
            return {"maximize": False}
        blocks = [self._blocks.get(p) or MuonBlocks.free(p.shape) for p in params]
        return {"maximize": False, "blocks": blocks}

    def prepare(self) -> None:
        """Move any state that the constructor made into the shared one, once a step is certain."""
        while self._initial_state:
            self.state.setdefault(*self._initial_state.popitem())

    def step(self, selection: Sequence[tuple[Group, Group]], is_skipped: Tensor | None) -> None:
        """Step from ``.grad``. Each group comes with overrides, which include ``"params"``."""
        for group, _ in selection if self._borrows_betas else ():
            if len(set(betas := group.get("betas", ()))) == 2:  # See `share_momentum`.
                group.update(momentum=betas[0], betas=(betas[0], betas[0]))
        views = [{**group, **overrides} for group, overrides in selection]
        if is_skipped is not None:
            for view in views:
                masked_step(self.kind, view, self.state, is_skipped)
            return
        self._inner.param_groups = views
        self._step(self._inner)
        if self.kind not in _COUPLED:  # Some optimizers keep running values in their groups.
            for view, (group, overrides) in zip(views, selection, strict=True):
                group.update({key: value for key, value in view.items() if key not in overrides})


def can_fuse(kind: type, group: Group, params: Sequence[Tensor]) -> bool:
    """Return whether `FusedAdam` suits these parameters, and the user has not chosen otherwise."""
    if kind not in (optim.Adam, optim.AdamW) or group["fused"] is False or group["foreach"]:
        return False
    first = params[0]
    supported = first.is_floating_point() and first.device.type in ("cpu", "cuda")
    supported = supported and not group.get("capturable") and fused_adamw() is not None
    alike = all((p.dtype, p.device) == (first.dtype, first.device) for p in params)
    return supported and alike and not is_sharded(first) and all(p.is_contiguous() for p in params)


class FusedAdam:
    """Torch's fused Adam kernel on one term's parameters, with the state of ``torch.optim.Adam``.

    ``Adam.step`` spends longer grouping small tensors by device and dtype than the kernel spends on
    them, and a term's are grouped already.
    """

    def __init__(self, group: Group, params: list[Tensor], state: State) -> None:
        self._group, self._params, self._state = group, params, state
        self._entries: list[dict[str, Tensor]] = []
        self._ones: list[Tensor] = []
        self._kernel = cast(Callable[..., None], fused_adamw())

    def prepare(self) -> None:
        """Find or create the state, unless it is still the one of the last step."""
        entries, current = self._entries, map(self._state.get, self._params)
        if not (entries and all(map(operator.is_, current, entries)) and all(entries)):
            self._entries = [self._entry(p) for p in self._params]
            self._ones = [torch.ones_like(self._entries[0]["step"])] * len(self._entries)

    def step(self, gradients: Sequence[Tensor]) -> None:
        self.prepare()
        group, decoupled = self._group, self._group["decoupled_weight_decay"]
        steps, first, second = zip(*map(_STEP_AND_MOMENTS, self._entries), strict=True)
        if len(steps) == 1:
            steps[0].add_(self._ones[0])
        else:
            torch._foreach_add_(steps, self._ones)  # A Python 1 would be wrapped anew for each.
        self._kernel(
            self._params,
            tuple(gradients),
            first,
            second,
            [entry["max_exp_avg_sq"] for entry in self._entries] if group["amsgrad"] else [],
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
        create_adam_state(entry := self._state[p], p, moments := adam_moments(self._group))
        step = entry["step"]
        step = step if isinstance(step, Tensor) else torch.tensor(step, device="cpu")
        entry["step"] = upload(step.float(), p.device)
        entry.update({key: entry[key].to(p).contiguous() for key in moments})
        return entry


def metric_of(term: ParameterTerm, state: State) -> Tensor | None:
    """Return the diagonal D of the metric Σ vᵢ²/Dᵢ, or ``None`` for the Euclidean metric.

    Dᵢ is the relative rate at which the base optimizer moves entry i. Adam moves an entry less
    where its gradients have been large. A correction that moved all entries alike would undo that,
    and raise the loss along its stiffest directions.
    """
    variables, rates = term.variables, [float(named.group["lr"]) for named in term.named_params]
    moments = [_second_moment(state.get(p, {}), p) for p in term.params]
    metric = None
    if all(moment is not None for moment in moments):
        roots = variables.flatten(moments).sqrt()
        metric = roots.div_(roots.mean()).add_(_METRIC_OFFSET).reciprocal_().nan_to_num_(1.0)
    if min(rates) < max(rates):
        if metric is None:
            metric = torch.ones(variables.size, dtype=variables.dtype, device=variables.device)
        for piece, rate in zip(metric.split(variables.sizes), rates, strict=True):
            piece.mul_(rate / max(rates))
    return metric


def _second_moment(entry: dict[str, Tensor], param: Tensor) -> Tensor | None:
    moment = next((entry[key] for key in _SECOND_MOMENTS if key in entry), None)
    return moment if isinstance(moment, Tensor) and moment.shape == param.shape else None


def set_grads(params: Sequence[Tensor], grads: Sequence[Tensor | None]) -> None:
    for p, grad in zip(params, grads, strict=True):
        p.grad = grad
