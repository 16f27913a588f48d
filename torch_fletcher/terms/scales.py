"""The scales that ``scale=None`` takes from the weights, and keeps in the optimizer's state."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import InfeasibleError
from ..utils.shards import gathered
from .parameters import ParameterTerm
from .quadratic import QuadraticTerm

#: A parameter's state has a number for each block under this key. 0 means not yet measured.
SCALE = "block_scale"


class Scales:
    """Those of some terms. Each is its state's, or else is measured from the weights as they are.

    A base optimizer fills only an empty state, so `save` must follow its step.
    """

    def __init__(self, terms: Iterable[ParameterTerm]) -> None:
        #: Each parameter's term, its index there, its key, and a view of its scales.
        self._entries: list[tuple[QuadraticTerm, int, str, Tensor]] = []
        counts = Counter[Tensor]()
        for term in (each for merged in terms for each in merged.terms):
            if isinstance(term, QuadraticTerm) and term.scale is not None:
                counts.update(term.params)
                for k, scale in enumerate(term.scale.view(len(term.params), -1)):
                    count = counts[term.params[k]]
                    self._entries.append((term, k, f"{SCALE}_{count}".removesuffix("_1"), scale))

    def __bool__(self) -> bool:
        return bool(self._entries)

    @torch.no_grad()
    def load(self, state: Mapping[Tensor, Any], *, may_read: bool = True) -> None:
        """Give the terms their scales. If it may read them, raise on a block that has none."""
        for term, k, key, scale in self._entries:
            scale.copy_(term.constraint._measured_scale(gathered(term.params[k])).flatten())
            if (saved := state.get(term.params[k], {}).get(key)) is not None:
                scale.copy_(torch.where((saved := saved.to(scale)) > 0, saved, scale))
            if may_read and not ((scale > 0) & (scale < math.inf)).all():
                raise InfeasibleError(
                    f"{term.label} keeps the norm of each block of {term.named_params[k].name}, "
                    "but a block is zero, NaN or inf. Initialise it with the norm that it should "
                    "have, or leave it out of the constraint."
                )

    def save(
        self, state: Mapping[Tensor, Any], choose: Callable[[Tensor, Tensor], Tensor] | None = None
    ) -> None:
        """Store the scales, or what ``choose`` returns for each stored one and new one."""
        for term, k, key, scale in self._entries:
            old = (entry := state[term.params[k]]).get(key, torch.zeros_like(scale))
            entry[key] = choose(old.to(scale), scale).clone() if choose else scale.clone()
