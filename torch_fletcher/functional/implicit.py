"""Implicit differentiation: attaching a solution to the graph of the tensors its problem reads.

The derivative of x comes from the linearised KKT conditions, and that of f from the Lagrangian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import FletcherError, warn
from ..solver.sensitivity import FLAT, SINGULAR, Linearized
from ..terms.term import Box, list_names
from ..utils.context import (
    FullPrecision,
    differentiating,
    twice_differentiable,
    uncompiled,
    without_autocast,
)
from ..utils.derivatives import leaves_of
from ..utils.rounding import rounding_of
from ..utils.vectors import gaussian_like, norm, to_real

Values = Callable[[Tensor], tuple[Tensor, Tensor]]


def attached(
    solution: Linearized,
    values: Values,
    bounds: Box,
    degeneracies: dict[str, Tensor],
    members: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return x and f with their first derivatives. All tensors may have a leading batch dimension.

    Args:
        values: evaluates f and the constraint rows, on the graph of the user's tensors.
        degeneracies: for each reason why x may have no derivative, a mask of where it applies.
        members: the indices in a batch, for messages.
    """
    x, multipliers, sides, redundancy, vjp = solution
    is_fixed = (sides != 0) | (bounds.lower == bounds.upper)
    with torch.enable_grad(), without_autocast(x.device), FullPrecision(), twice_differentiable():
        # A variable that is fixed at a bound moves with that bound.
        bound = torch.where(is_fixed, torch.where(sides < 0, bounds.upper, bounds.lower), 0.0)
        shift, leaf = bound - bound.detach(), x.detach().requires_grad_()
        f, rows = values(leaf + shift)
        lagrangian = f - (multipliers * rows).sum(-1)
        inputs = [t for t in leaves_of(lagrangian) if t is not leaf and t.requires_grad]
        if not inputs:
            return x, f.detach()
        total = lagrangian.sum()
        (gradient,) = torch.autograd.grad(total, leaf, create_graph=True, materialize_grads=True)
        if redundancy.any() and _inputs_break_redundancy(rows, redundancy, inputs):
            is_singular = redundancy.any(-1) | degeneracies.get(SINGULAR, False)
            degeneracies = {**degeneracies, SINGULAR: is_singular}

        @uncompiled
        def x_vjp(incoming: Tensor) -> tuple[Tensor, ...]:
            with differentiating(x.device):
                u, w, is_unexplained = vjp(incoming * ~is_fixed)
            is_used = incoming.any(-1)
            for reason, mask in {FLAT: is_unexplained, **degeneracies}.items():
                _warn_of_doubt(reason, mask & is_used, members)
            return u, w, incoming * is_fixed

        def f_vjp(incoming: Tensor) -> tuple[Tensor, ...]:
            if SINGULAR in degeneracies:
                _warn_of_doubt(SINGULAR, degeneracies[SINGULAR] & (incoming != 0), members)
            return (incoming,)

        moved = OnceDifferentiable.apply(x, x_vjp, gradient, rows, shift)
        return moved, OnceDifferentiable.apply(f.detach(), f_vjp, lagrangian)


def without_derivative(
    values: list[Tensor], inputs: list[Tensor], refuse: Callable[[], None]
) -> list[Tensor]:
    """Return values that call ``refuse`` when asked for a derivative, and pass on no gradient.

    They are attached to ``inputs``, as autograd skips nodes that lead to no tensor that it needs.
    """

    def nothing(incoming: Tensor) -> list[None]:
        if incoming.any():
            refuse()
        return [None] * len(inputs)

    return [OnceDifferentiable.apply(value, nothing, *inputs) for value in values]


def _inputs_break_redundancy(rows: Tensor, redundancy: Tensor, inputs: list[Tensor]) -> bool:
    """Return whether redundant constraints would become inconsistent if the inputs changed."""
    if not rows.requires_grad:
        return False
    sizes = []
    for weights in redundancy, redundancy * gaussian_like(redundancy):
        found = torch.autograd.grad(rows, inputs, weights, retain_graph=True, allow_unused=True)
        sizes.append([0.0 if g is None else norm(to_real(g)) for g in found])
    level = rounding_of(rows.dtype).quarter
    return any(along > level * generic for along, generic in zip(*sizes, strict=True))


def _warn_of_doubt(reason: str, mask: Tensor, members: Tensor | None) -> None:
    if mask.any():
        places = [] if members is None else sorted(members[mask].tolist())
        whose = f" of members {list_names([*map(str, places)])}" if places else ""
        warn(f"The gradient through the solution{whose} may be wrong or not exist: {reason}.")


class OnceDifferentiable(torch.autograd.Function):
    """Returns ``value``, with ``vjp`` as its backward pass. Differentiating that again raises."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, vjp: Callable[[Tensor], Any], *inputs: Tensor) -> Tensor:
        ctx.input_gradients = vjp
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with torch.no_grad():
            gradients = ctx.input_gradients(incoming.detach())
        if torch.is_grad_enabled():
            gradients = [
                g if g is None else _NoSecondDerivative.apply(g, incoming, *inputs)
                for g in gradients
            ]
        return None, None, *gradients


class _NoSecondDerivative(torch.autograd.Function):
    """Attaches a gradient to all that it depends on, so that any second derivative raises."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise FletcherError(
            "A solution from minimize(differentiable=True) has first derivatives only. For a "
            "second one, take differences of the gradient."
        )
