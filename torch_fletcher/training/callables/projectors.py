"""The linear algebra of a training step under a callable h, with Jacobian J and K = JJᵀ.

A `Projector`'s constructor computes the least-squares multipliers λ = argmin ‖∇f − Jᵀλ‖ and
r = ∇f − Jᵀλ, damped in `DenseProjector` if J has no clear rank. Its `corrected_step` then moves the
trial point towards h = 0. choice.py picks one in each step.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import NonFiniteError
from ...linalg.iterative import Fit, least_squares
from ...linalg.normal_equations import NormalEquations, takes_full_gram
from ...linalg.select import EXACT, ROUGH, Deferred, choose_system, sparse_system
from ...terms.autograd import AutogradLinearization, AutogradTerm, Graph
from ...terms.jacobian import JacobianLinearization
from ...utils.rounding import rounding_of
from ...utils.transfers import Pending, download
from ...utils.vectors import Operator, PendingNorm, dot, norm

#: Returns the diagonal D of the base optimizer's metric, or ``None`` for the Euclidean one.
Metric = Callable[[], Tensor | None]

#: The longest normal step, relative to 1 + ‖x‖. It is how far the linearization is trusted.
MAX_CORRECTION = 0.1
#: The damping γ, relative to the largest eigenvalue of K. Networks train alike from 1e-6 to 1e-3.
DAMPING = 1e-5
# The normal step is damped further, until it is at most this fraction of the base optimizer's step.
# It ignores the loss, so it must slow down when the learning rate does.
_NORMAL_STEP_FRACTION = 0.5
# It is never damped more than this, so that h still falls if the base optimizer stands still.
_MAX_DAMPING = 1e-2
# The most corrections, and backtracks of the normal step. Each costs an evaluation of h.
_MAX_CORRECTIONS, _MAX_BACKTRACKS = 10, 10
# How far from tangent r may be. Adam magnifies what is left, so a rough solve will not do.
_ANGLE_TOL = 1e-4
# The fraction of a residual that may lie in directions which a diagonal K does not describe.
_OFF_DIAGONAL_TOL = 0.1
# A trial point outside C is accepted if one correction takes ‖h‖ to this fraction of the radius. On
# an orthogonal matrix at the default radius, that matches the test of `OrthogonalUpdate`.
_REENTRY_FRACTION = 1 / 8


class TrialPoint(NamedTuple):
    """A point, its h on the host, and its ‖h‖, which may be NaN."""

    x: Tensor
    value: Tensor
    violation: float

    @classmethod
    def of(cls, here: AutogradLinearization) -> TrialPoint:
        return cls(here.x, here.derivatives.host_value, here.violation)


class Projector(ABC):
    """Solves with a callable's Jacobian, during one step. The constructor sets λ and r."""

    #: The multipliers λ, on the host, and r = ∇f − Jᵀλ.
    multipliers: Tensor
    tangent_gradient: Tensor
    #: False if the solve has not reached its tolerance.
    accurate = True
    #: Whether it leaves nearly dependent equations partly unmet, on purpose.
    is_damped = False

    def __init__(self, term: AutogradTerm, start: AutogradLinearization) -> None:
        self.term, self.start, self._derivatives = term, start, start.derivatives

    @property
    def _size(self) -> float:
        """The scale of x, for lengths that have no other."""
        return 1 + self.start.x_norm

    @abstractmethod
    def tangent(self, v: Tensor) -> Tensor:
        """Return the component of v in the null space of J."""

    @abstractmethod
    def corrected_step(self, trial: Tensor, goal: float) -> TrialPoint | None:
        """Return the trial point corrected towards h = 0, or ``None`` if that fails.

        Further corrections follow while they are cheap, until ‖h‖ is within ``goal``.
        """


class DenseProjector(Projector):
    """Forms J once, at the start, and corrects in the base optimizer's metric.

    The singular values of a network's Jacobian at many points fade into rounding, with no gap.
    Keeping h at zero along the weak directions takes long moves that raise the loss much and change
    h little. So K is damped by γ there, which gives the paper's regularised multipliers. Where J
    has a clear rank, however ill-conditioned, or where h is linear, γ is zero and leaves no bias.
    """

    def __init__(
        self,
        term: AutogradTerm,
        start: AutogradLinearization,
        gradient: Tensor,
        metric: Tensor | None,
    ) -> None:
        super().__init__(term, start)
        formed = start.derivatives.unchecked_formed()
        if not gradient.is_cpu and takes_full_gram(formed):  # One wait then reads both.
            formed.queue_gram(metric)
            formed.queue_gram(None)
        start.derivatives.require_finite_rows()
        self._system = system = NormalEquations(formed, metric, may_refuse=True)
        self._max_length = MAX_CORRECTION * self._size
        self._damping = 0.0 if system.has_clear_rank or start.derivatives.is_linear else DAMPING
        self.is_damped = self._damping > 0
        # Damped multipliers are inexact anyway, so they share the correction's factorisation.
        self._euclidean = (
            system if metric is None else None if self._damping else NormalEquations(formed)
        )
        self._for_multipliers = self._euclidean or system
        self.multipliers, self.tangent_gradient = self._for_multipliers.decompose(
            gradient, self._damping
        )

    def tangent(self, v: Tensor) -> Tensor:
        return self._for_multipliers.decompose(v, self._damping)[1]

    def corrected_step(self, trial: Tensor, goal: float) -> TrialPoint:
        """Make the step tangent, add a normal step for the start's h, and correct what is left."""
        system, step, h = self._system, trial - self.start.x, self._derivatives.host_value
        full = system.pinv_product(h, self._damping)
        lengths = system.length(step), system.length(full), PendingNorm(full)
        tangential = trial - system.pinv_product(system.jacobian.jvp(step), self._damping)
        length, full_length, full_norm = (each.item() for each in lengths)
        # All these lengths are in the metric, which `_max_length` is converted to along J⁺h.
        max_length = self._max_length * full_length / full_norm if full_norm else 0.0
        if self._damping:
            least = system.pinv_product_length(h, _MAX_DAMPING)
            max_length = min(max_length, max(_NORMAL_STEP_FRACTION * length, least))
        distance = self._distance(h)
        for _ in range(_MAX_BACKTRACKS):
            normal = system.short_pinv_product(h, self._damping, max_length)
            end = self._refined(self._at(tangential - normal), goal)
            # Accept a normal step longer than the base optimizer's only if ‖J⁺h‖ does not rise.
            max_length = min(max_length, distance)
            if max_length <= length or self._distance(end.value) <= distance:
                break
            max_length /= 4
        return end

    def _distance(self, h: Tensor) -> float:
        """Return ‖J⁺h‖, in the metric."""
        return self._system.pinv_product_length(h, self._damping)

    def _refined(self, end: TrialPoint, goal: float) -> TrialPoint:
        """Add second-order corrections with the start's J. Undamped, one leaves ‖h‖ = O(step³)."""
        for count in range(_MAX_CORRECTIONS):
            is_enough = end.violation <= goal and (count or self._damping)
            if is_enough or not 0 < end.violation < math.inf:
                break
            correction = self._system.pinv_product(end.value, self._damping)
            correction = zero_if_longer(correction, self._max_length)
            if not (better := self._at(end.x - correction)).violation < end.violation:
                break
            end = better
        return end

    def _at(self, x: Tensor) -> TrialPoint:
        value = self.term.value(x := self.term.within(x, self._orthogonal_tangent))
        return TrialPoint(x, value, norm(value))

    def _orthogonal_tangent(self, v: Tensor) -> Tensor:
        self._euclidean = self._euclidean or NormalEquations(self._system.jacobian)
        return self._euclidean.decompose(v, self._damping)[1]


class MatrixFreeProjector(Projector):
    """Never forms a dense J. It corrects by −J⁺h, with the Jacobian of the trial point.

    So a callable that spells out a built-in constraint takes the same steps as that constraint.
    """

    #: The inverse squared length of each row of J.
    _row_weights: Pending
    #: Whether `_corrected` reads nothing from an accelerator, and is finite there for any h.
    _corrects_without_reads = False

    @abstractmethod
    def _corrected(self, here: AutogradLinearization) -> Tensor:
        """Return about x − J⁺h for a point near the start, moving at most 1 + ‖x‖."""

    @abstractmethod
    def _tangent_at(self, here: AutogradLinearization, v: Tensor) -> Tensor:
        """Return `tangent`, at a point near the start."""

    def tangent(self, v: Tensor) -> Tensor:
        return self._tangent_at(self.start, v)

    def _next(self, here: AutogradLinearization) -> AutogradLinearization:
        x = self.term.within(self._corrected(here), partial(self._tangent_at, here))
        return self._linearize(x)

    @staticmethod
    def _linearized(term: AutogradTerm, graph: Graph) -> AutogradLinearization:
        return term.linearized(graph, ROUGH)

    def _linearize(self, x: Tensor) -> AutogradLinearization:
        return self._linearized(self.term, self.term.unchecked_graph(x))

    def corrected_step(self, trial: Tensor, goal: float) -> TrialPoint | None:
        radius, rounding = self.term.radius, 2 * rounding_of(trial.dtype).eps * self._size
        try:
            here, ahead = self._linearize(trial), None
            if self._corrects_without_reads and not trial.is_cpu:
                ahead = self._next(here)  # One wait then serves both points.
            for count in range(_MAX_CORRECTIONS):
                distance = self._distance(here)
                if here.violation <= goal and (count or distance <= rounding):
                    break
                better = ahead if ahead and not count else self._next(here)
                if here.violation > radius and better.violation > _REENTRY_FRACTION * radius:
                    return None
                if not self._distance(better) <= distance / 2:
                    if not (count or distance <= rounding):
                        return None
                    break
                here = better
        except NonFiniteError:
            return None
        return TrialPoint.of(here)

    def _distance(self, here: AutogradLinearization) -> float:
        """Return ‖h‖ with each entry divided by its row's length, so that no row hides another."""
        here.derivatives.require_usable()
        value = here.derivatives.host_value
        return math.sqrt(dot(value * self._row_weights.get(), value))


class ExactProjector(MatrixFreeProjector):
    """Uses the term's own solves with K, where those are cheap."""

    def __init__(self, term: AutogradTerm, start: AutogradLinearization, gradient: Tensor) -> None:
        super().__init__(term, start)
        self._row_weights = Pending(torch.ones((), device="cpu"))
        multipliers, self.tangent_gradient = start.decompose(gradient)
        self.multipliers = download(multipliers)

    def _tangent_at(self, here: AutogradLinearization, v: Tensor) -> Tensor:
        return here.project(v)

    def _corrected(self, here: AutogradLinearization) -> Tensor:
        return here.x + here.normal_step(self._size)


class SparseProjector(ExactProjector):
    """Exact solves with a sparse J, which is formed at each point."""

    def __init__(self, term: AutogradTerm, start: AutogradLinearization, gradient: Tensor) -> None:
        super().__init__(term, start := self._linearized(term, start.derivatives), gradient)
        magnitudes = start.row_magnitudes(torch.ones_like(gradient))
        self._row_weights = Pending(torch.where(magnitudes > 0, magnitudes**-2, 0))
        self.accurate = start.accurate

    @staticmethod
    def _linearized(term: AutogradTerm, graph: Graph) -> AutogradLinearization:
        system = Deferred(graph, lambda: sparse_system(graph) or choose_system(graph, EXACT))
        return JacobianLinearization(graph, system, term.rounding)


class DiagonalProjector(MatrixFreeProjector):
    """K is taken as the diagonal matrix of its row sums, which cost two products.

    That is exact for rows that do not overlap or are orthogonal, and for repeats of such rows, as
    in WᵀW − I. It is ``accurate`` if K acts as that diagonal on what the first solve leaves in Jr.
    """

    _corrects_without_reads = True

    def __init__(
        self,
        term: AutogradTerm,
        start: AutogradLinearization,
        gradient: Tensor,
        gradient_norm: float,
    ) -> None:
        super().__init__(term, start)
        graph = start.derivatives
        self._inverse_diagonal = inverse = inverse_row_sums(graph)
        multipliers = graph.jvp(gradient) * inverse
        self.tangent_gradient = r = graph.subtract_vjp(gradient, multipliers)
        extra = (left := graph.jvp(r)) * inverse
        self._row_weights, pending = Pending(inverse), Pending(multipliers)
        square, rounding = Pending(left @ extra).item(), rounding_of(r.dtype).noise * gradient_norm
        if not square <= rounding * rounding:  # One step of iterative refinement.
            r.sub_(normal := graph.vjp(extra))
            pending, length = Pending(multipliers + extra), PendingNorm(r)
            # Rows that are nearly repeats leave little too, but K is not its diagonal on that.
            error = abs(Pending(torch.dot(normal, normal)).item() - square)
            is_explained = error <= _OFF_DIAGONAL_TOL**2 * square + rounding**2
            self.accurate = is_explained and square <= (ROUGH.tolerance * length.item()) ** 2
        self.multipliers = pending.get()

    def _tangent_at(self, here: AutogradLinearization, v: Tensor) -> Tensor:
        return here.derivatives.subtract_vjp(v, here.derivatives.jvp(v) * self._inverse_diagonal)

    def _corrected(self, here: AutogradLinearization) -> Tensor:
        scaled = here.value * self._inverse_diagonal
        if self._derivatives.is_linear:
            finite = scaled if scaled.is_cpu else scaled.nan_to_num_(0.0, 0.0, 0.0)
            return here.derivatives.subtract_vjp(here.x, finite)
        # K has changed since the start, so take the length that comes nearest to J⁺h.
        direction = here.derivatives.vjp(scaled)
        length = torch.linalg.vector_norm(direction)
        product = torch.dot(scaled, here.value)
        if length.is_cpu:
            if not 0 < (size := length.item()) < math.inf:
                return here.x
            return torch.add(
                here.x, direction, alpha=-min(product.item() / size, self._size) / size
            )
        factor = (product / length).clamp_max_(self._size) / length
        return here.x - (direction * factor).nan_to_num_(0.0, 0.0, 0.0)


class IterativeProjector(MatrixFreeProjector):
    """Conjugate gradients, on rows scaled to about unit length."""

    def __init__(
        self,
        term: AutogradTerm,
        start: AutogradLinearization,
        gradient: Tensor,
        scales: Tensor,
        budget: int,
    ) -> None:
        super().__init__(term, start)
        self._scales, self._row_weights, self._budget = scales, Pending(scales * scales), budget
        fit = self._fit(start, gradient)
        self.multipliers, self.tangent_gradient = download(fit.solution * scales), fit.residual
        self.accurate = fit.converged

    def _tangent_at(self, here: AutogradLinearization, v: Tensor) -> Tensor:
        return self._fit(here, v).residual

    def _fit(self, here: AutogradLinearization, v: Tensor) -> Fit:
        apply, adjoint = scaled_products(here.derivatives, self._scales)
        return least_squares(adjoint, apply, v, max_iterations=self._budget, angle_tol=_ANGLE_TOL)

    def _corrected(self, here: AutogradLinearization) -> Tensor:
        fit = least_squares(
            *scaled_products(here.derivatives, self._scales),
            here.value * self._scales,
            max_iterations=self._budget,
            residual_tol=ROUGH.tolerance,
            max_length=self._size,
        )
        return here.x - fit.solution


def inverse_row_sums(graph: Graph) -> Tensor:
    """Return the inverse of each row sum of K. A sum that is not positive gets a huge one."""
    return graph.row_sums().clamp_min(torch.finfo(graph.x.dtype).tiny).reciprocal_()


def zero_if_longer(step: Tensor, max_length: float) -> Tensor:
    """Return the step, or zeros if it is longer or NaN. That takes no wait for the device."""
    return step.where(torch.linalg.vector_norm(step) <= max_length, 0.0)


def scaled_products(graph: Graph, scales: Tensor) -> tuple[Operator, Operator]:
    """Return the products with diag(scales)·J and with its transpose."""
    return lambda v: graph.jvp(v) * scales, lambda w: graph.vjp(w * scales)
