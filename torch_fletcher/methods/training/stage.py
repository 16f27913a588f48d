"""Parameters that the stock optimizer moves together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch import Tensor

from ...constraints.base import Group, Member
from .fused import FusedAdam, can_fuse
from .gradients import set_grads
from .part import Part
from .stock import Stock


class Stage:
    """Some parts, and some parameters that no part holds.

    Args:
        free: these get exactly the update that torch gives them.
        steered: only a stochastic constraint acts on these.
    """

    def __init__(
        self,
        stock: Stock,
        parts: Sequence[Part],
        free: Sequence[Member] = (),
        steered: Sequence[Member] = (),
    ) -> None:
        self.parts, self._stock = parts, stock
        self._loose = [member.param for member in (*free, *steered)]
        self.params = [*self._loose, *(p for part in parts for p in part.term.params)]
        self._fused: list[tuple[Part, FusedAdam]] = []
        self._plain: list[Part] = []
        for part in parts:
            group, params = part.term.members[0].group, part.term.params
            if all(m.group is group for m in part.term.members) and can_fuse(
                stock.kind, group, params
            ):
                self._fused.append((part, FusedAdam(group, params, stock.state)))
            else:
                self._plain.append(part)
        self._unfused = [*self._loose, *(p for part in self._plain for p in part.term.params)]
        self._selection = self._select(set(self._loose[: len(free)]))

    def step(self, gradients: Mapping[Tensor, Tensor]) -> None:
        """Step along these gradients and the parts' directions. ``.grad`` is left as it was."""
        if self._unfused:
            users = [p.grad for p in self._unfused]
            directions = [r for part in self._plain for r in part.directions]
            try:
                set_grads(self._unfused, [gradients[p] for p in self._loose] + directions)
                self._stock.step(self._selection)
            finally:
                set_grads(self._unfused, users)
        for part, adam in self._fused:
            adam.step(part.directions)

    def _select(self, free: set[Tensor]) -> list[tuple[Group, Group]]:
        """Return the groups to step, with their changes. Coupled decay is in r already."""
        selection, everyone = [], set(self._unfused)
        for group in self._stock.groups:
            choices: list[tuple[set[Tensor], Group]] = [(everyone, {})]
            if self._stock.is_coupled(group):
                choices = [(free, {}), (everyone - free, {"weight_decay": 0.0})]
            for chosen, changes in choices:
                if params := [p for p in group["params"] if p in chosen]:
                    selection.append((group, {**changes, "params": params, "maximize": False}))
        return selection
