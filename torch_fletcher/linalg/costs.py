"""Estimates of the time and memory that each way of solving with J would take.

They come from shapes alone, never from a clock, so every run and every rank chooses alike. The unit
is a microsecond on one CPU core. Only ratios are used, and an error of a factor of two is harmless.
"""

from __future__ import annotations

from typing import NamedTuple

from ..errors import ConstraintError

# Starting a backward pass, and running one node of its graph.
_PASS, _NODE = 30.0, 6.0
# Reading or writing one entry of a tensor, and one multiply-add in a product of matrices.
_ENTRY, _MULTIPLY_ADD = 1e-3, 8e-5
# A symmetric eigendecomposition, for each square and each cube of its order.
_EIGH_SQUARE, _EIGH_CUBE = 6e-2, 1.6e-4
# A batch of backward passes reads the graph's saved tensors this many times faster for each row.
_BATCH_GAIN = 20
#: The most entries of a dense J, which is 1 GB in float32, and the most rows of a dense JJᵀ.
MAX_ENTRIES, MAX_ORDER = 2**28, 2**12


class TooLarge(ConstraintError):
    """J or JJᵀ would not fit in memory. A caller that can iterate catches this."""

    @classmethod
    def of(cls, rows: int, columns: int) -> TooLarge:
        return cls(
            f"A Jacobian of {rows:,} equations in {columns:,} variables is too large to form, and "
            "iterating on it needs a constraint that autograd can differentiate twice. Use fewer "
            "equations, or optimizer.lagrangian, which needs no Jacobian."
        )


def require_fit(rows: int, columns: int) -> None:
    if rows * columns > MAX_ENTRIES:
        raise TooLarge.of(rows, columns)


class GraphSize(NamedTuple):
    """The nodes of an autograd graph, and the entries of its gradients and its saved tensors."""

    nodes: int
    gradients: int
    saved: int

    @property
    def product(self) -> float:
        """The time of one backward pass."""
        return _PASS + _NODE * self.nodes + _ENTRY * (self.gradients + self.saved)

    @property
    def row(self) -> float:
        """The time that one more row adds to a batched backward pass."""
        return _ENTRY * (2 * self.gradients + self.saved / _BATCH_GAIN)


class Costs(NamedTuple):
    """The time of one product with J, and of forming J and factorising JJᵀ."""

    product: float
    dense: float

    @classmethod
    def of(cls, product: float, forming: float, rows: int, columns: int) -> Costs:
        """Add the work on the entries to the times that autograd takes."""
        order = min(rows, 4 * columns)  # A range finder reduces a tall J to about this many rows.
        eigh = order**2 * (_EIGH_SQUARE + _EIGH_CUBE * order)
        factorising = _MULTIPLY_ADD * order * rows * columns + eigh
        # A step factorises twice: with the base optimizer's metric, and without.
        return cls(product + _ENTRY * columns, forming + _ENTRY * rows * columns + 2 * factorising)

    def operations(self, products: float) -> float:
        """Return how many operations of a sparse factorisation take as long as so many products."""
        return products * self.product / _ENTRY

    @property
    def products(self) -> float:
        """How many products take as long as the dense method."""
        return self.dense / self.product
