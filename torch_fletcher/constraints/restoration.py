"""Steps that reduce ‖h‖ and ignore f."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from ..constraints.base import Linearization, Term, list_names
from ..constraints.product import ProductLinearization
from ..constraints.quadratic import QuadraticTerm
from ..errors import InfeasibleError, NonFiniteError
from ..linalg.lanczos import least_eigenpair
from ..vectors import gaussian_like, norm

_MAX_STEPS = 300
_MAX_BACKTRACKS = 50
_MAX_ESCAPES = 8


def normal_steps(
    term: Term, here: Linearization, *, goal: float = 0.0, rough: bool = False
) -> Linearization:
    """Reduce ‖h‖ to ``goal``, to rounding, or as far as it will go.

    For a callable this is Gauss-Newton on ‖h‖² in a trust region.
    """
    if isinstance(term, QuadraticTerm):
        return here if is_settled(term, here) else term.linearize(term.nearest(here.x))
    radius, checkpoint = 1 + norm(here.x), math.inf
    for count in range(_MAX_STEPS):
        if here.violation <= max(goal, term.variables.eps * here.sensitivity):
            break
        if count % 10 == 0:
            if here.violation > 0.98 * checkpoint:
                break
            checkpoint = here.violation
        better, radius = gauss_newton_step(term, here, radius, rough=rough)
        if better is None:
            break
        here = better
    return here


def gauss_newton_step(
    term: Term, here: Linearization, radius: float, *, rough: bool, tries: int = _MAX_BACKTRACKS
) -> tuple[Linearization | None, float]:
    """Return a point with smaller ‖h‖, if there is one along a normal step, and the next radius."""
    enough = 1 - term.variables.eps**0.5
    for _ in range(tries):
        step = here.normal_step(radius)
        trial = _linearize(term, here.x + step, rough)
        if trial and trial.violation <= 0.5 * here.violation:
            return trial, max(radius, 2 * norm(step))
        predicted = norm(here.value + here.jvp(step))
        if not predicted < enough * here.violation or is_settled(term, here):
            break
        ratio = (here.violation - trial.violation) / (here.violation - predicted) if trial else 0
        if trial and ratio > 0.1:
            return trial, norm(step) * (2 if ratio > 0.5 else 0.5)
        radius = norm(step) / 4
    return None, radius


def is_settled(term: Term, here: Linearization) -> bool:
    """Return whether ‖h‖ is down to rounding."""
    if isinstance(term, QuadraticTerm):
        return here.violation <= 4 * term.rounding
    return here.violation <= 100 * term.variables.eps * here.sensitivity


def restore(here: ProductLinearization, terms: Sequence[Term]) -> ProductLinearization:
    """Return the point after `normal_steps` on each of ``terms``, with escapes where they stop."""
    product = here.product
    per_term = [_persist(term, each) if term in terms else each for term, each in here.by_term()]
    return product.assemble(per_term, product.cut(here.x)[len(per_term) :])


def unreachable(name: str, violation: float) -> InfeasibleError | NonFiniteError:
    if not math.isfinite(violation):
        return NonFiniteError(f"‖h‖ is NaN or inf for {name}. Reinitialise the weights.")
    return InfeasibleError(
        f"Cannot restore {name}: ‖h‖ stops falling at {violation:.3g}. Either the constraint is "
        "infeasible or constant, or the start is singular, as an all-zero or rank-deficient "
        "weight is. Initialise it at random, for example with torch.nn.init.orthogonal_. What must "
        "start at zero, such as LoRA's B or the row of a padding_idx, has to be left out."
    )


def restored_warning(names: Sequence[str]) -> str:
    return (
        f"Restored {list_names(names)} from outside the region ‖h‖ ≤ radius. That is expected of a "
        "new network under a constraint on its outputs. To start a weight feasible, use "
        "constrain(module) or call optimizer.restore() first."
    )


def _persist(term: Term, here: Linearization) -> Linearization:
    """Take normal steps, and start again from beyond each critical point of ‖h‖² that they hit."""
    best = here = normal_steps(term, here)
    for attempt in range(0 if isinstance(term, QuadraticTerm) else _MAX_ESCAPES):
        if is_settled(term, best):
            break
        try:
            if not (ahead := _escape(term, here) or _leap(term, here, 1.25**attempt)):
                break
            here = normal_steps(term, ahead)
        except NonFiniteError:
            break
        best = min(best, here, key=lambda candidate: candidate.violation)
    return best


def _escape(term: Term, here: Linearization) -> Linearization | None:
    """Follow negative curvature of ½‖h‖², whose Hessian is JᵀJ + Σ hᵢ∇²hᵢ.

    This leaves a point where J vanishes, such as the centre of a sphere.
    """
    curvature = here.curvature(here.value)
    pair = least_eigenpair(lambda v: here.vjp(here.jvp(v)) + curvature(v), here.x, accuracy=1e-2)
    if not pair.value < -(term.variables.eps**0.5) * pair.scale:
        return None
    step = pair.vector() * here.violation / math.sqrt(-pair.value)
    for _ in range(_MAX_BACKTRACKS // 2):
        trial = _linearize(term, here.x + step, False)
        if trial and trial.violation < (1 - term.variables.eps**0.5) * here.violation:
            return trial
        step = step / -2
    return None


def _leap(term: Term, here: Linearization, reach: float) -> Linearization | None:
    """Leave a local minimum of ‖h‖ by a few full Gauss-Newton steps, though they raise it.

    J is singular at such a minimum, so the full step is long and crosses the ridge around it.
    Where there is no step at all, a random one stands in.
    """
    for _ in range(3):
        limit = reach * (1 + here.x.abs())
        step = here.gauss_newton if here.gauss_newton.any() else gaussian_like(here.x)
        ahead = _linearize(term, here.x + step.clamp(-limit, limit), False)
        if ahead is None:
            return None
        here = ahead
    return here


def _linearize(term: Term, x: Tensor, rough: bool) -> Linearization | None:
    try:
        return term.linearize(x, rough=rough)
    except NonFiniteError:
        return None
