"""The nearest point that satisfies inequalities whose rows overlap.

Bringing every violated row to zero goes too far, since one row may mend its neighbours. If more are
violated than there are variables, it leaves no freedom at all. Only the rows that press on the
nearest point are equations there. They are found from a growing sample of the violated ones.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..constraints.limited import LimitedTerm
from ..constraints.violation import Working
from ..errors import ConstraintError
from ..linalg.choice import ROUGH
from ..linalg.polyhedron import shortest_step
from ..vectors import gaussian_like, norm
from .free_route import DiagonalRoute
from .route import Position
from .routes import is_small

# The violated rows that join in one round are at most this many, or as many as are held already.
_SAMPLE = 32
_MAX_ROUNDS = 12


def nearest(
    term: LimitedTerm, x: Tensor, active: Tensor, metric: Tensor | None, reach: float
) -> tuple[Position, Tensor] | None:
    """Return the point and the rows that press on it, or ``None`` if that is not worth finding.

    The Jacobian is that of x, and the equations stay as they are there. ``active`` marks the rows
    to begin with. ``reach`` is the longest step for which to trust the Jacobian.
    """
    working, (lower, upper), value = Working(term), term.bounds(x), term.value(x)
    one_sided, room = term.inequalities(value), (lower - x, upper - x) if term.boxes else None
    rows, levels, end, found = active | ~one_sided, value * ~one_sided, x, None
    joining, everything = one_sided & ~rows & (value > 0), torch.ones_like(x, dtype=torch.bool)
    working.choose(rows | joining, everything)
    if working.rows.sum() > _SAMPLE and _are_apart(working, x):
        return None
    for _ in range(_MAX_ROUNDS):
        rows = rows | _sampled(joining, value, max(_SAMPLE, int(rows.sum())))
        if not is_small(int(rows.sum()), len(x)):
            return None
        working.choose(rows, everything)
        matrix = working.differentiate(x).matrix
        at_x = (value - levels)[rows] - matrix @ (end - x)
        step, pressing = shortest_step(matrix, at_x, one_sided[rows], metric, room)
        if not norm(step) <= reach:
            return None
        rows, end = rows.masked_scatter(rows, pressing), (x + step).clamp(lower, upper)
        violations = term.violations(value := term.value(end))
        found = Position(end, violations, norm(violations)), rows & one_sided
        # What the rows that were solved for still lack is rounding or curvature.
        joining = one_sided & (value > (value * (working.rows & one_sided)).max())
        if not joining.any():
            break
    return found


def _are_apart(working: Working, x: Tensor) -> bool:
    """Return whether the rows are orthogonal. Then all the violated ones press."""
    probe = gaussian_like(x)
    try:
        return DiagonalRoute(working, working.linearize(x, ROUGH), probe, norm(probe)).holds
    except ConstraintError:  # There is no double backward.
        return False


def _sampled(marks: Tensor, value: Tensor, count: int) -> Tensor:
    """Keep the worst of the marked rows, and others spread evenly, as neighbours are much alike."""
    places, kept = marks.nonzero()[:, 0], torch.zeros_like(marks)
    if len(places):
        kept[places[:: math.ceil(len(places) / count)]] = True
        kept[places[value[places].argmax()]] = True
    return kept
