"""Feasibility restoration: bring a term with no closed form to h = 0, in training and in solves.

It tries three things, and each only if the one before has stalled:

1. Levenberg-Marquardt, with short steps. A long one could saturate a network.
2. Longer steps, and then full Gauss-Newton steps even if they raise ‖h‖. These get past a kink.
3. Restarts from beyond a critical point of ‖h‖².
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar, cast

import torch
from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..linalg.lanczos import least_eigenpair
from ..linalg.select import EXACT, ROUGH, SolveBudget
from ..linalg.system import NoDoubleBackward
from ..utils.rounding import Rounding, measured_noise
from ..utils.vectors import gaussian_like, norm
from .term import Linearization, Term

# These cap the time spent on an infeasible h: steps in a descent, trials in a step, and restarts.
_MAX_STEPS, _MAX_BACKTRACKS, _MAX_RESTARTS = 300, 50, 8
# The descent has stalled once this many steps have left more than this fraction of ‖h‖.
_STALL_WINDOW, _STALL_FRACTION = 10, 0.98
# Ratios of actual to predicted reduction that accept a step, and that enlarge the trust region.
_ACCEPT_RATIO, _EXPAND_RATIO = 0.1, 0.5
# The first trust radius, relative to 1 + ‖x‖.
_FIRST_RADIUS = 0.1
# A step is halved if the half achieves this fraction of its reduction. That is tested if the ratio
# of actual to predicted reduction would not enlarge the trust region, or is above the second.
_HALF_STEP_SHARE, _MAX_RATIO = 0.9, 1.25
# Full steps end after this many, or after the second number with no new least ‖h‖.
_MAX_FULL_STEPS, _PATIENCE = 2000, 50
# A full step, or a first try across a flat h, is at most this multiple of 1 + ‖x‖.
_LONGEST_STEP = 10
# Each restart from a local minimum may go this factor farther, and takes this many full steps.
_RESTART_GROWTH, _RESTART_STEPS = 1.25, 3
# Nearly dependent equations excuse a stall only while ‖h‖ is below this fraction of its magnitude.
_DEPENDENT_STALL_FRACTION = 2e-3
# `downhill_start` goes at most this many normal steps far, and tries these fractions of that.
_DOWNHILL_REACH, _DOWNHILL_LENGTHS = 2, [2 ** (-k / 2) for k in range(12, -1, -1)]
# It stops once ‖h‖ has grown by the first factor. It wants ‖h‖ below the second factor of both its
# start and its linear model.
_DOWNHILL_GROWTH, _DOWNHILL_GAIN = 4, 0.7

L = TypeVar("L", bound=Linearization)


def restore(
    term: Term,
    start: L,
    *,
    goal: float = 0.0,
    enough: float = 0.0,
    budget: SolveBudget = EXACT,
    on_leap: Callable[[L, L], None] | None = None,
) -> L:
    """Reduce ‖h‖ to ``goal``.

    A stall above the goal is accepted if ‖h‖ ≤ ``enough``, or if precision is the cause: h is at
    rounding level, or its equations are nearly dependent. ``on_leap`` is told the start and the end
    if it took a long jump over a ridge of ‖h‖.

    Raises:
        InfeasibleError: if every attempt stalls elsewhere.
    """

    def is_done(here: L) -> bool:
        return here.violation <= max(goal, enough) or is_limited_by_precision(term, here)

    if is_done(best := _descend(term, start, goal, budget)):
        return best
    with suppress(NonFiniteError, NoDoubleBackward):
        for here, has_leapt in _attempts(term, best, goal, budget):
            if here.violation < best.violation and is_done(best := here):
                if has_leapt and on_leap:
                    on_leap(start, best)
                return best
    raise _infeasible(term, best)


def _attempts(term: Term, stall: L, goal: float, budget: SolveBudget) -> Iterator[tuple[L, bool]]:
    """Yield the end of each new descent after a stall, and whether a jump has led to it."""
    here = _descend(term, stall, goal, budget, max_growth=math.inf)
    here, has_leapt = _full_steps(term, here, goal, budget), False
    if here is not stall:
        is_far = norm(here.x - stall.x) > _FIRST_RADIUS * (1 + norm(stall.x))
        # Past a kink the full steps are the direct way. Past a smooth minimum they cross a ridge.
        has_leapt = is_far and not term.kink_advice(stall.x)
        yield (here := _descend(term, here, goal, budget)), has_leapt
    for attempt in range(_MAX_RESTARTS):
        if not (ahead := _escape(term, here, budget)):
            ahead, has_leapt = _leap(term, here, _RESTART_GROWTH**attempt, budget), True
        if not ahead:
            return
        yield (here := _descend(term, ahead, goal, budget)), has_leapt


def downhill_start(term: Term, here: L, gradient: Tensor, budget: SolveBudget) -> L:
    """Return a point along −∇f from which to restore, if the loss leads to another branch of h = 0.

    Restoration ends on the nearest branch, such as the negative root of u² = 1, whatever the loss
    is there. A branch downhill shows as a fall in ‖h‖ that the linearization does not predict. A
    linear equation or a convex inequality never has one, and restoration then starts from ``here``.

    The loss itself is not known here. So the search moves only variables that h reads, and not much
    farther than a normal step would: far enough out, a ruined network meets many constraints.
    """
    if gradient.any():
        gradient = gradient * (here.vjp(gaussian_like(here.value)) != 0)
    if not 0 < (length := norm(gradient)) < math.inf:
        return here
    size = 1 + norm(here.x)
    reach = min(size, _DOWNHILL_REACH * norm(here.normal_step(size)))
    best, direction = here, gradient * -(reach / length)
    for fraction in _DOWNHILL_LENGTHS:
        trial = _moved(term, here, fraction * direction, budget)
        if trial is None or trial.violation > _DOWNHILL_GROWTH * best.violation:
            break
        best = min(best, trial, key=lambda candidate: candidate.violation)
    if not best.violation < _DOWNHILL_GAIN * here.violation:
        return here
    predicted = norm(term.violations(here.value + here.jvp(best.x - here.x)))
    return best if best.violation < _DOWNHILL_GAIN * predicted else here


def _infeasible(term: Term, here: Linearization) -> InfeasibleError:
    advice = "The constraint may be infeasible or constant. Check these, or start elsewhere."
    if here.value[here.row_magnitudes(torch.ones_like(here.x)) == 0].any():
        advice += " Some have no slope here, as at an all-zero weight, so try a random start."
    return InfeasibleError(
        f"Cannot restore {term.name}: ‖h‖ stops falling above zero. The worst equations are "
        f"{term.worst_rows(here.value, here.value)}. {advice} {term.kink_advice(here.x)}".rstrip()
    )


def gauss_newton_step(
    term: Term,
    here: L,
    trust: float,
    budget: SolveBudget,
    tries: int = _MAX_BACKTRACKS,
    max_trust: float = 0.0,
) -> tuple[L | None, float]:
    """Return a point with smaller ‖h‖, if a normal step finds one, and the next trust radius.

    Where h is flat, the trust radius may first grow up to ``max_trust``.
    """
    visible = term.rounding.half * here.violation
    for _ in range(tries):
        length = norm(step := here.normal_step(trust))
        trial = _moved(term, here, step, budget)
        actual = here.violation - trial.violation if trial else -math.inf
        predicted = here.violation - norm(here.value + here.jvp(step))
        is_halved = actual >= here.violation / 2
        if not is_halved and here.is_at_rounding:
            break
        if trial and (is_halved or actual > max(_ACCEPT_RATIO * predicted, visible)):
            is_predicted = _EXPAND_RATIO * predicted < actual <= _MAX_RATIO * predicted
            if not (is_predicted and trial.violation):
                trial, length = _shortened(term, here, trial, step, budget)
            if is_halved:
                return trial, max(trust, 2 * length)
            return trial, length * (2 if actual > _EXPAND_RATIO * predicted else 1 / 2)
        if predicted > visible:
            trust, max_trust = length / 4, 0.0
        elif 2 * trust <= max_trust and length > trust / 2 and actual > -visible:
            trust *= 2  # h is flat here, as a saturated sigmoid is, but may not be further on.
        else:
            break
    return None, trust


def _shortened(term: Term, here: L, end: L, step: Tensor, budget: SolveBudget) -> tuple[L, float]:
    """Halve a step while that loses little, as it does beyond where h saturates."""
    enough = here.violation - _HALF_STEP_SHARE * (here.violation - end.violation)
    for _ in range(_MAX_BACKTRACKS):
        if not ((nearer := _moved(term, here, step / 2, budget)) and nearer.violation <= enough):
            break
        end, step = nearer, step / 2
    return end, norm(step)


def _has_reached(term: Term, here: Linearization, goal: float) -> bool:
    return here.violation <= goal or here.violation <= term.rounding.eps * here.magnitude


def _descend(
    term: Term, here: L, goal: float, budget: SolveBudget, max_growth: float = _LONGEST_STEP
) -> L:
    """Run Levenberg-Marquardt. Where h is flat, a step may grow to ``max_growth``·(1 + ‖x‖)."""
    trust, earlier = _FIRST_RADIUS * (1 + norm(here.x)), math.inf
    for done in range(_MAX_STEPS):
        if _has_reached(term, here, goal):
            break
        if done % _STALL_WINDOW == 0:
            if here.violation > _STALL_FRACTION * earlier:
                break
            earlier = here.violation
        longest = max_growth * (1 + norm(here.x))
        better, trust = gauss_newton_step(term, here, trust, budget, max_trust=longest)
        if better is None:
            break
        here = better
    return here


def _full_steps(term: Term, here: L, goal: float, budget: SolveBudget) -> L:
    """Step onto the linearized constraints again and again, and return the best point.

    At a kink, as of a maximum, no step lowers ‖h‖. But for convex inequalities each of these steps
    comes nearer to every feasible point. With one row this is Polyak's subgradient method.
    """
    best, stalled = here, 0
    for _ in range(_MAX_FULL_STEPS):
        step = here.normal_step(_LONGEST_STEP * (1 + norm(here.x)))
        is_consistent = norm(here.value + here.jvp(step)) <= here.violation / 2
        if not (is_consistent and (ahead := _moved(term, here, step, budget))):
            break
        here, stalled = ahead, stalled + 1
        if here.violation < _STALL_FRACTION * best.violation:
            best, stalled = here, 0
        if stalled == _PATIENCE or _has_reached(term, best, goal):
            break
    return best


def is_limited_by_precision(term: Term, here: Linearization) -> bool:
    """Return whether h is at rounding level, or is small and its equations nearly dependent."""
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
            is_still = step.abs() <= term.rounding.half * step.abs().max()
            step = torch.where(is_still, gaussian_like(here.x).sign() * limit, step)
        if (ahead := _moved(term, here, step.clamp(-limit, limit), budget)) is None:
            return None
        here = ahead
    return here


def _moved(term: Term, here: L, step: Tensor, budget: SolveBudget) -> L | None:
    try:
        return cast(L, term.linearize(term.moved(here, step), budget))
    except NonFiniteError:
        return None
