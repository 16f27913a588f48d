"""The KKT system for a sparse J and a sparse H.

The factors of [[H + μI, Jᵀ], [J, −δI]] are regularised and not pivoted, so no answer rests on their
solves. They only propose directions. Each is projected on ker J, and the quadratic is minimised
exactly in their span, which is Davidson's method. With good factors one direction is enough.

Their inertia does prove something. With one negative eigenvalue for each row of J, H + μI + JᵀJ/δ
is positive definite, and so H + μI is on ker J, whatever J's rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from ...errors import NonFiniteError
from ...utils.rounding import rounding_of
from ..kernels import Array, like, on_host
from ..kkt import Forcing, Kkt, Prediction, inverted, spectral_reduction
from ..lanczos import Eigenpair
from ..system import LinearSystem
from ..trust_region import shifted_solution
from .ldl import Ldl, is_affordable
from .matrix import Block, SparseMatrix, assembled, diagonal

# For H of size 1 and rows of length 1, δ is this fraction of K's least eigenvalue, within this
# range, or the default if that is not known. A pivot of δ costs H an error of eps/δ.
_DAMPING_FRACTION, _LEAST_DAMPING, _MOST_DAMPING, _DEFAULT_DAMPING = 1e-5, 1e-11, 1e-5, 1e-8
# Multiples of that δ with which the inertia test is tried, in turn.
_PROOF_DAMPINGS = 1.0, 1e3, 1e-3
_EPS = np.finfo(np.float64).eps
# The search for a μ that gives the right inertia ends within this factor of the least.
_SHIFT_SPREAD = 8
# The largest subspace. Each direction costs a solve, and the memory of two vectors.
_MAX_DIRECTIONS = 40
# The first few directions aim this far below the tolerance, since they gain so much.
_EAGER_DIRECTIONS, _EAGER_FRACTION = 3, 1e-3
# On the boundary, a direction must add this fraction to the decrease to be followed by another.
_MIN_GAIN = 0.02
# An eigenvalue has converged once a direction changes it by less than this fraction.
_RITZ_TOLERANCE = 3e-3


class SparseKkt(Kkt):
    """Davidson's method. ``fallback`` finds the least eigenvalue if the inertia is inconclusive."""

    def __init__(
        self, system: LinearSystem, jacobian: SparseMatrix, hessian: SparseMatrix, fallback: Kkt
    ) -> None:
        self._system, self._rows, self._hessian = system, jacobian.unit_rows, hessian
        self._fallback, self._rounding = fallback, rounding_of(system.x.dtype)
        magnitudes = hessian.row_sums(hessian.magnitudes.values)
        #: The ∞-norm of H, which no eigenvalue exceeds, and the mean magnitude of a row.
        self._norm, self._typical = float(magnitudes.max()), float(magnitudes.mean())
        self._span = _Span(hessian, self._project)
        self._factors: Ldl | None = None
        #: The μ of the factors.
        self._shift = 0.0

    @property
    def is_affordable(self) -> bool:
        m, n = self._rows.shape
        return is_affordable(self._lower(np.ones(n + m)).pattern)

    def hessian_product(self, v: Tensor) -> Tensor:
        return like(self._hessian @ on_host(v), v)

    def minimize(self, c: Tensor, max_length: float, forcing: Forcing) -> tuple[Tensor, float]:
        if not math.isfinite(self._norm):
            raise NonFiniteError("The Hessian is NaN or inf here. Try method='lbfgs'.")
        gradient = self._project(on_host(c))
        tolerance = forcing(float(np.linalg.norm(gradient)))
        values, _, weights, _ = self._minimized(gradient, max_length, tolerance, 0.0)
        return like(self._span.combined(weights), c), float(weights @ (values * weights))

    def predicted_reduction(
        self, c: Tensor, max_length: float, tolerance: float, noise: float
    ) -> Prediction:
        if not math.isfinite(self._norm):
            return Prediction(0.0, 0.0, 0.0)  # The second-order check reports the NaN.
        gradient = self._project(on_host(c))
        values, slopes, _, rest = self._minimized(gradient, max_length, tolerance, noise)
        noise = max(noise, self._rounding.noise * self._norm)
        decrease, within, _ = spectral_reduction(values, slopes, max_length, noise)
        return Prediction(decrease, slope := math.hypot(within, rest), slope)

    def least_eigenpair(self, tolerance: Callable[[float], float], noise: float) -> Eigenpair:
        if not math.isfinite(self._norm):
            return Eigenpair(math.nan, math.nan, False, lambda: self._system.x * 0)
        allowed = max(tolerance(0.0), 0.0)
        is_proved = self._norm <= allowed or any(
            self._factorise(allowed, multiple) and self._factors and self._factors.is_faithful()
            for multiple in _PROOF_DAMPINGS
        )
        if not (is_proved and self._factors):
            self._find_shift(allowed)
        value, vector = self._least_ritz_pair()
        if not (is_proved or value < -allowed or value == math.inf):
            return self._fallback.least_eigenpair(tolerance, noise)
        return Eigenpair(value, self._norm, True, lambda: like(vector, self._system.x))

    def solve(self, c: Tensor, cutoff: float) -> Tensor:
        gradient = self._project(on_host(c))
        size = float(np.linalg.norm(gradient))
        if not (size and cutoff and math.isfinite(self._norm)):
            return c * 0
        self._span = _Span(self._hessian, self._project)
        if not self._shift >= cutoff:
            self._find_shift(cutoff)
        max_length, goal = 2 * size / cutoff, self._rounding.rank * size
        values, slopes, _, _ = self._minimized(gradient, max_length, goal, cutoff)
        return like(self._span.combined(slopes * inverted(values, cutoff)), c)

    def _minimized(
        self, c: Array, max_length: float, tolerance: float, noise: float
    ) -> tuple[Array, Array, Array, float]:
        """Minimise the quadratic over the span, and extend that until the residual is small.

        Return the Ritz values, c and the minimiser in the Ritz vectors, and the residual's norm.
        """
        if len(self._span) > _MAX_DIRECTIONS // 2:
            self._span = _Span(self._hessian, self._project)
        span, size, decrease = self._span, float(np.linalg.norm(c)), 0.0
        noise = max(noise, self._rounding.noise * self._norm)
        if size and max_length and not self._factors:
            self._find_shift(size / max_length * _EPS / self._damping, size / max_length)
        for done in range(_MAX_DIRECTIONS):
            values, slopes = span.values, span.coordinates(c)
            values = np.where(np.abs(values) < noise, noise, values)
            weights = shifted_solution(values, slopes, max_length)
            before, decrease = decrease, -float((slopes + values * weights / 2) @ weights)
            square = float(weights @ weights)
            shift = max(-float((slopes + values * weights) @ weights) / square, 0) if square else 0
            at_boundary = square >= (1 - _MIN_GAIN) * max_length**2
            if at_boundary and done > 1 and decrease - before <= _MIN_GAIN * decrease:
                rest = size
                break
            residual = span.outside(c + span.image(weights)) if len(span) else c
            rest = float(np.linalg.norm(residual))
            is_eager = done < _EAGER_DIRECTIONS and not at_boundary
            goal = tolerance * (_EAGER_FRACTION if is_eager else 1)
            if not (rest > max(goal, self._rounding.noise * size) and max_length):
                break
            has_outgrown_factors = at_boundary and shift > _SHIFT_SPREAD * self._shift
            if has_outgrown_factors and done == _EAGER_DIRECTIONS - 1:
                self._factorise(shift)
            if done == _MAX_DIRECTIONS - 1 or not (
                span.add(self._preconditioned(residual)) or span.add(residual)
            ):
                break
        return values, slopes, weights, rest

    def _least_ritz_pair(self) -> tuple[float, Array]:
        span, value = _Span(self._hessian, self._project), math.inf
        start = np.random.default_rng(0).standard_normal(self._rows.shape[1])
        residual = vector = self._project(start)
        if np.linalg.norm(residual) <= self._rounding.half * np.linalg.norm(start):
            return value, vector
        while len(span) < _MAX_DIRECTIONS and span.add(self._preconditioned(residual)):
            before, value, least = value, float(span.values[0]), np.eye(len(span))[0]
            vector = span.combined(least)
            if before - value <= _RITZ_TOLERANCE * abs(value) + self._rounding.noise * self._norm:
                break
            residual = span.outside(span.image(least))
        return (value if len(span) else math.nan), vector

    def _find_shift(self, least: float, guess: float = 0.0) -> None:
        """Factorise with a μ ≥ ``least`` that is near the least with the right inertia."""
        if self._factorise(least):
            return
        low = max(least, _EPS / self._damping * self._typical, guess / _SHIFT_SPREAD)
        high, best = 2 * max(self._norm, low), None
        while high > _SHIFT_SPREAD * low > 0:
            if self._factorise(middle := math.sqrt(low * high)):
                high, best = middle, self._factors
            else:
                low = middle
        if best:
            self._factors, self._shift = best, high
        else:
            self._factorise(high)

    def _factorise(self, shift: float, for_proof: float | None = None) -> bool:
        """Return whether the inertia is right. ``for_proof`` multiplies δ, and adds only μ."""
        m, unit = self._rows.shape[0], self._typical + shift or 1.0
        least_pivot = 0.0 if for_proof else _EPS / self._damping * unit
        added = np.maximum(shift, least_pivot - self._diagonal)
        damping = np.full(m, -(for_proof or 1.0) * self._damping / unit)
        self._factors = None  # This frees its ordering for reuse by the next factorisation.
        self._factors, self._shift = Ldl(self._lower(np.concatenate([added, damping]))), shift
        return self._factors.negative == m

    @cached_property
    def _damping(self) -> float:
        if not (least := self._system.independence):
            return _DEFAULT_DAMPING
        return min(max(_DAMPING_FRACTION * least, _LEAST_DAMPING), _MOST_DAMPING)

    @cached_property
    def _diagonal(self) -> Array:
        return np.abs(self._hessian.by_rows.diagonal())

    def _lower(self, added: Array) -> SparseMatrix:
        n = self._rows.shape[1]
        blocks = Block(self._hessian), Block(self._rows, n), Block(diagonal(added))
        return assembled(blocks, (len(added), len(added)), lower=True)

    def _preconditioned(self, residual: Array) -> Array:
        assert self._factors is not None
        m, n = self._rows.shape
        return self._factors.solve(np.concatenate([residual, np.zeros(m)]))[:n]

    @cached_property
    def _project(self) -> Callable[[Array], Array]:
        system = self._system  # A bound method would make a reference cycle with the span.
        return lambda v: on_host(system.project(like(v, system.x)))


class _Span:
    """An orthonormal basis of a subspace of ker J. Coordinates refer to H's Ritz vectors in it."""

    def __init__(self, hessian: SparseMatrix, project: Callable[[Array], Array]) -> None:
        self._hessian, self._project = hessian, project
        self._basis = self._images = np.zeros((0, hessian.shape[0]))
        self._reduced = self._vectors = np.zeros((0, 0))
        self.values = np.zeros(0)

    def __len__(self) -> int:
        return len(self._basis)

    def add(self, v: Array) -> bool:
        """Extend the basis by v, and return False if v has no new tangent component."""
        if not 0 < (largest := np.abs(v).max()) < math.inf:
            return False
        v = self._orthogonal(v / largest)
        before = np.linalg.norm(v)
        v = self.outside(v)
        if (length := np.linalg.norm(v)) < before / 100:  # Cancellation: project once more.
            before, v = length, self.outside(v)
        if not (length := np.linalg.norm(v)) > before / 100:
            return False
        self._basis = np.vstack([self._basis, v / length])
        self._images = np.vstack([self._images, self._hessian @ self._basis[-1]])
        reduced = np.zeros((len(self), len(self)))
        reduced[:-1, :-1], reduced[-1] = self._reduced, self._basis @ self._images[-1]
        self._reduced, (self.values, self._vectors) = reduced, np.linalg.eigh(reduced)
        return True

    def coordinates(self, v: Array) -> Array:
        return self._basis @ v @ self._vectors

    def combined(self, weights: Array) -> Array:
        return self._vectors @ weights @ self._basis

    def image(self, weights: Array) -> Array:
        return self._vectors @ weights @ self._images

    def outside(self, v: Array) -> Array:
        """Return the tangent part of v that is orthogonal to the span."""
        return self._orthogonal(self._project(v))

    def _orthogonal(self, v: Array) -> Array:
        return v - self._basis @ v @ self._basis if len(self) else v
