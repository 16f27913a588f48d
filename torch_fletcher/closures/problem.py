"""A closure and constrained parameters as a `Problem`, for the length of one call."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..interop.binding import ParameterProduct
from ..problem.certificate import examine, is_first_order, well_scaled_point
from ..problem.objective import LossEvaluation
from ..problem.problem import AttachedValues, Evaluation, Point, Problem
from ..problem.tolerances import Tolerances
from ..results import Certificate
from ..solver.optimality import InequalityPoint
from ..solver.working_set import moved_inside
from ..terms.parameters import require_agreement
from ..terms.slacks import INTERIOR_SHARE
from ..utils.context import OnExit
from ..utils.vectors import gaussian_like
from .objective import ClosureEvaluation, Objective

# The keys of a solver's state for the whole of x, if that has slacks, and for `Slacks.bounds`.
_WITH_SLACKS, _SET_BOUNDS = "x_with_slacks", "set_bounds"


class ClosureProblem(Problem):
    """A `Problem` whose evaluations write x to the parameters. They are left at ``accepted``.

    Args:
        saved: a solver's state. Its slacks are used if the parameters and the sets are the same.
    """

    def __init__(
        self, objective: Objective, product: ParameterProduct, saved: Mapping[str, Any]
    ) -> None:
        super().__init__(product, product.variables.rounding)
        self.objective, self.product, self.sign = objective, product, objective.sign
        start, slacks = product.read(), product.slacks
        #: Whether the start is an earlier call's iterate, which need not be in the sets.
        self.is_resumed = (
            saved.get(_SET_BOUNDS) == slacks.bounds
            and slacks.distance(start, saved[_WITH_SLACKS]) == 0
            and not slacks.have_opposite_eigenvalues(saved[_WITH_SLACKS])
        )
        self.start = self.accepted = saved[_WITH_SLACKS] if self.is_resumed else start
        self._asymmetry, objective.slacks = slacks.asymmetry(), slacks
        objective.constraint = product.linearize
        if product.has_inequalities:
            objective.bounds = product.bounds(self.start)

    def completed(self, evaluation: Evaluation) -> Point:
        if self.product.has_inequalities:
            return InequalityPoint(evaluation)
        return super().completed(evaluation)

    def evaluate(self, x: Tensor) -> LossEvaluation:
        return self.objective.evaluate(x)

    def first_evaluation(self) -> Evaluation:
        point = self._near_start()
        if replicas := self.objective.replicas:
            if not replicas.agree((self.start @ gaussian_like(self.start))[None]):
                # A lazy wrapper copies the first rank's weights in its first forward pass.
                self.start = self.accepted = self.product.read()
                point = self._near_start()
            require_agreement(replicas, point.constraint)
        return point

    def _near_start(self) -> Evaluation:
        """Start within the bounds and sets, and a little inside if f or h is not defined there."""
        bounds, slacks = self.objective.bounds, self.product.slacks
        x = self._clamped(self.start) if self.is_resumed else self.within_sets(self.start)
        try:
            return self.evaluation(x)
        except NonFiniteError:
            if not (bounds or slacks.are_squared):
                raise
        x = slacks.projected(x, INTERIOR_SHARE)
        return self.evaluation(moved_inside(x, bounds, x.abs().where(x != 0, 1.0)) if bounds else x)

    def solver_start(self, start: Evaluation, tolerances: Tolerances) -> Evaluation:
        """Move a new start inside its sets, unless it is a solution with strict complementarity."""
        if self.is_resumed or not self.product.slacks.are_squared:
            return start
        point = well_scaled_point(start)
        passes = is_first_order(point, tolerances) and examine(point, tolerances)[0].is_second_order
        if passes and not self.is_weakly_active(point):
            return start
        try:
            return self.evaluation(self.within_sets(start.x, INTERIOR_SHARE))
        except NonFiniteError:
            return start

    def slack_state(self, x: Tensor) -> dict[str, Any]:
        """Return what a solver's state needs besides, to go on from x."""
        if not any(term.slacks for term in self.product.slacks.terms):
            return {}
        return {_WITH_SLACKS: x, _SET_BOUNDS: self.product.slacks.bounds}

    def is_weakly_active(self, point: Point) -> bool:
        """Return whether a matrix is on a bound with a zero multiplier, where its slack is flat."""
        slacks, point = self.product.slacks, point.unscaled
        if not slacks.are_squared:
            return False
        scale = point.loss.gradient_norm + point.loss.hessian_magnitude
        return slacks.is_weakly_active(point.x, point.constraint.cut(point.multipliers), scale)

    def regular_equivalent(self, x: Tensor) -> Tensor | None:
        """Squaring is singular at a slack S with eigenvalues σ and −σ, and is not at |S|."""
        slacks = self.product.slacks
        return slacks.definite(x) if slacks.have_opposite_eigenvalues(x) else None

    def with_signs_checked(self, certificate: Certificate, point: Point) -> Certificate:
        """Count wrong signs of a matrix multiplier in ``grad_norm``, as those of any inequality.

        With a squared slack such a point passes as first-order, and is nearly always a saddle.
        """
        slacks, point = self.product.slacks, point.unscaled
        if certificate.is_second_order or not (slacks.are_squared and certificate.is_first_order):
            return certificate
        error = slacks.sign_error(point.constraint.cut(point.multipliers))
        if error <= max(certificate.grad_tol, point.rounding.half * point.loss.gradient_norm):
            return certificate
        size = math.hypot(certificate.grad_norm, error)
        reason = "A multiplier has the wrong sign, so the loss falls in a feasible direction."
        return replace(certificate, grad_norm=size, reason=reason)

    def within_sets(self, x: Tensor, share: float = 0.0) -> Tensor:
        return self._clamped(self.product.slacks.projected(x, share))

    def snapped(self, x: Tensor) -> Tensor:
        return self._clamped(self.product.slacks.snapped(x))

    def _clamped(self, x: Tensor) -> Tensor:
        """Return the nearest point within the bounds, which is the same object if x is."""
        bounds = self.objective.bounds
        return x if not bounds or torch.equal(within := bounds.clamp(x), x) else within

    def distance_to(self, x: Tensor) -> float:
        """Return how far the parameters as they were given are from those in x."""
        return math.hypot(self.product.slacks.distance(self.start, x), self._asymmetry)

    def is_repeatable(self, point: Evaluation) -> bool:
        return self.objective.is_repeatable(point.loss)

    def any_rank(self) -> Callable[[bool], bool] | None:
        replicas = self.objective.replicas
        return partial(replicas.any, device=self.start.device) if replicas else None

    def attached(self, point: Point) -> AttachedValues | None:
        evaluation = cast(ClosureEvaluation, point.loss)
        if self.objective.replicas or evaluation.exact_hessian(gaussian_like(point.x)) is None:
            return None
        self.product.variables.load(point.x)
        with torch.enable_grad():
            return self.product.attach(self.sign * evaluation.loss)


@contextmanager
def evaluating(
    objective: Objective,
    product: ParameterProduct,
    saved: Mapping[str, Any],
    *,
    keep_side_effects: bool,
) -> Iterator[ClosureProblem]:
    """Yield the problem, and always leave the parameters at its accepted point afterwards.

    ``keep_side_effects`` is as for `Objective.session`.
    """
    with objective.session(keep_side_effects=keep_side_effects):
        problem = ClosureProblem(objective, product, saved)
        # Loading x makes a matrix symmetric, which a call that takes no step must not do.
        originals = {p: p.detach().clone() for p in product.variables.hermitian}

        def leave() -> None:
            moved = problem.accepted is not problem.start
            (product.variables.write if moved else product.variables.load)(problem.accepted)
            if not moved:
                for p, original in originals.items():
                    p.data.copy_(original)

        with OnExit(leave):
            yield problem
