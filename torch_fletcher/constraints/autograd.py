"""Derivatives of any constraint through autograd: dense when small, matrix-free when large."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import torch
from torch import Tensor

from ..context import SideEffects
from ..derivatives import gradients, jacobian, leaves_of, pull_back
from ..errors import ConstraintError, NonFiniteError
from ..linalg.factorization import Factorization
from ..linalg.least_squares import Fit, least_squares
from ..linalg.trust_region import diagonal_minimiser
from ..vectors import Layout, Operator, dot, gaussian_like, magnitudes, norm
from .base import Linearization, Term, weighted_sensitivity

# Limits on (rows, entries) for forming J at once, by whether solves are rough.
_SMALL = {True: (400, 2**22), False: (400, 2**20)}
# Up to this many entries, J is still formed when conjugate gradients struggle.
_FITS = 2**25
_MAX_SVD_SIDE = 500
_MAX_ITERATIONS = 5000
#: What a rough solve aims for, and the most that it spends.
ROUGH_TOL, ROUGH_ITERATIONS = 1e-2, 200


class RecordedTerm(Term):
    """A term whose derivatives come from an autograd graph."""

    #: Whether its double backward has been checked.
    verified = False
    #: Whether h is linear, once that has been asked.
    is_linear: bool | None = None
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
            leaves = [piece.detach().requires_grad_() for piece in self.variables.unflatten(x)]
        with self.at(x), torch.enable_grad():
            return self.evaluate(leaves), leaves

    def at(self, x: Tensor) -> AbstractContextManager[None]:
        """Return a context in which the graph recorded at x is valid."""
        return self.variables.holding(x) if self.reads_parameters else nullcontext()

    def is_repeatable(self, x: Tensor) -> bool:
        """Return whether h(x) comes out the same again, with fresh random numbers."""
        before = SideEffects(self.variables.devices)
        try:
            here = self.linearize(x)
            for device in {torch.device("cpu"), *self.variables.devices}:
                torch.rand(1, device=device)
            return here.matches(self.record(x)[0].detach())
        except NonFiniteError:
            return True  # That is reported where it matters.
        finally:
            before.rewind()

    def noise_warning(self) -> str:
        return (
            f"The constraint {self.label} on {self.name} gave two different values at one point. "
            "If it is estimated from mini-batches, train with stochastic=True: otherwise each step "
            "chases the noise, and ends at a worse model. If not, fix its data and disable dropout."
        )

    def value(self, x: Tensor) -> Tensor:
        """Return h(x) alone, for an x near the one last recorded."""
        return self.record(x)[0].detach()

    def violation(self, x: Tensor) -> float:
        return norm(self.record(x)[0].detach())

    def linearize(self, x: Tensor, *, rough: bool = False) -> AutogradLinearization:
        return AutogradLinearization(self, x, rough)


class AutogradLinearization(Linearization):
    """Products from one recorded graph of h, and solves by factorisation or by iteration."""

    def __init__(self, term: RecordedTerm, x: Tensor, rough: bool) -> None:
        self.x, self._term, self._tol = x, term, ROUGH_TOL if rough else 0.0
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

    def matches(self, value: Tensor) -> bool:
        """Return whether another evaluation of h here differs by no more than rounding."""
        if not (gap := norm(value - self.value)):
            return True
        spread = norm(self.pull(gaussian_like(self.value)) * magnitudes(self.x))
        return gap <= 100 * self._term.variables.eps * (spread + self.violation)

    def vjp(self, w: Tensor) -> Tensor:
        return w @ self.jacobian if self.is_dense else self.pull(w)

    def jvp(self, v: Tensor) -> Tensor:
        return self.jacobian @ v if self.is_dense else self.push(v)

    def pull(self, w: Tensor) -> Tensor:
        """Return Jᵀw from the graph, without forming J."""
        return self._pull_back(self._h, w)

    def subtract_pull(self, v: Tensor, w: Tensor) -> Tensor:
        """Return v − Jᵀw. For a sum over entries, Jᵀw is a broadcast and is never laid out."""
        variables = self._term.variables
        with self._term.at(self.x):
            pairs = zip(
                variables.unflatten(v), gradients([self._h], self._leaves, [w]), strict=True
            )
        return variables.flatten([a.clone() if b is None else a - b.to(a.device) for a, b in pairs])

    def push(self, v: Tensor) -> Tensor:
        """Return Jv from the graph, without forming J. This needs double backward."""
        return self._push(self._term.variables.unflatten(v))

    def row_sums(self) -> Tensor:
        """Return K times a vector of ones."""
        return self._push(self._dual[1])

    @property
    def is_linear(self) -> bool:
        """Whether J does not depend on x, as the graph of Jᵀw shows. A term is asked only once."""
        if self._term.is_linear is None:
            try:
                reached = {leaf for t in self._dual[1] if t is not None for leaf in leaves_of(t)}
                self._term.is_linear = reached.isdisjoint(self._leaves)
            except ConstraintError:
                self._term.is_linear = False
        return self._term.is_linear

    @cached_property
    def jacobian(self) -> Tensor:
        with self._term.at(self.x):
            rows = jacobian(self._h, self._leaves, self._term.variables)
        self.require_finite(rows)
        return rows

    def curvature(self, w: Tensor) -> Operator:
        if not self._term.verified:
            self._verify_double_backward()
        gradient = self._pull_back(self._h, w, differentiable=True)
        return lambda v: self._pull_back(gradient, v)

    def bend(self, u: Tensor) -> Operator:
        with torch.enable_grad():
            transposed = self._term.variables.flatten(self._dual[1])
        image = self._pull_back(transposed, u, differentiable=True)
        return lambda v: self._transpose(image, v)

    def solve(self, w: Tensor) -> Tensor:
        if self.is_dense:
            return self._factors.inverse @ w @ self._factors.inverse
        # Two least-squares problems, unlike one system with K, allow w outside K's range.
        return self.decompose(self.lift(w))[0]

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        if fit := self._iterate(self.vjp, self.jvp, v, angle_tol=self._tol):
            return fit.solution, fit.residual
        normal = self._factors.rows @ v
        return normal @ self._factors.inverse, v - normal @ self._factors.rows

    def lift(self, w: Tensor) -> Tensor:
        if fit := self._iterate(self.jvp, self.vjp, w, residual_tol=self._tol):
            return fit.solution
        return self._factors.inverse @ w @ self._factors.rows

    def normal_step(self, max_length: float) -> Tensor:
        # Cut short at the max_length, conjugate gradients never reach the weak directions of J.
        if self._tol and (
            fit := self._iterate(
                self.jvp, self.vjp, self.value, residual_tol=self._tol, max_length=max_length
            )
        ):
            return -fit.solution
        return super().normal_step(max_length)

    def _short_normal_step(self, max_length: float) -> Tensor:
        if not self.is_dense or len(self._factors.rows) > _MAX_SVD_SIDE:
            return super()._short_normal_step(max_length)
        left, values, right = self._factors.svd
        return diagonal_minimiser(values**2, values * (self.value @ left), max_length) @ right

    @cached_property
    def sensitivity(self) -> float:
        if self.is_dense:
            rows = torch.linalg.vector_norm(self.jacobian * magnitudes(self.x), dim=1)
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
        return Factorization(self.jacobian)

    def _iterate(self, apply: Operator, adjoint: Operator, b: Tensor, **tol: float) -> Fit | None:
        """Solve matrix-free, or return ``None`` if J is to be factorised."""
        if self.is_dense:
            return None
        m, n = len(self.value), len(self.x)
        fits = m * max(m, n) <= _FITS
        budget = max(25 if self._tol else 60, min(m, n) // 5) if fits else _MAX_ITERATIONS
        budget = min(budget, ROUGH_ITERATIONS) if self._tol else budget
        fit = least_squares(apply, adjoint, b, max_iterations=budget, **tol)
        if fit.converged:
            return fit
        if fits:
            self.is_dense = True
            return None
        self.require_finite(self.vjp(self.value))
        self.accurate = False
        return fit

    def _pull_back(self, output: Tensor, w: Tensor, *, differentiable: bool = False) -> Tensor:
        with self._term.at(self.x):
            layout = self._term.variables
            return pull_back(output, self._leaves, layout, w, differentiable=differentiable)

    @cached_property
    def _dual(self) -> tuple[Tensor, Sequence[Tensor | None]]:
        """A leaf w of ones, and Jᵀw on a graph. It is linear in w, so its backward gives Jv."""
        if not self._term.verified:
            self._verify_double_backward()
        w = torch.ones_like(self.value).requires_grad_()
        with self._term.at(self.x), torch.enable_grad():
            pieces = gradients([self._h], self._leaves, [w], differentiable=True)
            return w, [t.to_dense() if t is not None and t.is_sparse else t for t in pieces]

    def _push(self, pieces: Sequence[Tensor | None]) -> Tensor:
        w, transposed = self._dual
        with self._term.at(self.x):
            (image,) = gradients(transposed, [w], pieces)
        return torch.zeros_like(self.value) if image is None or image._is_zerotensor() else image

    def _verify_double_backward(self) -> None:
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

    def _transpose(self, image: Tensor, v: Tensor) -> Tensor:
        w = self._dual[0]
        with self._term.at(self.x):
            return pull_back(image, [w], Layout([w]), v)

    def require_finite(self, derivative: Tensor) -> None:
        if not math.isfinite(derivative.sum().item()):
            raise NonFiniteError(
                f"The Jacobian of the constraint on {self._term.name} is NaN or inf. Use a smooth "
                "form, such as a squared norm in place of a norm, or start elsewhere."
            )
