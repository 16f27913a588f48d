"""The `SingularValueBounds` constraint: a cap on the spectral norm, or a floor under the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, Literal

import torch
from torch import Tensor

from ..linalg.alternating import block_norms
from ..linalg.blocks import MatrixBlocks
from ..linalg.kernels import factorised
from ..linalg.matrices import Matrices
from ..utils.hermitian import hermitian_part
from ..utils.rounding import rounding_of
from ..utils.vectors import LEAST_SQUARE
from .chunks import checked_layout
from .simple_set import Number
from .spectral import SpectralSet, is_between

# WᴴW loses twice the digits by which a singular value is below the largest. Its eigenvalues serve
# in place of the far slower SVD while each bound, and any value below one, is within this factor.
_MAX_RATIO = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class SingularValueBounds(SpectralSet):
    """Keep every singular value of a real or complex matrix between two bounds.

    ``upper`` caps the spectral norm, which is a linear layer's Lipschitz constant. A flattened
    filter's norm is not that of its convolution, which can be √(kernel area) times as large.

    Args:
        lower: a number, a tensor with no dimensions, or ``None`` for no bound.
        upper: likewise.
        mode: how to read more than two dimensions. ``"batch"`` is a stack of matrices in the last
            two, and the default for three. ``"flatten"`` is one matrix of the first by the rest. It
            is the default for four or more, and for any convolution given to `constrain`.
        chunks: cut each matrix into this many equal blocks, or into blocks of these sizes, and
            bound the singular values of each.
        dim: the dimension that ``chunks`` cuts.

    Example:
        >>> SingularValueBounds(upper=1.0).nearest(torch.tensor([[3.0, 0.0], [0.0, 0.5]]))
        tensor([[1.0000, 0.0000],
                [0.0000, 0.5000]])
    """

    mode: Literal["batch", "flatten"] | None = None
    _: KW_ONLY
    chunks: int | Sequence[int] = field(default=1, repr=False)
    dim: int = field(default=0, repr=False)

    _least: ClassVar[float] = 0.0
    _descends: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self).update(checked_layout(self.mode, self.chunks, self.dim))
        super().__post_init__()

    def check(self, shape: torch.Size) -> None:
        self._matrices(shape)
        if shape.numel() == 0:
            raise ValueError("it is empty.")

    def _matrices(self, shape: Sequence[int]) -> MatrixBlocks:
        if len(shape) < 2:
            raise ValueError(
                "it needs a matrix. Use Ball() for a vector, and put free parameters such as "
                "biases in a group with 'constraint': None."
            )
        return MatrixBlocks(shape, self._block_dims(len(shape))[0] > 0, self.chunks, self.dim)

    def _nearest(self, x: Tensor) -> Tensor:
        def nearest(stack: Tensor) -> Tensor:
            found = _clamped_by_gram(stack, *self._interval)
            return _clamped(stack, *self._interval) if found is None else found

        blocks = self._matrices(x.shape)
        return blocks.join([nearest(t.flatten(0, 1)) for t in blocks.split(x)]).view(x.shape)

    def _distances(self, x: Tensor) -> Tensor:
        return block_norms(self._stack(self.value(x)), (-2, -1))

    def _check_bounds(self) -> None:
        lower, upper = self._interval
        if lower < 0 or upper <= 0:
            raise ValueError(
                f"Singular values are never negative, so lower must be at least 0 and upper above "
                f"0; got {lower:g} and {upper:g}"
            )
        super()._check_bounds()

    def _block_dims(self, ndim: int) -> tuple[int, ...]:
        is_stack = self.mode == "batch" or (self.mode is None and ndim == 3)
        return tuple(range(ndim - 2 if is_stack else 0, ndim))

    def _multipliers(self, x: Tensor, normal: Tensor) -> Tensor:
        """−Wᴴ·normal has the eigenvalues σλ, and σ is on a bound wherever λ is not 0."""
        products = self._spectrum(x, -hermitian_part(_gram(self._stack(x), self._stack(normal))))
        lower, upper = self._interval
        return torch.where(products < 0, products / upper, products / (lower or math.inf))

    def _least_penalty(self, x: Tensor, normal: Tensor) -> Tensor | None:
        """A singular value that is pushed through 0 is projected to the far side."""
        if not (lower := self._interval[0]):
            return None
        multipliers = self._multipliers(x, normal)
        return multipliers.flatten(self._block_dims(x.ndim)[0]).amax(-1) * (2 / lower)

    def _stack_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (*(blocks := self._matrices(shape)).counts, *blocks.shape[1:])

    def _stack(self, x: Tensor) -> Tensor:
        return self._matrices(x.shape).stack(x).reshape(self._stack_shape(x.shape))

    def _values(self, x: Tensor) -> Tensor:
        values: Tensor = factorised(torch.linalg.svdvals, self._stack(x))
        return values

    def _shifted(self, x: Tensor, bound: Number) -> tuple[Tensor, Number]:
        """The padding of unequal chunks gets singular values that are well inside the bounds."""
        gram = _gram(self._stack(x))
        if padding := self._matrices(x.shape).padding:
            lower, upper = self._interval
            inside = (lower + upper) / 2 if upper < math.inf else 2 * lower
            filling = torch.eye(gram.shape[-1]).to(gram).repeat(padding.shape[0], 1, 1)
            for own in padding.cut(filling, padding.orders):
                own.zero_()
            gram = gram + inside**2 * filling
        return gram / (2 * bound), bound / 2

    def _spectrum(self, param: Tensor, multipliers: Tensor) -> Tensor:
        """The row of a smaller chunk ends in zeros."""
        spectrum, (*counts, order, _) = super()._spectrum, multipliers.shape
        if not (padding := self._matrices(param.shape).padding):
            return spectrum(param, multipliers)
        groups = padding.cut(multipliers.reshape(-1, order, order), padding.orders)
        return padding.join([spectrum(param, t)[:, :, None] for t in groups]).view(*counts, order)


def _gram(a: Tensor, b: Tensor | None = None) -> Tensor:
    """Return AᴴB, or ABᴴ if that is smaller. By default B is A."""
    b = a if b is None else b
    return a @ b.mH if a.shape[-2] < a.shape[-1] else a.mH @ b


def _clamped(stack: Tensor, lower: float, upper: float) -> Tensor:
    """Clamp the singular values. A matrix that needs no change keeps its entries exactly."""
    left, values, right = factorised(torch.linalg.svd, stack, full_matrices=False)
    wide = torch.promote_types(stack.dtype, torch.float64)
    if wide != stack.dtype and values.max() * rounding_of(stack.dtype).quarter > upper:
        # The rounding of the largest would swamp the values near the cap.
        return _clamped(stack.cpu().to(wide), lower, upper).to(stack.dtype).to(stack.device)
    clamped = values.clamp(lower, upper)
    is_inside = (clamped == values).all(-1)[:, None, None]
    return torch.where(is_inside, stack, left * clamped[:, None] @ right).contiguous()


def _clamped_by_gram(stack: Tensor, lower: float, upper: float) -> Tensor | None:
    """Return `_clamped` from the eigenvectors of WᴴW, or ``None`` if that would be inaccurate."""
    gram = Matrices(*stack.shape[1:]).gram(stack)
    if not lower and is_between(gram, -math.inf, upper * upper):
        return stack
    if not gram.diagonal(0, 1, 2).sum().isfinite():
        return None
    squares, vectors = factorised(torch.linalg.eigh, gram)
    values = squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()
    least = values[:, 0].clamp_max(upper) if lower else upper
    if not ((values[:, -1] < _MAX_RATIO * least) & (squares[:, -1] > LEAST_SQUARE)).all():
        return None
    shares = 1 - values.clamp(lower, upper) / values
    vectors, shares = (t[..., shares.any(0)] for t in (vectors, shares))
    weighted = vectors * shares[:, None]
    if stack.shape[1] < stack.shape[2]:
        return torch.baddbmm(stack, weighted, vectors.mH @ stack, alpha=-1)
    return torch.baddbmm(stack, stack @ vectors, weighted.mH, alpha=-1)
