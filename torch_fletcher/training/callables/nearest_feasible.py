"""Bringing a training step back from beyond inequalities that were not in its working set."""

from __future__ import annotations

import math
from contextlib import suppress

import torch
from torch import Tensor

from ...linalg.costs import TooLarge
from ...linalg.qp import shortest_step
from ...linalg.select import ROUGH
from ...linalg.system import NoDoubleBackward
from ...terms.autograd import Graph
from ...terms.selection import ViolationTerm, WorkingSetTerm
from ...utils.transfers import Pending, download
from ...utils.vectors import PendingNorm, gaussian_like, norm
from .choice import are_independent
from .projectors import TrialPoint, inverse_row_sums, zero_if_longer

# A quadratic programme's round adds at most this many violated rows, or as many as it has, which
# keeps it small. Each round costs a Jacobian and an evaluation.
_ROWS_PER_ROUND, _MAX_ROUNDS = 32, 12
#: The most rows in one quadratic programme, whose time grows with their cube.
MAX_DEPENDENT_ROWS = 400
# Testing the rows for independence, and then iterating on them, takes about this many products.
_ITERATIVE_COST = 60

#: A point, and the inequalities that are active there.
Found = tuple[TrialPoint, Tensor]


def nearest_feasible(
    term: ViolationTerm, whole: Graph, active: Tensor, metric: Tensor | None, max_length: float
) -> Found | None:
    """Return a feasible point near that of ``whole``, or ``None`` if that is too costly or far.

    Where rows are dependent, making every violated one an equation would go too far, since one row
    may mend its neighbours, and with more rows than variables it would leave no freedom. That takes
    a quadratic programme. Independent rows can all be equations, which is cheaper if they are many.
    """
    one_sided, working = term.original.inequalities(whole.host_value), term.violated_rows
    rows = active | ~one_sided
    working.choose(rows | (whole.host_value > 0))
    graph = working.select(whole)
    try:
        if graph.costs.products > _ITERATIVE_COST:
            with suppress(NoDoubleBackward):
                if found := _by_row_sums(working, graph, whole, max_length):
                    return found
            if are_independent(graph):
                return _by_equations(working, whole, max_length)
        return _by_programmes(working, whole, rows, metric, max_length)
    except TooLarge:
        return None


def _by_row_sums(
    working: WorkingSetTerm, graph: Graph, whole: Graph, max_length: float
) -> Found | None:
    """Take one normal step with K as its diagonal, if the rows do not overlap and none joins."""
    if graph.has_full_rows:
        return None
    inverse = inverse_row_sums(graph)
    # A random vector shows any overlap, which the rows' own values may hide.
    probe = gaussian_like(graph.value)
    error = Pending((graph.jvp(graph.vjp(probe)) * inverse - probe).abs().max())
    length = PendingNorm(step := -graph.vjp(graph.value * inverse))
    ahead = working.whole(whole.x + zero_if_longer(step, max_length))
    end, joining = _examined(working, ahead)
    if error.item() <= ROUGH.tolerance and length.item() <= max_length and not joining.any():
        return end, working.rows & working.original.inequalities(end.value)
    return None


def _by_equations(working: WorkingSetTerm, whole: Graph, max_length: float) -> Found | None:
    """Take normal steps on the working set, which each newly violated row joins."""
    original, found = working.original, None
    for _ in range(_MAX_ROUNDS):
        rows, here = working.rows, working.linearized(working.select(whole), ROUGH)
        whole = working.whole(working.moved(here, here.normal_step(max_length)))
        end, joining = _examined(working, whole)
        if not end.violation < (found[0].violation if found else math.inf):
            break
        found = end, rows & original.inequalities(whole.host_value)
        if not joining.any():
            break
        working.choose(rows | joining)
    return found


def _by_programmes(
    working: WorkingSetTerm, whole: Graph, rows: Tensor, metric: Tensor | None, max_length: float
) -> Found | None:
    """Solve quadratic programmes on a growing subset of the violated rows, beginning with ``rows``.

    The Jacobian is that of the start, and is trusted up to ``max_length``. Equations keep their
    values. Only the strongly active rows are returned as active.
    """
    original, x, value = working.original, whole.x, whole.host_value
    one_sided = original.inequalities(value)
    joining, targets, found = working.rows & ~rows, value * ~one_sided, None
    for _ in range(_MAX_ROUNDS):
        rows = rows | _subset(joining, value, max(_ROWS_PER_ROUND, int(rows.sum())))
        if rows.sum() > MAX_DEPENDENT_ROWS:
            return None
        working.choose(rows)
        formed, at_x = whole.formed_rows(working.indices), (value - targets)[rows]
        formed.queue_gram(metric)
        at_x = at_x - download(formed.jvp(found[0].x - x)) if found else at_x
        whole.require_finite_rows()
        step, is_active = shortest_step(formed, at_x, one_sided[rows], metric)
        length, ahead = PendingNorm(step), working.whole(x + zero_if_longer(step, max_length))
        if not length.item() <= max_length:
            return None
        rows, value = rows.masked_scatter(rows, is_active), ahead.host_value
        end, joining = _examined(working, ahead)
        found = end, rows & one_sided
        if not joining.any():
            break
    return found


def _examined(working: WorkingSetTerm, whole: Graph) -> tuple[TrialPoint, Tensor]:
    """Return the point that a round has reached, and the inequalities that should join the next.

    The solved rows are off only by rounding or curvature. Any that is off by more joins.
    """
    value, one_sided = whole.host_value, working.original.inequalities(whole.host_value)
    violations = working.original.violations(value)
    joining = one_sided & (value > value.where(working.rows & one_sided, 0).max())
    return TrialPoint(whole.x, violations, norm(violations)), joining


def _subset(marks: Tensor, value: Tensor, count: int) -> Tensor:
    """Keep the most violated marked row, and ``count`` spread evenly, as neighbours are alike."""
    places, kept = marks.nonzero()[:, 0], torch.zeros_like(marks)
    if len(places):
        kept[places[:: math.ceil(len(places) / count)]] = True
        kept[places[value[places].argmax()]] = True
    return kept
