"""The interface through which every method sees a constraint.

A `Constraint` is what the user declares. A `Term` is a constraint applied to a piece of x. Its
equations h = 0 come in blocks, and C is the region where every block has ‖h‖ ≤ R, the radius. A
`Linearization` is a term at one point. Points, directions and multipliers are flat real vectors.
"""

from __future__ import annotations

import bisect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..linalg.select import EXACT, SolveBudget
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.system import ClosedForm, LinearSystem
from ..utils.rounding import Rounding
from ..utils.vectors import Operator, norm, to_real

# To stay short, a message names this many rows at most, and none below this fraction of the worst.
_MAX_NAMED_ROWS, _NAMED_FRACTION = 5, 0.1


class SecondDerivatives(ABC):
    """The second derivatives of h at one point."""

    @abstractmethod
    def curvature(self, w: Tensor) -> Operator:
        """Return the map v ↦ (Σ wᵢ∇²hᵢ)v. It also takes a matrix whose rows are directions."""

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        """Return Σ wᵢ∇²hᵢ, if it is sparse."""
        return None

    @abstractmethod
    def second_derivative(self, u: Tensor) -> Operator:
        """Return the map v ↦ D²h[u, v], the adjoint of w ↦ (Σ wᵢ∇²hᵢ)u."""


class Linearization(LinearSystem, SecondDerivatives):
    """h at x, the linear system of its Jacobian, and its second derivatives."""

    #: The largest block's ‖h‖.
    violation: float
    #: Whether `Term.corrected_step` ends on the manifold, so that a step need not be tangent.
    retracts = False

    @property
    @abstractmethod
    def is_at_rounding(self) -> bool:
        """Whether ‖h‖ is at rounding level."""

    @property
    def x_norm(self) -> float:
        return norm(self.x)

    @property
    def closed_forms(self) -> Sequence[ClosedForm]:
        """`Jacobian.closed_forms`, for a term that has other rows too."""
        return ()


class Box(NamedTuple):
    """Lower and upper bounds on a vector. A missing bound is infinite."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def around(cls, like: Tensor) -> Box:
        """Return the unbounded box for a vector of this shape."""
        return cls(torch.full_like(like, -math.inf), torch.full_like(like, math.inf))

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def require(self, x: Tensor) -> None:
        """Raise `NonFiniteError` outside the box, so that searches reject x as they do a NaN."""
        if not torch.equal(self.clamp(x), x):
            raise NonFiniteError("The point is outside its bounds, or NaN.")


class Term(ABC):
    """A constraint applied to a piece of x."""

    #: What messages call that piece.
    name: str
    #: How many entries it has.
    size: int
    #: The paper's R: the largest ‖h‖ that a block may have in C.
    radius: float
    rounding: Rounding
    #: Whether its products cost only a few passes over x.
    is_cheap = False
    #: Whether it cannot be rescaled, because its closed forms assume the original scaling.
    has_fixed_scale = True
    #: Whether it has bounds or inequalities. Solvers then see it only through a `Restriction`.
    has_inequalities = False

    @property
    def has_squared_slacks(self) -> bool:
        return False

    @abstractmethod
    def linearize(self, x: Tensor, budget: SolveBudget = EXACT) -> Linearization:
        """Return the linearization at x, or raise `NonFiniteError`."""

    @abstractmethod
    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        """Take a step with a second-order correction, or return ``None`` if it is too long."""

    @abstractmethod
    def restore(self, start: Linearization) -> Linearization:
        """Return a point whose ‖h‖ is as low as rounding allows, or raise `InfeasibleError`."""

    @abstractmethod
    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        """Split a vector like h into the user's shapes, each with the index of its parameter."""

    def moved(self, here: Linearization, step: Tensor) -> Tensor:
        """Return the point that a step leads to."""
        return here.x + step

    def bounds(self, x: Tensor) -> Box:
        """Return the bounds on its piece of x."""
        return Box.around(x)

    def inequalities(self, value: Tensor) -> Tensor:
        """Return a mask of the rows that are inequalities, c ≤ 0."""
        return torch.zeros_like(value, dtype=torch.bool)

    @property
    def has_bounds(self) -> bool:
        return False

    def violations(self, value: Tensor) -> Tensor:
        """Return the value, with zero for each inequality that is satisfied."""
        return value.masked_fill(self.inequalities(value) & (value < 0), 0.0)

    def shaped_multipliers(self, w: Tensor, bound_multipliers: Tensor) -> list[tuple[int, Tensor]]:
        """Return the multipliers w of its rows and those of its bounds, split as by `shaped`."""
        return self.shaped(w)

    def radius_is_attainable(self, here: Linearization) -> bool:
        """Return False if the point is outside C and R is below the rounding error in h."""
        if here.violation <= self.radius:
            return True
        return self.rounding.noise * norm(here.row_magnitudes(here.x.abs())) <= self.radius

    def kink_advice(self, x: Tensor) -> str:
        """Return, for a message, what in h is not smooth and how to avoid it, if that is known."""
        return ""

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        """List, for a message, the few entries of h at which ``weights`` is largest in size."""
        return named_rows([("h", piece) for _, piece in self.shaped(value)], weights)


def named_rows(outputs: Sequence[tuple[str, Tensor]], weights: Tensor) -> str:
    """Format the worst rows, as "h[2] = 0.3". Outputs that share a letter are numbered."""
    (letters, pieces), names = zip(*outputs, strict=True), []
    starts = [0, *itertools.accumulate(len(to_real(piece)) for piece in pieces)]
    largest = weights.abs().topk(min(_MAX_NAMED_ROWS, len(weights)))
    for row in largest.indices[largest.values >= _NAMED_FRACTION * largest.values[0]].tolist():
        number = bisect.bisect(starts, row) - 1
        piece, letter = pieces[number], letters[number]
        output = f"[{letters[:number].count(letter)}]" if letters.count(letter) > 1 else ""
        entry = (row - starts[number]) // (2 if piece.is_complex() else 1)
        index = [int(i) for i in np.unravel_index(entry, piece.shape)]
        names.append(f"{letter}{output}{index or ''} = {piece.flatten()[entry].item():.3g}")
    return ", ".join(names)


def unreachable(name: str, violation: float) -> InfeasibleError | NonFiniteError:
    """Return the error to raise when restoration by a closed form has failed."""
    if not math.isfinite(violation):
        return NonFiniteError(f"‖h‖ is NaN or inf for {name}. Reinitialise the weights.")
    return InfeasibleError(
        f"Cannot restore {name}: ‖h‖ stops falling at {violation:.3g}. Either the constraint is "
        "infeasible or constant, or the start is singular, as an all-zero or rank-deficient "
        "weight is. Initialise it at random, for example with torch.nn.init.orthogonal_. What must "
        "start at zero, such as LoRA's B or the row of a padding_idx, has to be left out."
    )


def restored_warning(names: Sequence[str]) -> str:
    return (
        f"Restored {list_names(names)} from outside the region ‖h‖ ≤ radius. That is expected of a "
        "new network under a constraint on its outputs. To start a weight feasible, use "
        "constrain(module) or call optimizer.restore() first."
    )


def list_names(names: Sequence[str]) -> str:
    """Join the first few names."""
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def in_order(pieces: Sequence[tuple[int, Tensor]]) -> list[Tensor]:
    """Sort the output of `Term.shaped` into the order of the parameters."""
    return [tensor for _, tensor in sorted(pieces, key=lambda piece: piece[0])]


def name_of(function: object) -> str:
    """Return what a message calls the user's callable."""
    return getattr(function, "__qualname__", type(function).__name__)
