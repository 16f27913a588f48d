"""A bucket: the parameters that the base optimizers move at one time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext

from torch import Tensor

from ..terms.parameters import Group, NamedParam
from .base_optimizer import BaseOptimizer, FusedAdam, can_fuse, set_grads
from .master_weights import MasterWeights
from .update import BuiltInUpdate, Update

#: Parameter groups, each with the entries to override while it is stepped.
Selection = list[tuple[Group, Group]]


class Bucket:
    """The parameters of some `Update` objects, and some parameters that have none.

    Args:
        free: unconstrained parameters, which take exactly the step that torch gives them.
        stochastic: parameters whose only constraint is stochastic.
        is_deferred: whether the updates compute r only when it is this bucket's turn.
    """

    def __init__(
        self,
        base_optimizers: Mapping[str, BaseOptimizer],
        master_weights: MasterWeights,
        updates: Sequence[Update],
        free: Sequence[NamedParam] = (),
        stochastic: Sequence[NamedParam] = (),
        is_deferred: bool = False,
    ) -> None:
        self.updates, self._master_weights = updates, master_weights
        self.deferred = updates if is_deferred else ()
        self._has_callables = not all(isinstance(update, BuiltInUpdate) for update in updates)
        self._without_update = [named.param for named in (*free, *stochastic)]
        self.params = [
            *self._without_update,
            *(p for update in updates for p in update.term.params),
        ]
        self._fused: list[tuple[Update, FusedAdam]] = []
        self._unfused_updates: list[Update] = []
        for update in updates:
            group, weights = update.term.named_params[0].group, update.term.variables.weights
            base, is_one_group = base_optimizers[group["method"]], len(update.groups) == 1
            if is_one_group and can_fuse(base.kind, group, weights):
                self._fused.append((update, FusedAdam(group, weights, base.state)))
            else:
                self._unfused_updates.append(update)
        unfused = self._without_update + [p for u in self._unfused_updates for p in u.term.params]
        self._unfused = [master_weights.copies.get(p, p) for p in unfused]
        self._selections = [
            (base, selection)
            for base in base_optimizers.values()
            if (
                selection := self._select(
                    base, set(unfused), set(self._without_update[: len(free)])
                )
            )
        ]

    def prepare(self) -> None:
        """Create the state early. Made among other buckets' temporaries, it fragments the heap."""
        for _, adam in self._fused if self.deferred and not self._master_weights.is_used else ():
            adam.prepare()

    def step(
        self,
        gradients: Mapping[Tensor, Tensor],
        r: dict[Update, Sequence[Tensor]],
        is_skipped: Tensor | None,
    ) -> None:
        """Let the base optimizers step along each update's r, and elsewhere along ``gradients``.

        Each r is removed from the dict, which frees it. ``.grad`` is left as it was.
        """
        masters = self._master_weights
        with masters.lending_state(self.params) if masters.is_used else nullcontext():
            if self._unfused:
                saved_grads = [p.grad for p in self._unfused]
                directions = [each for update in self._unfused_updates for each in r.pop(update)]
                try:
                    set_grads(
                        self._unfused, [gradients[p] for p in self._without_update] + directions
                    )
                    for base, selection in self._selections:
                        base.step(selection, is_skipped)
                finally:
                    set_grads(self._unfused, saved_grads)
            for update, adam in self._fused:
                adam.step(r.pop(update))

    def measure(self) -> list[Tensor]:
        """Return each `Update.measure` at the trial point."""
        if self._has_callables:  # They may read the parameters themselves.
            self.round_master_weights()
        return [update.measure() for update in self.updates]

    def round_master_weights(self) -> None:
        """Round the float32 copies, if there are any, into their parameters."""
        if copies := self._master_weights.copies:
            for p in self.params:
                if p in copies:
                    p.copy_(copies[p])

    def _select(self, base: BaseOptimizer, unfused: set[Tensor], free: set[Tensor]) -> Selection:
        """Return the groups to step, with overrides. Coupled weight decay is in r already."""
        selection, copies = [], self._master_weights.copies
        for group in base.groups if unfused else ():
            choices: list[tuple[set[Tensor], Group]] = [(unfused, {})]
            if base.is_coupled(group):
                choices = [(free, {}), (unfused - free, {"weight_decay": 0.0})]
            for chosen, overrides in choices:
                if params := [p for p in group["params"] if p in chosen]:
                    moved = {"params": [copies.get(p, p) for p in params]}
                    selection.append((group, overrides | base.overrides(params) | moved))
        return selection
