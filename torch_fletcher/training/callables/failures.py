"""When the user's code fails within a step: explaining the failure, and undoing the step."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ...errors import FletcherError
from ...terms.autograd import AutogradTerm
from ...terms.parameters import Group
from ...utils.context import FullConvolutions, twice_differentiable
from ...utils.vectors import copy_each
from ..update import State


@contextmanager
def differentiating_callables(terms: Sequence[AutogradTerm]) -> Iterator[None]:
    """Allow double backward, and raise a clearer error if a stale graph makes autograd fail."""
    with twice_differentiable(), FullConvolutions():
        try:
            yield
        except RuntimeError as error:
            if not isinstance(error, FletcherError) or error.__cause__:
                for term in terms:
                    term.require_fresh_graph()
            raise


class Snapshot:
    """A copy of some parameters, their state and the groups' entries.

    ``copies`` has those of the weights that have been copied already.
    """

    def __init__(
        self,
        params: list[Tensor],
        copies: Mapping[Tensor, Tensor],
        groups: Sequence[Group],
        state: State,
    ) -> None:
        self._params, self._state, self._known = params, state, set(state)
        self._weights = [copies[p] if p in copies else p.clone() for p in params]
        self._entries = {
            p: {k: _copy(v) for k, v in state[p].items()} for p in params if p in state
        }
        self._groups = [(group, dict(group)) for group in groups]

    def put_back(self) -> None:
        copy_each(self._params, self._weights)
        for p in set(self._state) - self._known:
            del self._state[p]
        self._state.update(self._entries)
        for group, saved in self._groups:
            group.clear()
            group.update(saved)


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
