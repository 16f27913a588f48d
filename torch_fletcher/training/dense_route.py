"""A callable whose Jacobian is formed once in each step.

The singular values of a network's Jacobian at many points fade into rounding, with no gap. Holding
h at zero along the weak directions takes long moves that cost the loss much and change h little. So
K is damped by γ there, which gives the paper's regularised multipliers. Where J has a clear rank,
however ill-conditioned, or where h is linear, γ is zero and leaves no bias.
"""

from __future__ import annotations

import math

from torch import Tensor

from ..constraints.recorded import RecordedTerm, Recording
from ..linalg.gram import Gram
from ..vectors import norm
from .route import REACH, Metric, Position, Route

#: γ, relative to the largest eigenvalue of K. Networks train alike from 1e-6 to 1e-3.
DAMPING = 1e-5
# The pull towards h = 0 is damped further, until it is at most this share of the optimizer's step.
# It ignores the loss, so it must slow down when the learning rate does.
_PULL_SHARE = 0.5
# It is never damped more than this, so that h still falls if the optimizer stands still.
_MAX_DAMPING = 1e-2
_MAX_REFINEMENTS = 10
_MAX_BACKTRACKS = 10


class DenseRoute(Route):
    def __init__(
        self, term: RecordedTerm, start: Recording, gradient: Tensor, metric: Metric
    ) -> None:
        super().__init__(term, start)
        self._gram = gram = Gram(start.derivatives.matrix, weights := metric())
        self._reach = REACH * self._size
        self._damping = 0.0 if gram.has_clear_rank or start.derivatives.is_linear else DAMPING
        # Damped multipliers are inexact anyway, so they share the correction's factorisation.
        self._projector = (
            gram if self._damping or weights is None else Gram(start.derivatives.matrix)
        )
        self.multipliers, self.tangent_gradient = self._projector.decompose(gradient, self._damping)

    def tangent(self, v: Tensor) -> Tensor:
        return self._projector.decompose(v, self._damping)[1]

    def land(self, trial: Tensor, goal: float) -> Position:
        start, step, gram = self.start, trial - self.start.x, self._gram
        level = trial - gram.lift(start.derivatives.matrix @ step, self._damping)
        length = gram.length(step)
        limit = self._longest_pull(length)
        distance = gram.lift_length(start.value, self._damping)
        for _ in range(_MAX_BACKTRACKS):
            end = self._refined(
                self._at(level - gram.short_lift(start.value, self._damping, limit)), goal
            )
            # A pull that outruns the optimizer has to earn it.
            limit = min(limit, distance)
            if limit <= length or gram.lift_length(end.value, self._damping) <= distance:
                break
            limit /= 4
        return end

    def _longest_pull(self, step_length: float) -> float:
        """Return the bound on the part of the correction that reduces the h of the start."""
        gram, h = self._gram, self.start.value
        if not (full := gram.lift(h, self._damping)).any():
            return 0.0
        longest = self._reach * gram.length(full) / norm(full)
        if self._damping:
            least = gram.lift_length(h, _MAX_DAMPING)
            longest = min(longest, max(_PULL_SHARE * step_length, least))
        return longest

    def _refined(self, end: Position, goal: float) -> Position:
        """Correct again with the same J. Undamped, once takes ‖h‖ to third order in the step."""
        for count in range(_MAX_REFINEMENTS):
            is_enough = end.violation <= goal and (count or self._damping)
            if is_enough or not 0 < end.violation < math.inf:
                break
            correction = self._gram.lift(end.value, self._damping)
            if not norm(correction) <= self._reach:
                break
            if not (better := self._at(end.x - correction)).violation < end.violation:
                break
            end = better
        return end

    def _at(self, x: Tensor) -> Position:
        value = self.term.value(x)
        return Position(x, value, norm(value))
