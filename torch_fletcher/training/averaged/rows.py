"""The arguments of ``optimizer.lagrangian``, as one vector h whose rows have names."""

from __future__ import annotations

import functools
import math
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...errors import ConstraintError
from ...linalg.kernels import Array
from ...terms.term import list_names
from ...utils.derivatives import graph_nodes, is_reentrant, leaves_of
from ...utils.shards import gathered, is_sharded
from ...utils.vectors import working_dtype
from .feedback import Mask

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
    def size(self) -> int:
        return len(self.is_inequality)

    @property
    def is_inequality(self) -> Mask:
        return _is_inequality(self)

    def joined(self, other: Rows) -> Rows:
        """Return these rows, followed by any that only ``other`` has."""
        if other == self:
            return self
        shapes = dict(zip(*self, strict=True))
        if any(shapes.setdefault(name, shape) != shape for name, shape in zip(*other, strict=True)):
            raise self._mismatch(other)
        return Rows(tuple(shapes), tuple(shapes.values()))

    def parse(
        self, equalities: Values | None, inequalities: Values | None
    ) -> tuple[Rows, dict[str, Tensor]]:
        """Return the given rows, and their tensors. Only a dict's entries may differ from these."""
        dicts: dict[str, int] = {}
        tensors = dict(_named("equalities", equalities, dicts))
        tensors.update(_named("inequalities", inequalities, dicts))
        may_be_absent = bool(dicts and self.names) or any(dicts.values())
        if not (may_be_absent or any(t.numel() for t in tensors.values())):
            raise ConstraintError(
                "lagrangian was given no constraint. Pass equalities, whose mean over batches is "
                "to be 0, or inequalities, whose mean is to be at most 0."
            )
        given = Rows.of(tensors)
        changed = tensors.keys() ^ self.names if self.names and given != self else ()
        if not all(name.startswith(tuple(dicts)) for name in changed):
            raise self._mismatch(given)
        return given, tensors

    def flatten(self, tensors: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """Return h on the device of ``like``, in float32 at least. A missing row is 0."""
        dtypes = [t.dtype for t in (like, *tensors.values())]
        options: dict[str, Any] = {
            "device": like.device,
            "dtype": working_dtype(functools.reduce(torch.promote_types, dtypes)),
        }
        pieces = [
            tensors[name].flatten().to(**options) if name in tensors else torch.zeros(n, **options)
            for name, n in zip(self.names, self.sizes, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces or [torch.zeros(0, **options)])

    def mask(self, names: Container[str]) -> Mask:
        """Mark the rows of the tensors with these names."""
        return np.array([name in names for name in self.names], bool).repeat(self.sizes)

    def indices(self, some: Rows) -> NDArray[np.int64]:
        """Return where each row of ``some`` is among these."""
        ends = dict(zip(self.names, np.cumsum(self.sizes), strict=True))
        pairs = zip(some.names, some.sizes, strict=True)
        return np.array([i for name, n in pairs for i in range(ends[name] - n, ends[name])], int)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Return a tensor for each name, with the equalities first."""
        pieces = zip(self.names, vector.split(self.sizes), self.shapes, strict=True)
        in_order = sorted(pieces, key=lambda each: each[0].startswith("inequalities"))
        return [piece.reshape(shape) for _, piece, shape in in_order]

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

    def _mismatch(self, given: Rows) -> ConstraintError:
        return ConstraintError(
            f"lagrangian was given {given.describe()}, but its multipliers are for "
            f"{self.describe()}. Nothing was changed. Pass the same rows for every batch: take "
            "the mean over its examples. Only the entries of a dict may come and go."
        )


def require_attached(tensors: Mapping[str, Tensor], params: Sequence[Tensor], known: Rows) -> None:
    """Raise if a tensor has no graph, or if it is not ``known`` and depends on no parameter."""
    old = set(known.names)
    for name, t in tensors.items():
        if t.numel() and not (t.requires_grad and (name in old or _may_reach(t, params))):
            raise ConstraintError(
                f"The constraint {name} is constant, or detached from this optimizer's parameters. "
                "Compute it from them with torch operations, outside no_grad and without "
                ".detach(), .data or .item()."
            )


@functools.lru_cache(8)
def _is_inequality(rows: Rows) -> Mask:
    return rows.mask({name for name in rows.names if name.startswith("inequalities")})


def _may_reach(t: Tensor, params: Sequence[Tensor]) -> bool:
    """Return whether t may depend on ``params``. FSDP2 and reentrant checkpoints hide that."""
    is_hidden = any(map(is_sharded, params)) or any(map(is_reentrant, graph_nodes(t)))
    return is_hidden or not leaves_of(t).isdisjoint(params)


def _is_constant_zero(value: Any) -> bool:
    if isinstance(value, Tensor):
        return not (value.requires_grad or value.dtype == torch.bool or value.any())
    return type(value) in (int, float) and value == 0


def _named(name: str, values: Any, dicts: dict[str, int]) -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor with its name. Put in ``dicts`` each dict's prefix of names, and size."""
    if isinstance(values, Tensor):
        if not values.is_floating_point():
            raise ConstraintError(
                f"{name} must hold real numbers; got {values.dtype}. Pass a - b, not a == b or "
                "a <= b, and a complex tensor through torch.view_as_real."
            )
        yield name, gathered(values)
    elif isinstance(values, Mapping):
        dicts[f"{name}["] = len(values)
        for key, value in values.items():
            if not _is_constant_zero(value):  # That stands for a group that the batch lacks.
                yield from _named(f"{name}[{key!r}]", value, dicts)
    elif isinstance(values, list | tuple):
        for index, value in enumerate(values):
            yield from _named(f"{name}[{index}]", value, dicts)
    elif values is not None:
        raise ConstraintError(
            f"{name} must be a tensor from this batch's forward pass, or a list or dict of them; "
            f"got {type(values).__name__}. Do not call .item() on it, and give a callable to "
            "FletcherOptimizer itself."
        )
