"""Cutting a parameter into blocks, and stacking those."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..utils.vectors import slices_of

Shape = tuple[int, ...]


class Blocks:
    """A stack of ``shape`` that is a parameter of ``param_shape``, with its entries in order.

    The methods also take several parameters, one after another, whose blocks then make one stack.
    """

    #: Whether `stack` only reshapes.
    is_reshape = True

    def __init__(self, param_shape: Sequence[int], shape: Shape) -> None:
        self.param_shape, self.shape = tuple(param_shape), shape

    @property
    def key(self) -> object:
        """It is equal for equal ways to cut one parameter."""
        return self.shape

    def stack(self, x: Tensor) -> Tensor:
        return x.reshape(-1, *self.shape[1:])

    def unstack(self, stack: Tensor) -> Tensor:
        """Undo `stack`. The first dimension counts the parameters."""
        return stack.reshape(-1, *self.param_shape)


class Padding:
    """Matrices of several shapes as one stack: each is made tall, and filled up with zeros.

    Args:
        shapes: the (count, rows, columns) of each group of equal matrices.
    """

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self._places = slices_of([count for count, _, _ in shapes])
        self.orders = [min(sides) for _, *sides in shapes]
        self.lengths = [max(sides) for _, *sides in shapes]
        self.shape = self._places[-1].stop, max(self.lengths), max(self.orders)

    def cut(self, stack: Tensor, rows: Sequence[int]) -> list[Tensor]:
        """Return a view of each group, with these numbers of rows: `lengths` or `orders`."""
        stack = stack.unflatten(0, (-1, self.shape[0]))
        groups = zip(self._places, rows, self.orders, strict=True)
        return [stack[:, place, :length, :order] for place, length, order in groups]

    def join(self, groups: Sequence[Tensor]) -> Tensor:
        """Undo `cut`."""
        rows, columns = (max(t.shape[axis] for t in groups) for axis in (2, 3))
        padded = [pad(t, (0, columns - t.shape[3], 0, rows - t.shape[2])) for t in groups]
        return torch.cat(padded, 1).flatten(0, 1)


class MatrixBlocks(Blocks):
    """Blocks that are matrices. If their shapes differ, the stack has a `Padding`.

    Args:
        is_batch: whether the last two dimensions are a matrix. If not, it is the first by the rest.
        chunks: how many equal parts each is cut into, or their sizes.
        dim: the dimension of the parameter that is cut.

    Raises:
        ValueError: if the chunks do not fit, with the reason and the fix.
    """

    def __init__(
        self, shape: Sequence[int], is_batch: bool, chunks: int | Sequence[int] = 1, dim: int = 0
    ) -> None:
        first = len(shape) - 2 if is_batch else 0
        if not -len(shape) <= dim < len(shape):
            raise ValueError(f"it has {len(shape)} dimensions. Choose a dim among them.")
        dim = first if chunks == 1 else dim % len(shape)
        if dim < first:
            raise ValueError(
                f"its dimension {dim} counts whole matrices. Leave chunks at 1, or cut the "
                "matrices with dim=-2 or dim=-1."
            )
        #: The dimensions that count whole matrices.
        self.batch_shape, self._matrix_shape = tuple(shape[:first]), tuple(shape[first:])
        self._dim, sizes = dim - first + 1, _chunk_sizes(chunks, shape[dim], dim)
        #: Each group of equal neighbours, as (count, *the shape of one chunk).
        self._groups = [
            (len([*equal]), *shape[first:dim], size, *shape[dim + 1 :])
            for size, equal in itertools.groupby(sizes)
        ]
        self.shapes = [(count, rows, math.prod(rest)) for count, rows, *rest in self._groups]
        self.padding = Padding(self.shapes) if len(self.shapes) > 1 else None
        self.chunks = len(sizes)
        _, *sides = self.padding.shape if self.padding else self.shapes[0]
        self.is_reshape = not self.padding and (dim == first or self.chunks == 1)
        super().__init__(shape, (math.prod(self.batch_shape) * self.chunks, *sides))

    @property
    def key(self) -> object:
        return self.shape, None if self.is_reshape else (self._dim, *self._groups)

    @property
    def counts(self) -> Shape:
        """The dimensions that count the blocks, as the user sees them."""
        return (*self.batch_shape, *[self.chunks] * (self.chunks > 1))

    def split(self, x: Tensor) -> list[Tensor]:
        """Return each group of equal chunks, as (whole matrices, count, rows, columns)."""
        x, dim = x.reshape(-1, *self._matrix_shape), self._dim
        if self.is_reshape:
            return [x.reshape(-1, *self.shapes[0])]
        parts = x.split([group[0] * group[dim] for group in self._groups], dim)
        pairs = zip(parts, self._groups, strict=True)
        return [t.unflatten(dim, (group[0], -1)).movedim(dim, 1).flatten(3) for t, group in pairs]

    def join(self, groups: Sequence[Tensor]) -> Tensor:
        """Undo `split`. The first dimension counts the parameters."""
        if self.is_reshape:
            return super().unstack(groups[0])
        dim, pairs = self._dim, zip(groups, self._groups, strict=True)
        parts = [t.reshape(-1, *group).movedim(1, dim).flatten(dim, dim + 1) for t, group in pairs]
        return super().unstack(torch.cat(parts, dim))

    def stack(self, x: Tensor) -> Tensor:
        if self.is_reshape:
            return super().stack(x)
        if self.padding:
            return self.padding.join(self._transposed(self.split(x)))
        return self.split(x)[0].flatten(0, 1).contiguous()

    def unstack(self, stack: Tensor) -> Tensor:
        if self.padding:
            return self.join(self._transposed(self.padding.cut(stack, self.padding.lengths)))
        return self.join([stack])

    def _transposed(self, groups: Sequence[Tensor]) -> list[Tensor]:
        """Transpose the groups that are wide in the parameter."""
        pairs = zip(groups, self.shapes, strict=True)
        return [t.mH if rows < columns else t for t, (_, rows, columns) in pairs]


def _chunk_sizes(chunks: int | Sequence[int], size: int, dim: int) -> Sequence[int]:
    place = f"its {f'dimension {dim}' if dim else 'first dimension'}, which is {size}"
    if isinstance(chunks, int):
        if size % chunks:
            raise ValueError(f"chunks must divide {place}.")
        return [size // chunks] * chunks
    if sum(chunks) != size:
        raise ValueError(f"the sizes in chunks must add up to {place}, and not to {sum(chunks)}.")
    return chunks
