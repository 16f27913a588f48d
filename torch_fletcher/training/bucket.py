"""Parameters that the stock optimizers move together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch import Tensor

from ..constraints.parameters import Group, Member
from .base_optimizer import FusedAdam, Stock, can_fuse
from .gradients import set_grads
from .master_weights import Masters
from .update import Part

Selection = list[tuple[Group, Group]]


class Stage:
    """Some parts, and some parameters that no part holds.

    Args:
        free: these get exactly the update that torch gives them.
        steered: only a stochastic constraint acts on these.
    """

    def __init__(
        self,
        stocks: Mapping[str, Stock],
        masters: Masters,
        parts: Sequence[Part],
        free: Sequence[Member] = (),
        steered: Sequence[Member] = (),
    ) -> None:
        self.parts, self._masters = parts, masters
        self._loose = [member.param for member in (*free, *steered)]
        self.params = [*self._loose, *(p for part in parts for p in part.term.params)]
        self._fused: list[tuple[Part, FusedAdam]] = []
        self._plain: list[Part] = []
        for part in parts:
            group, weights = part.term.members[0].group, part.term.variables.weights
            stock, is_one_group = stocks[group["method"]], len(part.groups) == 1
            if is_one_group and can_fuse(stock.kind, group, weights):
                self._fused.append((part, FusedAdam(group, weights, stock.state)))
            else:
                self._plain.append(part)
        unfused = [*self._loose, *(p for part in self._plain for p in part.term.params)]
        self._unfused = [masters.copies.get(p, p) for p in unfused]
        self._selections = [
            (stock, selection)
            for stock in stocks.values()
            if (selection := self._select(stock, set(unfused), set(self._loose[: len(free)])))
        ]

    def prepare(self) -> None:
        """Create the state early. Made among other stages' temporaries, it fragments the heap."""
        for _, adam in () if self._masters.is_used else self._fused:
            adam.prepare()

    def step(self, gradients: Mapping[Tensor, Tensor]) -> None:
        """Step along these gradients and the parts' directions. ``.grad`` is left as it was."""
        if not self._masters.is_used:
            return self._step(gradients)
        with self._masters.lending_state(self.params):
            self._step(gradients)

    def _step(self, gradients: Mapping[Tensor, Tensor]) -> None:
        if self._unfused:
            users = [p.grad for p in self._unfused]
            directions = [r for part in self._plain for r in part.directions]
            try:
                set_grads(self._unfused, [gradients[p] for p in self._loose] + directions)
                for stock, selection in self._selections:
                    stock.step(selection)
            finally:
                set_grads(self._unfused, users)
        for part, adam in self._fused:
            adam.step(part.directions)

    def _select(self, stock: Stock, everyone: set[Tensor], free: set[Tensor]) -> Selection:
        """Return the groups to step, with their changes. Coupled decay is in r already."""
        selection, copies = [], self._masters.copies
        for group in stock.groups if everyone else ():
            choices: list[tuple[set[Tensor], Group]] = [(everyone, {})]
            if stock.is_coupled(group):
                choices = [(free, {}), (everyone - free, {"weight_decay": 0.0})]
            for chosen, changes in choices:
                if params := [copies.get(p, p) for p in group["params"] if p in chosen]:
                    selection.append((group, {**changes, "params": params, "maximize": False}))
        return selection
