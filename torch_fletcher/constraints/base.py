"""The constraint abstraction that every method stands on.

A `Constraint` is what the user declares. A `Term` is the equations that it gives on one piece of x,
in blocks that each have their own bound on ‖h‖. A `Linearization` is a term at one point. Points,
directions, values and multipliers are all flat real vectors.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..errors import InfeasibleError, NonFiniteError
from ..linalg.choice import EXACT, Effort
from ..linalg.system import LinearSystem
from ..rounding import Rounding
from ..vectors import Operator, norm


class Linearization(LinearSystem):
    """h at x, the linear system of its Jacobian, and its second derivatives."""

    #: The largest block's ‖h‖.
    violation: float
    #: Whether `Term.land` ends on the manifold, so that a step need not be tangent.
    retracts = False

    @abstractmethod
    def curvature(self, w: Tensor) -> Operator:
        """Return the map v ↦ (Σ wᵢ∇²hᵢ)v. It also takes a matrix whose rows are directions."""

    @abstractmethod
    def bend(self, u: Tensor) -> Operator:
        """Return the map v ↦ D²h[u, v], the adjoint of w ↦ (Σ wᵢ∇²hᵢ)u."""

    @property
    @abstractmethod
    def is_settled(self) -> bool:
        """Whether ‖h‖ is down to rounding."""

    @property
    def x_norm(self) -> float:
        return norm(self.x)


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

    @abstractmethod
    def linearize(self, x: Tensor, effort: Effort = EXACT) -> Linearization:
        """Return the term at x, or raise `NonFiniteError`."""

    @abstractmethod
    def land(self, start: Linearization, step: Tensor) -> Linearization | None:
        """Take a step and cancel its second-order effect on h, or refuse it as too long."""

    @abstractmethod
    def restore(self, start: Linearization) -> Linearization:
        """Return a point whose ‖h‖ is as low as rounding allows, or raise `InfeasibleError`."""

    @abstractmethod
    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        """Cut a vector like h into the user's shapes, each with the place of its parameter."""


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
