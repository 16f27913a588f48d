"""The scales that ``scale=None`` takes from the weights, and keeps in the optimizer's state."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import InfeasibleError
from ..utils.shards import gathered
from .parameters import ParameterTerm
from .quadratic import QuadraticTerm

#: A parameter's state has a number for each block, under this prefix and the constraint's label.
#: 0 means not yet measured.
SCALE = "scale of "


class Scales:
    """Those of some terms. Each is its state's, or else is measured from the weights as they are.

    A base optimizer fills only an empty state, so `save` must follow its step.
    """

    def __init__(self, terms: Iterable[ParameterTerm]) -> None:
        #: For each parameter and constraint: the term, the key, and a view of the scales.
        self._entries = [
            (named, term, SCALE + term.label, scale)
            for merged in terms
            for term in merged.terms
            if isinstance(term, QuadraticTerm) and term.scale is not None
            for named, scale in zip(
                term.named_params, term.scale.view(len(term.params), -1), strict=True
            )
        ]

    def __bool__(self) -> bool:
        return bool(self._entries)

    @torch.no_grad()
    def load(self, state: Mapping[Tensor, Any], *, may_read: bool = True) -> None:
        """Give the terms their scales. If it may read them, raise on a block that has none."""
        for named, term, key, scale in self._entries:
            scale.copy_(term.constraint._measured_scale(gathered(named.param)).flatten())
            if (saved := state.get(named.param, {}).get(key)) is not None:
                scale.copy_(torch.where((saved := saved.to(scale)) > 0, saved, scale))
            if may_read and not ((scale > 0) & (scale < math.inf)).all():
                raise InfeasibleError(
                    f"{term.label} keeps the norm of each block of {named.name}, "
                    "but a block is zero, NaN or inf. Initialise it with the norm that it should "
                    "have, or leave it out of the constraint."
                )

    def save(
        self, state: Mapping[Tensor, Any], choose: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        """Store the scales, or what ``choose`` returns for each stored one and new one."""
        keys = {(named.param, key) for named, _, key, _ in self._entries}
        for named, _, key, scale in self._entries:
            old = (entry := state[named.param]).get(key, torch.zeros_like(scale))
            entry[key] = choose(old.to(scale), scale).clone() if choose else scale.clone()
            for stale in [k for k in entry if k.startswith(SCALE) and (named.param, k) not in keys]:
                del entry[stale]  # Its constraint has been replaced.
