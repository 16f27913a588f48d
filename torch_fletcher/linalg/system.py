"""The interface to the linearized constraints h + Jv = 0 at one point, however J is stored."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConstraintError
from ..utils.vectors import gaussian_like, identity_like, magnitudes, norm
from .costs import Costs, GraphSize, require_fit
from .formed import DenseJacobian, FormedJacobian
from .kernels import factorised
from .lanczos import spectral_norm
from .sparse.matrix import SparseMatrix
from .symmetric import estimated_magnitudes
from .trust_region import to_boundary

# Solves mix the rows' rounding, so each row's magnitude is padded by this fraction of the total.
_ROW_MAGNITUDE_FLOOR = 3e-3
# The nodes that a graph is taken to have, if it cannot be inspected.
_TYPICAL_NODES = 10


class NoDoubleBackward(ConstraintError):
    """Autograd cannot differentiate h twice, so there is no product Jv unless J is formed."""


class SlackColumns(NamedTuple):
    """The last columns of a J. The k-th is zero but for ``diagonal[k]``, in row ``rows[k]``."""

    rows: Tensor
    diagonal: Tensor


class ClosedForm(NamedTuple):
    """Rows of a J that are zero outside some columns, and there have a system of their own."""

    system: LinearSystem
    rows: slice
    columns: slice


class Jacobian(ABC):
    """A value h and its Jacobian J at x, with no way yet to solve with J."""

    x: Tensor
    value: Tensor

    @abstractmethod
    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv without forming J."""

    @abstractmethod
    def vjp(self, w: Tensor) -> Tensor:
        """Return Jᵀw without forming J."""

    @property
    @abstractmethod
    def matrix(self) -> Tensor:
        """J, formed on first use."""

    @property
    def formed(self) -> FormedJacobian:
        """J, in whichever form is cheapest. It raises `TooLarge` where `matrix` would try."""
        require_fit(len(self.value), len(self.x))
        return DenseJacobian(self.matrix)

    @property
    def costs(self) -> Costs:
        """By default, those of a short graph of elementwise operations."""
        m, n = len(self.value), len(self.x)
        size = GraphSize(_TYPICAL_NODES, m + n, m + n)
        return Costs.of(size.product, size.product + m * size.row, m, n)

    @property
    def has_full_rows(self) -> bool:
        """Whether a row is known to read a large share of the variables, as a network's does."""
        return False

    @property
    def sparse(self) -> SparseMatrix | None:
        """J as a sparse matrix, if it is one."""
        return None

    @property
    def slacks(self) -> SlackColumns | None:
        """The columns of the slack variables, if there are any."""
        return None

    @property
    def closed_forms(self) -> Sequence[ClosedForm]:
        """Those of its built-in equations. No two share a column."""
        return ()

    @property
    def matrix_without_slacks(self) -> Tensor:
        return self.matrix

    @abstractmethod
    def require_finite(self, derivative: Tensor) -> None:
        """Raise an error that names the equations, if a product with J is NaN or inf."""


class LinearSystem(ABC):
    """Products and solves with J. K is JJᵀ, and ⁺ is the pseudo-inverse.

    A subclass gives the three abstract methods. The rest follows from those, and is overridden only
    where there is a cheaper or more accurate way.
    """

    x: Tensor
    value: Tensor

    @abstractmethod
    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv."""

    @abstractmethod
    def vjp(self, w: Tensor) -> Tensor:
        """Return Jᵀw."""

    @abstractmethod
    def solve(self, w: Tensor) -> Tensor:
        """Return K⁺w."""

    @property
    def accurate(self) -> bool:
        """False once an iterative solve has ended short of its tolerance."""
        return True

    @property
    def is_dense(self) -> bool:
        """Whether J is factorised as a dense matrix, which makes `tangent_basis` cheap."""
        return False

    @property
    def eliminated(self) -> int:
        """How many rows, and as many variables, were eliminated before J was factorised."""
        return 0

    @property
    def is_factorised(self) -> bool:
        """Whether a solve is exact, and costs little after the first."""
        return self.is_dense

    @property
    def is_nearly_dependent(self) -> bool:
        """Whether J's singular values decay with no gap, as they do for a network's outputs."""
        return not self.accurate

    @property
    def independence(self) -> float:
        """About the least eigenvalue of K for rows of length 1, or 0 if that is zero or unknown."""
        return 0.0

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least-squares multipliers λ = K⁺Jv, and the tangent component v − Jᵀλ."""
        multipliers = self.solve(self.jvp(v))
        return multipliers, v - self.vjp(multipliers)

    def project(self, v: Tensor) -> Tensor:
        """Return Pv, the component of v in ker J."""
        return self.decompose(v)[1]

    def pinv_product(self, w: Tensor) -> Tensor:
        """Return J⁺w, the shortest v whose Jv is nearest to w."""
        return self.vjp(self.solve(w))

    @cached_property
    def gauss_newton(self) -> Tensor:
        """The full normal step −J⁺h."""
        return -self.pinv_product(self.value)

    def normal_step(self, max_length: float) -> Tensor:
        """Return a step of at most this length that reduces ‖h + Jv‖: the full one, if it fits."""
        full = self.gauss_newton
        return full if norm(full) <= max_length else self._short_normal_step(max_length)

    def _short_normal_step(self, length: float) -> Tensor:
        """Return Powell's dogleg step, between the Cauchy point and the Gauss-Newton step."""
        descent = -self.vjp(self.value)
        cauchy = descent * (norm(descent) / norm(self.jvp(descent))) ** 2
        if norm(cauchy) >= length:
            return cauchy * (length / norm(cauchy))
        onward = self.gauss_newton - cauchy
        return cauchy + to_boundary(cauchy, onward, length) * onward

    @cached_property
    def magnitude(self) -> float:
        """The change in h per relative change in x. The rounding error in h is proportional."""
        return norm(self.jvp(gaussian_like(self.x) * magnitudes(self.x)))

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        """Return about Σⱼ|Jᵢⱼ|·sizesⱼ, the magnitude of each equation."""
        return estimated_magnitudes(self.jvp, sizes)

    def column_magnitudes(self, weights: Tensor) -> Tensor:
        """Return about Σᵢ|Jᵢⱼ|·weightsᵢ."""
        return estimated_magnitudes(self.vjp, weights)

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        """Return the least nonzero and the largest singular value of J."""
        inverse = spectral_norm(self.solve, self.value, accuracy)
        largest = spectral_norm(lambda w: self.jvp(self.vjp(w)), self.value, accuracy)
        return 1 / inverse if 0 < inverse < math.inf else 0.0, largest

    def as_matrix(self) -> Tensor:
        """Return J. For small problems only."""
        return torch.stack([self.vjp(e) for e in identity_like(self.value)])

    def as_sparse(self) -> SparseMatrix | None:
        """Return J, if it is sparse."""
        return None

    def tangent_basis(self) -> Tensor:
        """Return an orthonormal basis of ker J as rows. For small problems only."""
        projector = torch.stack([self.project(e) for e in identity_like(self.x)])
        values, vectors = factorised(torch.linalg.eigh, projector)
        return vectors.T[values > 1 / 2]


def weighted_magnitude(values: Tensor, row_magnitudes: Tensor) -> float:
    """Return the magnitude of h from those of its rows, weighted by where the violation is.

    So a row with large rounding cannot hide a real violation in a row with little.
    """
    total = norm(row_magnitudes)
    relative = norm(values / (row_magnitudes + _ROW_MAGNITUDE_FLOOR * total)) if total else 0.0
    return min(total, norm(values) * len(values) ** 0.5 / relative) if relative else total


class Padded(LinearSystem):
    """Another system's rows, at the places that a mask marks, among rows that are all zero."""

    def __init__(self, system: LinearSystem, rows: Tensor) -> None:
        self._system, self._rows = system, rows
        self.x, self.value = system.x, self._padded(system.value)

    def jvp(self, v: Tensor) -> Tensor:
        return self._padded(self._system.jvp(v))

    def vjp(self, w: Tensor) -> Tensor:
        return self._system.vjp(w[self._rows])

    def solve(self, w: Tensor) -> Tensor:
        return self._padded(self._system.solve(w[self._rows]))

    def pinv_product(self, w: Tensor) -> Tensor:
        return self._system.pinv_product(w[self._rows])

    def normal_step(self, max_length: float) -> Tensor:
        return self._system.normal_step(max_length)

    @property
    def is_nearly_dependent(self) -> bool:
        return self._system.is_nearly_dependent

    @cached_property
    def magnitude(self) -> float:
        return self._system.magnitude

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return self._padded(self._system.row_magnitudes(sizes))

    def _padded(self, w: Tensor) -> Tensor:
        return w.new_zeros(len(self._rows)).masked_scatter_(self._rows, w)
