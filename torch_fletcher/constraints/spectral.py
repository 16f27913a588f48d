"""What `SingularValueBounds` and `EigenvalueBounds` share: two bounds, and their matrix slacks.

For a solver, each bound is a matrix inequality A(x) ⪰ 0, and becomes the equation A(x) = S² in a
Hermitian slack S. That is smooth where values repeat. Its second-order points are those of the
inequality, unless S has two nonzero eigenvalues that sum to 0 (Ding and Wright, on squared-variable
formulations of semidefinite programs). A square S with A = SSᴴ has no such exception, but makes
every minimum flat, which costs Newton's method its speed.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.kernels import factorised
from ..utils.hermitian import packed, unpacked_gradient
from ..utils.rounding import rounding_of
from ..utils.vectors import norm
from .simple_set import Number, SimpleSet, as_number, plain

# A gap or a multiplier counts as 0 up to this many times the error that a solution may have.
_WEAK_MARGIN = 4


@dataclass(frozen=True, eq=False, repr=False)
class SpectralSet(SimpleSet):
    """Matrices whose spectrum lies between two bounds."""

    lower: Number | None = None
    upper: Number | None = None

    _has_squared_slacks: ClassVar[bool] = True
    #: The least value that any matrix has, and so a lower bound that is none.
    _least: ClassVar[float]
    #: Whether torch returns the values with the largest first.
    _descends: ClassVar[bool]

    def __post_init__(self) -> None:
        for name, missing in ("lower", -math.inf), ("upper", math.inf):
            bound = None if (given := getattr(self, name)) is None else as_number(given, name)
            vars(self)[name] = None if isinstance(bound, float) and bound == missing else bound
        self._check_bounds()

    @abstractmethod
    def _stack_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape in which its last two dimensions are one matrix."""

    @abstractmethod
    def _values(self, x: Tensor) -> Tensor:
        """Return each matrix's spectrum."""

    @abstractmethod
    def _shifted(self, x: Tensor, bound: Number) -> tuple[Tensor, Tensor | float]:
        """Return a Hermitian A and a number b: near the bound, A − bI moves as the spectrum."""

    @property
    def _interval(self) -> tuple[float, float]:
        lower = self._least if self.lower is None else plain(self.lower)
        return lower, math.inf if self.upper is None else plain(self.upper)

    @property
    def _sides(self) -> list[tuple[Number, int]]:
        """Each bound, with the sign of its multipliers, which is 0 if the bounds are equal."""
        lower, upper = self._interval
        if lower == upper:
            return [(lower if self.upper is None else self.upper, 0)]
        sides = (self.lower, 1, lower > self._least), (self.upper, -1, upper < math.inf)
        return [(bound, sign) for bound, sign, binds in sides if binds and bound is not None]

    def _check_bounds(self) -> None:
        lower, upper = self._interval
        if math.isnan(lower) or math.isnan(upper):
            raise ValueError("A bound is NaN. For no bound, give None.")
        if lower > upper or lower == math.inf or upper == -math.inf:
            raise ValueError(
                f"No number lies between the lower bound {lower:g} and the upper bound {upper:g}. "
                "Are they swapped?"
            )

    def _slack_shapes(self, shape: torch.Size) -> list[tuple[int, ...]]:
        *stack, rows, columns = self._stack_shape(shape)
        return [(*stack, *[min(rows, columns)] * 2) for _, sign in self._sides if sign]

    def _slacks(self, x: Tensor) -> list[Tensor]:
        slacks = []
        for bound, sign in self._sides:
            if sign:
                matrix, shift = self._shifted(x, plain(bound))
                values, vectors = factorised(torch.linalg.eigh, matrix)
                # The root of a gap that is only rounding would be far above rounding.
                noise = 2 * rounding_of(x.dtype).noise * values.abs().amax(-1, keepdim=True)
                gaps = sign * (values - shift)
                slacks.append(vectors * (gaps * (gaps > noise)).sqrt().unsqueeze(-2) @ vectors.mH)
        return slacks

    def _rows(self, x: Tensor, slacks: Sequence[Tensor]) -> list[Tensor]:
        rows = []
        for index, (bound, sign) in enumerate(self._sides):
            matrix, shift = self._shifted(x, bound)
            gap = matrix - shift * torch.eye(matrix.shape[-1], dtype=x.dtype, device=x.device)
            rows.append(packed(gap - sign * slacks[index] @ slacks[index] if sign else gap))
        return rows

    def _row_multipliers(self, param: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        *stack, rows, columns = self._stack_shape(param.shape)
        if not multipliers:
            return param.real.new_zeros(*stack, min(rows, columns))
        return self._spectrum(param, self._matrix(param, torch.stack(list(multipliers)).sum(0)))

    def _sign_error(self, param: Tensor, multipliers: Sequence[Tensor]) -> float:
        pairs = zip(self._sides, multipliers, strict=True)
        signed = [sign * self._spectrum(param, self._matrix(param, w)) for (_, sign), w in pairs]
        return math.hypot(*(norm(values.clamp_max(0)) for values in signed))

    def _is_weakly_active(
        self, x: Tensor, slacks: Sequence[Tensor], multipliers: Sequence[Tensor], scale: float
    ) -> bool:
        """By strict complementarity, the gap plus the multiplier is definite."""
        level = _WEAK_MARGIN * rounding_of(x.dtype).half
        for (_, sign), slack, w in zip(self._sides, slacks, multipliers, strict=False):
            total = slack @ slack / self._size(x) + sign * self._matrix(x, w) / (scale or 1.0)
            if not is_between(total, level, math.inf):
                return True
        return False

    def _moved_inside(self, x: Tensor, share: float) -> Tensor:
        lower, upper = self._interval
        margin = share * self._size(x)
        return replace(self, lower=lower + margin, upper=upper - margin).nearest(x)

    def _size(self, x: Tensor) -> float:
        """Return the magnitude of the values and the bounds, or the interval's width if less."""
        (lower, upper), ends = self._interval, [abs(plain(bound)) for bound, _ in self._sides]
        return min(max([self._values(x).abs().max().item(), *ends]) or 1.0, upper - lower)

    def _matrix(self, param: Tensor, w: Tensor) -> Tensor:
        """Return the multipliers of one matrix equation as a Hermitian matrix."""
        return unpacked_gradient(w, min(self._stack_shape(param.shape)[-2:]), param.is_complex())

    def _spectrum(self, param: Tensor, multipliers: Tensor) -> Tensor:
        """Return a matrix multiplier's eigenvalues, in the order of the values that they bound.

        Sorting is enough: the largest values have negative multipliers, and the least positive.
        """
        values: Tensor = factorised(torch.linalg.eigvalsh, multipliers)
        return values if self._descends else values.flip(-1)


def is_between(matrix: Tensor, lower: float, upper: float) -> bool:
    """Return whether all eigenvalues are strictly between two bounds, by Cholesky's test."""
    for bound, sign in (upper, -1), (lower, 1):
        if math.isfinite(bound):
            gap = sign * matrix
            gap.diagonal(0, -2, -1).sub_(sign * bound)
            if factorised(torch.linalg.cholesky_ex, gap)[1].any():
                return False
    return True
