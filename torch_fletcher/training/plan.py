"""Which parameters a split step moves, and along which gradients.

Giving each term its part in a split step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from ..constraints.autograd import AutogradTerm
from ..constraints.inequality import InequalityTerm
from ..constraints.parameters import Group, NamedParam, ParameterTerm
from ..constraints.quadratic import QuadraticTerm
from ..utils.shards import refuse_flattened
from .base_optimizer import BaseOptimizer
from .bounds import BoundsUpdate
from .bucket import Bucket
from .gradients import finite_probes, require_finite
from .inequalities import InequalityUpdate
from .master_weights import MasterWeights
from .nonlinear import NonlinearUpdate
from .orthogonal import OrthogonalUpdate
from .stochastic import StochasticUpdate
from .update import StepContext, Update, read

# A stack, and a stage of closed-form parts, holds at most this share of the constrained weights, so
# that its temporaries are small beside the model. Below the floor, calls cost more than entries do.
_SHARE, _FLOOR = 1 / 64, 2**16


class Constraints(Protocol):
    """The constraints on the groups."""

    def bind(
        self, is_variable: Callable[[NamedParam], bool], stochastic: bool, stack_limit: float = ...
    ) -> tuple[list[ParameterTerm], list[NamedParam]]:
        """Return the terms over the chosen parameters, and the chosen ones that no term holds."""

    def is_joint(self, group: Group) -> bool:
        """Return whether the group's constraint ties all its parameters together."""


def signature_of(groups: Sequence[Group]) -> list[Any]:
    """Return all that a plan depends on. Casts, freezing and late gradients change it."""
    signature: list[Any] = []
    for group in groups:
        signature += [group["radius"], group.get("stochastic"), group.get("master_weights")]
        signature += [
            (id(p), p.grad is None, p.requires_grad, p.dtype, p.device, p.stride())
            for p in group["params"]
        ]
    return signature


class Plan:
    """The parameters and constraints that have gradients now, in the stages that move them.

    A callable can fail after the stock optimizer has moved, so its parameters go first, in a stage
    that can be undone. No copy of the others or of their state is needed. The closed-form parts
    follow a few at a time, and those of the ``later`` stages are projected only in their turn.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        constraints: Constraints,
        base_optimizers: Mapping[str, BaseOptimizer],
        context: StepContext,
    ) -> None:
        self.signature, self.base_optimizers = signature_of(groups), base_optimizers
        params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        limit = max(_FLOOR, _SHARE * sum(p.numel() for p in params if p.grad is not None))
        terms, estimated, self.free, self._stochastic = _moving(groups, constraints, limit)
        self.master_weights = MasterWeights([*terms, *estimated], params, context.state)
        self.updates = updates_of(terms, context)
        self.stochastic_updates = [
            StochasticUpdate(cast(AutogradTerm, t), self.updates, context) for t in estimated
        ]
        self.nonlinear = [update for update in self.updates if update.can_fail]
        closed_form = [update for update in self.updates if not update.can_fail]
        bucket = partial(Bucket, base_optimizers, self.master_weights)
        is_whole = estimated or not all(base.is_separable for base in base_optimizers.values())
        if is_whole:
            self.closed_form, later = closed_form, []
            self.buckets = [bucket(self.updates, self.free, self._stochastic)]
        else:
            self.closed_form, *later = _batches(closed_form, limit)
            self.buckets = [bucket(self.nonlinear)] if self.nonlinear else []
            if self.closed_form or self.free:
                self.buckets.append(bucket(self.closed_form, self.free))
        self.later = [bucket(batch) for batch in later]
        self.later_updates = [update for batch in later for update in batch]
        self._waiting = [
            named for update in self.later_updates for named in update.term.named_params
        ]
        for update in () if is_whole else closed_form:
            update.prefer(memory=bool(later))
        self.device = (terms[0].params if terms else params)[0].device
        self._stacked = [p for update in closed_form for p in update.term.params]
        self._versions: list[int] | None = None

    def was_touched(self) -> bool:
        """Return whether a closed-form weight has been written to since `mark`."""
        return self._versions != [p._version for p in self._stacked]

    def mark(self, *, inside: bool) -> None:
        """Note whether the weights, as they are now, are known to be in C."""
        self._versions = [p._version for p in self._stacked] if inside else None

    def gradients(self, term: ParameterTerm, known: Mapping[Tensor, Tensor]) -> list[Tensor]:
        """Return the gradients to project. Coupled weight decay is part of f, so it is in them."""
        gradients, group, decay = [], None, 0.0
        for named in term.named_params:
            if named.group is not group:
                group = named.group
                decay = self.base_optimizers[group["method"]].coupled_decay(group)
            is_known = known and named.param in known
            gradients.append(known[named.param] if is_known else _gradient(named, decay))
        return gradients

    def loose_gradients(self) -> dict[Tensor, Tensor]:
        """Return the gradients of free parameters, and of those under stochastic constraints."""
        gradients = {named.param: _gradient(named, 0.0) for named in self.free}
        for stochastic_update in self.stochastic_updates:
            gradients.update(stochastic_update.project(self.gradients(stochastic_update.term, {})))
        return gradients

    def require_finite(self, unprojected: Sequence[Tensor]) -> None:
        """Check these gradients and those of all closed-form parts, in one read."""
        probes = [update.probe() for update in self.closed_form]
        if grads := [m.param.grad.to_dense() for m in self._waiting if m.param.grad is not None]:
            probes.append(torch.stack([t.to(self.device) for t in finite_probes(grads)]).sum())
        values = read(probes + finite_probes(unprojected) if unprojected else probes)
        if math.isfinite(sum(values)):
            return
        suspects = [*(update.term.named_params for update in self.closed_form), self._waiting]
        for named_params, value in zip(suspects, values, strict=False):
            if named_params and not math.isfinite(value):
                require_finite(named_params, projected=True)
        nonlinear = [named for update in self.nonlinear for named in update.term.named_params]
        require_finite([*self.free, *self._stochastic, *nonlinear], projected=False)


def _moving(
    groups: Sequence[Group], constraints: Constraints, limit: float
) -> tuple[list[ParameterTerm], list[ParameterTerm], list[NamedParam], list[NamedParam]]:
    """Return the exact terms, the stochastic ones, and the free and the steered parameters."""
    # A joint constraint can move a parameter that the loss does not touch.
    joint = {id(group) for group in groups if constraints.is_joint(group)}

    def moves(m: NamedParam) -> bool:
        return m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint)

    active = {p for group in groups for p in group["params"] if p.grad is not None}
    estimated = [
        term for term in constraints.bind(moves, True)[0] if active.intersection(term.params)
    ]
    stochastic = {p for term in estimated for p in term.params}
    active |= stochastic
    terms, loose = constraints.bind(moves, False, limit)
    return (
        [term for term in terms if active.intersection(term.params)],
        estimated,
        [named for named in loose if named.param in active and named.param not in stochastic],
        [named for named in loose if named.param in stochastic],
    )


def _batches(updates: Sequence[Update], limit: float) -> list[list[Update]]:
    batches: list[list[Update]] = [[]]
    total = 0
    for update in updates:
        size = sum(p.numel() for p in update.term.params)
        if batches[-1] and total + size > limit:
            batches.append([])
            total = 0
        batches[-1].append(update)
        total += size
    return batches


def _gradient(named: NamedParam, decay: float) -> Tensor:
    gradient = named.param.grad
    if gradient is None:
        gradient = torch.zeros_like(named.param)
    elif gradient.is_sparse:
        gradient = gradient.to_dense()
    if named.group["maximize"]:
        gradient = -gradient
    return gradient.add(named.param, alpha=decay) if decay else gradient


def updates_of(terms: Sequence[ParameterTerm], context: StepContext) -> list[Update]:
    """Return the kind of update that suits each term."""

    def update_of(term: ParameterTerm) -> Update:
        if isinstance(term, QuadraticTerm):
            return OrthogonalUpdate(term)
        if isinstance(term, InequalityTerm):
            return BoundsUpdate(term) if term.has_projection else InequalityUpdate(term, context)
        assert isinstance(term, AutogradTerm)
        return NonlinearUpdate(term, context)

    return [*map(update_of, terms)]
