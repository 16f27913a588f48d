"""The matrix products and Newton-Schulz iterations behind the constraints XᴴX = s²I."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..utils.rounding import rounding_of
from ..utils.vectors import Operator, working_dtype
from .blocks import Shape

#: One number for all blocks, or a tensor that has one for each and broadcasts against them.
Scale = float | Tensor

# A singular block never converges, so the iteration has to be cut off.
_MAX_NORMAL_STEPS = 100
# Rounding varies about its estimate, so steps aim this factor lower and this factor more passes.
_ROUNDING_SPREAD = 4
# Scaling X by up to √3 is safe, but that would send its largest singular value to near 0.
_MAX_SCALE_FACTOR = 1.55


class Algebra(ABC):
    """Arithmetic on a stack of blocks X, and on the stack of their small matrices h.

    The formulas read as for tall matrices. A subclass fixes what a block is and how it is stored.
    A block of ``scale`` s has h = XᴴX/s² − I, so that ‖h‖ means the same at any scale.
    """

    #: Each h is a square matrix of this order, p.
    order: int
    #: The axes that one block runs along.
    axes: tuple[int, ...]
    #: Whether `enter` and `leave` do anything.
    converts = False
    #: Whether each product is one pass over the entries.
    is_entrywise = False

    def __init__(self, scale: Scale) -> None:
        self.scale, self.is_unscaled = scale, not isinstance(scale, Tensor) and scale == 1

    @abstractmethod
    def inner(self, a: Tensor, b: Tensor) -> Tensor:
        """Return AᴴB, or anything with the same Hermitian part."""

    @abstractmethod
    def twice_hermitian(self, s: Tensor) -> Tensor:
        """Return S + Sᴴ."""

    @abstractmethod
    def product(self, x: Tensor, w: Tensor) -> Tensor:
        """Return XW."""

    @abstractmethod
    def add_product(self, base: Tensor, x: Tensor, w: Tensor, alpha: float) -> Tensor:
        """Return base + alpha·XW."""

    @abstractmethod
    def square(self, h: Tensor) -> Tensor:
        """Return h², for Hermitian h."""

    @abstractmethod
    def diagonal(self, s: Tensor) -> Tensor:
        """Return a view of the diagonals."""

    @abstractmethod
    def norms(self, s: Tensor) -> Tensor:
        """Return each small matrix's Frobenius norm, shaped to broadcast against its block."""

    def largest(self, s: Tensor) -> Tensor:
        """Return the largest of `norms`."""
        return self.norms(s).max()

    def part_norms(self, x: Tensor, parts: int) -> Tensor:
        """Return the norms of so many equal parts of a stack of blocks. One has no dimensions."""
        if parts == 1:
            return torch.linalg.vector_norm(x)
        return torch.linalg.vector_norm(x.reshape(parts, -1), dim=1)

    def spectral_bounds(self, h: Tensor) -> Tensor:
        """Return each ‖h²‖^½. This Schatten 4-norm lies between the 2-norm and Frobenius norm."""
        return self.norms(self.square(h)).sqrt_()

    def peaks(self, x: Tensor) -> Tensor:
        """Return about the largest absolute entry of each block."""
        return x.abs().amax(self.axes, keepdim=True)

    def gram(self, x: Tensor) -> Tensor:
        """Return XᴴX."""
        return self.inner(x, x)

    def unscaled(self, s: Tensor) -> Tensor:
        """Return S/s², for an S that is a product of two blocks. Its stack may be repeated."""
        if isinstance(scale := self.scale, Tensor) and scale.ndim and len(s) > len(scale):
            return (s.unflatten(0, (-1, len(scale))) / scale**2).flatten(0, 1)
        return s if self.is_unscaled else s / scale**2

    def less_identity(self, s: Tensor) -> Tensor:
        """Return S − I, in place."""
        self.diagonal(s).sub_(1)
        return s

    def value(self, x: Tensor) -> Tensor:
        """Return h = XᴴX/s² − I."""
        return self.less_identity(self.unscaled(self.gram(x)))

    def attached_value(self, x: Tensor) -> Tensor:
        """Return `value`, in operations that autograd can differentiate."""
        return self.less_identity(self.unscaled(self.inner(x, x)).clone())

    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        """Return (AᴴB + BᴴA)/s², which is Jv for A = X and B = v."""
        return self.unscaled(self.twice_hermitian(self.inner(a, b)))

    def normal_step(self, x: Tensor, h: Tensor) -> Tensor:
        """Return the Newton-Schulz step X − ½Xh, whose h is −¾h² + ¼h³."""
        return self.add_product(x, x, h, -0.5)

    def normal_step_(self, x: Tensor, h: Tensor) -> None:
        """Take `normal_step` in place."""
        x.sub_(self.product(x, h), alpha=0.5)

    def cubic_step(self, x: Tensor, h: Tensor) -> Tensor:
        """Return the third-order step X(I − ½h + ⅜h²). Its ‖h‖ is at most ‖h‖³ while ‖h‖ ≤ 1."""
        return self.normal_step(x, torch.add(h, self.square(h), alpha=-0.75))

    def floor(self, dtype: torch.dtype) -> float:
        """Return the ‖h‖ that rounding alone can leave in a block stored as ``dtype``."""
        rounding = rounding_of(dtype)
        # Half precision is only for storage. The arithmetic is in float32, and adds no error.
        level = rounding.residual if dtype == working_dtype(dtype) else rounding.eps / 2
        return level * math.sqrt(self.order)

    def feasible_level(self, dtype: torch.dtype) -> float:
        """Return the ‖h‖ below which a block counts as on the manifold."""
        return _ROUNDING_SPREAD * self.floor(dtype)

    def orthonormalize(self, x: Tensor) -> Tensor:
        """Return the polar factor times s, by Newton-Schulz. A singular block stays infeasible."""
        goal = self.floor(x.dtype) / _ROUNDING_SPREAD
        for count in range(_MAX_NORMAL_STEPS):
            if not (size := self.largest(h := self.value(x)).item()) > goal:
                break
            if size * size <= goal:
                return self.normal_step(x, h)
            bounds = self.norms(square := self.square(h)).sqrt_()
            if (size := bounds.max().item()) < 1:
                x = self.normal_step(x, h.sub_(square, alpha=0.75))  # That is `cubic_step`.
                if size**3 <= goal:
                    break
            elif count:
                x = self.normal_step(x, h)
            else:
                # The steps converge from singular values below √3. Both norms are at least σ₁².
                largest = self.norms(self.unscaled(self.gram(x))).fmin(1 + bounds)
                x = x * torch.where(~(bounds < 1) & (largest > 0), 1.5 / largest, 1).sqrt()
        return x

    def orthonormalize_without_reads(self, x: Tensor) -> Tensor:
        """Return the same, by enough steps for the least singular value that the dtype resolves.

        Each step first scales X up, as Chen and Chow do, which takes half as many.
        """
        x = x / self.peaks(x)  # Or the squares below could leave the dtype's range.
        x = x * self.norms(self.unscaled(self.gram(x))).rsqrt()
        least = eps = rounding_of(x.dtype).eps
        while least < 1 - eps:  # The singular values are between this and 1.
            factor = min(math.sqrt(3 / (1 + least + least * least)), _MAX_SCALE_FACTOR)
            x = self.normal_step(x := x * factor, self.value(x))
            least = factor * least * (3 - (factor * least) ** 2) / 2
        return self.normal_step(x, self.value(x))

    def for_training(self, count: int, dtype: torch.dtype) -> Algebra:
        """Return the fastest algebra for a stack of ``count`` blocks; see `enter` and `leave`."""
        return self

    def stored_shape(self, shape: Shape) -> Shape:
        """Return the shape in which `enter` takes a stack of this shape."""
        return shape

    def enter(self, x: Tensor) -> Tensor:
        """Convert a stack whose first axis counts blocks to this algebra's storage."""
        return x

    def leave(self, x: Tensor) -> Tensor:
        """Undo `enter`."""
        return x


class SolvingAlgebra(Algebra):
    """An algebra with the further products that exact derivatives need."""

    @abstractmethod
    def value_form(self, shape: Shape, is_complex: bool) -> tuple[Shape, bool]:
        """Return the shape of h for such a stack, and whether h is complex."""

    @abstractmethod
    def solver(self, h: Tensor, size: float) -> Operator:
        """Return b ↦ K⁺b/s² for Hermitian b. Here s²Kw = 2(Aw + wA), A = I + h and ‖h‖ ≤ size."""

    @abstractmethod
    def eigenvalues(self, h: Tensor) -> Tensor:
        """Return the eigenvalues of every h, shaped so that `norms` broadcast against them."""

    @abstractmethod
    def mean_squares(self, x: Tensor) -> Tensor:
        """Return the mean of each block's squared singular values, which on the manifold is s²."""
