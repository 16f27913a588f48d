"""The base class of the constraints that a user can declare, and extend."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import warn
from ..linalg.blocks import MatrixBlocks
from ..linalg.iterative import least_squares
from ..utils.derivatives import pull_back
from ..utils.vectors import Layout

_METHODS = "value", "jvp", "vjp", "solve", "nearest", "tangent", "correct"
# Conjugate gradients need an iteration for each equation, and in rounding up to this many.
_ITERATIONS_PER_ROW = 10


class Constraint(ABC):
    """A constraint h(x) = 0 on one parameter x, with whatever closed forms are known for it.

    A subclass must give `value`. `jvp`, `vjp`, `solve` and `nearest` each replace a general but
    slower way to the same answer, and the first three are checked against autograd when first used.
    `tangent` and `correct` are the two halves of a training step, and overriding one makes a
    variant of it. Below, J is the Jacobian of h at x. Directions v are shaped like x, and
    multipliers w like h.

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
        raise NotImplementedError(
            f"{type(self).__name__} does not define nearest. To move a weight onto the constraint, "
            "call constrain() or optimizer.restore()."
        )

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return what the base optimizer gets in place of the gradient: r = ∇f − Jᵀλ."""
        return gradient - self._normal_vector(x, gradient)

    def correct(self, start: Tensor, trial: Tensor) -> Tensor:
        """Return where a training step ends, given x before and after the base optimizer's step.

        That is `nearest` if a subclass gives it, and otherwise the normal step, to trial − J⁺h.
        """
        if "nearest" in self._overrides():
            return self.nearest(trial)
        return trial - self._normal_vector(trial, None)

    def check(self, shape: torch.Size) -> None:  # noqa: B027
        """Raise ``ValueError``, with the reason and the fix, if x cannot have this shape."""

    # The rest is how the package uses a constraint. Only the built-in ones override it.

    #: Whether it can be trained on sharded (FSDP2) parameters.
    _shards: ClassVar[bool] = False

    def _overrides(self) -> frozenset[str]:
        """Return the names of the public methods that the user has replaced."""
        own = next(c for c in type(self).__mro__ if c.__module__.startswith(f"{__package__}."))
        functions = {name: getattr(getattr(self, name), "__func__", None) for name in _METHODS}
        return frozenset(name for name, f in functions.items() if f is not getattr(own, name))

    def _normal_vector(self, x: Tensor, v: Tensor | None) -> Tensor:
        """Return J⁺Jv, or J⁺h if there is no v, for an override that calls ``super()``."""
        with torch.enable_grad():
            h = self.value(x := x.detach().requires_grad_())
            inputs, outputs = Layout([x]), Layout([h])
            w = torch.zeros_like(h := outputs.flatten([h])).requires_grad_()
            transposed = pull_back(h, [x], inputs, w, differentiable=True)
        jvp = partial(pull_back, transposed, [w], Layout([w]))
        vjp = partial(pull_back, h, [x], inputs)
        target = h.detach() if v is None else jvp(inputs.flatten([v]))
        if "solve" in self._overrides():
            solution = self.solve(x.detach(), *outputs.unflatten(target))
            return inputs.unflatten(vjp(outputs.flatten([solution])))[0]
        fit = least_squares(jvp, vjp, target, max_iterations=_ITERATIONS_PER_ROW * len(h))
        if not fit.converged:
            warn(f"The Jacobian of {type(self).__name__} is too ill-conditioned. Override solve.")
        return inputs.unflatten(fit.solution)[0]

    def _matrices(self, shape: Sequence[int]) -> MatrixBlocks | None:
        """Return the matrices that it reads a parameter as, if it does. Muon follows them."""
        return None

    def _check_parameter(self, param: Tensor) -> None:  # noqa: B027
        """Raise as `check` does, for a reason other than the shape."""

    def _meaning(self, shape: torch.Size) -> object:
        """Return a key that is equal for constraints that are equivalent on this shape."""
        return id(self)

    def _description(self) -> str:
        """Return the text that stands for the constraint in parameter groups and checkpoints."""
        return type(self).__name__
