"""The loss f at one point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.sparse.matrix import SparseMatrix
from ..terms.term import Box
from ..utils.rounding import Rounding
from ..utils.vectors import Operator, gaussian_like, magnitudes, norm


class LossEvaluation(ABC):
    """f, its gradient and its Hessian-vector products at x.

    Args:
        source: evaluates the same f elsewhere.
    """

    #: Where f may be evaluated, if not everywhere.
    bounds: Box | None = None

    def __init__(
        self,
        source: Callable[[Tensor], LossEvaluation],
        rounding: Rounding,
        x: Tensor,
        value: float,
        gradient: Tensor,
    ) -> None:
        self._source, self._rounding = source, rounding
        self.x, self.value, self.gradient = x, value, gradient
        #: ‖∇f‖.
        self.gradient_norm = norm(gradient)
        #: Whether any Hessian-vector product here came from finite differences.
        self.differenced = False

    @abstractmethod
    def exact_hessian(self, v: Tensor) -> Tensor | None:
        """Return ∇²f·v from autograd, if it can. The rows of a matrix are taken as directions."""

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        """∇²f, if it is sparse."""
        return None

    def hessian(self, v: Tensor) -> Tensor:
        """Return `exact_hessian`, or else its estimate from differences of the gradient."""
        if (product := self.exact_hessian(v)) is not None:
            return product
        self.differenced = True
        return self.difference(self.gradient_at, v)

    def difference(self, field: Operator, v: Tensor) -> Tensor:
        """Return the derivative of a vector field along v, by central differences."""
        if v.ndim == 2:
            return torch.stack([self.difference(field, row) for row in v])
        if not (length := norm(v)):
            return torch.zeros_like(v)
        t = self._rounding.third * (1 + self.x.abs().max().item()) / length
        if self.bounds is None:
            return (field(self.x + t * v) - field(self.x - t * v)) / (2 * t)
        # Shift the centre of the difference inwards, so that both ends are within the bounds.
        lower, upper = self.bounds
        t = min(t, ((upper - lower) / (2 * v.abs()))[v != 0].min().item() or t)
        centre = self.x.clamp(lower + t * v.abs(), upper - t * v.abs())
        ends = [field(self.bounds.clamp(centre + each * v)) for each in (t, -t)]
        return (ends[0] - ends[1]) / (2 * t)

    @cached_property
    def hessian_magnitude(self) -> float:
        """The change in ∇f per relative change in x, to which the rounding in ∇f is proportional.

        A kink inflates a short difference and steep growth a long one, so this takes the lesser.
        """
        direction, rates = gaussian_like(self.x) * magnitudes(self.x), []
        for t in self._rounding.half, -self._rounding.quarter:
            with suppress(NonFiniteError):
                change = self.gradient_at(self.x + t * direction) - self.gradient
                rates.append(norm(change) / abs(t))
        return min(rates, default=0.0)

    def gradient_at(self, x: Tensor) -> Tensor:
        return self._source(x).gradient
