"""The one routine that brings a term with no closed form to h = 0. It ignores f."""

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

_MAX_STEPS = 300
# The steps have stalled once the last few have left more than this share of ‖h‖.
_WINDOW, _STALLED_SHARE = 10, 0.98
_MAX_BACKTRACKS = 50
# A step is kept if it gains the first share of what the linearization promised. After one that
# gains the second, the next may be longer.
_ACCEPT, _EXPAND = 0.1, 0.5
_MAX_JUMPS = 8
# Each leap over a ridge may be this much longer than the last, and takes this many steps.
_LEAP_GROWTH, _LEAP_STEPS = 1.25, 3
# Nearly dependent equations excuse a stall only up to this share of the terms of h.
_WEAK_SHARE = 2e-3

L = TypeVar("L", bound=Linearization)


def restore(
    term: Term,
    start: L,
    *,
    goal: float = 0.0,
    enough: float = 0.0,
    effort: SolveBudget = EXACT,
    jumps: bool = True,
) -> L:
    """Reduce ‖h‖ by Gauss-Newton steps in a trust region, which are those of Levenberg-Marquardt.

    They aim for ``goal``. A stall before it is accepted if ‖h‖ ≤ ``enough``, or if precision is the
    cause: h is lost in its own rounding, or its equations are nearly dependent. Any other stall is
    at a critical point of ‖h‖². With ``jumps`` the steps start again from beyond it, a few times.

    Raises:
        InfeasibleError: if they always stall there.
    """
    best = here = _descend(term, start, goal, effort)
    for attempt in itertools.count():
        if here is best and (
            best.violation <= max(goal, enough) or _is_limited_by_precision(term, best)
        ):
            return best
        if not jumps or attempt == _MAX_JUMPS:
            break
        try:
            max_length = _LEAP_GROWTH**attempt
            if not (ahead := _escape(term, here, effort) or _leap(term, here, max_length, effort)):
                break
            here = _descend(term, ahead, goal, effort)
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
    term: Term, here: L, trust: float, effort: SolveBudget, tries: int = _MAX_BACKTRACKS
) -> tuple[L | None, float]:
    """Return a point with smaller ‖h‖, if a normal step finds one, and the next trust radius."""
    for _ in range(tries):
        step = here.normal_step(trust)
        trial = _moved(term, here, step, effort)
        if trial and trial.violation <= here.violation / 2:
            return trial, max(trust, 2 * norm(step))
        promised = here.violation - norm(here.value + here.jvp(step))
        if not promised > term.rounding.half * here.violation or here.is_at_rounding:
            break
        if trial and (ratio := (here.violation - trial.violation) / promised) > _ACCEPT:
            return trial, norm(step) * (2 if ratio > _EXPAND else 1 / 2)
        trust = norm(step) / 4
    return None, trust


def _descend(term: Term, here: L, goal: float, effort: SolveBudget) -> L:
    trust, earlier = 1 + norm(here.x), math.inf
    for done in range(_MAX_STEPS):
        if here.violation <= max(goal, term.rounding.eps * here.magnitude):
            break
        if done % _WINDOW == 0:
            if here.violation > _STALLED_SHARE * earlier:
                break
            earlier = here.violation
        better, trust = gauss_newton_step(term, here, trust, effort)
        if better is None:
            break
        here = better
    return here


def _is_limited_by_precision(term: Term, here: Linearization) -> bool:
    if here.violation <= term.rounding.margin * here.magnitude:
        return True
    if here.violation > term.radius:
        return False
    if here.violation <= _WEAK_SHARE * here.magnitude and here.is_nearly_dependent:
        return True
    return here.violation <= noise_norm(term, here)


def noise_norm(term: Term, here: Linearization) -> float:
    """Return the measured rounding in ‖h‖ at this point."""
    return norm(noise_of(term.linearize, here.x, here.x.abs(), term.rounding))


def noise_of(
    linearize: Callable[[Tensor], Linearization], x: Tensor, sizes: Tensor, rounding: Rounding
) -> Tensor:
    """Return the measured rounding in each entry of h, where the variables have these sizes."""
    signs = gaussian_like(sizes)
    try:
        step = rounding.margin * sizes * (signs + signs.sign())
        return measured_noise(lambda y: linearize(y).value, x, step)
    except NonFiniteError:
        return x.new_zeros(())


def _escape(term: Term, here: L, effort: SolveBudget) -> L | None:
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
        trial = _moved(term, here, step, effort)
        if trial and trial.violation < (1 - term.rounding.half) * here.violation:
            return trial
        step = step / -2
    return None


def _leap(term: Term, here: L, max_length: float, effort: SolveBudget) -> L | None:
    """Leave a local minimum of ‖h‖ by a few full Gauss-Newton steps, though they raise it.

    J is singular at such a minimum, so the full step is long and crosses the ridge around it.
    Along the variables that it leaves as they are, a random step stands in.
    """
    for done in range(_LEAP_STEPS):
        limit, step = max_length * (1 + here.x.abs()), here.gauss_newton
        if not done or not step.any():
            is_idle = step.abs() <= term.rounding.half * step.abs().max()
            step = torch.where(is_idle, gaussian_like(here.x).sign() * limit, step)
        if (ahead := _moved(term, here, step.clamp(-limit, limit), effort)) is None:
            return None
        here = ahead
    return here


def _moved(term: Term, here: L, step: Tensor, effort: SolveBudget) -> L | None:
    try:
        return cast(L, term.linearize(here.x + step, effort))
    except NonFiniteError:
        return None
