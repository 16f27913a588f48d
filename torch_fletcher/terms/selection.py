"""Some rows of a term with inequalities, as plain equations, for restoration and training.

`ViolationTerm` picks the violated rows at each point, and `WorkingSetTerm` the rows that it is told
to. Both are views of one `Graph` of all the rows, so neither evaluates h or forms a row of J twice.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ..errors import WarnOnce
from ..linalg.costs import Costs
from ..linalg.formed import FormedJacobian
from ..linalg.select import EXACT, Deferred, SolveBudget, choose_system
from ..linalg.sparse.matrix import Reindexing, SparseMatrix, places_of
from ..linalg.system import LinearSystem, Padded
from ..utils.transfers import Pending, upload, upload_indices
from ..utils.vectors import Operator, PendingNorm
from .autograd import AutogradLinearization, AutogradTerm, Graph, Piece, Recording
from .domain import Domain
from .jacobian import JacobianLinearization


class _PartialGraph(Graph):
    """A ``function`` of the rows of another graph, in the ``free`` variables, or in all of them."""

    def __init__(
        self, term: AutogradTerm, whole: Graph, function: Operator, free: Tensor | None
    ) -> None:
        self.whole, self._function = whole, function
        with torch.enable_grad():
            h = function(whole.recording.h)
        super().__init__(term, whole.x, Recording(h, whole.recording.leaves, [Piece(term, h)]))
        self.keep_free(free)

    def _queue_reads(self) -> tuple[Pending, PendingNorm]:
        return self.whole._pending_value, self.whole._x_norm

    @property
    def host_value(self) -> Tensor:
        return self.value if self.value.is_cpu else self._function(self.whole.host_value)

    def keep_free(self, free: Tensor | None) -> None:
        self.free = free
        if free is not None:
            self.restrict = free.mul


class _SelectedRows(_PartialGraph):
    """The working set's rows. Its formed and its sparse Jacobian come from the whole graph's."""

    def __init__(self, term: WorkingSetTerm, whole: Graph) -> None:
        self._indices, self._reindexing = term.indices, term.reindexing
        super().__init__(term, whole, partial(_selected, term.indices, term.on_device), term.free)

    @cached_property
    def matrix(self) -> Tensor:
        return self.formed.as_matrix()

    def unchecked_formed(self) -> FormedJacobian:
        return self.whole.formed_rows(self._indices, self.free)

    def require_finite_rows(self) -> None:
        self.whole.require_finite_rows()

    @cached_property
    def costs(self) -> Costs:
        return self.whole.costs_of(self._indices)

    @property
    def has_full_rows(self) -> bool:
        return self.whole.has_full_rows

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        return None if self.whole.sparse is None else self._reindexing()(self.whole.sparse)


def _selected(on_host: Tensor, on_device: Tensor, value: Tensor) -> Tensor:
    return value.index_select(0, on_host if value.is_cpu else on_device)


class _Selection(AutogradTerm):
    """What the two terms share. Each point is first moved `within` the bounds or the domain."""

    def __init__(self, original: AutogradTerm, last: list[Graph]) -> None:
        super().__init__(original.named_params, original.slacks)
        self.original, self.variables = original, original.variables
        self.reads_parameters = original.reads_parameters
        #: The last result of `whole`, if there is one, in a list that related terms share.
        self._last = last

    @property
    def label(self) -> str:
        return self.original.label

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        self.original.require_attached(h, leaves)

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        self.original.warn_of_noise(warn_once)

    @property
    def domain(self) -> Domain | None:  # type: ignore[override]
        return self.original.domain

    def within(self, x: Tensor, tangent: Operator | None = None) -> Tensor:
        if not self.original.has_bounds:
            return super().within(x, tangent)
        return x if torch.equal(clamped := self.original.bounds(x).clamp(x), x) else clamped

    def whole(self, x: Tensor) -> Graph:
        """Return the graph of all the rows, which is the last one again if x is the same object."""
        if not (self._last and self._last[0].x is x):
            self._last.clear()
            self._last.append(Graph(self.original, x := self.within(x), self.original.record(x)))
        return self._last[0]

    @staticmethod
    def whole_of(here: AutogradLinearization) -> Graph:
        """Return the graph of all the rows, from which this term's linearization was made."""
        return cast(_PartialGraph, here.derivatives).whole

    def forget(self) -> None:
        """Release the last graph."""
        self._last.clear()


class WorkingSetTerm(_Selection):
    """The rows of the working set as equations, in the variables not fixed at a bound."""

    #: The mask of the rows, on the host, and that of the variables, or ``None`` if all are free.
    rows: Tensor = torch.empty(0, device="cpu")
    free: Tensor | None = None

    def choose(self, rows: Tensor, free: Tensor | None = None) -> None:
        is_same_free = free is self.free or (
            free is not None and self.free is not None and torch.equal(free, self.free)
        )
        if is_same_free and rows.shape == self.rows.shape and torch.equal(rows, self.rows):
            return  # The sparse pattern is then the same object, with its ordering.
        self.rows, self.free, self.indices = rows, free, rows.nonzero()[:, 0]
        self.on_device = upload_indices(self.indices, self.variables.device)
        self.reindexing = cache(partial(_reindexing, rows, free, self.size))

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.original.evaluate(values)[self.on_device]

    def value(self, x: Tensor) -> Tensor:
        return self.whole(x).host_value[self.indices]

    def unchecked_graph(self, x: Tensor) -> Graph:
        return self.unchecked_part(self.whole(x))

    def unchecked_part(self, whole: Graph) -> Graph:
        """Return the working set's part of a result of `whole`."""
        return _SelectedRows(self, whole)

    def select(self, whole: Graph) -> Graph:
        (graph := self.unchecked_part(whole)).require_usable()
        return graph

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(w.new_zeros(len(self.rows)).index_copy_(0, self.on_device, w))


def _reindexing(rows: Tensor, free: Tensor | None, size: int) -> Reindexing:
    kept = np.flatnonzero(rows.numpy())
    columns = np.arange(size) if free is None else np.where(free.cpu().numpy(), np.arange(size), -1)
    return Reindexing(places_of(kept, len(rows)), columns, (len(kept), size))


class ViolationTerm(_Selection):
    """The equations and the violated inequalities, in the variables that no bound blocks.

    Its value has every row, with zero for those that are satisfied. Gauss-Newton steps on it are
    those of a projected, semismooth Levenberg-Marquardt method.
    """

    def __init__(self, original: AutogradTerm) -> None:
        super().__init__(original, [])
        #: A working set for any caller to `choose` from, just before each use.
        self.violated_rows = self.working_set()

    def working_set(self) -> WorkingSetTerm:
        """Return a new `WorkingSetTerm`, which shares evaluations with this term."""
        return WorkingSetTerm(self.original, self._last)

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return self.violations(self.original.evaluate(values))

    def violations(self, value: Tensor) -> Tensor:
        return self.original.violations(value)

    def value(self, x: Tensor) -> Tensor:
        return self.violations(self.whole(x).host_value)

    def unchecked_graph(self, x: Tensor) -> Graph:
        graph = _PartialGraph(self, whole := self.whole(x), self.violations, None)
        if self.original.has_bounds:
            graph.require_usable()
            x, (lower, upper) = whole.x, self.original.bounds(x)
            if ((x == lower) | (x == upper)).any():
                gradient = graph.vjp(graph.value)
                is_blocked = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
                graph.keep_free(~(is_blocked | (lower == upper)))
        return graph

    def linearized(
        self, derivatives: _PartialGraph, budget: SolveBudget = EXACT
    ) -> AutogradLinearization:
        """Solve with the violated rows alone, so that the others cost nothing."""

        def system() -> LinearSystem:
            rows = derivatives.host_value == derivatives.whole.host_value
            rows[-1] = not rows.any()  # The constant row keeps the system from being empty.
            self.violated_rows.choose(rows, derivatives.free)
            graph = self.violated_rows.select(derivatives.whole)
            rows = upload(rows, derivatives.x.device)
            graph.value = derivatives.value[rows]
            return Padded(choose_system(graph, budget), rows)

        return JacobianLinearization(derivatives, Deferred(derivatives, system), self.rounding)

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return self.original.shaped(w)

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        return self.original.worst_rows(value, weights)
