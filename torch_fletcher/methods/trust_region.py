"""One trust-region SQP step of Byrd and Omojokun (Nocedal and Wright, Section 18.5).

Near a solution ∇²g is PHP on the tangent space and about 2βJᵀJ on the normal space. Solving
for the two components separately takes β out of the conditioning; it only decides which steps
are accepted.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..problem.problem import Blocked, Point
from ..problem.tolerances import Tolerances
from ..utils.vectors import dot, norm
from .base import AcceptedStep
from .globalization import TrialStep, TrialSteps, needs_normal_step, search

# The normal step may use this fraction of the trust radius, which leaves room for a tangent step.
NORMAL_SHARE = 0.8
# A step is accepted if it achieves this fraction of its predicted reduction.
ACCEPT_RATIO = 0.01
# The trust radius shrinks after a step with less than the first ratio, and grows above the second.
POOR_RATIO, GOOD_RATIO = 0.25, 0.75
# The factor by which it grows, and a more careful one for when a longer step has just failed.
GROWTH, _CAREFUL_GROWTH = 2.5, 1.5
# A rejection divides it by the first factor. It is the second if this is the first rejection and
# the step could not be corrected or evaluated, since such a step was often nearly right.
CUT, _GENTLE_CUT = 4, 2.5
# The normal step is a shortened Gauss-Newton step if that keeps at least the first fraction of it,
# and if its norm is at least the second factor times its largest entry. See `_normal`.
_LEAST_SHARE, _LEAST_SPREAD = 1e-4, 4
# The trust radius of `full_step`, as a multiple of the length of the Gauss-Newton step.
_FULL_STEP_RADIUS = 3
# The largest forcing term: an iterative solve reduces the model's gradient by at least this.
_LOOSEST_FORCING = 0.1


def newton_step(
    point: Point, tolerances: Tolerances, trust_radius: float, penalty: float
) -> tuple[AcceptedStep | Blocked | None, float]:
    """Return a step, searched for from this trust radius and β, and the next trust radius."""
    trials = _TrustRegionSteps(point, tolerances, trust_radius)
    if not isinstance(move := search(trials, penalty), AcceptedStep):
        return move, trust_radius
    trust_radius = trials.trust_radius
    if move.ratio < POOR_RATIO:
        trust_radius = move.length / 2
    elif move.ratio > GOOD_RATIO:
        growth = _CAREFUL_GROWTH if trials.was_cut else GROWTH
        trust_radius = max(trust_radius, growth * move.length)
    return move._replace(curvature=point.kkt.known_curvature), trust_radius


def full_step(
    point: Point, tolerances: Tolerances, trust_radius: float, penalty: float
) -> tuple[AcceptedStep | Blocked, float] | None:
    """Return Newton's full step and the next radius, if h needs it and the model is very good.

    A start says little of the distance to go. This saves the steps in which the radius would grow.
    """
    if not NORMAL_SHARE * trust_radius < (needed := norm(point.constraint.gauss_newton)) < math.inf:
        return None
    found = search(_FullStep(point, tolerances, _FULL_STEP_RADIUS * needed), penalty)
    if found is None:
        return None
    return found, GROWTH * found.length if isinstance(found, AcceptedStep) else trust_radius


class _TrustRegionSteps(TrialSteps):
    kind, required = "newton", ACCEPT_RATIO

    def __init__(self, point: Point, tolerances: Tolerances, trust_radius: float) -> None:
        super().__init__(point)
        self.trust_radius, self.was_cut, self._tolerances = trust_radius, False, tolerances
        self._is_feasible = not needs_normal_step(point, tolerances)

    def propose(self) -> TrialStep | None:
        """Return d = u + v, for a normal step v and a tangent step u that lowers the model."""
        point, r, trust_radius = self.point, self.point.tangent_gradient, self.trust_radius
        if self._is_feasible:
            u, curvature = point.kkt.minimize(r, trust_radius, self._forcing)
            return TrialStep(u, norm(u), None, dot(r, u) + curvature / 2, curvature / 2)
        if point.grad_norm <= point.rounding.noise * point.loss.gradient_norm:
            r = torch.zeros_like(r)  # Where f is flat on ker J, its rounding would lead far away.
        v, share = self._normal(NORMAL_SHARE * trust_radius)
        coupling = point.kkt.hessian_product(v)
        room = math.sqrt(max(trust_radius * trust_radius - dot(v, v), 0.0))
        u, curvature = point.kkt.minimize(share * r + coupling, room, self._forcing)
        quadratic = (curvature + dot(u, coupling)) / 2
        return TrialStep(d := u + v, norm(d), v, dot(r, u) + quadratic, quadratic)

    def _normal(self, max_length: float) -> tuple[Tensor, float]:
        """Return the normal step, and the fraction of r that the tangent subproblem should use.

        If the Gauss-Newton step is too long, both components go the same fraction of the way, as in
        a line search. A tangent step that ran ahead would undo what later normal steps need: it
        would shrink a trajectory's duration before its controls had grown. But a Gauss-Newton step
        that is long in just a few entries comes from a nearly singular J, and is no guide. Then the
        normal step is the best one of its length.
        """
        here = self.point.constraint
        full = here.gauss_newton
        needed = norm(full)
        can_shorten = _LEAST_SHARE * needed < max_length < needed
        if can_shorten and needed > _LEAST_SPREAD * full.abs().max():
            return full * (max_length / needed), max_length / needed
        return here.normal_step(max_length), 1.0

    def reject(self, proposal: TrialStep, ratio: float | None) -> None:
        is_gentle = ratio is None and not self.was_cut
        self.trust_radius = proposal.length / (_GENTLE_CUT if is_gentle else CUT)
        self.was_cut = True

    def _forcing(self, size: float) -> float:
        """Return the residual to solve to: O(‖r‖²), but not far below the gradient tolerance."""
        share = size / max(self.point.loss.gradient_norm, size) if size else 0.0
        goal = self._tolerances.expected_gradient(self.point)
        return max(min(_LOOSEST_FORCING, share) * size, min(goal, size) / 4)


class _FullStep(_TrustRegionSteps):
    required = GOOD_RATIO

    def propose(self) -> TrialStep | None:
        return None if self.was_cut else super().propose()
