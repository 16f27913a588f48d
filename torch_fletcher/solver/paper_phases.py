"""The phases around the paper's algorithm: a start in its region C, and a diagnosis of a stall.

The algorithm has its own stopping test and eigensteps, and its iterates are left as they are.
"""

from __future__ import annotations

import math
from typing import Any

from ..errors import StalledError, warn
from ..methods.base import Failure, Method, evolved
from ..methods.penalty import penalty_bound
from ..problem.problem import Evaluation
from ..results import Status
from ..terms.term import restored_warning, unreachable
from .phases import more_feasible_step, restoration_step
from .polish import polished_if_tiny
from .progress import diagnosis, unexplained_stall
from .state import Phase, SolverState, Transition

# A loss is tiny if its gradient, and the change in that over x, are below this.
_TINY_LOSS = 1e-2


def loss_scale(method: Method[Any], start: Evaluation) -> float:
    """Return what to divide a tiny loss by, unless the user has given a number in its scale.

    The paper's β₃ and α₀₁ do not scale with f, and would make such a loss crawl.
    """
    given = method.settings.penalty, method.tolerances.gradient, method.tolerances.curvature
    if any(number not in (None, math.inf) for number in given):
        return 1.0
    size = start.loss.gradient_norm + start.loss.hessian_magnitude
    return 2.0 ** round(math.log2(size)) if 0 < size < _TINY_LOSS else 1.0


def check(method: Method[Any], state: SolverState) -> Transition:
    """Bring a start into C, and set the entries that have decayed to rounding to zero."""
    point, penalty = state.inner, state.method.penalty
    pairs = point.constraint.by_term()
    if outside := [term for term, each in pairs if each.violation > term.radius]:
        entry = restoration_step(point, outside, penalty)
        if not entry.point.constraint.inside:
            error = unreachable(outside[0].name, entry.point.constraint.violation)
            return Phase.DONE, evolved(state, outcome=Failure(error))
        warn(restored_warning([term.name for term in outside]))
        return Phase.MONITOR, evolved(state, outcome=entry)
    if move := polished_if_tiny(point, method.tolerances, penalty):
        return Phase.MONITOR, evolved(state, outcome=move)
    return Phase.STEP, state


def recover(method: Method[Any], state: SolverState) -> Transition:
    """End a stalled solve, and say why it has stalled."""
    point, fixed = state.inner, method.settings.penalty
    failure = diagnosis(point)
    if not failure and more_feasible_step(point, method.tolerances, state.method.penalty):
        is_far = point.constraint_norm > point.rounding.third * point.constraint.magnitude
        if is_far and fixed is not None and fixed <= penalty_bound(point, fixed) < math.inf:
            failure = Failure(StalledError(Status.PENALTY_TOO_SMALL))
    return Phase.DONE, evolved(state, outcome=failure or unexplained_stall(point))
