"""The search for an acceptable step, with Fletcher's augmented Lagrangian g as merit function.

Trust-region steps, backtracking and eigensteps each supply their `TrialSteps` to `search`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..errors import NonFiniteError
from ..problem.problem import Blocked, Point
from ..problem.tolerances import Tolerances
from ..utils.vectors import dot, norm
from .base import AcceptedStep

# Each rejection at least halves a step, so this many take any step below rounding.
_MAX_TRIALS = 60
# A β that has to rise is set to this multiple of the least that predicts any decrease in g.
PENALTY_MARGIN = 3
# β is divided by this before each step, so that one bad point does not keep it large.
PENALTY_DECAY = 10
# β is raised until a normal step predicts a decrease in g of this many times its rounding.
_NOISE_MARGIN = 10


class TrialStep(NamedTuple):
    """A trial step and its length.

    Attributes:
        normal: its normal component, or ``None`` if h is small enough as it is.
        model: the change in the Lagrangian that the method expects along the level set.
        quadratic: the part of that which is quadratic in the step.
    """

    step: Tensor
    length: float
    normal: Tensor | None
    model: float
    quadratic: float = 0.0

    def shortened(self, share: float) -> TrialStep:
        normal = None if self.normal is None else share * self.normal
        model = share * (self.model - (1 - share) * self.quadratic)
        quadratic = share**2 * self.quadratic
        return TrialStep(share * self.step, share * self.length, normal, model, quadratic)


class TrialSteps(ABC):
    """A family of ever shorter steps from one point."""

    #: What the history calls them.
    kind: ClassVar[str]
    #: The fraction of the predicted reduction in g that a step must achieve.
    required: ClassVar[float]

    def __init__(self, point: Point) -> None:
        self.point = point

    @abstractmethod
    def propose(self) -> TrialStep | None:
        """Return the next step to try, if any is worth it."""

    @abstractmethod
    def reject(self, proposal: TrialStep, ratio: float | None) -> None:
        """Shorten the next proposal. ``ratio`` is ``None`` if the constraint refused this one."""

    def judge(self, proposal: TrialStep, trial: Point, penalty: float) -> tuple[float, float]:
        """Return the ratio of the actual to the predicted reduction in g, and the β used."""
        return _reduction_ratio(self.point, trial, proposal, penalty)


def search(trials: TrialSteps, penalty: float) -> AcceptedStep | Blocked | None:
    """Return the first acceptable step."""
    met_edge = False
    for _ in range(_MAX_TRIALS):
        proposal, ratio = trials.propose(), None
        if proposal is None or is_negligible(trials.point, proposal.step, proposal.length):
            break
        share = trials.point.problem.step_share(trials.point, proposal.step)
        if isinstance(share, Blocked):
            return share
        if share < 1:
            proposal = proposal.shortened(share)
        try:
            trial = _corrected_point(trials.point, proposal.step)
        except NonFiniteError:
            trial, met_edge = None, True
        if trial:
            ratio, used = trials.judge(proposal, trial, penalty)
            if ratio >= trials.required:
                kind, length = trials.kind, proposal.length
                return AcceptedStep(kind, trial, length, used, math.nan, met_edge, share, ratio)
        trials.reject(proposal, ratio)
    return None


def corrected_point(point: Point, step: Tensor) -> Point | None:
    """Return x + step after second-order corrections, or ``None`` if too long or not finite."""
    try:
        return _corrected_point(point, step)
    except NonFiniteError:
        return None


def _corrected_point(point: Point, step: Tensor) -> Point | None:
    end = point.constraint.corrected_step(step)
    return point.problem.point(end) if end else None


def in_region(point: Point, step: Tensor) -> Point | None:
    """Return x + step, if it is finite and in the paper's region C, where ‖h‖ ≤ radius."""
    try:
        end = point.problem.constraints.linearize(point.x + step)
        return point.problem.point(end) if end.inside else None
    except NonFiniteError:
        return None


def is_negligible(point: Point, step: Tensor, length: float) -> bool:
    """Return whether a step of this length is lost in the rounding of x, or is NaN."""
    eps = point.rounding.eps
    if not length <= eps * point.size:
        return math.isnan(length)
    return bool((step.abs() <= eps * (point.x.abs() + eps)).all())


def relaxed(penalty: float) -> float:
    """Return the lowered β that the next step starts from."""
    return penalty / PENALTY_DECAY


def needs_normal_step(point: Point, tolerances: Tolerances) -> bool:
    """A normal step ignores the loss, so none is taken where h is small enough as it is."""
    if point.constraint.is_at_rounding:
        return False
    if tolerances.feasibility is not None:
        return point.unscaled.constraint_norm > tolerances.feasibility
    return point.constraint_norm > tolerances.expected_feasibility(point)


def decrease(point: Point, trial: Point, penalty: float) -> float:
    """Return g(x) − g(y). Where rounding hides it, the trapezoid rule on the gradients gives it."""
    measured = point.merit(penalty) - trial.merit(penalty)
    noise = point.merit_noise(penalty) + _cancellation_noise(point, trial)
    if measured > noise:
        return measured
    along = dot(point.tangent_gradient + trial.tangent_gradient, trial.x - point.x)
    multiplier_change = trial.multipliers - point.multipliers
    across = dot(multiplier_change, point.constraint.value + trial.constraint.value)
    estimate = (across - along) / 2
    if not (point.constraint.is_at_rounding and trial.constraint.is_at_rounding):
        estimate += penalty * (point.constraint_norm**2 - trial.constraint_norm**2)
    if estimate > 0 and -measured > noise:
        # Where f is a small difference of large numbers, only its curvature shows their size.
        noise += point.rounding.noise * point.loss.hessian_magnitude * point.size
    return estimate if max(abs(measured), abs(estimate)) <= noise else measured


def _cancellation_noise(point: Point, trial: Point) -> float:
    """Return the rounding in ⟨λ, h(y) − h(x)⟩ that comes from cancellation inside h.

    The Jacobian does not show that cancellation. But over a short step the trapezoid rule is exact
    to rounding, so its error is that of the two values of h.
    """
    here, there, step = point.constraint, trial.constraint, trial.x - point.x
    at_rounding = here.is_at_rounding and there.is_at_rounding
    if at_rounding or norm(step) > point.rounding.third * point.size:
        return 0.0
    error = there.value - here.value - (here.jvp(step) + there.jvp(step)) / 2
    return 2 * dot(point.multipliers.abs(), error.abs())


def _reduction_ratio(
    point: Point, trial: Point, proposal: TrialStep, penalty: float
) -> tuple[float, float]:
    """Return the ratio of the actual to the predicted reduction in g, and the updated β.

    With δ = ‖h‖² − ‖h + Jd‖² and m = model − ⟨λ(y) − λ(x), h + ½Jd⟩, the prediction is βδ − m. β
    rises until that is at least ½βδ.
    """
    normal, model = proposal.normal, proposal.model
    if normal is None:
        predicted, actual = -model, decrease(point, trial, 0.0)
        # The step stays on its level set, so h is measured from there.
        if not point.constraint.is_at_rounding:
            actual -= dot(trial.multipliers - point.multipliers, point.constraint.value)
    else:
        multiplier_change = trial.multipliers - point.multipliers
        change = point.constraint.jvp(normal)
        middle = point.constraint.value + change / 2
        delta, m = -2 * dot(change, middle), model - dot(multiplier_change, middle)
        if delta > 0 and m > penalty * delta / 2:
            penalty = PENALTY_MARGIN * m / delta
        if point.constraint_norm > point.rounding.reordering * point.constraint.magnitude:
            # Where f and λ hardly change, let the decrease in ‖h‖ decide, and not rounding.
            visible = _NOISE_MARGIN * point.merit_noise(0.0)
            penalty = max(penalty, (m + visible) / delta) if delta > 0 else penalty
        predicted, actual = penalty * delta - m, decrease(point, trial, penalty)
    if predicted == 0 and actual == 0 and trial.constraint_norm < point.constraint_norm:
        return 1.0, penalty  # A flat f leaves β at 0, and then only feasibility counts.
    return (actual / predicted if predicted > 0 else -1.0), penalty
