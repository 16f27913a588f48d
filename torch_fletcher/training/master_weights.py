"""Float32 copies of constrained half-precision weights, which training moves in their place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..terms.parameters import ParameterTerm
from ..terms.scales import SCALE
from .update import State

HALF = (torch.float16, torch.bfloat16)
#: Prefixes of state that keeps its own dtype, even where it has the shape of its parameter.
OWN_DTYPE = ("pair", "mean_", "elastic_", "unit_", "limit_", "feedback", SCALE)


class MasterWeights:
    """Each copy is in its parameter's state, under "master". That whole state is float32.

    Args:
        terms: their variables are pointed at the copies.
        params: all the optimizer's parameters.
    """

    def __init__(
        self, terms: Iterable[ParameterTerm], params: Iterable[Tensor], state: State
    ) -> None:
        self._state = state
        self.copies: dict[Tensor, Tensor] = {}
        for term in terms:
            for p, _, _, group, _ in term.named_params:
                if p.dtype in HALF and group.get("master_weights", True) and p not in self.copies:
                    self.copies[p] = _master_of(p, state.get(p, {}).get("master"))
            if any(p in self.copies for p in term.params):
                term.variables.weights = [self.copies.get(p, p) for p in term.params]
        self._dropped = {p for p in params if p not in self.copies and "master" in state.get(p, ())}
        self.is_used = bool(self.copies or self._dropped)

    def refresh(self) -> None:
        """Load the copies from the state, except where the parameter has since been edited."""
        for p, master in self.copies.items():
            saved = self._state.get(p, {}).get("master")
            master.copy_(p if saved is None else torch.where(saved.to(p.dtype) == p, saved, p))

    @contextmanager
    def lending_state(self, params: Sequence[Tensor]) -> Iterator[None]:
        """Within this context, key each parameter's state by its copy, for the base optimizer."""
        for p in self._dropped.intersection(params):  # One that does not move keeps its copy.
            self._dropped.remove(p)
            entry = self._state[p]
            entry.pop("master", None)
            _cast(entry, p)
        pairs = [(p, self.copies[p]) for p in params if p in self.copies]
        try:
            for p, master in pairs:
                _cast(self._state[p], master)
                self._state[master] = self._state[p]
            yield
            # Only now, since the base optimizer fills only an empty state.
            for p, master in pairs:
                self._state[p]["master"] = master
        finally:
            for _, master in pairs:
                self._state.pop(master, None)


def _master_of(p: Tensor, saved: Tensor | None) -> Tensor:
    """Return the saved copy if it suits, since a CUDA graph may address it, and else new memory."""
    wanted = torch.float32, p.device, p.shape, p.stride()
    if saved is not None and (saved.dtype, saved.device, saved.shape, saved.stride()) == wanted:
        return saved
    return torch.empty_like(p, dtype=torch.float32, requires_grad=False)


def _cast(entry: dict[str, Tensor], like: Tensor) -> None:
    """Give the base optimizer's tensors the dtype of the weight that it now moves."""
    for key, value in entry.items():
        is_own = key == "step" or key.startswith(OWN_DTYPE)
        if isinstance(value, Tensor) and value.is_floating_point() and not is_own:
            entry[key] = value.to(like.dtype)
