"""Derivatives of any constraint through autograd: dense when small, matrix-free when large."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import torch
from torch import Tensor

from ..derivatives import pull_back
from ..errors import ConstraintError, NonFiniteError
from ..linalg.factorization import Factorization
from ..linalg.least_squares import Fit, least_squares
from ..linalg.trust_region import diagonal_minimiser
from ..vectors import Layout, Operator, dot, gaussian_like, magnitudes, norm
from .base import Linearization, Term, weighted_sensitivity

# Limits on (rows, entries) for forming J at once. Rough solves take one or two iterations, so
# they stay matrix-free down to smaller sizes.
_SMALL = {True: (32, 2**22), False: (400, 2**20)}
# Up to this many entries, J is still formed when conjugate gradients struggle.
_FITS = 2**25
_MAX_SVD_SIDE = 500
_MAX_ITERATIONS = 5000
_ROUGH_TOL = 1e-2


class RecordedTerm(Term):
    """A term whose derivatives come from an autograd graph."""

    #: Whether its double backward has been checked.
    verified = False
    #: Whether `evaluate` reads the parameters themselves, whatever values it is given.
    reads_parameters: bool

    @property
    @abstractmethod
    def label(self) -> str:
        """What the user's code is called, for messages."""

    @abstractmethod
    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """Raise `ConstraintError` unless the graph of h is one whose derivatives mean something."""

    def record(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Return h(x) with its graph, and the graph's leaves."""
        leaves = self.params
        if not self.reads_parameters:
            leaves = [part.detach().requires_grad_() for part in self.variables.split(x)]
        with self.at(x), torch.enable_grad():
            return self.evaluate(leaves), leaves

    def at(self, x: Tensor) -> AbstractContextManager[None]:
        """Return a context in which the graph recorded at x is valid."""
        return self.variables.holding(x) if self.reads_parameters else nullcontext()

    def violation(self, x: Tensor) -> float:
        return norm(self.record(x)[0].detach())

    def linearize(self, x: Tensor, *, rough: bool = False) -> AutogradLinearization:
        return AutogradLinearization(self, x, rough)


class AutogradLinearization(Linearization):
    """Products from one recorded graph of h, and solves by factorisation or by iteration."""

    def __init__(self, term: RecordedTerm, x: Tensor, rough: bool) -> None:
        self.x, self._term, self._tol = x, term, _ROUGH_TOL if rough else 0.0
        self._h, self._leaves = term.record(x)
        self.value = self._h.detach()
        self.violation = norm(self.value)
        if not math.isfinite(self.violation):
            raise NonFiniteError(
                f"The constraint on {term.name} is NaN or inf. Start where it is defined."
            )
        term.require_attached(self._h, self._leaves)
        max_rows, max_entries = _SMALL[rough]
        self.is_dense = len(self.value) <= max_rows and len(self.value) * len(x) <= max_entries

    def vjp(self, w: Tensor) -> Tensor:
        return w @ self._factors.matrix if self.is_dense else self._pull_back(self._h, w)

    def jvp(self, v: Tensor) -> Tensor:
        return self._factors.matrix @ v if self.is_dense else self._transpose(self._dual[1], v)

    def curvature(self, w: Tensor) -> Operator:
        if not self._term.verified:
            self._dual  # noqa: B018  (checks the double backward)
        gradient = self._pull_back(self._h, w, differentiable=True)
        return lambda v: self._pull_back(gradient, v)

    def bend(self, u: Tensor) -> Operator:
        image = self._pull_back(self._dual[1], u, differentiable=True)
        return lambda v: self._transpose(image, v)

    def solve(self, w: Tensor) -> Tensor:
        if self.is_dense:
            return self._factors.inverse @ w @ self._factors.inverse
        # Two least-squares problems, unlike one system with K, allow w outside K's range.
        return self.split(self.lift(w))[0]

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        if fit := self._iterate(self.vjp, self.jvp, v, angle_tol=self._tol):
            return fit.solution, fit.residual
        normal = self._factors.rows @ v
        return normal @ self._factors.inverse, v - normal @ self._factors.rows

    def lift(self, w: Tensor) -> Tensor:
        if fit := self._iterate(self.jvp, self.vjp, w, residual_tol=self._tol):
            return fit.solution
        return self._factors.inverse @ w @ self._factors.rows

    def _short_normal_step(self, radius: float) -> Tensor:
        if not self.is_dense or len(self._factors.rows) > _MAX_SVD_SIDE:
            return super()._short_normal_step(radius)
        left, values, right = self._factors.svd
        return diagonal_minimiser(values**2, values * (self.value @ left), radius) @ right

    @cached_property
    def sensitivity(self) -> float:
        if self.is_dense:
            rows = torch.linalg.vector_norm(self._factors.matrix * magnitudes(self.x), dim=1)
            return weighted_sensitivity(self.value, rows)
        return super().sensitivity

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        if not self.is_dense:
            return super().singular_range(accuracy)
        values = self._factors.svd[1].tolist() or [0.0]
        return values[-1], values[0]

    def tangent_basis(self) -> Tensor:
        return self._factors.null_space

    @cached_property
    def _factors(self) -> Factorization:
        rows = torch.eye(len(self.value), dtype=self.x.dtype, device=self.x.device)
        jacobian = self._pull_back(self._h, rows)
        self._require_finite(jacobian)
        return Factorization(jacobian)

    def _iterate(self, apply: Operator, adjoint: Operator, b: Tensor, **tol: float) -> Fit | None:
        """Solve matrix-free, or return ``None`` if J is to be factorised."""
        if self.is_dense:
            return None
        m, n = len(self.value), len(self.x)
        fits = m * max(m, n) <= _FITS
        budget = max(25 if self._tol else 60, min(m, n) // 5) if fits else _MAX_ITERATIONS
        fit = least_squares(apply, adjoint, b, max_iterations=budget, **tol)
        if fit.converged:
            return fit
        if fits:
            self.is_dense = True
            return None
        self._require_finite(self.vjp(self.value))
        self.accurate = False
        return fit

    def _pull_back(self, output: Tensor, w: Tensor, *, differentiable: bool = False) -> Tensor:
        with self._term.at(self.x):
            layout = self._term.variables
            return pull_back(output, self._leaves, layout, w, differentiable=differentiable)

    @cached_property
    def _dual(self) -> tuple[Tensor, Tensor]:
        """A leaf w, and Jᵀw on a graph. That is linear in w, so its backward pass gives Jv."""
        if self._term.verified:
            w = torch.zeros_like(self.value).requires_grad_()
            return w, self._pull_back(self._h, w, differentiable=True)
        w, v = gaussian_like(self.value).requires_grad_(), gaussian_like(self.x).flip(0)
        fault: Exception | None = None
        try:
            image = self._pull_back(self._h, w, differentiable=True)
            with self._term.at(self.x):
                forward = pull_back(image, [w], Layout([w]), v)
            gap = abs(dot(forward, w.detach()) - dot(image.detach(), v))
            slack = self._term.variables.eps**0.5 * (norm(forward) + norm(image.detach()))
            self._term.verified = not gap > 10 * slack
        except RuntimeError as error:
            fault = error
        if not self._term.verified:
            raise ConstraintError(
                f"The constraint on {self._term.name} has no double backward. Write it with "
                "operations that autograd can differentiate twice."
            ) from fault
        return w, image

    def _transpose(self, image: Tensor, v: Tensor) -> Tensor:
        w = self._dual[0]
        with self._term.at(self.x):
            return pull_back(image, [w], Layout([w]), v)

    def _require_finite(self, derivative: Tensor) -> None:
        if not math.isfinite(derivative.sum().item()):
            raise NonFiniteError(
                f"The Jacobian of the constraint on {self._term.name} is NaN or inf. Use a smooth "
                "form, such as a squared norm in place of a norm, or start elsewhere."
            )
