"""Feasibility restoration: bring a term with no closed form to h = 0, ignoring the loss."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..linalg.lanczos import least_eigenpair
from ..linalg.select import EXACT, ROUGH, SolveBudget
from ..utils.rounding import Rounding, measured_noise
from ..utils.vectors import gaussian_like, norm
from .base import Linearization, Term

# These cap the time spent on an infeasible h: steps in a descent, trials in a step, and restarts.
_MAX_STEPS, _MAX_BACKTRACKS, _MAX_RESTARTS = 300, 50, 8
# The descent has stalled once this many steps have left more than this fraction of ‖h‖.
_STALL_WINDOW, _STALL_FRACTION = 10, 0.98
# Ratios of actual to predicted reduction that accept a step, and that enlarge the trust region.
_ACCEPT_RATIO, _EXPAND_RATIO = 0.1, 0.5
# Each restart from a local minimum may go this factor farther, and takes this many full steps.
_RESTART_GROWTH, _RESTART_STEPS = 1.25, 3
# Nearly dependent equations excuse a stall only while ‖h‖ is below this fraction of its magnitude.
_DEPENDENT_STALL_FRACTION = 2e-3

L = TypeVar("L", bound=Linearization)


def restore(
    term: Term,
    start: L,
    *,
    goal: float = 0.0,
    enough: float = 0.0,
    budget: SolveBudget = EXACT,
    restarts: bool = True,
) -> L:
    """Reduce ‖h‖ to ``goal`` by Levenberg-Marquardt: Gauss-Newton steps in a trust region.

    A stall above the goal is accepted if ‖h‖ ≤ ``enough``, or if precision is the cause: h is at
    rounding level, or its equations are nearly dependent. Any other stall is at a critical point of
    ‖h‖². With ``restarts``, the descent then restarts from beyond that point, a few times.

    Raises:
        InfeasibleError: if every descent stalls at such a point.
    """
    best = here = _descend(term, start, goal, budget)
    for attempt in itertools.count():
        is_enough = best.violation <= max(goal, enough)
        if here is best and (is_enough or _is_limited_by_precision(term, best)):
            return best
        if not restarts or attempt == _MAX_RESTARTS:
            break
        try:
            max_length = _RESTART_GROWTH**attempt
            if not (ahead := _escape(term, here, budget) or _leap(term, here, max_length, budget)):
                break
            here = _descend(term, ahead, goal, budget)
        except NonFiniteError:
            break
        best = min(best, here, key=lambda candidate: candidate.violation)
    raise _infeasible(term, best)


def _infeasible(term: Term, here: Linearization) -> InfeasibleError:
    advice = "The constraint may be infeasible or constant. Check these, or start elsewhere."
    if here.value[here.row_magnitudes(torch.ones_like(here.x)) == 0].any():
        advice += " Some have no slope here, as at an all-zero weight, so try a random start."
    return InfeasibleError(
        f"Cannot restore {term.name}: ‖h‖ stops falling above zero. The worst equations are "
        f"{term.worst_rows(here.value, here.value)}. {advice}"
    )


def gauss_newton_step(
    term: Term, here: L, trust: float, budget: SolveBudget, tries: int = _MAX_BACKTRACKS
) -> tuple[L | None, float]:
    """Return a point with smaller ‖h‖, if a normal step finds one, and the next trust radius."""
    for _ in range(tries):
        step = here.normal_step(trust)
        trial = _moved(term, here, step, budget)
        if trial and trial.violation <= here.violation / 2:
            return trial, max(trust, 2 * norm(step))
        promised = here.violation - norm(here.value + here.jvp(step))
        if not promised > term.rounding.half * here.violation or here.is_at_rounding:
            break
        if trial and (ratio := (here.violation - trial.violation) / promised) > _ACCEPT_RATIO:
            return trial, norm(step) * (2 if ratio > _EXPAND_RATIO else 1 / 2)
        trust = norm(step) / 4
    return None, trust


def _descend(term: Term, here: L, goal: float, budget: SolveBudget) -> L:
    trust, earlier = 1 + norm(here.x), math.inf
    for done in range(_MAX_STEPS):
        if here.violation <= max(goal, term.rounding.eps * here.magnitude):
            break
        if done % _STALL_WINDOW == 0:
            if here.violation > _STALL_FRACTION * earlier:
                break
            earlier = here.violation
        better, trust = gauss_newton_step(term, here, trust, budget)
        if better is None:
            break
        here = better
    return here


def _is_limited_by_precision(term: Term, here: Linearization) -> bool:
    if here.violation <= term.rounding.margin * here.magnitude:
        return True
    if here.violation > term.radius:
        return False
    if here.violation <= _DEPENDENT_STALL_FRACTION * here.magnitude and here.is_nearly_dependent:
        return True
    return here.violation <= noise_norm(term, here)


def noise_norm(term: Term, here: Linearization) -> float:
    """Return the norm of the measured rounding error in h at this point."""
    return norm(noise_of(term.linearize, here.x, here.x.abs(), term.rounding))


def noise_of(
    linearize: Callable[[Tensor], Linearization], x: Tensor, sizes: Tensor, rounding: Rounding
) -> Tensor:
    """Return the measured rounding error in each entry of h, for variables of these sizes."""
    signs = gaussian_like(sizes)
    try:
        step = rounding.margin * sizes * (signs + signs.sign())
        return measured_noise(lambda y: linearize(y).value, x, step)
    except NonFiniteError:
        return x.new_zeros(())


def _escape(term: Term, here: L, budget: SolveBudget) -> L | None:
    """Follow negative curvature of ½‖h‖², whose Hessian is JᵀJ + Σ hᵢ∇²hᵢ.

    This leaves a point where J vanishes, such as the centre of a sphere.
    """
    curvature = here.curvature(here.value)
    pair = least_eigenpair(
        lambda v: here.vjp(here.jvp(v)) + curvature(v), here.x, accuracy=ROUGH.tolerance
    )
    if not pair.value < -term.rounding.half * pair.scale:
        return None
    step = pair.vector() * here.violation / math.sqrt(-pair.value)
    for _ in range(_MAX_BACKTRACKS // 2):
        trial = _moved(term, here, step, budget)
        if trial and trial.violation < (1 - term.rounding.half) * here.violation:
            return trial
        step = step / -2
    return None


def _leap(term: Term, here: L, max_length: float, budget: SolveBudget) -> L | None:
    """Leave a local minimum of ‖h‖ by a few full Gauss-Newton steps, even if they raise ‖h‖.

    J is singular at such a minimum, so the full step is long and crosses the ridge around it.
    Variables that the step would not move get a random step instead.
    """
    for done in range(_RESTART_STEPS):
        limit, step = max_length * (1 + here.x.abs()), here.gauss_newton
        if not done or not step.any():
            is_idle = step.abs() <= term.rounding.half * step.abs().max()
            step = torch.where(is_idle, gaussian_like(here.x).sign() * limit, step)
        if (ahead := _moved(term, here, step.clamp(-limit, limit), budget)) is None:
            return None
        here = ahead
    return here


def _moved(term: Term, here: L, step: Tensor, budget: SolveBudget) -> L | None:
    try:
        return cast(L, term.linearize(here.x + step, budget))
    except NonFiniteError:
        return None
