"""A term with limits as plain equations that change with the point, for restoring and training."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import WarnOnce
from .graph import Graph
from .recorded import RecordedTerm

if TYPE_CHECKING:
    from .limited import LimitedTerm


class MaskedGraph(Graph):
    """Its Jacobian is zero outside the ``free`` columns, so no correction moves the others."""

    def __init__(self, term: RecordedTerm, x: Tensor, free: Tensor) -> None:
        super().__init__(term, x)
        self._free = free

    def pull(self, w: Tensor) -> Tensor:
        return super().pull(w) * self._free

    def subtract_pull(self, v: Tensor, w: Tensor) -> Tensor:
        return v - self.pull(w)

    def push(self, v: Tensor) -> Tensor:
        return super().push(v * self._free)

    def row_sums(self) -> Tensor:
        return self.push(self.pull(torch.ones_like(self.value)))

    @cached_property
    def matrix(self) -> Tensor:
        return Graph.matrix.func(self) * self._free  # type: ignore[attr-defined]


class View(RecordedTerm):
    """Some rows of a term with limits. Each point is first brought within the bounds."""

    def __init__(self, original: LimitedTerm) -> None:
        super().__init__(original.members)
        self.original, self.variables = original, original.variables
        self.reads_parameters = original.reads_parameters

    @property
    def label(self) -> str:
        return self.original.label

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        self.original.require_attached(h, leaves)

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        self.original.warn_of_noise(warn_once)

    def clamp(self, x: Tensor) -> Tensor:
        within = self.original.bounds(x).clamp(x) if self.original.boxes else x
        return x if within is x or torch.equal(within, x) else within

    def value(self, x: Tensor) -> Tensor:
        return super().value(self.clamp(x))


class Violation(View):
    """The equations and the violated inequalities, in the variables that no bound stops.

    Gauss-Newton steps on it are those of a projected, semismooth Levenberg-Marquardt method.
    """

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.original.violations(self.original.evaluate(values))

    def differentiate(self, x: Tensor) -> Graph:
        if not self.original.boxes:
            return Graph(self, x)
        x, (lower, upper) = self.clamp(x), self.original.bounds(x)
        graph = MaskedGraph(self, x, free := torch.ones_like(x, dtype=torch.bool))
        if ((x == lower) | (x == upper)).any():
            slope = graph.pull(graph.value)
            free &= ~(
                ((x == lower) & (slope > 0)) | ((x == upper) & (slope < 0)) | (lower == upper)
            )
        return graph

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(w)

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self.original.worst_rows(value, weights)


class Working(View):
    """The rows that a step treats as equations, in the variables that it may move."""

    def __init__(self, original: LimitedTerm) -> None:
        super().__init__(original)
        self.rows = self.free = torch.empty(0)

    def choose(self, rows: Tensor, free: Tensor) -> None:
        if rows.shape != self.rows.shape or not torch.equal(rows, self.rows):
            self.is_linear = None
        self.rows, self.free = rows, free

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.original.evaluate(values)[self.rows]

    def differentiate(self, x: Tensor) -> Graph:
        return (
            MaskedGraph(self, self.clamp(x), self.free) if self.original.boxes else Graph(self, x)
        )

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(w.new_zeros(len(self.rows)).masked_scatter_(self.rows, w))
