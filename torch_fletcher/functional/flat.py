"""A `minimize` problem as functions of one flat x, differentiable in other tensors they read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..interop.assignment import Groups
from ..interop.binding import bind_product
from ..problem.product import join
from ..terms.inequality import BoxTerm, boxes_of, flat_box, split_bound_multipliers, tightest_of
from ..terms.term import Box, in_order
from .arguments import Arguments


class FlatProblem:
    """One problem's f, constraint rows and bounds, with x and the rows laid out as for the solvers.

    Args:
        batch_shape: the leading dimensions of the batch that the problem is a member of, if any.
    """

    def __init__(
        self, arguments: Arguments, groups: Groups, batch_shape: tuple[int, ...] = ()
    ) -> None:
        self._arguments, self._batch_shape = arguments, batch_shape
        self.product = bind_product(groups, "minimize")
        self.product.scales.load({})
        self._variables, self.sign = self.product.variables, -1.0 if groups[0]["maximize"] else 1.0

    def values(self, x: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
        """Return f and the constraint rows at x, with these ``args`` if any. It suits ``vmap``."""
        arguments, kept = self._arguments, self._arguments.args
        pieces = dict(zip(self._variables.params, self._pieces(x), strict=True))
        arguments.args = args or kept
        try:
            loss = torch.as_tensor(arguments.loss([pieces[p] for p in arguments.tensors]))
            terms = self.product.parameter_terms
            rows = join([term.evaluate([pieces[p] for p in term.params]) for term in terms])
        finally:
            arguments.args = kept
        return self.sign * loss.reshape(()).to(x), rows

    def inputs(self) -> list[Tensor]:
        """Return tensors whose autograd graphs contain every tensor that the problem reads."""
        bounds, x = self.bounds(), self.product.read()
        first = Box(*(side.detach().reshape(-1, len(x))[0] for side in bounds))
        return [*self.values(first.clamp(x)), *bounds]

    def _pieces(self, x: Tensor) -> list[Tensor]:
        pairs = zip(self._variables.unflatten(x), self._variables.params, strict=True)
        return [piece.to(p.dtype) for piece, p in pairs]

    def tensors(self, x: Tensor) -> list[Tensor]:
        """Cut x, or a batch of them, into tensors like those of ``x0``."""
        cut = torch.vmap(self._pieces) if x.ndim > 1 else self._pieces
        pieces = dict(zip(self._variables.params, cut(x), strict=True))
        return [pieces[p] for p in self._arguments.tensors]

    def flattened(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join batched tensors like those of ``x0`` into one flat x per member."""
        pieces = dict(zip(self._arguments.tensors, tensors, strict=True))
        ordered = [pieces[p] for p in self._variables.params]
        return torch.vmap(self._variables.flatten)(ordered).contiguous()

    def bounds(self) -> Box:
        """Return the tightest bounds on x, with a row per member if there is a batch."""
        per_param = [[box for _, box in self._boxes(p)] for p in self._variables.params]
        tightest = [tightest_of(boxes) if boxes else None for boxes in per_param]
        non_negative = [t for term in self.product.parameter_terms for t in term.non_negative]
        return flat_box(self._variables, tightest, non_negative, self._batch_shape)

    def _boxes(self, param: Tensor) -> list[tuple[BoxTerm, Box]]:
        whole = self._arguments.whole_bounds if self._batch_shape else {}
        terms = self.product.parameter_terms
        boxes = [box for term in terms for box in boxes_of(term) if box.params[0] is param]
        return [(box, box.sides(param.dtype, whole.get(id(box.given)))) for box in boxes]

    def row_kinds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return masks of the inequality rows, and of the rows −1 ≤ 0 that `InequalityTerm` adds.

        x is a single point within its bounds.
        """
        masks, constant = [], []
        for term, value in zip(self.product.parameter_terms, self._rows_by_term(x), strict=True):
            masks.append(term.inequalities(value))
            constant.append(torch.zeros_like(masks[-1]))
            constant[-1][-1:] = term.has_inequalities
        self._row_counts = [len(each) for each in masks]
        return join(masks), join(constant)

    def _rows_by_term(self, x: Tensor) -> list[Tensor]:
        pieces = dict(zip(self._variables.params, self._pieces(x), strict=True))
        return [t.evaluate([pieces[p] for p in t.params]) for t in self.product.parameter_terms]

    def shaped(
        self, multipliers: Tensor, bound_multipliers: Tensor, members: Tensor
    ) -> list[Tensor]:
        """Return some members' multipliers as the user sees them. Call `row_kinds` first."""
        terms, by_box = self.product.parameter_terms, dict[BoxTerm, Tensor]()
        pairs = zip(self._arguments.tensors, self.tensors(bound_multipliers), strict=True)
        for p, multiplier in pairs:
            if own := self._boxes(p):
                shape = (*self._batch_shape, *p.shape)
                sides = [Box(*(side.expand(shape)[members] for side in box)) for _, box in own]
                split = split_bound_multipliers(multiplier, sides)
                by_box.update(zip([term for term, _ in own], split, strict=True))

        def arranged(w: Tensor, by_box: list[list[Tensor]]) -> list[Tensor]:
            rows = zip(terms, w.split(self._row_counts), by_box, strict=True)
            return in_order([piece for term, a, b in rows for piece in term.shaped_per_box(a, b)])

        return torch.vmap(arranged)(multipliers, [[by_box[b] for b in boxes_of(t)] for t in terms])
