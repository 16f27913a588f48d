"""What `Stiefel` and `Sphere` share: every block has h = XᴴX/s² − I."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from numbers import Real
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from ..linalg.algebra import Algebra, Shape, SolvingAlgebra
from .constraint import Constraint

Method = TypeVar("Method", bound=Callable[..., Tensor])


def unless_overridden(*names: str) -> Callable[[Method], Method]:
    """Mark a formula that gives way to `Constraint`'s if a subclass overrides one of these."""

    def decorate(formula: Method) -> Method:
        @wraps(formula)
        def call(self: Constraint, *args: Tensor, **kwargs: Tensor) -> Tensor:
            holds = self._overrides().isdisjoint(names)
            method = formula if holds else getattr(Constraint, formula.__name__)
            return method(self, *args, **kwargs)

        return cast(Method, call)

    return decorate


class Quadratic(Constraint):
    """A constraint that reshapes a parameter into a stack of blocks."""

    scale: float
    # At ‖h‖ = 1 the Jacobian can lose rank.
    max_radius: ClassVar[float] = 1.0
    _shards: ClassVar[bool] = True
    #: Set on unpickling an instance of format 1, whose model's declarations are not yet registered.
    unpickled_from_format_1: ClassVar[bool] = False

    def __repr__(self) -> str:
        """Checkpoints hold this text, so fields after the first show only if not the default."""
        first, *others = dataclasses.fields(cast(Any, self))
        shown = [first, *(f for f in others if getattr(self, f.name) != f.default)]
        arguments = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in shown)
        return f"{type(self).__name__}({arguments})"

    def __post_init__(self) -> None:
        if isinstance(self.scale, bool) or not isinstance(self.scale, Real):
            raise TypeError(f"scale must be a number; got {self.scale!r}")
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be finite and above 0; got {self.scale}")
        object.__setattr__(self, "scale", float(self.scale))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "scale" not in state:
            Quadratic.unpickled_from_format_1 = True
        vars(self).update({"scale": 1.0, **state})

    def _meaning(self, shape: torch.Size) -> object:
        try:
            return type(self), self.stack_shape(shape), self.scale
        except ValueError:
            return self

    def _description(self) -> str:
        return repr(self)

    @abstractmethod
    def stack_shape(self, shape: torch.Size) -> Shape:
        """Return the stack's shape, or raise ``ValueError`` with the reason and the fix."""

    @abstractmethod
    def value_shape(self, shape: torch.Size) -> tuple[int, ...]:
        """Return the shape of one parameter's h, as the user sees it."""

    @abstractmethod
    def algebra(self, shape: torch.Size) -> SolvingAlgebra:
        """Return the arithmetic of the stack."""

    @abstractmethod
    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        """Return the dimensions, from 0, along which one block or its chunks run."""

    def shard_algebra(self, param: Tensor) -> Algebra | None:
        """Return arithmetic on a DTensor's local shard, or ``None`` if it must be gathered."""
        return None

    def value(self, x: Tensor) -> Tensor:
        h = self.algebra(x.shape).attached_value(x.reshape(self.stack_shape(x.shape)))
        return h.reshape(self.value_shape(x.shape))

    @unless_overridden("value")
    def nearest(self, x: Tensor) -> Tensor:
        blocks = self.algebra(x.shape).orthonormalize(x.reshape(self.stack_shape(x.shape)))
        return blocks.reshape(x.shape)

    def check(self, shape: torch.Size) -> None:
        if shape.numel() == 0:
            raise ValueError("it is empty.")
        self.stack_shape(shape)
