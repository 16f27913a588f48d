"""The phases that scale a problem. The method sees scaled points, and the user sees no scaling."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

from ..methods.base import AcceptedStep, Failure, Method, Outcome, Termination, evolved
from ..problem.problem import Evaluation, Scaling
from ..problem.scaled import scaled, with_scaling
from ..problem.scaling import LEEWAY, boundary_scaling, curvature_scaling, find_scaling
from ..results import Status
from ..utils.vectors import norm
from .state import Phase, SolverState, Transition

# Curvatures are compared after this many steps, then after twice as many. Short runs skip the cost.
_FIRST_COMPARISON = 32
# After a stall, scale factors are changed if they are off by this factor, but only so often.
_NARROW_LEEWAY, _MAX_RESCALINGS = 4.0, 8


def first_state(method: Method[Any], start: Evaluation, scaling: Scaling | None) -> SolverState:
    """Return the state of a method that has taken no step yet."""
    point = with_scaling(start, scaling)
    return SolverState(point, point, with_scaled_penalty(method, scaling).init(point), scaling)


def scale(method: Method[Any], state: SolverState) -> Transition:
    """In a long run without the Hessian, scale the variables to even out their curvatures."""
    steps = state.method.step
    is_due = steps >= _FIRST_COMPARISON and steps.bit_count() == 1
    is_due = is_due and not method.traits.expects_hessian
    if is_due and (scaling := curvature_scaling(state.inner, method.tolerances)):
        state = _rescaled(method, state, scaling)
    return Phase.CHECK, evolved(state, was_rescaled=False, earlier_check=state.next_check)


def rescale(method: Method[Any], state: SolverState) -> Transition:
    """Repeat a failed iteration once, if other scale factors suit the point better."""
    status = cast(Failure, state.outcome).status
    if state.was_rescaled or not (scaling := _scaling_after(status, state)):
        return Phase.RETURN, state
    state = _rescaled(method, state, scaling)
    return Phase.CHECK, evolved(state, was_rescaled=True, rescalings=state.rescalings + 1)


def review(method: Method[Any], state: SolverState) -> Transition:
    """Scale again if the step met the edge of the domain, or the certificate has just said no."""
    move, scaling = cast(AcceptedStep, state.outcome), None
    if move.met_edge:  # There the magnitudes change fast, and old scale factors would trap the run.
        scaling = find_scaling(state.inner, _NARROW_LEEWAY) or boundary_scaling(state.inner)
    elif state.scaling and state.next_check < state.earlier_check < math.inf:
        scaling = _scaling_after(Status.PRECISION, state)
        state = evolved(state, rescalings=state.rescalings + bool(scaling))
    if not scaling:
        return Phase.RETURN, state
    state = _rescaled(method, state, scaling)
    return Phase.RETURN, evolved(state, outcome=move._replace(point=state.inner))


def with_scaled_penalty(method: Method[Any], scaling: Scaling | None) -> Method[Any]:
    """Return the method with the user's floor on β converted to this scaling."""
    if not (scaling and (floor := method.settings.penalty)):
        return method
    return type(method)(replace(method.settings, penalty=floor / _penalty_scale(scaling)))


def unscaled_outcome(outcome: Outcome, state: SolverState) -> Outcome:
    """Return an outcome at ``state.inner`` with its figures in the user's scale."""
    if not ((scaling := state.scaling) and isinstance(outcome, AcceptedStep | Termination)):
        return outcome
    penalty, curvature = outcome.penalty * _penalty_scale(scaling), outcome.curvature * scaling.loss
    if isinstance(outcome, Termination):
        return outcome._replace(penalty=penalty, curvature=curvature)
    if scaling.columns is None:  # Only the loss is scaled, and with it the gradient.
        length = outcome.length / scaling.loss if outcome.kind == "gradient" else outcome.length
    else:
        length = norm(scaled(outcome.point.x - state.inner.x, scaling.columns))
        curvature = curvature if outcome.kind == "eigenstep" else math.nan
    return outcome._replace(penalty=penalty, curvature=curvature, length=length)


def _rescaled(method: Method[Any], state: SolverState, scaling: Scaling) -> SolverState:
    """The method starts afresh, since its trust radius or curvature pairs are in the old scale."""
    fresh = first_state(method, state.inner, scaling)
    state = state.restarted(replace(fresh.method, step=state.method.step))
    return evolved(state, inner=fresh.inner, scaling=scaling)


def _scaling_after(status: Status | None, state: SolverState) -> Scaling | None:
    """Return scale factors with which a failed run may get further."""
    if status in (Status.NOISY, Status.WRONG_DERIVATIVE) or state.rescalings >= _MAX_RESCALINGS:
        return None
    # Restoration is costly to repeat, and less sensitive to scaling.
    return find_scaling(state.inner, LEEWAY if status is Status.INFEASIBLE else _NARROW_LEEWAY)


def _penalty_scale(scaling: Scaling) -> float:
    """Return the user's β that weighs a typical equation as much as β = 1 does after scaling."""
    rows = scaling.rows
    return scaling.loss if rows is None else 4.0 ** -round(rows.log2().mean().item())
