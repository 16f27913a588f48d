"""One trust-region Newton step on g, solved apart on the tangent and the normal space.

Near a solution ∇²g is PHP on the tangent space and about 2βJᵀJ on the normal space. Solving the
two apart takes β out of the conditioning; it only decides which steps are accepted.
"""

from __future__ import annotations

import math

from ..problem.point import Point
from ..problem.tolerances import Tolerances
from ..vectors import dot, norm
from .search import OUTSIDE, Descent, Proposal, needs_normal_step, search
from .solver import Move

# The normal step may use this share of the trust radius, as in Byrd and Omojokun's method.
_NORMAL_SHARE = 0.8
# The trust radius shrinks after a step with less than the first ratio, and grows above the second.
_POOR, _GOOD = 0.25, 0.75
# Its growth, which is more careful where a longer step has just failed.
_GROWTH, _CAREFUL_GROWTH = 2.5, 1.5
# The cut after a rejected step. The first that only the constraint refuses was often nearly right.
_CUT, _GENTLE_CUT = 4, 2.5
# An iterative solve gains at least this factor on the gradient of the model.
_LOOSEST_FORCING = 0.1


def newton_step(
    point: Point, tolerances: Tolerances, trust: float, penalty: float
) -> tuple[Move | None, float]:
    """Return a step that starts its search from this trust radius and β, and the next radius."""
    descent = _NewtonDescent(point, tolerances, trust)
    if not (found := search(descent, penalty)):
        return None, trust
    (move, ratio), trust = found, descent.trust
    if ratio < _POOR:
        trust = move.length / 2
    elif ratio > _GOOD:
        trust = max(trust, (_CAREFUL_GROWTH if descent.was_cut else _GROWTH) * move.length)
    return move._replace(curvature=point.kkt.known_curvature), trust


class _NewtonDescent(Descent):
    kind, required = "newton", 0.01

    def __init__(self, point: Point, tolerances: Tolerances, trust: float) -> None:
        super().__init__(point)
        self.trust, self.was_cut, self._tolerances = trust, False, tolerances
        self._share = _NORMAL_SHARE
        self._is_feasible = not needs_normal_step(point, tolerances)

    def propose(self) -> Proposal:
        """Return d = u + v for a normal v, where the tangent u changes ⟨r, u⟩ + ½⟨u, Hd⟩."""
        point, r, trust = self.point, self.point.tangent_gradient, self.trust
        if self._is_feasible:
            u, curvature = point.kkt.minimize(r, trust, self._forcing)
            return Proposal(u, norm(u), None, dot(r, u) + curvature / 2)
        v = point.constraint.normal_step(self._share * trust)
        coupling, room = point.kkt.couple(v), math.sqrt(max(trust * trust - dot(v, v), 0.0))
        u, curvature = point.kkt.minimize(r + coupling, room, self._forcing)
        return Proposal(d := u + v, norm(d), v, dot(r, u) + (curvature + dot(u, coupling)) / 2)

    def reject(self, proposal: Proposal, ratio: float | None) -> None:
        if ratio == OUTSIDE and proposal.normal is not None:
            # The normal step ignores f. Only a tangent one with more room can steer it back.
            self._share /= 2
        is_gentle = ratio is None and not self.was_cut
        self.trust, self.was_cut = proposal.length / (_GENTLE_CUT if is_gentle else _CUT), True

    def _forcing(self, size: float) -> float:
        """A residual of order ‖r‖² gives quadratic convergence, but is no use far below ε₁."""
        share = size / max(self.point.sample.steepness, size) if size else 0.0
        goal = self._tolerances.expected_gradient(self.point)
        return max(min(_LOOSEST_FORCING, share) * size, min(goal, size) / 4)
