"""Regularised least squares with a formed Jacobian J, from the eigenvalues of JJᵀ."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.transfers import download, upload
from ..utils.vectors import PendingNorm
from .costs import MAX_ORDER, TooLarge
from .dense import decays_gradually
from .formed import FormedJacobian, gram_of
from .kernels import Array, like, on_host
from .system import Jacobian, LinearSystem
from .trust_region import shifted_solution

# Rounding in JJᵀ and in its eigenvalues, relative to the largest.
_GRAM_ROUNDING = 1e-14
# The factor above rounding that makes an eigenvalue clearly not zero.
_RANK_GAP = 100
# The range finder starts with this many vectors, and doubles them up to the second number.
_FIRST_SKETCH, _LARGEST_SKETCH = 64, 512
# It has found the range once this many of its vectors add only rounding.
_OVERSAMPLING = 8
# It saves time only if J has this many rows for each vector.
_ROWS_PER_VECTOR = 2.5


class NormalEquations:
    """Solves with J, whose rows are first normalised so that their scaling does not matter.

    Lengths are measured as ‖v‖² = Σ vᵢ²/Dᵢ, where D is ``metric``. A ``damping`` γ, relative to the
    largest eigenvalue of K = JDJᵀ, turns K⁺ into (K + γI)⁻¹. Directions that rounding alone gives
    to J, as it does for redundant rows, are always left out.

    Raises:
        TooLarge: if it ``may_refuse``, K is too large to factorise, and its rank is not low.
    """

    def __init__(
        self, jacobian: FormedJacobian, metric: Tensor | None = None, *, may_refuse: bool = False
    ) -> None:
        self.jacobian, self._metric = jacobian, metric
        self._root = None if metric is None else metric.sqrt()
        noise = max(rounding_of(jacobian.example.dtype).rank ** 2, _GRAM_ROUNDING)
        spectrum = _low_rank_spectrum(jacobian, self._root, noise)
        if may_refuse and not spectrum and jacobian.shape[0] > MAX_ORDER:
            raise TooLarge.of(*jacobian.shape)
        values, vectors, self._scales = spectrum or _full_spectrum(jacobian, metric)
        self._largest = values[-1]
        first = np.searchsorted(values, noise * self._largest, "right")
        #: The eigenvalues of K for rows of length 1 that are above rounding, in rising order.
        self.values = values[first:]
        self._basis = vectors[:, first:] * self._scales[:, None]
        #: False if the eigenvalues decay to rounding level with no gap.
        self.has_clear_rank = first in (0, len(values)) or bool(
            values[first] > _RANK_GAP * noise * self._largest
        )

    def decompose(self, gradient: Tensor, damping: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return, on the host, the λ that minimises Σ Dᵢrᵢ² for r = gradient − Jᵀλ, and that r."""
        step = gradient if self._metric is None else gradient * self._metric
        image = download(self.jacobian.jvp(step))
        multipliers = like(self._basis @ self._solve(image, damping), image)
        return multipliers, gradient - self.jacobian.vjp(upload(multipliers, gradient.device))

    def solve(self, w: Tensor, damping: float = 0.0) -> Tensor:
        """Return (K + γI)⁻¹w."""
        return self._in_rows(self._solve(w, damping))

    def pinv_product(self, w: Tensor, damping: float = 0.0) -> Tensor:
        """Return DJᵀ(K + γI)⁻¹w. Undamped, that is the shortest v whose Jv is nearest to w."""
        return self._combine(self._solve(w, damping))

    def short_pinv_product(self, w: Tensor, damping: float, max_length: float) -> Tensor:
        """Return `pinv_product`, with enough extra damping to keep it within ``max_length``."""
        singular, diagonal = np.sqrt(self.values), self.values + damping * self._largest
        gradient = singular * (on_host(w) @ self._basis)
        step = shifted_solution(diagonal, gradient, max_length)
        return self._combine(-step / singular)

    def trust_region_step(self, w: Tensor, max_length: float) -> Tensor:
        """Return the v within ``max_length`` that minimises ‖w + Jv‖, for J's rows as they are."""
        left, values, right = self._unscaled_svd
        step = shifted_solution(values**2, values * (on_host(w) @ left), max_length)
        return self._combine(step @ right / np.sqrt(self.values))

    def pinv_product_length(self, w: Tensor, damping: float = 0.0) -> float:
        """Return the length of `pinv_product`, without forming it."""
        return math.hypot(*self._solve(w, damping) * np.sqrt(self.values))

    def length(self, v: Tensor) -> PendingNorm:
        """Return ‖v‖ in the metric, leaving out the entries where D is zero."""
        return PendingNorm(v if self._root is None else (v / self._root).nan_to_num_(0.0, 0.0, 0.0))

    @cached_property
    def _unscaled_svd(self) -> tuple[Array, ...]:
        """The SVD of J, as a map from the coordinates of its own row space."""
        squares = np.where(self._scales > 0, self._scales, 1.0) ** 2
        matrix = torch.from_numpy(self._basis / squares[:, None] * np.sqrt(self.values))
        return tuple(map(on_host, torch.linalg.svd(matrix, full_matrices=False)))

    def _solve(self, w: Tensor, damping: float) -> Array:
        """Return (K + γI)⁻¹w in the basis of eigenvectors."""
        return on_host(w) @ self._basis / (self.values + damping * self._largest)

    def _in_rows(self, solution: Array) -> Tensor:
        return like(self._basis @ solution, self.jacobian.example)

    def _combine(self, solution: Array) -> Tensor:
        v = self.jacobian.vjp(self._in_rows(solution))
        return v if self._metric is None else v.mul_(self._metric)


#: Eigenvalues and eigenvectors of K for rows of length 1, and the rows' `_inverse_lengths`.
_Spectrum = tuple[Array, Array, Array]


def takes_full_gram(jacobian: FormedJacobian) -> bool:
    """Return whether `NormalEquations` is sure to factorise K itself, and to try no sketch."""
    return jacobian.shape[0] < _FIRST_SKETCH * _ROWS_PER_VECTOR


def _full_spectrum(jacobian: FormedJacobian, metric: Tensor | None) -> _Spectrum:
    unit, scales = unit_diagonal(jacobian.gram(metric))
    values, vectors = map(on_host, torch.linalg.eigh(torch.from_numpy(unit)))
    return values, vectors, scales


def _low_rank_spectrum(
    jacobian: FormedJacobian, root: Tensor | None, noise: float
) -> _Spectrum | None:
    """Return the top of the spectrum if all the rest is ``noise``, in time linear in the rows.

    A network's Jacobian at many nearby points has such a low rank. This is the randomized range
    finder of Halko, Martinsson and Tropp, with a fixed seed.
    """
    size, generator = _FIRST_SKETCH, torch.Generator("cpu").manual_seed(0)
    while size <= min(_LARGEST_SKETCH, jacobian.shape[0] / _ROWS_PER_VECTOR):
        image = jacobian.example.new_zeros(jacobian.shape[0], size)
        lengths = np.zeros(jacobian.shape[0])
        for slab in jacobian.scaled_slabs(root):
            draws = torch.rand(slab.shape[1], size, generator=generator, device="cpu") - 1 / 2
            image.addmm_(slab, draws.to(slab))
            lengths = np.hypot(lengths, on_host(torch.linalg.vector_norm(slab, dim=1)))
        scales = _inverse_lengths(lengths)
        unit_image = torch.from_numpy(np.nan_to_num(on_host(image) * scales[:, None]))
        basis = on_host(torch.linalg.qr(unit_image).Q)
        reduction = like(basis.T * scales, image)
        gram = on_host(gram_of(reduction @ slab for slab in jacobian.scaled_slabs(root)))
        values, vectors = torch.linalg.eigh(torch.from_numpy(np.nan_to_num(gram)))
        if values[_OVERSAMPLING - 1] <= noise * values[-1]:
            return on_host(values), on_host(torch.from_numpy(basis) @ vectors), scales
        size *= 2
    return None


def resolves_rank(dtype: torch.dtype) -> bool:
    """Return whether JJᵀ in float64 keeps every singular value that counts in this dtype."""
    return rounding_of(dtype).rank ** 2 >= _GRAM_ROUNDING


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """Return K for rows of length 1, and the rows' `_inverse_lengths`."""
    scales = _inverse_lengths(np.sqrt(gram.diagonal().clip(min=0)))
    return np.nan_to_num(gram * scales * scales[:, None], copy=False), scales


def _inverse_lengths(lengths: Array) -> Array:
    """Return the factor that gives each row the length 1, or 0 if none does."""
    return 1 / np.where((lengths > 0) & (lengths < np.inf), lengths, np.inf)


class NormalSystem(LinearSystem):
    """`NormalEquations` as a linear system: less accurate than QR, but with no copy of J."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.x, self.value, self._formed = jacobian.x, jacobian.value, jacobian.formed
        self._equations = NormalEquations(self._formed, may_refuse=True)

    def jvp(self, v: Tensor) -> Tensor:
        return self._formed.jvp(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self._formed.vjp(w)

    def solve(self, w: Tensor) -> Tensor:
        return self._equations.solve(w)

    @property
    def is_nearly_dependent(self) -> bool:
        values = np.sqrt(self._equations.values[::-1])
        dropped = np.zeros(int(len(values) < min(self._formed.shape)))
        return decays_gradually(torch.from_numpy(np.r_[values, dropped]))

    def normal_step(self, max_length: float) -> Tensor:
        return self._equations.trust_region_step(self.value, max_length)
