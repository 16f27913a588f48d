"""Many small problems at once, with dense derivatives. Each tensor has a row for each member."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.func import grad, jacrev

from ...terms.term import Box
from ...utils.counters import check_time
from ...utils.nests import map_tensors
from ...utils.rounding import rounding_of

T = TypeVar("T")


class BatchEvaluation(NamedTuple):
    """f, the rows, and their first derivatives."""

    f: Tensor
    rows: Tensor
    gradient: Tensor
    jacobian: Tensor

    def is_finite(self) -> Tensor:
        total = self.f + self.rows.sum(1) + self.gradient.sum(1) + self.jacobian.sum((1, 2))
        return total.isfinite()


class Candidates(NamedTuple):
    """Some members of a batch, each at a possible solution on its own working set.

    Attributes:
        sides: marks the variables fixed at a bound, as in `WorkingSet`.
        rows: marks the rows that are equations there.
        hessian: that of the Lagrangian.
        steps: how many it took to get there.
    """

    members: Tensor
    x: Tensor
    sides: Tensor
    rows: Tensor
    evaluation: BatchEvaluation
    multipliers: Tensor
    hessian: Tensor
    steps: Tensor


class Batch:
    """Minimise f subject to rows that are zero or at most zero, within bounds.

    Args:
        values: f and all the rows of one member, from its x and its own ``args``.
        kept: the rows that are not constant. ``inequalities`` marks some of those.
    """

    def __init__(
        self,
        values: Callable[..., tuple[Tensor, Tensor]],
        args: Sequence[Any],
        bounds: Box,
        kept: Tensor,
        inequalities: Tensor,
    ) -> None:
        self._values, self._args, self.kept, self.inequalities = values, args, kept, inequalities
        self.dtype, self.rounding = bounds.lower.dtype, rounding_of(bounds.lower.dtype)
        #: The algebra squares J, so it is in double precision where there is any.
        self.wide = self.dtype if bounds.lower.device.type == "mps" else torch.float64
        self.bounds = Box(*(side.detach().to(self.wide) for side in bounds))
        self._dims = [0 if isinstance(t, Tensor) else None for t in args]

    def rounded(self, x: Tensor) -> Tensor:
        """Return the point that the functions will see."""
        return x.to(self.dtype).to(self.wide)

    def mapped(self, members: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return f and all the rows of these members, in their own dtype."""
        return cast(tuple[Tensor, Tensor], self._map(self._values, members, x))

    def values(self, members: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        f, rows = self.mapped(members, x)
        return f.to(self.wide), rows[:, self.kept].to(self.wide)

    def evaluation(self, members: Tensor, x: Tensor) -> BatchEvaluation:
        def one(x: Tensor, *args: Any) -> Any:
            def stacked(x: Tensor) -> tuple[Tensor, Tensor]:
                f, rows = self._values(x, *args)
                return (both := torch.cat([f[None], rows[self.kept]])), both

            return jacrev(stacked, has_aux=True)(x)

        slopes, both = (t.to(self.wide) for t in self._map(one, members, x))
        return BatchEvaluation(both[:, 0], both[:, 1:], slopes[:, 0], slopes[:, 1:])

    def hessian(self, members: Tensor, x: Tensor, multipliers: Tensor) -> Tensor:
        """Return the Hessian of each member's Lagrangian."""

        def one(x: Tensor, multipliers: Tensor, *args: Any) -> Any:
            def lagrangian(x: Tensor) -> Tensor:
                f, rows = self._values(x, *args)
                return f - (multipliers * rows[self.kept]).sum()

            return jacrev(grad(lagrangian))(x)

        found = self._map(one, members, x, multipliers)
        return cast(Tensor, found.to(self.wide) + 0)  # Autograd may return an immutable zero.

    def _map(self, function: Callable[..., Any], members: Tensor, *own: Tensor) -> Any:
        """Apply ``vmap``. Differentiate inside it, or each row would copy the members' matrices."""
        check_time()
        args = [t[members] if isinstance(t, Tensor) else t for t in self._args]
        dims = (*[0] * len(own), *self._dims)
        return torch.vmap(function, dims)(*(t.to(self.dtype) for t in own), *args)


def taken(nest: T, members: Tensor) -> T:
    """Return these members of each tensor in a tuple."""
    if members.dtype is torch.bool:
        members = members.nonzero()[:, 0]
    return cast(T, map_tensors(lambda t: t.index_select(0, members), nest))


def joined(nests: Sequence[T]) -> T:
    return cast(T, map_tensors(lambda *each: torch.cat(each), *nests))
