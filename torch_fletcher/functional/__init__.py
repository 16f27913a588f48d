"""The functional interface: `minimize` and `fletcher_penalty`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..closures.callbacks import Callback
from ..errors import FletcherError, is_refusal
from ..interop.assignment import AnyConstraint, form_of, has_inequalities, items_of, normalized
from ..interop.binding import bind_product, refuse_inequalities
from ..interop.other_optimizers import allow_any_optimizer
from ..interop.param_groups import bare_groups
from ..methods.penalty import attached_penalty
from ..results import BatchResult, Result
from ..utils.context import (
    differentiating,
    outside_inference_mode,
    twice_differentiable,
    uncompiled,
)
from .arguments import Arguments, is_structured, translate_scipy
from .batch import solve_batch
from .single import Request, solve_single


@overload
def minimize(
    f: Callable[..., Tensor],
    x0: Any,
    constraint: Any = ...,
    method: Any = ...,
    *,
    batched: Literal[True],
    **options: Any,
) -> BatchResult: ...
@overload
def minimize(
    f: Callable[..., Tensor], x0: Any, constraint: Any = ..., method: Any = ..., **options: Any
) -> Result: ...
@uncompiled
def minimize(
    f: Callable[..., Tensor],
    x0: Any,
    constraint: AnyConstraint | None = None,
    method: str | type[Optimizer] = "newton",
    *,
    args: Sequence[Any] = (),
    differentiable: bool = False,
    batched: bool = False,
    max_steps: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    max_time: float | None = None,
    **options: Any,
) -> Result | BatchResult:
    """Minimise f(x) subject to constraints, and return a `Result` with the solution in ``x``.

    Args:
        f: maps x, in the form of ``x0``, to the loss, with torch operations.
        x0: a tensor, array or list of numbers, or a list or dict of tensors. It is not modified.
            Lists and integers become float64; a list becomes float32 if f or h needs that dtype.
        constraint: a function of x that returns what should be zero, an `Inequality`, a built-in
            constraint, or a list of these. A built-in one applies to each tensor of x.
        method: as for `FletcherOptimizer`.
        args: extra arguments, passed after x to f and to each constraint that takes more than x.
        differentiable: make ``x`` and ``fun`` differentiable, once, with respect to ``args`` and
            all other tensors that f, the constraints and the bounds read (implicit
            differentiation).
        batched: solve one problem for each index of the first dimension of ``x0`` and of the
            tensors in ``args``, and return a `BatchResult`. Write the functions for one problem.
        max_steps, callback, progress, max_time: as for `FletcherOptimizer.solve`.
        **options: as for `FletcherOptimizer`. ``tol`` sets ``grad_tol`` and ``feasibility_tol``.
            SciPy's ``bounds``, ``constraints`` and constraint dicts are understood too.

    Example:
        >>> result = minimize(lambda x: x @ x, [1.0, 2.0], constraint=lambda x: x.sum() - 1)
        >>> result.x
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x; got {f!r}")
    constraint, options = translate_scipy(constraint, options, batched=batched)
    if constraint is None or "none" in map(form_of, items_of(normalized(constraint))):
        raise TypeError(
            "minimize needs a constraint: a function of x that returns what should be zero, an "
            "Inequality of x, a built-in one such as Bounds() or Stiefel(), or a list of these."
        )
    args = args if isinstance(args, tuple | list) else (args,)
    request = Request(method, options, max_steps, max_time, callback, progress, differentiable)

    def solve(dtype: torch.dtype, *, stacks: bool = False) -> Result | BatchResult:
        arguments = Arguments(f, x0, constraint, args, dtype, stacks=stacks)
        if batched:
            result: Result | BatchResult = solve_batch(arguments, request)
        else:
            result = solve_single(arguments, request, _refuse)
        return dataclasses.replace(result, x=arguments.shaped(result.x))

    def fails_within(steps: int, dtype: torch.dtype) -> bool:
        """Return whether torch refuses the functions in this dtype, in so many steps."""
        trial = Request(method, options, steps, max_time, None, False, False, warns=False)
        try:
            arguments = Arguments(f, x0, constraint, args, dtype)
            solve_single(arguments.member(0) if batched else arguments, trial, _refuse)
        except (RuntimeError, ValueError) as error:
            return is_refusal(error)
        return False

    grad_mode = torch.is_grad_enabled()
    with outside_inference_mode(), torch.set_grad_enabled(grad_mode):
        try:
            return solve(torch.float64)
        except (RuntimeError, TypeError, AttributeError, ValueError) as error:
            if is_structured(x0):
                # Functions that fail on a list of tensors of one shape may expect them stacked.
                can_stack = not isinstance(x0, Mapping) and len({t.shape for t in x0}) == 1
                if isinstance(error, RuntimeError) or not can_stack:
                    raise
                return solve(torch.float64, stacks=True)
            # A list has no dtype of its own, so it takes float32 if only that suits the functions.
            is_open = isinstance(error, RuntimeError | ValueError) and not hasattr(x0, "dtype")
            if not (is_open and is_refusal(error) and fails_within(1, torch.float64)):
                raise
            in_float64 = error
        try:
            return solve(torch.float32)
        except (RuntimeError, ValueError) as error:
            if not (is_refusal(error) and fails_within(0, torch.float32)):
                raise
        raise in_float64


def _refuse(result: Result) -> None:
    raise FletcherError(
        f"The solve ended with {result.status.name}, so its x has no gradient. Check "
        f"result.success before using it in a loss. {result.message}"
    )


@uncompiled
def fletcher_penalty(
    loss: Tensor | Callable[[], Tensor],
    params: Tensor | Iterable[Any] | nn.Module,
    constraint: AnyConstraint | None,
    penalty: float | Tensor,
) -> Tensor:
    """Return Fletcher's augmented Lagrangian, with exact first and second derivatives in autograd.

    It is g = f − ⟨h, λ(x)⟩ + β‖h‖², where λ(x) are the least-squares multipliers. For a large
    enough β, its minima near the feasible set are the constrained minima of f.

    Args:
        loss: f at the parameters, with its graph, or a function that returns it. ∇g needs two
            derivatives of f, and ∇²g needs three.
        params: as for `FletcherOptimizer`.
        constraint: as for `FletcherOptimizer`, but with equalities only.
        penalty: the penalty parameter β.

    Example:
        >>> x = torch.tensor([2.0, 0.0], requires_grad=True)
        >>> fletcher_penalty(x[0], [x], lambda x: x @ x - 1, penalty=1.0).item()
        10.25
    """
    beta = penalty.item() if isinstance(penalty, Tensor) else penalty
    if not 0 <= beta < math.inf:
        raise ValueError(f"penalty must be finite and at least 0; got {penalty}")
    params = [params] if isinstance(params, Tensor) else params
    product = bind_product(groups := bare_groups(params, constraint), "fletcher_penalty")
    if has_inequalities(groups):
        refuse_inequalities("fletcher_penalty")
    if product.scales:
        raise ValueError("fletcher_penalty has no state to keep scale=None in. Give it a number.")
    allow_any_optimizer(product.variables.params)
    if callable(loss):
        with torch.enable_grad(), twice_differentiable():
            loss = loss()
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        raise ValueError("loss must be one number on the graph of the parameters, not detached.")
    with differentiating(product.variables.device):
        here = product.linearize(product.variables.read())
        return attached_penalty(product.attach(loss), here, penalty)
