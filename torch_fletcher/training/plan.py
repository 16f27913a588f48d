"""The plan of a training step: each term's `Update`, its gradients, and the buckets in order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..terms.autograd import AutogradTerm
from ..terms.custom import CustomTerm
from ..terms.inequality import BoxTerm, InequalityTerm
from ..terms.merged import MergedTerm
from ..terms.parameters import Group, NamedParam, ParameterTerm
from ..terms.quadratic import QuadraticTerm
from ..terms.scales import Scales
from ..terms.simple_set import SetTerm
from ..utils.shards import refuse_flattened
from ..utils.torch_private import versions
from .averaged.stochastic import StochasticUpdate
from .base_optimizer import ENTRYWISE, BaseOptimizer
from .bucket import Bucket
from .built_in.bounds import BoundsUpdate
from .built_in.intersection import Intersection
from .built_in.orthogonal import OrthogonalUpdate
from .built_in.sets import ProjectedGradientUpdate, SetUpdate
from .callables.combined import CombinedUpdate
from .callables.equations import CallableUpdate
from .callables.failures import Snapshot
from .callables.inequalities import InequalityUpdate
from .checksums import Checksum, checksum
from .master_weights import MasterWeights
from .update import BuiltInUpdate, StepContext, Update
from .variants import CallableVariant, OrthogonalVariant

# A stack of blocks, and a bucket of built-in constraints, has at most this fraction of the entries
# that have gradients, so that its temporaries are small beside the model.
_BUCKET_FRACTION = 1 / 64
# It may always have this many. With fewer, the calls cost more than the arithmetic.
_MIN_BUCKET_SIZE = 2**16
_BUILT_IN = (QuadraticTerm, BoxTerm, SetTerm)


class MovingTerms(NamedTuple):
    """The terms that a step moves, and the moving parameters that are in no exact term."""

    exact: list[ParameterTerm]
    stochastic: list[ParameterTerm]
    free: list[NamedParam]
    only_stochastic: list[NamedParam]


def signature_of(groups: Sequence[Group]) -> tuple[list[Any], list[Any]]:
    """Return all that a plan depends on. Its base optimizers depend only on the first list."""
    layout: list[Any] = []
    details: list[Any] = []
    for group in groups:
        layout += id(group), group["constraint"], group["method"], group.get("capturable")
        layout += map(id, group["params"])
        details += group["radius"], group.get("stochastic"), group.get("master_weights")
        for p in group["params"]:
            details.append((p.grad is None, p.requires_grad, p.dtype, p.device, p.stride()))
    return layout, details


class Plan:
    """The parameters and constraints that have gradients now, sorted into buckets.

    A callable or a variant can fail after the base optimizer has moved, so its parameters go first,
    in a bucket that can be undone. The built-in constraints follow a few at a time, to save memory.

    Args:
        moving_terms: binds the groups' constraints, in stacks of up to a given number of entries.
        has_constraint: whether any parameter has a constraint, even one that does not move now.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        moving_terms: Callable[[float], MovingTerms],
        has_constraint: bool,
        base_optimizers: Mapping[str, BaseOptimizer],
        context: StepContext,
    ) -> None:
        self.groups, self.base_optimizers, self.context = groups, base_optimizers, context
        #: The plan holds while `signature_of` returns this. It keeps the ids in it alive.
        self.signature, self.has_constraint = signature_of(groups), has_constraint
        self.is_capturable = bool(groups[0].get("capturable"))
        self.params = params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        size = sum(p.numel() for p in params if p.grad is not None)
        max_size = max(_MIN_BUCKET_SIZE, _BUCKET_FRACTION * size)
        terms, estimated, self._free, self._only_stochastic = moving_terms(max_size)
        self.device = (terms[0].params if terms else params)[0].device
        #: Whether a CUDA graph holds one of its steps.
        self.was_captured = False
        self.master_weights = MasterWeights([*terms, *estimated], params, context.state)
        self.scales = Scales(terms)

        is_one_bucket = bool(estimated) or not all(b.is_separable for b in base_optimizers.values())
        first, *rest = _partition(terms, math.inf if is_one_bucket else max_size)
        kinds = [base_optimizers[t.named_params[0].group["method"]].kind for t in terms]
        by_term = {
            t: update_of(t, context, kind, saves_memory=is_one_bucket or bool(rest))
            for t, kind in zip(terms, kinds, strict=True)
        }
        self.updates = [*by_term.values()]
        self.stochastic = [
            StochasticUpdate(cast(AutogradTerm, t), self.updates, context) for t in estimated
        ]
        #: The updates that run the user's code, and so may fail after the weights have moved.
        self._fallible = [u for u in self.updates if not _is_built_in(u.term)]
        self._callables = [u for u in self.updates if isinstance(u, CallableUpdate)]
        self._callables += [u.callables for u in self.updates if isinstance(u, CombinedUpdate)]
        self._first = [cast(BuiltInUpdate, by_term[t]) for t in first]
        #: The updates whose r is computed before any weight moves, and the others.
        self.immediate: list[Update] = [*self._first, *self._fallible]
        self.deferred = [cast(BuiltInUpdate, by_term[t]) for terms in rest for t in terms]
        #: The terms that autograd differentiates.
        self.differentiated = [u.term for u in self.stochastic] + [u.term for u in self._callables]

        bucket = partial(Bucket, base_optimizers, self.master_weights)
        if is_one_bucket:
            self.buckets = [bucket(self.updates, self._free, self._only_stochastic)]
        else:
            buckets = [bucket(self._fallible), bucket(self._first, self._free)]
            buckets += [bucket([by_term[t] for t in terms], is_deferred=True) for terms in rest]
            self.buckets = [each for each in buckets if each.params]
        built_in = [u for u in self.updates if isinstance(u, BuiltInUpdate)]
        self._built_in_params = [p for u in built_in for p in u.term.params]
        self._versions: list[int] | None = None

    def was_edited(self) -> bool:
        """Return whether a weight under a built-in constraint has changed since `mark_inside`."""
        return self._versions != versions(self._built_in_params)

    def mark_inside(self) -> None:
        """Note that the weights, as they are now, are in C."""
        self._versions = versions(self._built_in_params)

    def unconstrained_gradients(self) -> dict[Tensor, Tensor]:
        return {named.param: _gradient(named, 0.0) for named in self._free}

    def gradients(self, term: ParameterTerm, known: Mapping[Tensor, Tensor]) -> list[Tensor]:
        """Return ∇f, or what is ``known`` in its place. Coupled weight decay is part of f."""
        gradients, group, decay = [], None, 0.0
        for named in term.named_params:
            if named.group is not group:
                group = named.group
                decay = self.base_optimizers[group["method"]].coupled_decay(group)
            is_known = self.stochastic and named.param in known
            gradients.append(known[named.param] if is_known else _gradient(named, decay))
        return gradients

    def checksums(self) -> list[Checksum]:
        """Return checksums of all gradients but those that fallible updates check themselves."""
        found = [Checksum(u.checksum(), u.term.named_params) for u in self._first]
        deferred = [named for update in self.deferred for named in update.term.named_params]
        for named_params in deferred, self._free + self._only_stochastic:
            if grads := [m.param.grad for m in named_params if m.param.grad is not None]:
                found.append(Checksum(checksum(grads), named_params, named_params is deferred))
        return found

    def moving(self) -> AbstractContextManager[None]:
        """Create the state, and return a context that undoes the step if user code raises."""
        if self._fallible:
            return self._undoing()
        if self._versions is None:  # It is the plan's first step.
            self._prepare()
        return nullcontext()

    @contextmanager
    def _undoing(self) -> Iterator[None]:
        copies = {p: w for update in self._callables for p, w in update.copies.items()}
        snapshot = Snapshot(self.buckets[0].params, copies, self.groups, self.context.state)
        # The updates hold the last λ.
        attributes = {update: dict(vars(update)) for update in (*self._fallible, *self._callables)}
        try:
            self._prepare()
            yield
        except GeneratorExit:  # It was abandoned: see `OnExit`.
            raise
        except BaseException:
            snapshot.put_back()
            for update, saved in attributes.items():
                vars(update).update(saved)
            self.signature = [], []  # The base optimizers may have changed too, so plan again.
            raise

    def _prepare(self) -> None:
        for base in self.base_optimizers.values():
            base.prepare()
        for bucket in self.buckets:
            bucket.prepare()


def _partition(terms: Sequence[ParameterTerm], max_size: float) -> list[list[ParameterTerm]]:
    """Split the built-in terms, in order, into lists of at most about ``max_size`` entries."""
    lists: list[list[ParameterTerm]] = [[]]
    total = 0
    for term in filter(_is_built_in, terms):
        size = sum(p.numel() for p in term.params)
        if lists[-1] and total + size > max_size:
            lists.append([])
            total = 0
        lists[-1].append(term)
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


def _is_built_in(term: ParameterTerm) -> bool:
    if isinstance(term, QuadraticTerm):
        return not term.overrides.changes_step
    return all(isinstance(each, _BUILT_IN) for each in term.terms)


def update_of(
    term: ParameterTerm,
    context: StepContext,
    kind: type | None = None,
    *,
    saves_memory: bool = False,
) -> Update:
    """Return the `Update` for the term's constraints. ``kind`` is its base optimizer's class."""
    if isinstance(term, QuadraticTerm):
        if term.overrides.changes_step:
            return OrthogonalVariant(term, saves_memory=False)
        return OrthogonalUpdate(term, saves_memory)
    if isinstance(term, CustomTerm) and term.overrides.changes_step:
        return CallableVariant(term, context)
    by_param = defaultdict(list)
    for each in term.terms:
        by_param[each.params[0] if isinstance(each, _BUILT_IN) else None].append(each)
    callables, intersections = by_param.pop(None, []), [*map(Intersection, by_param.values())]
    if not intersections:
        return _callable_update(term, context)
    if callables:
        inner = (
            InequalityTerm(callables)
            if any(t.is_one_sided for t in callables)
            else MergedTerm(callables)
        )
        inner.variables = term.variables
        return CombinedUpdate(term, _callable_update(inner, context), intersections, context.state)
    (sets,) = intersections
    if sets.is_single and term.has_bounds and kind in ENTRYWISE:
        return BoundsUpdate(term, sets, saves_memory)
    is_euclidean = sets.is_single and kind is torch.optim.SGD
    update = ProjectedGradientUpdate if is_euclidean else SetUpdate
    return update(term, sets, saves_memory, context.state)


def _callable_update(term: ParameterTerm, context: StepContext) -> CallableUpdate:
    if isinstance(term, InequalityTerm):
        return InequalityUpdate(term, context)
    return CallableUpdate(cast(AutogradTerm, term), context)
