"""The plan of a training step: each term's `Update`, its gradients, and the buckets in order."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..terms.autograd import AutogradTerm
from ..terms.inequality import InequalityTerm
from ..terms.parameters import Group, NamedParam, ParameterTerm
from ..terms.quadratic import QuadraticTerm
from ..terms.simple_set import SetTerm
from ..utils.context import FullPrecision
from ..utils.shards import refuse_flattened
from ..utils.transfers import Pending
from .averaged.stochastic import StochasticUpdate
from .base_optimizer import BaseOptimizer
from .bucket import Bucket
from .built_in.bounds import BoundsUpdate
from .built_in.orthogonal import OrthogonalUpdate
from .built_in.sets import ProjectedGradientUpdate, SetUpdate
from .callables.equations import CallableUpdate
from .callables.inequalities import InequalityUpdate
from .finite import finite_probes, require_finite
from .master_weights import MasterWeights
from .update import StepContext, Update, stacked

# A stack of blocks, and a bucket of closed-form updates, has at most this fraction of the entries
# that have gradients, so that its temporaries are small beside the model.
_BUCKET_FRACTION = 1 / 64
# It may always have this many. With fewer, the calls cost more than the arithmetic.
_MIN_BUCKET_SIZE = 2**16
_VERSION = attrgetter("_version")


class MovingTerms(NamedTuple):
    """The terms that a step moves, and the moving parameters that are in no exact term."""

    exact: list[ParameterTerm]
    stochastic: list[ParameterTerm]
    free: list[NamedParam]
    only_stochastic: list[NamedParam]


def signature_of(groups: Sequence[Group]) -> list[Any]:
    """Return all that a plan depends on. Casts, freezing and late gradients change it."""
    signature: list[Any] = []
    for group in groups:
        signature.append((group["radius"], group.get("stochastic"), group.get("master_weights")))
        for p in group["params"]:
            signature.append(
                (id(p), p.grad is None, p.requires_grad, p.dtype, p.device, p.stride())
            )
    return signature


class Plan:
    """The parameters and constraints that have gradients now, sorted into buckets.

    A callable can fail after the base optimizer has moved, so its parameters go first, in a bucket
    that can be undone. Nothing else is then copied. The closed-form updates (those of the built-in
    constraints) follow a few at a time, to save memory: those of ``later_buckets`` compute
    r only in their turn. ``free`` lists the parameters that have no constraint.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        moving_terms: Callable[[float], MovingTerms],
        base_optimizers: Mapping[str, BaseOptimizer],
        context: StepContext,
    ) -> None:
        self.signature, self.base_optimizers = signature_of(groups), base_optimizers
        params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        size = sum(p.numel() for p in params if p.grad is not None)
        max_size = max(_MIN_BUCKET_SIZE, _BUCKET_FRACTION * size)
        terms, stochastic_terms, self.free, self._stochastic_params = moving_terms(max_size)
        self.master_weights = MasterWeights([*terms, *stochastic_terms], params, context.state)
        self.updates = updates_of(terms, context)
        self.stochastic = [
            StochasticUpdate(cast(AutogradTerm, t), self.updates, context) for t in stochastic_terms
        ]
        self.nonlinear = [update for update in self.updates if update.can_fail]
        closed_form = [update for update in self.updates if not update.can_fail]
        bucket = partial(Bucket, base_optimizers, self.master_weights)
        is_separable = all(base.is_separable for base in base_optimizers.values())
        is_one_bucket = stochastic_terms or not is_separable
        if is_one_bucket:
            self.closed_form, later = closed_form, []
            self.buckets = [bucket(self.updates, self.free, self._stochastic_params)]
        else:
            self.closed_form, *later = _partition(closed_form, max_size)
            self.buckets = [bucket(self.nonlinear)] if self.nonlinear else []
            if self.closed_form or self.free:
                self.buckets.append(bucket(self.closed_form, self.free))
        self.later_buckets = [bucket(updates) for updates in later]
        self.later_updates = [update for updates in later for update in updates]
        self._later_params = [m for update in self.later_updates for m in update.term.named_params]
        for update in () if is_one_bucket else closed_form:
            update.prefer(memory=bool(later))
        self.device = (terms[0].params if terms else params)[0].device
        self._closed_form_params = [p for update in closed_form for p in update.term.params]
        self._versions: list[int] | None = None

    def was_edited(self) -> bool:
        """Return whether a weight with a closed-form `Update` has been written to since `mark`."""
        return self._versions != [*map(_VERSION, self._closed_form_params)]

    def mark(self, *, inside: bool) -> None:
        """Note whether the weights, as they are now, are known to be in C."""
        self._versions = [*map(_VERSION, self._closed_form_params)] if inside else None

    def read_faults(self) -> bool:
        """Take in what the last step could not read. Return whether its start was outside C."""
        was_outside = False
        for update in self.updates:
            if update.faults:
                update.dropped, is_outside = update.faults.get().tolist()
                update.faults, was_outside = None, was_outside or is_outside
        if was_outside:
            self.mark(inside=False)
        return was_outside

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

    def unprojected_gradients(self) -> dict[Tensor, Tensor]:
        """Return ∇f for unconstrained parameters, and ∇f − Jᵀλ under a stochastic constraint."""
        gradients = {named.param: _gradient(named, 0.0) for named in self.free}
        for stochastic in self.stochastic:
            with FullPrecision():
                gradients.update(stochastic.project(self.gradients(stochastic.term, {})))
        return gradients

    def probes(self, unprojected: Mapping[Tensor, Tensor]) -> Pending:
        """Return numbers that are finite if these gradients and the closed-form updates' are."""
        probes = [update.probe() for update in self.closed_form]
        if self._later_params:
            later = [named.param.grad for named in self._later_params]
            if grads := [grad.to_dense() for grad in later if grad is not None]:
                probes.append(stacked(finite_probes(grads)).sum())
        if unprojected:
            probes += finite_probes(list(unprojected.values()))
        if len(probes) == 1:
            return Pending(probes[0])
        return Pending(stacked(probes) if probes else torch.zeros((), device="cpu"))

    def require_finite(self, probes: Pending) -> None:
        """Raise if a result of `probes` shows a gradient that is NaN or inf."""
        values = found.tolist() if (found := probes.get()).ndim else [found.item()]
        if math.isfinite(sum(values)):
            return
        suspects = [*(update.term.named_params for update in self.closed_form), self._later_params]
        for named_params, value in zip(suspects, values, strict=False):
            if named_params and not math.isfinite(value):
                require_finite(named_params, projected=True)
        nonlinear = [named for update in self.nonlinear for named in update.term.named_params]
        require_finite([*self.free, *self._stochastic_params, *nonlinear], projected=False)


def _partition(updates: Sequence[Update], max_size: float) -> list[list[Update]]:
    """Split the updates, in order, into lists with at most ``max_size`` entries where possible."""
    lists: list[list[Update]] = [[]]
    total = 0
    for update in updates:
        size = sum(p.numel() for p in update.term.params)
        if lists[-1] and total + size > max_size:
            lists.append([])
            total = 0
        lists[-1].append(update)
        total += size
    return lists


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
    """Return for each term the `Update` of its kind of constraint."""

    def update_of(term: ParameterTerm) -> Update:
        if isinstance(term, QuadraticTerm):
            return OrthogonalUpdate(term)
        if isinstance(term, SetTerm):
            is_sgd = term.named_params[0].group.get("method") in ("sgd", "SGD")
            return (ProjectedGradientUpdate if is_sgd else SetUpdate)(term, context.state)
        if isinstance(term, InequalityTerm):
            return BoundsUpdate(term) if term.has_projection else InequalityUpdate(term, context)
        assert isinstance(term, AutogradTerm)
        return CallableUpdate(term, context)

    return [*map(update_of, terms)]
