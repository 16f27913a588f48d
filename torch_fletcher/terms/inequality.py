"""Terms with bounds or inequalities.

`InequalityTerm` holds all the constraints on its parameters. Restoration and training need plain
equations, which the terms of selection.py pick from its rows at each point.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..constraints.bounds import Bounds, Simplex
from ..errors import WarnOnce
from ..utils.hermitian import packed
from ..utils.transfers import has_data, upload
from ..utils.vectors import Variables
from .autograd import Graph, Piece
from .function import FunctionTerm
from .merged import MergedTerm
from .parameters import NamedParam, ParameterTerm
from .restoration import restore
from .selection import ViolationTerm
from .term import Box, Linearization


class BoxTerm(FunctionTerm):
    """Bounds on one parameter. For a simplex, its entries also sum to 1 along ``dim``."""

    is_box = True
    #: Whether its parameter is a symmetric matrix, so that a bound holds for two entries.
    is_mirrored = False

    def __init__(
        self, bounds: Bounds, named_params: Sequence[NamedParam], dim: int | None = None
    ) -> None:
        super().__init__(lambda x: x.sum(dim) - 1, named_params, [named_params[0].param])
        self.given, self.dim = bounds, dim

    @property
    def label(self) -> str:
        return repr(self.given if self.dim is None else Simplex(self.dim))

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return values[0].new_zeros(0) if self.dim is None else super().evaluate(values)

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return [] if self.dim is None else super().shaped(w)

    def sides(self, dtype: torch.dtype, given: Bounds | None = None) -> Box:
        """Return the bounds in this dtype, rounded inwards unless they would then cross.

        Other bounds may be ``given`` in their place. They keep their graph if gradients are on.
        """
        lower, upper = (given or self.given).sides()
        if self.is_mirrored:
            lower, upper = _mirrored(Box(lower, upper), self.params[0].shape[-1])
        low, high = lower.to(dtype), upper.to(dtype)
        inner_low = _round_inwards(low, lower, math.inf)
        inner_high = _round_inwards(high, upper, -math.inf)
        if not has_data(fits := inner_low <= inner_high) or not fits.all():
            inner_low, inner_high = inner_low.where(fits, low), inner_high.where(fits, high)
        return Box(*(upload(side, self.params[0].device) for side in (inner_low, inner_high)))


class InequalityTerm(MergedTerm):
    """Merged constraints, of which at least one is a bound or an inequality.

    Its value ends in a constant inequality −1 ≤ 0, so that no problem derived from it is ever
    without rows or without variables.
    """

    has_inequalities = True

    def __init__(self, terms: Sequence[ParameterTerm]) -> None:
        super().__init__(terms)
        self.non_negative = [slack for term in terms for slack in term.non_negative]
        for box in self.boxes:
            box.is_mirrored = box.params[0] in self.variables.hermitian

    @property
    def has_bounds(self) -> bool:
        return any(term.is_box or term.non_negative for term in self._terms)

    @property
    def boxes(self) -> list[BoxTerm]:
        return [term for term in self._terms if isinstance(term, BoxTerm)]

    def _pieces(self, values: Sequence[Tensor]) -> list[Piece]:
        pieces = super()._pieces(values)
        return [*pieces, Piece(self, pieces[0].h.new_full((1,), -1.0))]

    def differentiate(self, x: Tensor) -> Graph:
        self.bounds(x).require(x)
        return super().differentiate(x)

    def bounds(self, x: Tensor) -> Box:
        return self._box

    def inequalities(self, value: Tensor) -> Tensor:
        return self._host_inequalities if value.is_cpu else self._inequalities

    @torch.no_grad()
    def sides(self, param: Tensor) -> Box | None:
        """Return the intersection of one parameter's bounds, in a shape that broadcasts to it."""
        boxes = [box.sides(param.dtype) for box in self.boxes if box.params[0] is param]
        if len(boxes) <= 1:
            return next(iter(boxes), None)
        lower, upper = tightest_of(boxes)
        if has_data(lower) and (lower > upper).any():
            raise ValueError(f"The bounds on {self.name} contradict each other. Widen one of them.")
        return Box(lower, upper)

    def restore(self, start: Linearization) -> Linearization:
        term = ViolationTerm(self)
        return self.linearize(restore(term, term.linearize(start.x)).x)

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        if self._callables and not self._is_repeatable(self._box.clamp(self.variables.read())):
            warn_once("noise", self.noise_warning())

    def shaped_multipliers(self, w: Tensor, bound_multipliers: Tensor) -> list[tuple[int, Tensor]]:
        per_box: dict[BoxTerm, Tensor] = {}
        per_param = self.variables.unflatten_gradient(bound_multipliers)
        for p, multiplier in zip(self.params, per_param, strict=True):
            per_box |= self.per_box(p, multiplier)
        return self.shaped_per_box(w, [per_box[box] for box in self.boxes])

    def per_box(self, param: Tensor, multiplier: Tensor) -> dict[BoxTerm, Tensor]:
        """Split the multipliers of one parameter's bounds among its boxes."""
        own = [box for box in self.boxes if box.params[0] is param]
        sides = [box.sides(param.dtype) for box in own]
        return (
            dict(zip(own, split_bound_multipliers(multiplier, sides), strict=True)) if own else {}
        )

    def shaped_per_box(self, w: Tensor, shares: Sequence[Tensor]) -> list[tuple[int, Tensor]]:
        pieces, remaining = [], iter(shares)
        for term, part in self.parts(w):
            pieces += [piece for _, piece in term.shaped(part)]
            pieces += [next(remaining)] if term.is_box else []
        return [(self.named_params[0].place, piece) for piece in pieces]

    @cached_property
    def _box(self) -> Box:
        return flat_box(self.variables, [self.sides(p) for p in self.params], self.non_negative)

    @cached_property
    def _inequalities(self) -> Tensor:
        return self._host_inequalities.to(self.variables.device)

    @cached_property
    def _host_inequalities(self) -> Tensor:
        mask = torch.tensor([*(term.is_one_sided for term in self._terms), True], device="cpu")
        sizes = torch.tensor([*self._sizes, 1], device="cpu")
        return mask.repeat_interleave(sizes)


def boxes_of(term: ParameterTerm) -> list[BoxTerm]:
    return term.boxes if isinstance(term, InequalityTerm) else []


def flat_box(
    variables: Variables,
    boxes: Sequence[Box | None],
    non_negative: Sequence[Tensor],
    batch_shape: tuple[int, ...] = (),
) -> Box:
    """Join the parameters' bounds into bounds on x, with a row for each member of a batch."""
    found, device, dtype, positive = [], variables.device, variables.dtype, set(non_negative)
    for p, size, box in zip(variables.params, variables.sizes, boxes, strict=True):
        shape = (*batch_shape, size)
        if box is None:
            free = Box.around(torch.empty(shape, dtype=dtype, device=device))
            found.append(Box(free.lower.clamp_min(0), free.upper) if p in positive else free)
            continue
        sides = [side.to(device, dtype).expand((*batch_shape, *p.shape)) for side in box]
        sides = [packed(side) if p in variables.hermitian else side for side in sides]
        found.append(Box(*(side.reshape(shape) for side in sides)))
    return Box(*(torch.cat(sides, -1) for sides in zip(*found, strict=True)))


def _mirrored(box: Box, order: int) -> Box:
    """Return the bounds that entry (i, j) has if it must also keep those of entry (j, i)."""
    square = [side.expand((*side.shape[:-2], order, order)) for side in box]
    lower, upper = tightest_of([Box(*square), Box(*(side.mT for side in square))])
    if (lower > upper).any():
        raise ValueError(
            "No symmetric matrix is within the bounds: those on an entry and on its mirror image "
            "contradict each other. Make the bounds symmetric."
        )
    return Box(lower, upper)


def tightest_of(boxes: Sequence[Box]) -> Box:
    lowers, uppers = zip(*boxes, strict=True)
    return Box(functools.reduce(torch.maximum, lowers), functools.reduce(torch.minimum, uppers))


def split_bound_multipliers(multiplier: Tensor, boxes: Sequence[Box]) -> list[Tensor]:
    """Split bound multipliers among boxes: each goes to the first tightest bound on its side."""
    (lower, upper), per_box = tightest_of(boxes), []
    for box in boxes:
        is_tight = torch.where(multiplier > 0, box.lower == lower, box.upper == upper)
        per_box.append(multiplier * is_tight)
        multiplier = multiplier * ~is_tight
    return per_box


def _round_inwards(rounded: Tensor, exact: Tensor, direction: float) -> Tensor:
    # The comparison must be exact, which it is not if one side has no dimensions.
    wide, plain = torch.promote_types(rounded.dtype, exact.dtype), rounded.detach()
    is_outside = (exact.detach().to(wide) - plain.to(wide)) * direction > 0
    step = plain.nextafter(plain.new_full((), direction)) - plain
    return rounded + step.where(is_outside, 0.0).nan_to_num(0.0, 0.0, 0.0)
