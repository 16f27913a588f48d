"""Undoing a step, for when a callable fails after the stock optimizer has moved."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..constraints.bound import Group
from .part import State
from .stage import Stage


@contextmanager
def rollback(stage: Stage, groups: Sequence[Group], state: State) -> Iterator[None]:
    """Put a stage's parameters, their state and the groups' entries back if anything is raised."""
    params, settings, known = stage.params, [*map(dict, groups)], set(state)
    copies = {p: w for part in stage.parts for p, w in part.copies.items()}
    weights = [copies[p] if p in copies else p.clone() for p in params]
    entries = {p: {k: _copy(v) for k, v in state[p].items()} for p in params if p in known}
    try:
        yield
    except BaseException:
        torch._foreach_copy_(params, weights)
        for p in set(state) - known:
            del state[p]
        state.update(entries)
        for group, saved in zip(groups, settings, strict=True):
            group.clear()
            group.update(saved)
        raise


def _copy(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
