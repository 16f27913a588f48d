"""The KKT system at a point: a Hessian H restricted to the tangent space ker J."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..utils.rounding import rounding_of
from ..utils.vectors import Operator, dot, gaussian_like, norm
from .kernels import Array, Mask, factorised, like, on_host
from .lanczos import Eigenpair, least_eigenpair
from .small_eigenvalues import refined
from .symmetric import Symmetric
from .system import LinearSystem
from .trust_region import shifted_solution, truncated_cg

# Forming H costs about one CG iteration for every this many variables.
_VARIABLES_PER_ITERATION = 20
# These cap the cost of one CG run, and the passes of iterative refinement in `solve`.
_MAX_CG_ITERATIONS, _REFINEMENT_PASSES = 1000, 3
# Ruling out an eigenvalue below −ρ‖H‖ takes Lanczos up to about 10/√ρ iterations. This is ρ.
_LANCZOS_RESOLUTION = 1e-4

#: Maps the norm of the model's gradient to the residual at which an iterative solve may stop.
Forcing = Callable[[float], float]


class Prediction(NamedTuple):
    """What the quadratic model says of a step towards its critical point.

    Attributes:
        slope: the norm of the gradient that is left, if curvature below the noise removes none.
        flat_slope: the same, if such a curvature counts where it could be measured again.
    """

    reduction: float
    slope: float
    flat_slope: float


class Kkt(ABC):
    """The quadratic model ⟨c, u⟩ + ½⟨u, Hu⟩ for u in ker J. P is the projector onto ker J."""

    #: The least eigenvalue of H on ker J, if a step has found it along the way.
    known_curvature = math.nan

    @abstractmethod
    def hessian_product(self, v: Tensor) -> Tensor:
        """Return a vector with the same tangent component as Hv."""

    @abstractmethod
    def minimize(self, c: Tensor, max_length: float, forcing: Forcing) -> tuple[Tensor, float]:
        """Return the u of at most this length that minimises the quadratic, and ⟨u, Hu⟩."""

    @abstractmethod
    def predicted_reduction(
        self, c: Tensor, max_length: float, tolerance: float, noise: float
    ) -> Prediction:
        """Return the model's decrease towards its critical point, and the gradient left.

        Negative curvature adds nothing to the decrease, and one below ``noise`` is raised to that,
        unless it can be measured again. Iterations stop at a gradient norm of ``tolerance``.
        """

    @abstractmethod
    def least_eigenpair(self, tolerance: Callable[[float], float], noise: float) -> Eigenpair:
        """Return the least eigenpair of H on ker J.

        Args:
            tolerance: maps the finest curvature that the method resolves to ε₂. An eigenvalue
                below −ε₂ must be found or ruled out.
            noise: the rounding in H.
        """

    @abstractmethod
    def solve(self, c: Tensor, cutoff: float) -> Tensor:
        """Return the shortest tangent u with PHu = Pc. Curvature up to ``cutoff`` counts as 0."""

    def least_unscaled(self, pair: Eigenpair, scales: Tensor) -> float:
        """Return the least curvature in the norm ‖scales·u‖, or else that along ``pair``."""
        value = pair.value
        return value / norm(scales * pair.vector()) ** 2 if math.isfinite(value) else value


def inverted(values: Array, cutoff: float) -> Array:
    """Return the eigenvalues of a pseudo-inverse."""
    return 1 / np.where(np.abs(values) > cutoff, values, np.inf)


def spectral_reduction(
    values: Array, slopes: Array, max_length: float, noise: float, is_resolved: Mask | bool = False
) -> Prediction:
    """Return `Kkt.predicted_reduction`, given H's eigenvalues and c in its eigenvectors."""
    values = np.abs(values)
    bounded = np.where(is_resolved, values, np.maximum(values, noise))
    u = shifted_solution(bounded, slopes, max_length)
    left = [
        slopes + values * u * curved for curved in (values > noise, (values > noise) | is_resolved)
    ]
    return Prediction(-float((slopes + bounded * u / 2) @ u), *(math.hypot(*each) for each in left))


class DenseKkt(Kkt):
    """The null-space method: the reduced Hessian is diagonalised, so every step is exact."""

    def __init__(self, system: LinearSystem, hessian: Symmetric) -> None:
        self._system, self._hessian = system, hessian
        self._refined: tuple[Array, Tensor, Mask] | None = None

    def hessian_product(self, v: Tensor) -> Tensor:
        basis, images, _ = self._images
        return torch.mv(images, v) @ basis

    def minimize(self, c: Tensor, max_length: float, forcing: Forcing) -> tuple[Tensor, float]:
        if self._spectrum is None:
            raise NonFiniteError("The Hessian is NaN or inf here. Try method='lbfgs'.")
        # Raise eigenvalues at rounding level, or noise would drive a step along a flat direction.
        values, directions, noise, is_resolved = self._spectrum_for(c, max_length, 0.0)
        is_flat, slopes = np.abs(values) < noise, on_host(torch.mv(directions, c))
        values = np.where(is_flat & np.logical_not(is_resolved), noise, values)
        # The rounding of Hx can still give a step as long as x there. Ignore slopes of that size
        # for as long as the other directions gain more.
        if is_flat.any():
            is_rounding = is_flat & (np.abs(slopes) <= noise * norm(self._system.x))
            gains = slopes**2 / np.abs(values).clip(np.finfo(float).tiny)
            if gains[is_rounding].sum() < gains[~is_rounding].sum():
                slopes = np.where(is_rounding, 0.0, slopes)
        weights = shifted_solution(values, slopes, max_length)
        return like(weights, c) @ directions, float(weights @ (values * weights))

    def predicted_reduction(
        self, c: Tensor, max_length: float, tolerance: float, noise: float
    ) -> Prediction:
        if self._spectrum is None:
            return Prediction(0.0, 0.0, 0.0)  # The second-order check reports the NaN.
        values, directions, noise, is_resolved = self._spectrum_for(c, math.inf, noise)
        slopes = on_host(torch.mv(directions, c))
        return spectral_reduction(values, slopes, max_length, noise, is_resolved)

    def least_eigenpair(self, tolerance: Callable[[float], float], noise: float) -> Eigenpair:
        if self._spectrum is None:
            return Eigenpair(math.nan, math.nan, False, partial(torch.zeros_like, self._system.x))
        values, directions = self._spectrum
        scale = float(np.abs(values).max(initial=0.0))
        return Eigenpair(self.known_curvature, scale, True, lambda: directions[:1].sum(0))

    def solve(self, c: Tensor, cutoff: float) -> Tensor:
        if self._spectrum is None:
            return c * math.nan
        values, directions = self._spectrum
        return like(on_host(torch.mv(directions, c)) * inverted(values, cutoff), c) @ directions

    def least_unscaled(self, pair: Eigenpair, scales: Tensor) -> float:
        along = super().least_unscaled(pair, scales)
        if self._spectrum is None or not 0 < along < math.inf:
            return along
        # The largest eigenvalue of the inverse is accurate under any scaling.
        values, rows = self._spectrum[0], on_host(self._spectrum[1]) * on_host(scales)
        return float(np.linalg.norm(rows / np.sqrt(values)[:, None], 2) ** -2)

    def _spectrum_for(
        self, c: Tensor, max_length: float, noise: float
    ) -> tuple[Array, Tensor, float, Mask | bool]:
        """Return the eigenvalues, their directions, the noise, and which are right though below it.

        The small ones are measured again, unless the step for c is too long even without that.
        """
        assert self._spectrum is not None
        (values, directions), rounding = self._spectrum, rounding_of(c.dtype)
        scale = max(np.abs(values).max(initial=0.0), self._images[2])
        noise, is_small = (
            max(noise, rounding.noise * scale),
            np.abs(values) < rounding.margin * scale,
        )
        if not is_small.any():
            return values, directions, noise, False
        lengths = on_host(torch.mv(directions, c)) / np.maximum(np.abs(values), noise)
        if np.linalg.norm(lengths) > max_length:
            return values, directions, noise, False
        if self._refined is None:
            self._refined = refined(self._hessian.fresh, values, directions, is_small, scale)
        values, directions, is_resolved = self._refined
        return values, directions, noise, is_resolved

    @cached_property
    def _images(self) -> tuple[Tensor, Tensor, float]:
        """A basis of ker J as rows, H times each, and the size of H, which may vanish on ker J."""
        if not len(basis := self._system.tangent_basis()):
            return basis, basis, 0.0
        probe = gaussian_like(self._system.x)
        images = self._hessian(torch.cat([basis, probe[None]]))
        size = norm(images[-1]) / norm(probe)
        return basis, images[:-1], size if math.isfinite(size) else 0.0

    @cached_property
    def _spectrum(self) -> tuple[Array, Tensor] | None:
        """The eigenvalues, and the eigenvectors as rows like x, unless H is NaN or inf."""
        basis, images, _ = self._images
        matrix = torch.mm(images, basis.T)
        if not math.isfinite(matrix.sum().item()):
            return None
        twice, vectors = factorised(torch.linalg.eigh, matrix + matrix.T)
        values = on_host(twice) / 2
        self.known_curvature = float(values.min(initial=math.inf))
        return values, torch.mm(vectors.T, basis)


class IterativeKkt(Kkt):
    """Projected conjugate gradients and Lanczos, in the memory of a few vectors.

    Args:
        for_steps: if given, takes over the steps once conjugate gradients run out of iterations.
        for_eigenvalues: if given, replaces Lanczos, and also does `solve` and the prediction.
    """

    def __init__(
        self,
        system: LinearSystem,
        hessian: Operator,
        for_steps: Kkt | None,
        for_eigenvalues: Kkt | None,
    ) -> None:
        self._system, self._hessian = system, hessian
        self._for_steps, self._for_eigenvalues = for_steps, for_eigenvalues
        self._cg_failed = False

    def hessian_product(self, v: Tensor) -> Tensor:
        return self._hessian(v)

    def minimize(self, c: Tensor, max_length: float, forcing: Forcing) -> tuple[Tensor, float]:
        project, n = self._system.project, len(c)
        if not self._cg_failed:
            c = project(c)
            # Rounding can take conjugate gradients past the n iterations of exact arithmetic.
            budget = min(2 * n + 10, _MAX_CG_ITERATIONS)
            budget = n // _VARIABLES_PER_ITERATION if self._for_steps else budget
            tolerance = forcing(norm(c))
            u, curvature, done = truncated_cg(
                self._hessian, project, c, max_length, tolerance, budget
            )
            if done or not self._for_steps:
                return u, curvature
            self._cg_failed = True
        assert self._for_steps is not None
        return self._for_steps.minimize(c, max_length, forcing)

    def predicted_reduction(
        self, c: Tensor, max_length: float, tolerance: float, noise: float
    ) -> Prediction:
        if self._for_eigenvalues:
            return self._for_eigenvalues.predicted_reduction(c, max_length, tolerance, noise)

        shifted, project = self._shifted(noise), self._system.project
        u, curvature, _ = truncated_cg(
            shifted, project, project(c), max_length, tolerance, _MAX_CG_ITERATIONS
        )
        if curvature < 0:
            return Prediction(0.0, 0.0, 0.0)
        slope = norm(project(c + self._hessian(u)))
        return Prediction(-dot(c, u) - curvature / 2, slope, slope)

    def least_eigenpair(self, tolerance: Callable[[float], float], noise: float) -> Eigenpair:
        if self._for_eigenvalues:
            return self._for_eigenvalues.least_eigenpair(tolerance, noise)
        pair = least_eigenpair(
            self._hessian,
            self._system.x,
            project=self._system.project,
            threshold=lambda scale: -tolerance(_LANCZOS_RESOLUTION * scale),
            noise=noise,
        )
        return pair._replace(resolution=_LANCZOS_RESOLUTION * pair.scale)

    def solve(self, c: Tensor, cutoff: float) -> Tensor:
        """Run CG on H + cutoff·I, and remove the bias of that shift by iterative refinement."""
        if self._for_eigenvalues:
            return self._for_eigenvalues.solve(c, cutoff)

        shifted, project, u = self._shifted(cutoff), self._system.project, torch.zeros_like(c)
        goal, farthest = rounding_of(c.dtype).rank * norm(c), torch.finfo(c.dtype).max ** 0.25
        for _ in range(_REFINEMENT_PASSES):
            if norm(rest := project(self._hessian(u) - c)) > goal:
                max_length = min(2 * norm(rest) / cutoff, farthest) if cutoff else 0.0
                u += truncated_cg(shifted, project, rest, max_length, goal, _MAX_CG_ITERATIONS)[0]
        return u

    def _shifted(self, shift: float) -> Operator:
        return lambda v: torch.add(self._hessian(v), v, alpha=shift)
