"""Tensors that are nested in tuples, lists and dicts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply a function to the tensors that have the same place in each nest."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, dict):
        return {
            k: map_tensors(function, v, *(each[k] for each in others)) for k, v in first.items()
        }
    if not isinstance(first, tuple | list):
        return first
    items = [map_tensors(function, *same) for same in zip(first, *others, strict=True)]
    return getattr(first, "_make", type(first))(items)


def tensors_in(nest: Any) -> list[Tensor]:
    if isinstance(nest, dict | tuple | list):
        items = nest.values() if isinstance(nest, dict) else nest
        return [t for item in items for t in tensors_in(item)]
    return [nest] if isinstance(nest, Tensor) else []
