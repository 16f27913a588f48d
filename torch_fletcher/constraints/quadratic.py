"""What `Stiefel` and `Sphere` share: every block has h = XᴴX/s² − I."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Real
from typing import Any, ClassVar, Self, TypeVar, cast

import torch
from torch import Tensor

from ..linalg.algebra import Algebra, Scale, SolvingAlgebra
from ..linalg.blocks import Blocks, Shape
from ..utils.vectors import working_dtype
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
    """A constraint that cuts a parameter into a stack of blocks."""

    scale: float | None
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
        if self.scale is None:
            return
        if isinstance(self.scale, bool) or not isinstance(self.scale, Real):
            raise TypeError(f"scale must be a number or None; got {self.scale!r}")
        if not 0 < self.scale < math.inf:
            raise ValueError(f"scale must be finite and above 0; got {self.scale}")
        object.__setattr__(self, "scale", float(self.scale))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "scale" not in state:
            Quadratic.unpickled_from_format_1 = True
        vars(self).update({"scale": 1.0, **state})

    def _meaning(self, shape: torch.Size) -> object:
        try:
            return type(self), self._blocks(shape).key, self.scale
        except ValueError:
            return self

    def _description(self) -> str:
        return repr(self)

    @abstractmethod
    def _blocks(self, shape: Sequence[int]) -> Blocks:
        """Return how a parameter is stacked, or raise ``ValueError`` with the reason and fix."""

    def stack_shape(self, shape: torch.Size) -> Shape:
        return self._blocks(shape).shape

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

    @property
    def _scale(self) -> Scale:
        return 1.0 if self.scale is None else self.scale

    def _with_scale(self, scale: Tensor, shape: torch.Size) -> Self:
        """Return a copy that has a view of each block's scale in place of ``None``."""
        view = (
            scale.view(()) if scale.numel() == 1 else scale.view(-1, *self._scale_shape(shape)[1:])
        )
        vars(own := copy.copy(self))["scale"] = view
        return own

    def _scale_shape(self, shape: torch.Size) -> Shape:
        """Return the shape in which a subclass sees the scales."""
        return self.stack_shape(shape)[0], 1, 1

    def _measured_scale(self, x: Tensor) -> Tensor:
        """Return the scale at which each block has its present norm."""
        stack = self._blocks(x.shape).stack(x.detach().to(working_dtype(x.dtype)))
        return self.algebra(x.shape).mean_squares(stack).sqrt_()

    def _at(self, x: Tensor) -> Self:
        """Return itself, with the scale of x if it has none."""
        if self.scale is None:
            return self._with_scale(self._measured_scale(x).to(x.dtype.to_real()), x.shape)
        return self

    def value(self, x: Tensor) -> Tensor:
        h = self._at(x).algebra(x.shape).attached_value(self._blocks(x.shape).stack(x))
        return h.reshape(self.value_shape(x.shape))

    @unless_overridden("value")
    def nearest(self, x: Tensor) -> Tensor:
        blocks = self._blocks(x.shape)
        return blocks.unstack(self._at(x).algebra(x.shape).orthonormalize(blocks.stack(x)))[0]

    def check(self, shape: torch.Size) -> None:
        if shape.numel() == 0:
            raise ValueError("it is empty.")
        if self.scale is None and "value" in self._overrides():
            raise ValueError("it overrides value, so it has no scale to keep. Give it a number.")
        if type(self).stack_shape is not Quadratic.stack_shape:
            raise ValueError(
                "it overrides stack_shape, which would be ignored. Use chunks and dim."
            )
        self._blocks(shape)
