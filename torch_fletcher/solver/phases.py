"""The phases around a step of Newton's method or L-BFGS, on a problem with equalities alone.

Those methods only propose steps. CHECK decides when to stop, and takes the eigensteps. MONITOR
detects a stall, and RECOVER tries to get past it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..errors import NonFiniteError
from ..linalg.system import NoDoubleBackward
from ..methods.base import AcceptedStep, Failure, Method, Outcome, evolved
from ..methods.negative_curvature import finish
from ..methods.trust_region import newton_step
from ..problem.certificate import (
    examine,
    feasibility,
    is_first_order,
    is_nearly_feasible,
    stationarity,
)
from ..problem.problem import Blocked, Point
from ..problem.tolerances import Tolerances
from ..terms.term import Term
from ..utils.vectors import norm
from .polish import polished
from .progress import Progress, diagnosis, unexplained_stall
from .rescaling import unscaled_outcome, with_scaled_penalty
from .state import Phase, SolverState, Transition

# After a failed certificate, the next is tried once ‖r‖ is within the first factor of what should
# pass, and at the latest when it has fallen by the second. A certificate costs several steps.
_RECHECK_MARGIN, _MAX_RECHECK_FACTOR = 2, 1e4
# The first is tried once ‖r‖ has lost a quarter of its digits, but for this factor.
_FIRST_CHECK_MARGIN = 10
# If ‖h‖ was at fault, it is tried once that has fallen by this factor.
_FEASIBILITY_RECHECK = 30
# At a stall no step will shrink an entry, so one below this share of its scale factor may be zero.
_VANISHING_SHARE = 1e-2
# The most steps of Newton's method that may go to getting past a stall of L-BFGS.
_NEWTON_STEPS = 10


def check(method: Method[Any], state: SolverState) -> Transition:
    """Try the certificate if it may pass. At a first-order point, stop or take an eigenstep."""
    point, tolerances, penalty = state.inner, method.tolerances, state.method.penalty
    is_first = state.next_check == math.inf and tolerances.gradient is None
    if is_first and is_nearly_feasible(point, tolerances):
        state = evolved(state, next_check=_first_check(point))
    if _is_check_due(method, state):
        if (excess := stationarity(point, tolerances).excess) > 1:
            shortfall = min(max(excess / _RECHECK_MARGIN, 1.0), _MAX_RECHECK_FACTOR)
            state = evolved(state, next_check=point.grad_norm / shortfall)
        elif feasibility(point, tolerances).excess <= 1:
            outcome = finish(point, tolerances, penalty)
            return Phase.MONITOR, evolved(_after(outcome, method, state), progress=state.progress)
        else:
            limit = point.constraint_norm / _FEASIBILITY_RECHECK
            state = evolved(state, next_feasibility_check=limit)
        is_done = excess <= 1 or norm(point.x) <= point.rounding.quarter
        move = polished(point, tolerances, penalty, point.rounding.quarter) if is_done else None
        # Zeros can cost J its rank, and a minimum its certificate. The steps may do better.
        if move and not _is_refuted(move.point, tolerances):
            return Phase.MONITOR, _after(move, method, state)
    # A term with a retraction needs a start on its manifold, and then stays there.
    pairs = () if point.constraint.is_at_rounding else point.constraint.by_term()
    if off_manifold := [term for term, each in pairs if each.retracts and not each.is_at_rounding]:
        move = restoration_step(point, off_manifold, penalty)
        if move.point.constraint_norm < point.constraint_norm:
            return Phase.MONITOR, evolved(state, outcome=move, method=method.resume(state.method))
    return Phase.STEP, state


def step(method: Method[Any], state: SolverState) -> Transition:
    outcome, after = with_scaled_penalty(method, state.scaling).step(state.inner, state.method)
    return Phase.MONITOR, evolved(state, outcome=outcome, method=after)


def monitor(method: Method[Any], state: SolverState, *, watches_h: bool = True) -> Transition:
    """Go to RECOVER if there is no step, if steps gain nothing, or if ‖h‖ has stopped falling."""
    if not isinstance(move := state.outcome, AcceptedStep):
        return Phase.RECOVER if move is None else Phase.ACCEPT, state
    progress = state.progress.after(state.inner, move)
    if progress.stalled_steps > method.traits.patience:
        return Phase.RECOVER, evolved(state, outcome=None)
    if watches_h and not progress.nears_feasibility:
        return Phase.RECOVER, state
    return Phase.ACCEPT, evolved(state, progress=progress)


def recover(method: Method[Any], state: SolverState) -> Transition:
    """Try the remedies for a stall. ``state.outcome`` is a slow step to fall back on, if any."""
    try:
        state = _recovered(method, state)
    except NonFiniteError:  # A restoration that leaves the domain of f is no better than that step.
        if state.outcome is None:
            raise
    has_failed = isinstance(state.outcome, Failure)
    return Phase.RESCALE if has_failed else Phase.ACCEPT, evolved(state, progress=Progress())


def accept(method: Method[Any], state: SolverState) -> Transition:
    if not isinstance(move := state.outcome, AcceptedStep):
        return Phase.RETURN, evolved(state, outcome=unscaled_outcome(state.outcome, state))
    counted = evolved(state.method, penalty=move.penalty, step=state.method.step + 1)
    outcome = unscaled_outcome(move, state)
    confirmed = method.confirm(counted)
    return Phase.REVIEW, evolved(state, outcome=outcome, inner=move.point, method=confirmed)


def _recovered(method: Method[Any], state: SolverState) -> SolverState:
    """Try each remedy for a stall in turn. The outcome is a `Failure` if none applies."""
    point, tolerances, penalty = state.inner, method.tolerances, state.method.penalty
    if is_first_order(point, tolerances):
        return _after(finish(point, tolerances, penalty), method, state)
    if move := polished(point, tolerances, penalty, _VANISHING_SHARE):
        return _after(move, method, state)
    if failure := diagnosis(point):
        return evolved(state, outcome=failure)
    if not method.traits.expects_hessian and (move := _newton_steps(point, tolerances, penalty)):
        return _after(move, method, state)
    if not (move := more_feasible_step(point, tolerances, penalty)):
        return evolved(state, outcome=unexplained_stall(point))
    fresh = with_scaled_penalty(method, state.scaling).init(move.point)
    state = state.restarted(replace(fresh, step=state.method.step))
    return evolved(state, outcome=move._replace(penalty=fresh.penalty))


def _newton_steps(point: Point, tolerances: Tolerances, penalty: float) -> AcceptedStep | None:
    """Return a few steps of Newton's method as one, if they reach a solution or an inequality.

    L-BFGS stalls short of those where a curvature is below the rounding of its pairs.
    """
    end, trust_radius, last = point, point.size, None
    for _ in range(_NEWTON_STEPS if is_nearly_feasible(point, tolerances) else 0):
        try:
            move, trust_radius = newton_step(end, tolerances, trust_radius, penalty)
        except (NoDoubleBackward, NonFiniteError):
            return None
        if not isinstance(move, AcceptedStep):
            return last if isinstance(move, Blocked) else None
        end, penalty = move.point, move.penalty
        last = move._replace(length=norm(end.x - point.x))
        if is_first_order(end, tolerances):
            return last
    return None


def _after(outcome: Outcome, method: Method[Any], state: SolverState) -> SolverState:
    """Return the state with an outcome that the method did not propose."""
    return evolved(state.restarted(method.resume(state.method)), outcome=outcome)


def more_feasible_step(point: Point, tolerances: Tolerances, penalty: float) -> AcceptedStep | None:
    """Return a restoration step if the point is infeasible, and the step at least halves ‖h‖."""
    terms = [term for term, each in point.constraint.by_term() if not each.is_at_rounding]
    if not terms or feasibility(point, tolerances).excess <= 1:
        return None
    move = restoration_step(point, terms, penalty)
    return move if move.point.constraint_norm < point.constraint_norm / 2 else None


def restoration_step(point: Point, terms: Sequence[Term], penalty: float) -> AcceptedStep:
    """Restore the feasibility of these terms, or raise `InfeasibleError`."""
    end = point.problem.point(point.constraint.restored(terms))
    return AcceptedStep("restoration", end, norm(end.x - point.x), penalty)


def _first_check(point: Point) -> float:
    """Return an ‖r‖ above which the certificate is sure to fail, at any sensible scaling."""
    loss, share = point.loss, _FIRST_CHECK_MARGIN * point.rounding.quarter
    if point.grad_norm <= share * loss.gradient_norm:
        return share * loss.gradient_norm
    return share * (loss.gradient_norm + loss.hessian_magnitude)


def _is_check_due(method: Method[Any], state: SolverState) -> bool:
    point, tolerances, steps = state.inner, method.tolerances, state.method.step
    # A loss that sinks towards zero can come to pass while ‖r‖ stays at its rounding.
    is_overdue = steps > 0 and steps % (2 * method.traits.patience) == 0
    if tolerances.gradient is not None:
        if point.unscaled.grad_norm > tolerances.gradient:
            return False
    elif point.grad_norm > (_first_check(point) if is_overdue else state.next_check):
        return False
    limit = state.next_feasibility_check
    if tolerances.feasibility is None and limit is not None and point.constraint_norm > limit:
        return False
    return is_nearly_feasible(point, tolerances)


def _is_refuted(point: Point, tolerances: Tolerances) -> bool:
    return tolerances.second_order and examine(point, tolerances)[0].is_refuted
