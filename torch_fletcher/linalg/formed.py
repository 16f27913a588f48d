"""A Jacobian that is held in memory: as a matrix, as factors, or as a part of another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..utils.transfers import Pending, has_float64, upload_indices
from .kernels import Array, on_host

# Work that needs the entries of J takes them in slabs of about this many, which stay in the cache.
_SLAB_ENTRIES = 2**19
# The most entries in a product of a factor with its own transpose.
_MAX_FACTOR_GRAM = 2**24
# A `Submatrix` cuts its K from the whole one, unless that has more than this many times its rows.
_SHARED_GRAM_RATIO = 2


class FormedJacobian(ABC):
    """An m × n matrix J. ``example`` has its dtype and device."""

    def __init__(self, shape: tuple[int, int], example: Tensor) -> None:
        self.shape, self.example = shape, example
        #: The last K with no metric, and the last with one, each beside its metric.
        self._grams: dict[bool, tuple[Tensor | None, Callable[[], Array]]] = {}

    @abstractmethod
    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv."""

    @abstractmethod
    def vjp(self, w: Tensor) -> Tensor:
        """Return Jᵀw."""

    @abstractmethod
    def slabs(self) -> Iterator[Tensor]:
        """Yield the columns from left to right, a few at a time. Do not write to them."""

    def as_matrix(self) -> Tensor:
        return torch.cat(list(self.slabs()), 1)

    def row_lengths(self) -> Tensor:
        lengths = torch.stack([torch.linalg.vector_norm(slab, dim=1) for slab in self.slabs()])
        return cast(Tensor, torch.linalg.vector_norm(lengths, dim=0))

    def scaled_slabs(self, columns: Tensor | None) -> Iterator[Tensor]:
        """Yield the `slabs` of J·diag(columns)."""
        start = 0
        for slab in self.slabs():
            yield slab if columns is None else slab * columns[start : start + slab.shape[1]]
            start += slab.shape[1]

    def gram(self, metric: Tensor | None = None) -> Array:
        """Return K = J·diag(metric)·Jᵀ in float64 on the host, where it is fastest to factorise."""
        return self.queue_gram(metric)()

    def queue_gram(self, metric: Tensor | None) -> Callable[[], Array]:
        """Start `gram` on the device, and return a function that reads it."""
        last = self._grams.get(metric is None)
        if last is None or last[0] is not metric:
            last = self._grams[metric is None] = metric, self._computed_gram(metric)
        return last[1]

    def _computed_gram(self, metric: Tensor | None) -> Callable[[], Array]:
        return _reader(gram_of(self.scaled_slabs(None if metric is None else metric.sqrt())))


def gram_of(slabs: Iterator[Tensor]) -> Tensor:
    """Return AAᵀ from the slabs of A, so that A is never held in double precision."""
    total = None
    for slab in map(_in_double, slabs):
        total = slab @ slab.T if total is None else total.addmm_(slab, slab.T)
    return cast(Tensor, total)


def _reader(t: Tensor) -> Callable[[], Array]:
    pending = Pending(t)
    return lambda: on_host(pending.get())


def _in_double(t: Tensor) -> Tensor:
    return (t if t.is_cpu or has_float64(t.device) else t.cpu()).double()


class DenseJacobian(FormedJacobian):
    def __init__(self, matrix: Tensor) -> None:
        super().__init__((matrix.shape[0], matrix.shape[1]), matrix)
        self._matrix = matrix

    def jvp(self, v: Tensor) -> Tensor:
        return self._matrix @ v

    def vjp(self, w: Tensor) -> Tensor:
        return w @ self._matrix

    def slabs(self) -> Iterator[Tensor]:
        return iter(self._matrix.split(max(1, _SLAB_ENTRIES // self.shape[0]), 1))

    def as_matrix(self) -> Tensor:
        return self._matrix


class Factors(NamedTuple):
    """The columns of one p × q parameter. Row i is left[i]ᵀ·right[i], flattened.

    ``left`` is m × t × p and ``right`` is m × t × q. For a linear layer they are the gradients at
    its outputs and its inputs, at each of the t times that row i's sample passes through it.
    """

    left: Tensor
    right: Tensor


class FactoredJacobian(FormedJacobian):
    """J by the `Factors` of each parameter, which take far less memory if the layers are wide."""

    def __init__(self, factors: Sequence[Factors]) -> None:
        self._factors = factors
        self._sizes = [left.shape[2] * right.shape[2] for left, right in factors]
        super().__init__((len(factors[0].left), sum(self._sizes)), factors[0].left)

    def jvp(self, v: Tensor) -> Tensor:
        total = self.example.new_zeros(self.shape[0])
        for (left, right), piece in zip(self._factors, v.split(self._sizes), strict=True):
            total += (left @ piece.view(left.shape[2], right.shape[2]) * right).sum((1, 2))
        return total

    def vjp(self, w: Tensor) -> Tensor:
        result = w.new_empty(self.shape[1])
        for (left, right), piece in zip(self._factors, result.split(self._sizes), strict=True):
            out = piece.view(left.shape[2], right.shape[2])
            torch.mm((left * w[:, None, None]).flatten(0, 1).T, right.flatten(0, 1), out=out)
        return result

    def row_lengths(self) -> Tensor:
        squares = [((a @ a.mT) * (b @ b.mT)).sum((1, 2)) for a, b in self._factors]
        return torch.stack(squares).sum(0).clamp_min_(0).sqrt_()

    def slabs(self) -> Iterator[Tensor]:
        for left, right in self._factors:
            for part in left.split(max(1, _SLAB_ENTRIES // (len(left) * right.shape[2])), 2):
                yield (part.mT * right if left.shape[1] == 1 else part.mT @ right).flatten(1)

    def _computed_gram(self, metric: Tensor | None) -> Callable[[], Array]:
        """With no metric, ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩⟨b, d⟩ may save forming the entries."""
        m, n = self.shape
        shapes = [(*left.shape[1:], right.shape[2]) for left, right in self._factors]
        is_cheaper = sum(t * t * (p + q) for t, p, q in shapes) < n
        if metric is not None or not is_cheaper or (m * max(shapes)[0]) ** 2 > _MAX_FACTOR_GRAM:
            return super()._computed_gram(metric)
        total = _in_double(self.example.new_zeros(m, m))
        for factors, (t, _, _) in zip(self._factors, shapes, strict=True):
            left, right = (_in_double(factor.flatten(0, 1)) for factor in factors)
            total += (left @ left.T).mul_(right @ right.T).view(m, t, m, t).sum((1, 3))
        return _reader(total)


class Submatrix(FormedJacobian):
    """The ``rows`` of another Jacobian, which are zero outside the ``free`` columns.

    ``rows`` is a host tensor.
    It copies nothing, and takes K from the other, so changing a working set costs little.
    """

    def __init__(self, whole: FormedJacobian, rows: Tensor, free: Tensor | None = None) -> None:
        super().__init__((len(rows), whole.shape[1]), whole.example)
        self._whole, self._host_rows, self._free = whole, rows, free
        self._rows = upload_indices(rows, whole.example.device)

    def jvp(self, v: Tensor) -> Tensor:
        return self._whole.jvp(self._masked(v))[self._rows]

    def vjp(self, w: Tensor) -> Tensor:
        scattered = w.new_zeros(self._whole.shape[0]).index_copy_(0, self._rows, w)
        return self._masked(self._whole.vjp(scattered))

    def slabs(self) -> Iterator[Tensor]:
        return (slab[self._rows] for slab in self._whole.scaled_slabs(self._free))

    def _computed_gram(self, metric: Tensor | None) -> Callable[[], Array]:
        if self._whole.shape[0] > _SHARED_GRAM_RATIO * self.shape[0]:
            return super()._computed_gram(metric)
        if self._free is not None:
            metric = self._free.to(self.example) if metric is None else metric * self._free
        rows, whole = self._host_rows.numpy(), self._whole.queue_gram(metric)
        return lambda: whole()[np.ix_(rows, rows)]

    def _masked(self, v: Tensor) -> Tensor:
        return v if self._free is None else v * self._free
