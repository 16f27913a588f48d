"""The constraints on some parameters, where any of them is a bound or an inequality."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from ..errors import WarnOnce
from .base import Box, Linearization, named_rows
from .bound import Member, Steps, T_co
from .function import FunctionTerm
from .graph import Graph
from .merged import MergedTerm
from .recorded import RecordedTerm
from .restoration import restore
from .violation import Violation

if TYPE_CHECKING:
    from .limits import Bounds


class BoxTerm(FunctionTerm):
    """Bounds on one parameter, and sums of 1 along ``dim`` if that is given."""

    def __init__(self, bounds: Bounds, members: Sequence[Member], dim: int | None = None) -> None:
        super().__init__(lambda x: x.sum(dim) - 1, members, [members[0].param])
        self.given, self.dim = bounds, dim

    @property
    def boxes(self) -> list[BoxTerm]:
        return [self]

    @property
    def callables(self) -> list[RecordedTerm]:
        return []

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return values[0].new_zeros(0) if self.dim is None else super().evaluate(values)

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return [] if self.dim is None else super().shaped(w)

    def sides(self, dtype: torch.dtype) -> Box:
        """Return the bounds as numbers of this dtype. Rounding moves each inwards, if it can."""
        device, (lower, upper) = self.params[0].device, (s.detach() for s in self.given.sides())
        low, high = lower.to(dtype), upper.to(dtype)
        inner_low = torch.where(_below(low, lower), low.nextafter(low.new_tensor(math.inf)), low)
        inner_high = torch.where(
            _below(upper, high), high.nextafter(high.new_tensor(-math.inf)), high
        )
        if not (fits := inner_low <= inner_high).all():
            inner_low, inner_high = inner_low.where(fits, low), inner_high.where(fits, high)
        return Box(inner_low.to(device), inner_high.to(device))


class LimitedTerm(MergedTerm):
    """Its value has the equations and the inequalities, and then a last inequality −1 ≤ 0.

    With that one, no form of the term is ever without rows or without variables.
    """

    has_limits = True
    _versions: list[int] | None = None

    @property
    def boxes(self) -> list[BoxTerm]:
        return [box for term in self._terms for box in term.boxes]

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return torch.nn.functional.pad(super().evaluate(values), (0, 1), value=-1.0)

    def differentiate(self, x: Tensor) -> Graph:
        self.bounds(x).require(x)
        return super().differentiate(x)

    def bounds(self, x: Tensor) -> Box:
        return self._box

    def inequalities(self, value: Tensor) -> Tensor:
        return self._inequalities

    def violations(self, value: Tensor) -> Tensor:
        """Return the value without the inequalities that hold."""
        return value.masked_fill(self._inequalities & (value < 0), 0.0)

    def sides(self, param: Tensor) -> Box | None:
        """Return where all the bounds on one parameter hold, in a shape that broadcasts to it."""
        boxes = [box.sides(param.dtype) for box in self.boxes if box.params[0] is param]
        if len(boxes) <= 1:
            return next(iter(boxes), None)
        lower = functools.reduce(torch.maximum, (box.lower for box in boxes))
        upper = functools.reduce(torch.minimum, (box.upper for box in boxes))
        if (lower > upper).any():
            raise ValueError(f"The bounds on {self.name} contradict each other. Widen one of them.")
        return Box(lower, upper)

    def has_new_bounds(self) -> bool:
        """Return whether the user's tensors have changed since the last call, and follow them."""
        sides = [side for box in self.boxes for side in (box.given.lower, box.given.upper)]
        versions = [
            side._version for side in sides if isinstance(side, Tensor) and not side.is_inference()
        ]
        if is_new := versions != self._versions:
            self._versions = versions
            vars(self).pop("_box", None)
        return is_new

    def restore(self, start: Linearization) -> Linearization:
        term = Violation(self)
        return self.linearize(restore(term, term.linearize(start.x)).x)

    def training_step(self, steps: Steps[T_co]) -> T_co:
        sums = sum(box.dim is not None for box in self.boxes)
        is_closed = sums <= 1 and all(term.boxes for term in self._terms)
        return steps.projected(self) if is_closed else steps.limited(self)

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        if self._callables and not self._is_repeatable(self._box.clamp(self.variables.read())):
            warn_once("noise", self.noise_warning())

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return super().shaped(w[:-1])

    def shaped_multipliers(self, w: Tensor, forces: Tensor) -> list[tuple[int, Tensor]]:
        """A force belongs to the first of the bounds that is the tightest on its side."""
        left = dict(zip(self.params, self.variables.unflatten(forces), strict=True))
        pieces, sizes = [], self._sizes or [0] * len(self._terms)
        for term, part in zip(self._terms, w[:-1].split(sizes), strict=True):
            pieces += [piece for _, piece in term.shaped(part)]
            for box in term.boxes:
                force = left[param := box.params[0]]
                own, tightest = box.sides(param.dtype), cast(Box, self.sides(param))
                binds = torch.where(
                    force > 0, own.lower == tightest.lower, own.upper == tightest.upper
                )
                pieces.append(force * binds)
                left[param] = force * ~binds
        return [(self.members[0].place, piece) for piece in pieces]

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        pairs = zip(self._terms, value[:-1].split(self._sizes), strict=True)
        outputs = [
            ("c" if term.is_one_sided else "h", piece)
            for term, part in pairs
            for _, piece in term.shaped(part)
        ]
        return named_rows(outputs, weights[:-1])

    @cached_property
    def _box(self) -> Box:
        pieces: tuple[list[Tensor], list[Tensor]] = [], []
        for p, size in zip(self.params, self.variables.sizes, strict=True):
            box = self.sides(p) or Box.around(torch.empty(size, device=p.device))
            for side, found in zip(box, pieces, strict=True):
                side = side.to(self.variables.device, self.variables.dtype)
                found.append(side if side.numel() == size else side.expand(p.shape))
        return Box(*(torch.cat([side.flatten() for side in found]) for found in pieces))

    @cached_property
    def _inequalities(self) -> Tensor:
        marks = torch.tensor([*(term.is_one_sided for term in self._terms), True], device="cpu")
        sizes = torch.tensor([*self._sizes, 1], device="cpu")
        return marks.repeat_interleave(sizes).to(self.variables.device)


def _below(a: Tensor, b: Tensor) -> Tensor:
    """Compare exactly, which torch does not do if one of them has no dimensions."""
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype) < b.to(dtype)
