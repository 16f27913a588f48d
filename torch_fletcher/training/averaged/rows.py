"""The arguments of ``optimizer.lagrangian``, as one vector h whose rows have names."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...constraints.base import list_names
from ...errors import ConstraintError
from ...linalg.kernels import Array
from ...utils.derivatives import graph_nodes, is_reentrant, leaves_of
from ...utils.shards import gathered, is_sharded
from ...utils.vectors import working_dtype
from .feedback_scale import Mask

Values: TypeAlias = Tensor | Sequence["Values"] | Mapping[Any, "Values"]


class Rows(NamedTuple):
    """The name and shape of each tensor in h. A name reads like ``inequalities['kl']``."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> Rows:
        return cls(tuple(tensors), tuple(tuple(t.shape) for t in tensors.values()))

    @property
    def sizes(self) -> list[int]:
        return [*map(math.prod, self.shapes)]

    @property
    def is_inequality(self) -> Mask:
        return _is_inequality(self)

    def flatten(self, tensors: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Return h on the device of ``like``, in float32 at least. A dict's order may vary."""
        given = Rows.of(tensors)
        if given != self and set(zip(*given, strict=True)) != set(zip(*self, strict=True)):
            raise ConstraintError(
                f"lagrangian was given {given.describe()}, but its multipliers are for "
                f"{self.describe()}. Nothing was changed. Pass the same rows for every batch: take "
                "the mean over its examples, and build a new optimizer for new constraints."
            )
        dtypes = [t.dtype for t in (like, *tensors.values())]
        dtype = working_dtype(functools.reduce(torch.promote_types, dtypes))
        pieces = [tensors[name].flatten().to(like.device, dtype) for name in self.names]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        pairs = zip(vector.split(self.sizes), self.shapes, strict=True)
        return [piece.reshape(shape) for piece, shape in pairs]

    def describe(self) -> str:
        return list_names([f"{name} of shape {shape}" for name, shape in zip(*self, strict=True)])

    def named(self, marks: Mask, values: Array) -> str:
        """Name the marked rows, each with its value."""
        labels = [
            f"{name}{list(index) or ''}"
            for name, shape in zip(*self, strict=True)
            for index in np.ndindex(shape)
        ]
        return list_names([f"{labels[row]} = {values[row]:.3g}" for row in np.flatnonzero(marks)])


def named_tensors(equalities: Values | None, inequalities: Values | None) -> dict[str, Tensor]:
    """Return the tensors by name, the equalities first, or raise if all are empty."""
    tensors = dict([*_named("equalities", equalities), *_named("inequalities", inequalities)])
    if not any(t.numel() for t in tensors.values()):
        raise ConstraintError(
            "lagrangian was given no constraint. Pass equalities, whose mean over batches is to be "
            "0, or inequalities, whose mean is to be at most 0."
        )
    return tensors


def require_attached(tensors: Mapping[str, Tensor], params: Sequence[Tensor]) -> None:
    """Raise if a tensor has no graph, or if ``params`` are given and it depends on none."""
    for name, t in tensors.items():
        if t.numel() and not (t.requires_grad and (not params or _may_reach(t, params))):
            raise ConstraintError(
                f"The constraint {name} is constant, or detached from this optimizer's parameters. "
                "Compute it from them with torch operations, outside no_grad and without "
                ".detach(), .data or .item()."
            )


@functools.lru_cache(8)
def _is_inequality(rows: Rows) -> Mask:
    return np.repeat([name.startswith("inequalities") for name in rows.names], rows.sizes)


def _may_reach(t: Tensor, params: Sequence[Tensor]) -> bool:
    """Return whether t may depend on ``params``. FSDP2 and reentrant checkpoints hide that."""
    is_hidden = any(map(is_sharded, params)) or any(map(is_reentrant, graph_nodes(t)))
    return is_hidden or not leaves_of(t).isdisjoint(params)


def _named(name: str, values: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(values, Tensor):
        if not values.is_floating_point():
            raise ConstraintError(
                f"{name} must hold real numbers; got {values.dtype}. Pass a - b, not a == b or "
                "a <= b, and a complex tensor through torch.view_as_real."
            )
        yield name, gathered(values)
    elif isinstance(values, Mapping | list | tuple):
        for key, value in values.items() if isinstance(values, Mapping) else enumerate(values):
            yield from _named(f"{name}[{key!r}]", value)
    elif values is not None:
        raise ConstraintError(
            f"{name} must be a tensor from this batch's forward pass, or a list or dict of them; "
            f"got {type(values).__name__}. Do not call .item() on it, and give a callable to "
            "FletcherOptimizer itself."
        )
