"""The constraint abstraction that every method stands on.

A `Constraint` is what the user declares. A `Term` is the equations that it gives on one piece of x,
in blocks that each have their own bound on ‖h‖. A `Linearization` is a term at one point. Points,
directions, values and multipliers are all flat real vectors.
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
from ..linalg.system import LinearSystem
from ..utils.rounding import Rounding
from ..utils.vectors import Operator, norm, to_real

# A message names at most this many rows, and none with less than this share of the worst one's.
_NAMED_ROWS, _NAMED_SHARE = 5, 0.1


class Linearization(LinearSystem):
    """h at x, the linear system of its Jacobian, and its second derivatives."""

    #: The largest block's ‖h‖.
    violation: float
    #: Whether `Term.corrected_step` ends on the manifold, so that a step need not be tangent.
    retracts = False

    @abstractmethod
    def curvature(self, w: Tensor) -> Operator:
        """Return the map v ↦ (Σ wᵢ∇²hᵢ)v. It also takes a matrix whose rows are directions."""

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        """Return Σ wᵢ∇²hᵢ, if it is sparse."""
        return None

    @abstractmethod
    def second_derivative(self, u: Tensor) -> Operator:
        """Return the map v ↦ D²h[u, v], the adjoint of w ↦ (Σ wᵢ∇²hᵢ)u."""

    @property
    @abstractmethod
    def is_at_rounding(self) -> bool:
        """Whether ‖h‖ is down to rounding."""

    @property
    def x_norm(self) -> float:
        return norm(self.x)


class Box(NamedTuple):
    """The bounds on a vector. An entry with none has an infinite one."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def around(cls, like: Tensor) -> Box:
        """Return the box that holds everything."""
        return cls(torch.full_like(like, -math.inf), torch.full_like(like, math.inf))

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def require(self, x: Tensor) -> None:
        """Every search treats a point outside as it does one outside the domain of f."""
        if not torch.equal(self.clamp(x), x):
            raise NonFiniteError("The point is outside its bounds, or NaN.")


class Term(ABC):
    """Equations on a piece of x."""

    #: What messages call that piece.
    name: str
    #: How many entries it has.
    size: int
    #: The paper's R, for each block.
    radius: float
    rounding: Rounding
    #: Whether its products cost only a few passes over x.
    is_cheap = False
    #: Whether its closed forms tie it to its own units.
    has_fixed_scale = True
    #: Whether it has bounds or inequalities. Solvers then see it only through a `Restriction`.
    has_inequalities = False

    @abstractmethod
    def linearize(self, x: Tensor, effort: SolveBudget = EXACT) -> Linearization:
        """Return the term at x, or raise `NonFiniteError`."""

    @abstractmethod
    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        """Take a step and cancel its second-order effect on h, or refuse it as too long."""

    @abstractmethod
    def restore(self, start: Linearization) -> Linearization:
        """Return a point whose ‖h‖ is as low as rounding allows, or raise `InfeasibleError`."""

    @abstractmethod
    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        """Cut a vector like h into the user's shapes, each with the place of its parameter."""

    def bounds(self, x: Tensor) -> Box:
        """Return the bounds on its piece of x."""
        return Box.around(x)

    def inequalities(self, value: Tensor) -> Tensor:
        """Mark the entries of its value that need only be at most zero."""
        return torch.zeros_like(value, dtype=torch.bool)

    def shaped_multipliers(self, w: Tensor, bound_multipliers: Tensor) -> list[tuple[int, Tensor]]:
        """Do `shaped`, with ``bound_multipliers`` as the multipliers of its bounds."""
        return self.shaped(w)

    def entered(self, here: Linearization) -> Linearization:
        """Return a linearization of the term that this one is a scaled form of, as its own."""
        return here

    def left(self, here: Linearization) -> Linearization:
        """Undo `entered`."""
        return here

    def allows(self, start: Linearization, end: Linearization) -> bool:
        """Return False for a step that leaves C in the units that the user wrote."""
        return True

    def can_hold(self, here: Linearization) -> bool:
        """Return False if this point is outside a C that is thinner than the rounding in h."""
        if here.violation <= self.radius:
            return True
        return self.rounding.noise * norm(here.row_magnitudes(here.x.abs())) <= self.radius

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        """Name the few entries of h whose weights are largest, with their values."""
        return named_rows([("h", piece) for _, piece in self.shaped(value)], weights)


def named_rows(outputs: Sequence[tuple[str, Tensor]], weights: Tensor) -> str:
    """Do `Term.worst_rows` for these outputs. Those with one letter are numbered."""
    (letters, pieces), names = zip(*outputs, strict=True), []
    starts = [0, *itertools.accumulate(len(to_real(piece)) for piece in pieces)]
    largest = weights.abs().topk(min(_NAMED_ROWS, len(weights)))
    for row in largest.indices[largest.values >= _NAMED_SHARE * largest.values[0]].tolist():
        number = bisect.bisect(starts, row) - 1
        piece, letter = pieces[number], letters[number]
        output = f"[{letters[:number].count(letter)}]" if letters.count(letter) > 1 else ""
        entry = (row - starts[number]) // (2 if piece.is_complex() else 1)
        index = [int(i) for i in np.unravel_index(entry, piece.shape)]
        names.append(f"{letter}{output}{index or ''} = {piece.flatten()[entry].item():.3g}")
    return ", ".join(names)


def unreachable(name: str, violation: float) -> InfeasibleError | NonFiniteError:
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
