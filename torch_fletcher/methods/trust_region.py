"""One trust-region Newton step on g, solved apart on the tangent and the normal space.

Near a solution ∇²g is PHP on the tangent space and about 2βJᵀJ on the normal space. Solving the
two apart takes β out of the conditioning; it only decides which steps are accepted.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..problem.problem import Blocked, Point
from ..problem.tolerances import Tolerances
from ..utils.vectors import dot, norm
from .base import AcceptedStep
from .globalization import OUTSIDE, TrialStep, TrialSteps, needs_normal_step, search

# The normal step may use this share of the trust radius, as in Byrd and Omojokun's method.
NORMAL_SHARE = 0.8
# A step is kept if it gains this share of what its model promised.
REQUIRED = 0.01
# The trust radius shrinks after a step with less than the first ratio, and grows above the second.
POOR, GOOD = 0.25, 0.75
# Its growth, which is more careful where a longer step has just failed.
GROWTH, _CAREFUL_GROWTH = 2.5, 1.5
# The cut after a rejected step. The first that only the constraint refuses was often nearly right.
CUT, _GENTLE_CUT = 4, 2.5
# A step is a share of the full one down to this one, if that is this many times its largest entry.
_LEAST_SHARE, _SPREAD = 1e-4, 4
# A full step may be this many times as long as its normal part.
_FULL_ROOM = 3
# An iterative solve gains at least this factor on the gradient of the model.
_LOOSEST_FORCING = 0.1


def newton_step(
    point: Point, tolerances: Tolerances, trust_radius: float, penalty: float
) -> tuple[AcceptedStep | Blocked | None, float]:
    """Return a step that starts its search from this trust radius and β, and the next radius."""
    descent = _TrustRegionSteps(point, tolerances, trust_radius)
    if not isinstance(move := search(descent, penalty), AcceptedStep):
        return move, trust_radius
    trust_radius = descent.trust_radius
    if move.ratio < POOR:
        trust_radius = move.length / 2
    elif move.ratio > GOOD:
        trust_radius = max(
            trust_radius, (_CAREFUL_GROWTH if descent.was_cut else GROWTH) * move.length
        )
    return move._replace(curvature=point.kkt.known_curvature), trust_radius


def full_step(
    point: Point, tolerances: Tolerances, trust_radius: float, penalty: float
) -> tuple[AcceptedStep | Blocked, float] | None:
    """Return Newton's full step and the next radius, if h needs it and the model is very good.

    A start says little of the distance to go. This saves the steps in which the radius would grow.
    """
    if not NORMAL_SHARE * trust_radius < (needed := norm(point.constraint.gauss_newton)) < math.inf:
        return None
    found = search(_FullStep(point, tolerances, _FULL_ROOM * needed), penalty)
    return found and (
        found,
        GROWTH * found.length if isinstance(found, AcceptedStep) else trust_radius,
    )


class _TrustRegionSteps(TrialSteps):
    kind, required = "newton", REQUIRED

    def __init__(self, point: Point, tolerances: Tolerances, trust_radius: float) -> None:
        super().__init__(point)
        self.trust_radius, self.was_cut, self._tolerances = trust_radius, False, tolerances
        self._share = NORMAL_SHARE
        self._is_feasible = not needs_normal_step(point, tolerances)

    def propose(self) -> TrialStep | None:
        """Return d = u + v for a normal v, where the tangent u changes ⟨r, u⟩ + ½⟨u, Hd⟩."""
        point, r, trust_radius = self.point, self.point.tangent_gradient, self.trust_radius
        if (
            not self._is_feasible
            and point.grad_norm <= point.rounding.noise * point.loss.gradient_norm
        ):
            r = torch.zeros_like(r)  # Where f is flat on ker J, its rounding would lead far away.
        if self._is_feasible:
            u, curvature = point.kkt.minimize(r, trust_radius, self._forcing)
            return TrialStep(u, norm(u), None, dot(r, u) + curvature / 2, curvature / 2)
        v, share = self._normal(self._share * trust_radius)
        coupling, room = (
            point.kkt.couple(v),
            math.sqrt(max(trust_radius * trust_radius - dot(v, v), 0.0)),
        )
        u, curvature = point.kkt.minimize(share * r + coupling, room, self._forcing)
        bend = (curvature + dot(u, coupling)) / 2
        return TrialStep(d := u + v, norm(d), v, dot(r, u) + bend, bend)

    def _normal(self, max_length: float) -> tuple[Tensor, float]:
        """Return the normal step, and the share of the slope of f that the tangent step follows.

        Where h = 0 is out of reach, both parts go the same share of the way, as in a line search.
        A tangent step that ran ahead would give up what the next normal steps need: it would shrink
        a trajectory's time before any force had built up. But a full step that is long in
        just a few entries comes from a nearly singular J, and is no guide. Then the normal step is
        the best one of its length.
        """
        here = self.point.constraint
        full = here.gauss_newton
        needed = norm(full)
        if _LEAST_SHARE * needed < max_length < needed and needed > _SPREAD * full.abs().max():
            return full * (max_length / needed), max_length / needed
        return here.normal_step(max_length), 1.0

    def reject(self, proposal: TrialStep, ratio: float | None) -> None:
        if ratio == OUTSIDE and proposal.normal is not None:
            # The normal step ignores f. Only a tangent one with more room can steer it back.
            self._share /= 2
        is_gentle = ratio is None and not self.was_cut
        self.trust_radius, self.was_cut = (
            proposal.length / (_GENTLE_CUT if is_gentle else CUT),
            True,
        )

    def _forcing(self, size: float) -> float:
        """A residual of order ‖r‖² gives quadratic convergence, but is no use far below ε₁."""
        share = size / max(self.point.loss.gradient_norm, size) if size else 0.0
        goal = self._tolerances.expected_gradient(self.point)
        return max(min(_LOOSEST_FORCING, share) * size, min(goal, size) / 4)


class _FullStep(_TrustRegionSteps):
    required = GOOD

    def propose(self) -> TrialStep | None:
        return None if self.was_cut else super().propose()
