"""The base class of the constraints that a user can declare, and extend."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor


class Constraint(ABC):
    """A constraint h(x) = 0 on one parameter x, with whatever closed forms are known for it.

    A subclass must give `value`. Each other method is optional, and replaces a general but slower
    way to the same answer. Below, J is the Jacobian of h at x. Directions v are shaped like x, and
    multipliers w like h. `jvp`, `vjp` and `solve` are checked against autograd when first used.

    Example:
        >>> class ZeroMean(Constraint):
        ...     def value(self, x):
        ...         return x.sum(-1)
        ...
        ...     def solve(self, x, w):
        ...         return w / x.shape[-1]
        >>> from torch_fletcher import minimize
        >>> minimize(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [0.0, 0.0], ZeroMean()).x
        tensor([ 1.0000, -1.0000], dtype=torch.float64)
    """

    #: ``radius`` must be below this.
    max_radius: ClassVar[float] = math.inf

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Return h(x), in torch operations that autograd can differentiate twice."""

    def jvp(self, x: Tensor, v: Tensor) -> Tensor:
        """Return Jv, the change in h along a direction."""
        raise NotImplementedError

    def vjp(self, x: Tensor, w: Tensor) -> Tensor:
        """Return Jᵀw, the gradient of a weighted sum of the entries of h."""
        raise NotImplementedError

    def solve(self, x: Tensor, w: Tensor) -> Tensor:
        """Return (JJᵀ)⁻¹w, or the pseudo-inverse's product. With it, J is never formed."""
        raise NotImplementedError

    def nearest(self, x: Tensor) -> Tensor:
        """Return the feasible point that is nearest to x, at least to first order in h(x)."""
        raise NotImplementedError

    def check(self, shape: torch.Size) -> None:  # noqa: B027
        """Raise ``ValueError``, with the reason and the fix, if x cannot have this shape."""

    # The rest is how the package uses a constraint. Only the built-in ones override it.

    #: Whether it can be trained on sharded (FSDP2) parameters.
    _shards: ClassVar[bool] = False

    def _check_parameter(self, param: Tensor) -> None:  # noqa: B027
        """Raise as `check` does, for a reason other than the shape."""

    def _meaning(self, shape: torch.Size) -> object:
        """Return a key that is equal for constraints that are equivalent on this shape."""
        return id(self)

    def _description(self) -> str:
        """Return the text that stands for the constraint in parameter groups and checkpoints."""
        return type(self).__name__
