"""`SimpleSet`, the base class of the sets whose Euclidean projection is cheap.

Training needs only that projection (training/built_in/normals.py). A solver needs smooth
constraints, so for it a set is rows in the parameter and in some slack variables (terms/slacks.py).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from ..linalg.alternating import block_norms
from ..utils.vectors import working_dtype
from .constraint import Constraint

#: A bound or a radius. A tensor has no dimensions and is not copied, so edits and gradients work.
Number = float | Tensor


class SimpleSet(Constraint):
    """Bounds on some values of each block of a parameter: a norm, or a spectrum.

    Subclasses are dataclasses. Their methods take one parameter, or its shard of whole blocks.
    """

    _shards: ClassVar[bool] = True
    #: Whether its members are Hermitian matrices.
    _is_hermitian: ClassVar[bool] = False
    #: Whether its slacks are Hermitian matrices that are squared. If not, they are non-negative.
    _has_squared_slacks: ClassVar[bool] = False

    def __repr__(self) -> str:
        """Checkpoints hold this text, so it leaves out a tensor's entries, and later defaults."""
        shown = [
            f"{each.name}={'tensor' if isinstance(value, Tensor) else repr(value)}"
            for each, (_, value) in zip(fields(cast(Any, self)), self._fields, strict=True)
            if each.repr or value != each.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def value(self, x: Tensor) -> Tensor:
        """Return x minus the nearest point of the set."""
        return x - self.nearest(x)

    def nearest(self, x: Tensor) -> Tensor:
        """Return the nearest point of the set. It may share the memory of x."""
        return self._nearest(x.to(working_dtype(x.dtype))).to(x.dtype)

    @abstractmethod
    def _nearest(self, x: Tensor) -> Tensor:
        """Return `nearest`, for float32 or more."""

    def _write_nearest(self, x: Tensor, out: Tensor) -> Tensor:
        return out.copy_(self._nearest(x))

    def _distances(self, x: Tensor) -> Tensor:
        """Return each vector's or matrix's distance from its set."""
        return block_norms(self.value(x), self._block_dims(x.ndim))

    @abstractmethod
    def _check_bounds(self) -> None:
        """Raise ``ValueError`` if the bounds, as they are now, describe no set."""

    @abstractmethod
    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        """Return the dimensions along which one block runs, from 0."""

    def _unsharded_dims(self, ndim: int) -> tuple[int, ...]:
        """Return the dimensions that `nearest` must see whole."""
        return self._block_dims(ndim)

    @abstractmethod
    def _multipliers(self, x: Tensor, normal: Tensor) -> Tensor:
        """Return a multiplier for each value, given the vector −Jᵀλ of the normal cone at x."""

    def _least_penalty(self, x: Tensor, normal: Tensor) -> Tensor | None:
        """If it is not convex: return a 1/t for each block, at which x + t·normal projects to x."""
        return None

    def _fixed_entries(self, x: Tensor, normal: Tensor) -> Tensor | None:
        """Mark any entries that are constant on the face which ``normal`` exposes."""
        return None

    # The rest is for solvers.

    @abstractmethod
    def _slack_shapes(self, shape: torch.Size) -> list[tuple[int, ...]]: ...

    @abstractmethod
    def _slacks(self, x: Tensor) -> list[Tensor]:
        """Return slacks for which the `_rows` hold, if x is in the set."""

    @abstractmethod
    def _rows(self, x: Tensor, slacks: Sequence[Tensor]) -> list[Tensor]:
        """Return smooth real functions that some slacks satisfy if and only if x is in the set.

        They are equations, unless the set has slacks of neither kind.
        """

    @abstractmethod
    def _row_multipliers(self, param: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        """Return the multipliers of the `_rows` as one for each value."""

    def _snapped(self, x: Tensor, slacks: Sequence[Tensor]) -> Tensor:
        """Return a solution with exact zeros where its slacks show that it has zeros."""
        return x

    def _sign_error(self, param: Tensor, multipliers: Sequence[Tensor]) -> float:
        """With squared slacks: return the norm of those multipliers that have the wrong sign."""
        return 0.0

    def _is_weakly_active(
        self, x: Tensor, slacks: Sequence[Tensor], multipliers: Sequence[Tensor], scale: float
    ) -> bool:
        """With squared slacks: return whether a value is on its bound with a multiplier of 0.

        ``scale`` is the magnitude of the gradient.
        """
        return False

    def _moved_inside(self, x: Tensor, share: float) -> Tensor:
        """Return the nearest point of the set, and if its slacks are squared, this far inside."""
        return self.nearest(x)

    def _meaning(self, shape: torch.Size) -> object:
        own = [(k, v) for k, v in self._fields if k not in ("dim", "mode", "chunks")]
        values = [id(v) if isinstance(v, Tensor) else v for _, v in own]
        try:
            blocks = self._matrices(shape)
            return type(self), self._block_dims(len(shape)), blocks and blocks.key, *values
        except ValueError:
            return self

    def _description(self) -> str:
        return repr(self)

    @property
    def _tensors(self) -> list[Tensor]:
        """Its bounds and its center, where those are tensors."""
        return [value for _, value in self._fields if isinstance(value, Tensor)]

    @property
    def _fields(self) -> list[tuple[str, Any]]:
        return [(field.name, getattr(self, field.name)) for field in fields(cast(Any, self))]


def as_number(given: Any, name: str) -> Number:
    """Return a float, or the tensor itself. Raise if it is not one real number."""
    is_scalar = isinstance(given, Tensor) and given.ndim == 0
    if is_scalar and not (given.is_complex() or given.dtype == torch.bool):
        return cast(Tensor, given)
    if isinstance(given, bool) or not isinstance(given, Real):
        shape = getattr(given, "shape", None)
        got = f"one of shape {tuple(shape)}" if shape else repr(given)
        raise TypeError(f"{name} must be a real number, or a tensor with no dimensions; got {got}")
    return float(given)


def plain(number: Number) -> float:
    return number.item() if isinstance(number, Tensor) else number
