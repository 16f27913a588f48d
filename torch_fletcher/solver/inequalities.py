"""The phases for bounds and inequalities: a barrier method, and then crossover to a working set.

The barrier method shows which inequalities are active. With those as equalities, the chosen method
finishes the solve, and a few may join or leave the working set on the way. If that does not settle,
the barrier method goes on from where it left off.

μ is the barrier parameter, and a point is centred if it solves the barrier problem for that μ.
Crossover is the switch from the barrier method to a working set.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import torch

from ..errors import NonFiniteError, StalledError
from ..methods.base import AcceptedStep, Failure, Method, Outcome, Termination, evolved
from ..methods.negative_curvature import finish
from ..problem.certificate import is_first_order, is_nearly_critical, is_nearly_feasible
from ..problem.problem import Blocked, Point, WorkingSet
from ..problem.scaling import initial_scaling
from ..problem.tolerances import Tolerances
from ..results import Status
from ..utils.vectors import norm
from .crossover import WorkingSetState, after_qp, has_many_rows, is_consistent, moved_to_bounds
from .interior_point import BarrierPoint, begin_barrier, resume_barrier
from .optimality import InequalityPoint
from .progress import NEW_LOW, unexplained_stall
from .rescaling import first_state
from .state import InequalityProgress, Phase, SolverState, Transition
from .working_set import EqualitySubproblem

# Crossover is tried once μ is below the first share of the loss's magnitude if it is clear which
# inequalities are active, and else below the second. After a failure μ must fall by the third.
_CLEAR_SHARE, _FORCED_SHARE, _RETRY_SHARE = 1e-4, 1e-8, 1e-2
# These end cycling: between the two methods, among working sets, and through restoration.
_MAX_CROSSOVERS, _MAX_WORKING_SET_CHANGES, _MAX_RESTARTS = 5, 12, 6
# The barrier method has stalled if so many steps have not taken the infeasibility to a new low.
_PATIENCE = 15
# The curvature pairs that stand in for the Hessian in barrier steps, under L-BFGS.
_HISTORY_SIZE = 12


def working_set(method: Method[Any], state: SolverState) -> Transition:
    """Go on to the equality-constrained subproblem, unless an ignored inequality is violated."""
    if not (working := state.working_set):
        return Phase.BARRIER, state
    point = cast(InequalityPoint, state.point)
    # A row that the certificate would let pass must not rejoin: it may just have been dropped.
    level = max(point.rounding.margin, method.tolerances.floor(point.rounding))
    noise = level * point.constraint.row_magnitudes(working.sizes.maximum(point.x.abs()))
    violated = point.constraint.inequalities & ~working.rows & (point.violations > noise)
    if not (violated.any() and (violated & (point.violations > point.row_noise)).any()):
        return Phase.SCALE, state
    enlarged = WorkingSet(working.sides, working.rows | violated)
    return _changed(method, state, working.changed(enlarged))


def update_working_set(method: Method[Any], state: SolverState) -> Transition:
    """Act on the subproblem's outcome: keep its step, change the working set, or give that up."""
    point, outcome = cast(InequalityPoint, state.point), state.outcome
    working, tolerances = cast(WorkingSetState, state.working_set), method.tolerances
    subproblem = cast(EqualitySubproblem, state.subproblem)
    if isinstance(outcome, AcceptedStep):
        return _on_working_set(method, state, outcome)
    if isinstance(outcome, Blocked):
        return _changed(method, state, working.changed(subproblem.working_set | outcome.by))
    if isinstance(outcome, Failure):
        if outcome.status in (Status.NOISY, Status.WRONG_DERIVATIVE):
            return _done(state, outcome)
        is_solved = is_first_order(point, tolerances)
        return _finish(method, state) if is_solved else _back_to_barrier(method, state)
    if not cast(Termination, outcome).certificate.derivatives_agree:
        return _done(state, Failure(StalledError(Status.WRONG_DERIVATIVE)))
    active = point.active_set(tolerances).subproblem.working_set
    # With an inequality dropped the point may pass as it is, but another step does better.
    is_final = working.has_dropped or not (subproblem.working_set - active).total
    if is_final and is_first_order(point, tolerances):
        return _finish(method, state)
    return _changed(method, state, replace(working.changed(active), has_dropped=True))


def _on_working_set(method: Method[Any], state: SolverState, move: AcceptedStep) -> Transition:
    """Keep a step of the subproblem, unless its steps have long been leading nowhere.

    They should converge at once. They do not if they stay far from the constraints, or if they
    move next to nothing, as they can for ever across a kink or towards one at 0.
    """
    end = InequalityPoint.from_subproblem(cast(EqualitySubproblem, state.subproblem), move.point)
    sizes, rounding = cast(WorkingSetState, state.working_set).sizes, end.rounding
    is_far = move.point.constraint_norm > rounding.quarter * move.point.constraint.magnitude
    is_tiny = bool(((end.x - state.point.x).abs() <= rounding.rank * sizes).all())
    stalled_steps = _counters(state).stalled_steps + 1 if is_far or is_tiny else 0
    if stalled_steps <= 2 * max(_PATIENCE, method.traits.patience):
        return _done(_counting(state, stalled_steps=stalled_steps), move._replace(point=end))
    if is_far:
        return _back_to_barrier(method, _counting(state, stalled_steps=0))
    if is_first_order(state.point, method.tolerances):
        return _finish(method, state)
    return _done(state, unexplained_stall(state.point))


def barrier(method: Method[Any], state: SolverState) -> Transition:
    """Lower μ while the barrier problem is solved, and then take one step on it."""
    point, tolerances = state.point, method.tolerances
    if not (here := state.barrier_point):
        if is_nearly_critical(point, tolerances) and is_first_order(point, tolerances):
            return _finish(method, state)
        if _counters(state).restarts > _MAX_RESTARTS:
            return _done(state, unexplained_stall(point))
        here = begin_barrier(point)
    rounding, is_stalled = here.at.rounding, False
    given = method.settings.options.get("history_size")
    history_size = 0 if method.traits.expects_hessian else given or _HISTORY_SIZE
    while True:
        while is_stalled or here.is_centred:
            if found := _crossover(method, state, here, is_stalled):
                return found
            if here.barrier.mu < rounding.eps**2 * here.barrier.scale:
                return _give_up(state, here.point())
            here, is_stalled = here.with_lower_mu(), False
        is_feasible = here.infeasibility <= rounding.half
        may_step = is_feasible or _counters(state).stalled_steps < _PATIENCE
        if may_step and (end := here.step(method.settings.lr, history_size)):
            break
        if not is_feasible and (found := _restore(method, state, here)):
            return found
        is_stalled, state = True, _counting(state, stalled_steps=0)
    state = _counting(state, stalled_steps=_counters(state).stalled_steps + 1)
    if end.infeasibility < max(NEW_LOW * _counters(state).least_infeasibility, rounding.quarter):
        state = _counting(state, stalled_steps=0, least_infeasibility=end.infeasibility)
    return _to_barrier(state, end, "barrier")


def _restore(method: Method[Any], state: SolverState, here: BarrierPoint) -> Transition | None:
    """Begin again from a point that is more feasible, or raise `InfeasibleError`."""
    point, old = here.point(), _counters(state)
    if old.restarts >= _MAX_RESTARTS:
        return None
    problem = point.problem
    end = cast(InequalityPoint, problem.point(point.constraint.restored(problem.constraints.terms)))
    if end.constraint_norm > point.constraint_norm / 2:
        return None
    start = begin_barrier(end, here.barrier.mu)
    state = _afresh(state, restarts=old.restarts + 1, best=old.best, best_value=old.best_value)
    state = _noting_best(state, end, method.tolerances)
    if old.restarts:  # The feasible set may have no interior, which a barrier needs.
        active = end.active_set(method.tolerances).subproblem.working_set
        working = WorkingSetState.first(active, end.sizes)
        if found := _to_working_set(method, evolved(state, barrier=start.barrier), end, working):
            return found
    return _to_barrier(state, start, "restoration")


def _crossover(
    method: Method[Any], state: SolverState, here: BarrierPoint, is_stalled: bool
) -> Transition | None:
    """Move to the working set that the barrier method suggests, if μ is small enough."""
    barrier, old = here.barrier, _counters(state)
    if not barrier.previous_mu or barrier.mu > old.next_crossover:
        return None
    active, is_clear = here.guess_active_set()
    is_clear = is_clear or has_many_rows(state.point)
    share = _CLEAR_SHARE if is_clear else max(_FORCED_SHARE, here.at.rounding.margin)
    if barrier.mu > share * barrier.scale and not is_stalled:
        return None
    state = _counting(
        evolved(state, barrier=barrier),
        was_centred=not is_stalled,
        crossovers=old.crossovers + 1,
        next_crossover=_RETRY_SHARE * barrier.mu,
    )
    point = here.point()
    working = WorkingSetState.first(active, here.problem.widened(barrier.sizes))
    return _to_working_set(method, state, point, working)


def _to_working_set(
    method: Method[Any], state: SolverState, point: InequalityPoint, working: WorkingSetState
) -> Transition | None:
    """Start the method on a working set, unless its equalities contradict each other."""
    moved = after_qp(point, working) if has_many_rows(point) else (point, working)
    at, working = moved_to_bounds(*moved)
    try:
        subproblem = working.subproblem(at)
        start = subproblem.enter(at)
        inner = first_state(method, start, initial_scaling(start))
        end = InequalityPoint.from_subproblem(subproblem, inner.point)
    except NonFiniteError:
        return None
    if not is_consistent(inner.point):
        return None
    kept = {"point": state.point, "barrier": state.barrier, "inequalities": state.inequalities}
    state = evolved(inner, working_set=working, subproblem=subproblem, **kept)
    return _done(state, AcceptedStep("restoration", end, 0.0, 0.0))


def _changed(method: Method[Any], state: SolverState, working: WorkingSetState) -> Transition:
    point = cast(InequalityPoint, state.point)
    may_change = working.changes <= _MAX_WORKING_SET_CHANGES
    found = may_change and _to_working_set(method, state, point, working)
    return found or _back_to_barrier(method, state)


def _back_to_barrier(method: Method[Any], state: SolverState) -> Transition:
    assert state.barrier is not None
    point, here = state.point, resume_barrier(state.point, state.barrier)
    if not here or (_counters(state).was_centred and not here.is_centred):  # The problem changed.
        return _to_barrier(_afresh(state), begin_barrier(point), "restoration")
    state = _noting_best(state, point, method.tolerances)
    if _counters(state).crossovers >= _MAX_CROSSOVERS:
        return _give_up(state, point)
    return _to_barrier(state, here, "restoration")


def _to_barrier(state: SolverState, here: BarrierPoint, kind: str) -> Transition:
    state = evolved(
        state, barrier=here.barrier, barrier_point=here, working_set=None, subproblem=None
    )
    return _done(state, AcceptedStep(kind, here.point(), 0.0, 0.0))


def _finish(method: Method[Any], state: SolverState) -> Transition:
    """End the solve, or take an eigenstep and begin again from that lower point."""
    return _done(_afresh(state), finish(state.point, method.tolerances, 0.0))


def _give_up(state: SolverState, point: Point) -> Transition:
    """Go back to the best point, where the next iteration reports the stall."""
    if (best := _counters(state).best) is None or torch.equal(best, point.x):
        return _done(state, unexplained_stall(point))
    state = _afresh(state, restarts=_MAX_RESTARTS + 1, best=best)
    return _done(state, AcceptedStep("restoration", point.problem.at(best), 0.0, 0.0))


def _done(state: SolverState, outcome: Outcome) -> Transition:
    """End the iteration. A step is counted, and gets its length in the user's variables."""
    if isinstance(outcome, AcceptedStep):
        outcome = outcome._replace(length=norm(outcome.point.x - state.point.x))
        state = _counting(state, step=_counters(state).step + 1, penalty=outcome.penalty)
    return Phase.DONE, evolved(state, outcome=outcome)


def _noting_best(state: SolverState, point: Point, tolerances: Tolerances) -> SolverState:
    if is_nearly_feasible(point, tolerances) and point.loss.value < _counters(state).best_value:
        return _counting(state, best=point.x, best_value=point.loss.value)
    return state


def _afresh(state: SolverState, **kept: Any) -> SolverState:
    """Return a state with no barrier and no working set, and only these counters."""
    counters = InequalityProgress(step=_counters(state).step, **kept)
    return SolverState(state.point, state.point, inequalities=counters)


def _counters(state: SolverState) -> InequalityProgress:
    return cast(InequalityProgress, state.inequalities)


def _counting(state: SolverState, **changes: Any) -> SolverState:
    return evolved(state, inequalities=evolved(state.inequalities, **changes))
