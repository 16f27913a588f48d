"""A callable whose Jacobian is never formed as a dense matrix.

The correction is the shortest one, with the Jacobian of the trial point, which comes with the value
there. So a callable that spells out a built-in constraint follows that constraint's path.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ..constraints.recorded import RecordedTerm, Recording
from ..errors import NonFiniteError
from ..linalg.choice import EXACT, ROUGH
from ..linalg.least_squares import Fit, least_squares
from ..rounding import rounding_of
from ..vectors import dot, gaussian_like, norm
from .route import Position, Route

# How far from tangent r may be. Adam magnifies what is left, so a rough solve will not do.
_ANGLE_TOL = 1e-4
# Random products that estimate the rows' lengths, to about a factor of two.
_PROBES = 4
# The share of a residual that may lie in directions which a diagonal K does not describe.
_STRAY_SHARE = 0.1
# A trial point outside C still passes if one correction takes it this far inside. On an orthogonal
# matrix at the default radius, that matches the closed form's test.
_DEEP_INSIDE = 1 / 8
_MAX_CORRECTIONS = 10


class FreeRoute(Route):
    #: The inverse squared length of each row of J.
    _weights: Tensor
    _effort = ROUGH

    @abstractmethod
    def _corrected(self, here: Recording) -> Tensor:
        """Return about x − J⁺h for a point near the start, cut short at the size of x."""

    def land(self, trial: Tensor, goal: float) -> Position | None:
        radius, rounding = self.term.radius, 2 * rounding_of(trial.dtype).eps * self._size
        try:
            here = self.term.linearize(trial, self._effort)
            for count in range(_MAX_CORRECTIONS):
                distance = self._distance(here)
                if here.violation <= goal and (count or distance <= rounding):
                    break
                better = self.term.linearize(self._corrected(here), self._effort)
                if here.violation > radius and better.violation > _DEEP_INSIDE * radius:
                    return None
                if not self._distance(better) <= distance / 2:
                    if not (count or distance <= rounding):
                        return None
                    break
                here = better
        except NonFiniteError:
            return None
        return Position.of(here)

    def _distance(self, here: Recording) -> float:
        """Return ‖h‖ with each entry in units of its row's length, so that no row hides another."""
        return math.sqrt(dot(here.value * self._weights, here.value))


class ExactRoute(FreeRoute):
    """The term's own solves, where those are cheap."""

    def __init__(self, term: RecordedTerm, start: Recording, gradient: Tensor) -> None:
        super().__init__(term, start)
        self._weights = torch.ones_like(start.value)
        self.multipliers, self.tangent_gradient = start.decompose(gradient)

    def tangent(self, v: Tensor) -> Tensor:
        return self.start.project(v)

    def land(self, trial: Tensor, goal: float) -> Position | None:
        return super().land(self.term.retracted(trial), goal)

    def _corrected(self, here: Recording) -> Tensor:
        return here.x + here.normal_step(self._size)


class SparseRoute(ExactRoute):
    """Exact solves with a sparse J, which is formed at each point."""

    _effort = EXACT

    def __init__(self, term: RecordedTerm, start: Recording, gradient: Tensor) -> None:
        super().__init__(term, start := term.linearized(start.derivatives, EXACT), gradient)
        terms = start.row_terms(torch.ones_like(gradient))
        self._weights, self.accurate = torch.where(terms > 0, terms**-2, 0), start.accurate


class DiagonalRoute(FreeRoute):
    """K is taken as the diagonal matrix of its row sums, which cost two products.

    That is exact for rows that do not overlap or are orthogonal, and for repeats of such rows, as
    in WᵀW − I. `holds` says whether it is so here.
    """

    def __init__(
        self, term: RecordedTerm, start: Recording, gradient: Tensor, steepness: float
    ) -> None:
        super().__init__(term, start)
        # A sum that is not positive gets a weight that fails every test, unless its row is idle.
        self._weights = (
            start.derivatives.row_sums().clamp_min(torch.finfo(gradient.dtype).tiny).reciprocal_()
        )
        self.multipliers = start.derivatives.push(gradient) * self._weights
        self.tangent_gradient = start.derivatives.subtract_pull(gradient, self.multipliers)
        self.holds = self._refine(rounding_of(gradient.dtype).noise * steepness)

    def tangent(self, v: Tensor) -> Tensor:
        return self.start.derivatives.subtract_pull(
            v, self.start.derivatives.push(v) * self._weights
        )

    def _refine(self, rounding: float) -> bool:
        """Remove what normal part is left in r. Return whether the diagonal explains it."""
        left = self.start.derivatives.push(self.tangent_gradient)
        extra = left * self._weights
        if (square := dot(left, extra)) <= rounding * rounding:
            return True
        normal = self.start.derivatives.pull(extra)
        self.multipliers += extra
        self.tangent_gradient -= normal
        # Rows that are nearly repeats leave little too, but K does not act on it as its diagonal.
        explained = abs(dot(normal, normal) - square) <= _STRAY_SHARE**2 * square + rounding**2
        return explained and square <= (ROUGH.tolerance * norm(self.tangent_gradient)) ** 2

    def _corrected(self, here: Recording) -> Tensor:
        weighted = here.value * self._weights
        if self.start.derivatives.is_linear:
            return here.derivatives.subtract_pull(here.x, weighted)
        # K has changed since the start, so take the length that comes nearest to J⁺h.
        direction = here.derivatives.pull(weighted)
        if not 0 < (length := norm(direction)) < math.inf:
            return here.x
        distance = min(dot(weighted, here.value) / length, self._size)
        return torch.add(here.x, direction, alpha=-distance / length)


class IterativeRoute(FreeRoute):
    """Conjugate gradients, on rows scaled to about unit length."""

    def __init__(self, term: RecordedTerm, start: Recording, gradient: Tensor, budget: int) -> None:
        super().__init__(term, start)
        probes = gaussian_like(start.x.expand(_PROBES, -1))
        squares = torch.stack([start.derivatives.push(probe) for probe in probes]).square_().mean(0)
        start.derivatives.require_finite(squares)
        self._weights, self._budget = torch.where(squares > 0, 1 / squares, 0), budget
        fit = self._fit(gradient)
        self.multipliers, self.tangent_gradient = fit.solution * self._scales, fit.residual
        self.accurate = fit.converged

    def tangent(self, v: Tensor) -> Tensor:
        return self._fit(v).residual

    def _fit(self, v: Tensor) -> Fit:
        start, scales = self.start, self._scales
        return least_squares(
            lambda w: start.derivatives.pull(w * scales),
            lambda u: start.derivatives.push(u) * scales,
            v,
            max_iterations=self._budget,
            angle_tol=_ANGLE_TOL,
        )

    def _corrected(self, here: Recording) -> Tensor:
        scales = self._scales
        fit = least_squares(
            lambda u: here.derivatives.push(u) * scales,
            lambda w: here.derivatives.pull(w * scales),
            here.value * scales,
            max_iterations=self._budget,
            residual_tol=ROUGH.tolerance,
            max_length=self._size,
        )
        return here.x - fit.solution

    @cached_property
    def _scales(self) -> Tensor:
        return self._weights.sqrt()
