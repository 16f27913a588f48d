"""L-BFGS (Nocedal and Wright, Algorithm 7.5) on r, with normal steps and backtracking on g."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

from torch import Tensor

from ..linalg.quasi_newton import InverseHessian
from ..problem.problem import Point
from ..problem.product import Product
from ..utils.vectors import norm
from .base import AcceptedStep, BaseState, Method, Option, Outcome, Traits, evolved
from .globalization import (
    TrialStep,
    TrialSteps,
    corrected_point,
    needs_normal_step,
    relaxed,
    search,
)

# The default history has as many pairs as fit in a budget of entries. Where the constraint is
# cheap, a history beyond the cache costs more time than it saves steps.
_MIN_HISTORY, _MAX_HISTORY = 4, 20
_BUDGET, _CHEAP_BUDGET = 2**17, 2**15
# The length of a step with no curvature pairs, and the longest of any, over the size of x.
_FIRST_LENGTH, _MAX_LENGTH = 0.1, 10
# The growth of a tangent step after one with no positive curvature, and of the normal radius.
_GROWTH = 3
# The backtracking factor after a trial with no value of g, and the least after one with a value.
_FIXED_CUT, _DEEPEST_CUT = 0.25, 0.1
# A normal step of its own full length must not count as too long, whatever its rounding.
_LENGTH_MARGIN = 1.001
# `LBFGS._shortcut` is tried after this many steps and within this factor of the gradient tolerance,
# and aims for this fraction of that tolerance.
_LONG_RUN, _NEARLY_DONE, _SHORTCUT_SHARE = 200, 3, 0.95


class CurvaturePair(NamedTuple):
    """A tangent step, its length and its slope, and r before and after it."""

    step: Tensor
    length: float
    slope: float
    old: Tensor
    new: Tensor


@dataclass(frozen=True, kw_only=True)
class LbfgsState(BaseState):
    inverse: InverseHessian
    #: The maximum length of the next normal step, or 0 before the first.
    trust_radius: float = 0.0
    #: The factor on the first trial of the next tangent step.
    stretch: float = 1.0
    # The pairs change in place, so these two changes wait for `LBFGS.confirm`.
    forgets: Literal[True] | None = None
    curvature_pair: CurvaturePair | None = None


class LBFGS(Method[LbfgsState]):
    """``method="lbfgs"``. It keeps 2·history_size vectors like x. ``lr`` scales first trials."""

    options: ClassVar = {"history_size": Option(None, 1, math.inf, int)}
    traits = Traits("sqp", max_steps=20_000, patience=100)

    def blank(self, constraints: Product, like: Tensor) -> LbfgsState:
        budget = _CHEAP_BUDGET if all(term.is_cheap for term in constraints.terms) else _BUDGET
        fitting = min(max(budget // constraints.size, _MIN_HISTORY), _MAX_HISTORY)
        capacity = self.settings.options["history_size"] or fitting
        inverse = InverseHessian.empty(capacity, constraints.size, like.dtype, like.device)
        return LbfgsState(self.settings.penalty or 0.0, inverse=inverse)

    def step(self, point: Point, state: LbfgsState) -> tuple[Outcome, LbfgsState]:
        r, size = point.tangent_gradient, point.grad_norm
        if state.inverse:
            if move := self._shortcut(point, state):
                return move, state
            u, slope = state.inverse.descent(r, size)
            u = u if point.constraint.retracts else point.constraint.project(u)
            if (found := self._search(point, state, u, slope))[0]:
                return found
        is_noise = size <= point.rounding.noise * point.loss.gradient_norm
        scale = 0.0 if is_noise else -_FIRST_LENGTH * point.size / size
        return self._search(point, replace(state, forgets=True), scale * r, scale * size**2)

    def confirm(self, state: LbfgsState) -> LbfgsState:
        stretch = state.stretch
        if state.forgets:
            state.inverse.clear()
        if state.curvature_pair:
            # Without positive curvature the model learns nothing, so look further next time.
            stretch = 1.0 if state.inverse.add_pair(*state.curvature_pair) else _GROWTH * stretch
        return evolved(state, stretch=stretch, forgets=None, curvature_pair=None)

    def resume(self, state: LbfgsState) -> LbfgsState:
        return replace(state, forgets=True)

    def _shortcut(self, point: Point, state: LbfgsState) -> AcceptedStep | None:
        """End a long run early, at the point of least ‖r‖ that the last few steps span.

        Slow convergence spends many steps with ‖r‖ oscillating just above its tolerance.
        """
        if state.step < _LONG_RUN or not point.constraint.is_at_rounding:
            return None
        goal = self.tolerances.expected_gradient(point)
        if point.grad_norm > _NEARLY_DONE * goal:
            return None
        aim = _SHORTCUT_SHARE * goal
        step = state.inverse.step_to(aim, point.tangent_gradient, point.grad_norm)
        if step is None or not (trial := corrected_point(point, step)) or trial.grad_norm > goal:
            return None
        return AcceptedStep("lbfgs", trial, norm(step), state.penalty)

    def _search(
        self, point: Point, state: LbfgsState, u: Tensor, slope: float
    ) -> tuple[Outcome, LbfgsState]:
        trust_radius, length = state.trust_radius or point.size, norm(u)
        needs_normal = needs_normal_step(point, self.tolerances)
        max_length = norm(point.constraint.normal_step(trust_radius)) if needs_normal else 0.0
        first = min(self.settings.lr * state.stretch, _MAX_LENGTH * point.size / (length or 1))
        trials = _BacktrackingSteps(point, u, length, slope, first, max_length)
        move = search(trials, max(self.settings.penalty or 0.0, relaxed(state.penalty)))
        if not isinstance(move, AcceptedStep):
            return move, state
        share, t, pair = trials.share, first * trials.share, None
        # A longer normal step would hide what the tangent step did to r.
        if share * max_length < t * length:
            gradients = point.tangent_gradient, move.point.tangent_gradient
            pair = CurvaturePair(trials.tangent, t * length, t * slope, *gradients)
        grown = _GROWTH * share * max_length
        trust_radius = max(trust_radius, grown) if share == 1 else grown
        stretch = state.stretch * share
        return move, evolved(state, trust_radius=trust_radius, stretch=stretch, curvature_pair=pair)


class _BacktrackingSteps(TrialSteps):
    """A shrinking share of ``first`` times u, and of a normal step of length ``max_length``."""

    kind, required = "lbfgs", 1e-4

    def __init__(
        self, point: Point, u: Tensor, length: float, slope: float, first: float, max_length: float
    ) -> None:
        super().__init__(point)
        self._u, self._length, self._slope = u, length, slope
        self._first, self.max_length, self.share, self.tangent = first, max_length, 1.0, u

    def propose(self) -> TrialStep:
        t, max_length = self._first * self.share, self.max_length * self.share
        self.tangent = self._u if t == 1 else t * self._u
        here = self.point.constraint
        normal = here.normal_step(_LENGTH_MARGIN * max_length) if max_length else None
        step = self.tangent if normal is None else self.tangent + normal
        return TrialStep(step, math.hypot(t * self._length, max_length), normal, t * self._slope)

    def reject(self, proposal: TrialStep, ratio: float | None) -> None:
        # With a ratio, go to the minimum of the parabola through both ends.
        self.share *= _FIXED_CUT if ratio is None else max(_DEEPEST_CUT, 1 / (2 - 2 * ratio))
