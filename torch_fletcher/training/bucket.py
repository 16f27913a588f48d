"""A bucket: the parameters that the base optimizers move at one time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch import Tensor

from ..terms.parameters import Group, NamedParam
from .base_optimizer import BaseOptimizer, FusedAdam, can_fuse, set_grads
from .master_weights import MasterWeights
from .update import Update

#: Parameter groups, each with the entries to override while it is stepped.
Selection = list[tuple[Group, Group]]


class Bucket:
    """The parameters of some `Update` objects, and some parameters that have none.

    Args:
        free: unconstrained parameters, which take exactly the step that torch gives them.
        stochastic: parameters whose only constraint is stochastic.
    """

    def __init__(
        self,
        base_optimizers: Mapping[str, BaseOptimizer],
        master_weights: MasterWeights,
        updates: Sequence[Update],
        free: Sequence[NamedParam] = (),
        stochastic: Sequence[NamedParam] = (),
    ) -> None:
        self.updates, self._master_weights = updates, master_weights
        self._unprojected = [named.param for named in (*free, *stochastic)]
        self.params = [*self._unprojected, *(p for update in updates for p in update.term.params)]
        self._fused: list[tuple[Update, FusedAdam]] = []
        self._unfused_updates: list[Update] = []
        for update in updates:
            group, weights = update.term.named_params[0].group, update.term.variables.weights
            base, is_one_group = base_optimizers[group["method"]], len(update.groups) == 1
            if is_one_group and can_fuse(base.kind, group, weights):
                self._fused.append((update, FusedAdam(group, weights, base.state)))
            else:
                self._unfused_updates.append(update)
        unfused = self._unprojected + [p for u in self._unfused_updates for p in u.term.params]
        self._unfused = [master_weights.copies.get(p, p) for p in unfused]
        self._selections = [
            (base, selection)
            for base in base_optimizers.values()
            if (selection := self._select(base, set(unfused), set(self._unprojected[: len(free)])))
        ]

    def prepare(self) -> None:
        """Create the state early. Made among other buckets' temporaries, it fragments the heap."""
        for _, adam in () if self._master_weights.is_used else self._fused:
            adam.prepare()

    def step(self, gradients: Mapping[Tensor, Tensor]) -> None:
        """Step along ``gradients`` and each `Update`'s r. ``.grad`` is left as it was."""
        if not self._master_weights.is_used:
            return self._step(gradients)
        with self._master_weights.lending_state(self.params):
            self._step(gradients)

    def _step(self, gradients: Mapping[Tensor, Tensor]) -> None:
        if self._unfused:
            saved_grads = [p.grad for p in self._unfused]
            directions = [r for update in self._unfused_updates for r in update.directions]
            try:
                set_grads(self._unfused, [gradients[p] for p in self._unprojected] + directions)
                for base, selection in self._selections:
                    base.step(selection)
            finally:
                set_grads(self._unfused, saved_grads)
        for update, adam in self._fused:
            adam.step(update.directions)

    def _select(self, base: BaseOptimizer, unfused: set[Tensor], free: set[Tensor]) -> Selection:
        """Return the groups to step, with overrides. Coupled weight decay is in r already."""
        selection, copies = [], self._master_weights.copies
        for group in base.groups if unfused else ():
            choices: list[tuple[set[Tensor], Group]] = [(unfused, {})]
            if base.is_coupled(group):
                choices = [(free, {}), (unfused - free, {"weight_decay": 0.0})]
            for chosen, overrides in choices:
                if params := [copies.get(p, p) for p in group["params"] if p in chosen]:
                    selection.append((group, {**overrides, "params": params, "maximize": False}))
        return selection
