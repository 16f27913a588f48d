"""The functional interface: `minimize` and `fletcher_penalty`."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .context import differentiating, twice_differentiable
from .interop.assignment import AnyConstraint, form_of, items_of, normalized
from .interop.binding import bind_product, refuse_limits
from .interop.callbacks import Callback
from .interop.direct import driver_for
from .interop.groups import bare_groups
from .interop.misuse import outside_inference_mode
from .interop.spellings import respelled
from .problem.penalty import attached_penalty
from .results import Result


def minimize(
    f: Callable[[Tensor], Tensor],
    x0: Any,
    constraint: AnyConstraint | None = None,
    method: str | type[Optimizer] = "newton",
    *,
    max_steps: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    max_time: float | None = None,
    **options: Any,
) -> Result:
    """Minimise f(x) subject to a constraint, and return a `Result` whose ``x`` is a new tensor.

    Args:
        f: maps a tensor shaped like ``x0`` to the loss, with torch operations.
        x0: a tensor, array or list, which is left as it was. Lists and integers become float64,
            and a list becomes float32 if f or h refuses that.
        constraint: ``Stiefel()``, ``Sphere()``, a function of x that returns h, or a list of these.
        method, **options: as for `FletcherOptimizer`. ``tol`` sets both first-order tolerances,
            and ``constraints`` and SciPy's dicts are understood too.
        max_steps, callback, progress, max_time: as for `FletcherOptimizer.solve`.

    Example:
        >>> result = minimize(lambda x: x @ x, [1.0, 2.0], constraint=lambda x: x.sum() - 1)
        >>> result.x
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """
    if not callable(f):
        raise TypeError(f"f must be a function of x; got {f!r}")
    constraint, options = respelled(constraint, options)
    if constraint is None or "none" in map(form_of, items_of(normalized(constraint))):
        raise TypeError(
            "constraint must be Stiefel(), Sphere(), a function of x that returns h, or a list of "
            "these."
        )

    def solve(x: Tensor) -> Result:
        driver = driver_for([("x", x)], constraint, method, options)
        result = driver.solve(lambda: f(x), max_steps, callback, progress, max_time)
        return dataclasses.replace(result, x=x.detach())

    with outside_inference_mode():
        x = _variable(x0, torch.float64)
        try:
            return solve(x)
        except RuntimeError as error:
            # A list has no dtype of its own, so it takes that of the data.
            if hasattr(x0, "dtype") or not re.search(
                r"(?i)double.*float|float.*double", str(error)
            ):
                raise
        return solve(_variable(x0, torch.float32))


def _variable(x0: Any, default: torch.dtype) -> Tensor:
    x = (x0 if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0))).detach()
    keeps_dtype = x.is_complex() or (x.is_floating_point() and hasattr(x0, "dtype"))
    dtype = x.dtype if keeps_dtype else default
    return x.to(dtype, copy=True, memory_format=torch.contiguous_format).requires_grad_()


def fletcher_penalty(
    loss: Tensor | Callable[[], Tensor],
    params: Tensor | Iterable[Any] | nn.Module,
    constraint: AnyConstraint | None,
    penalty: float | Tensor,
) -> Tensor:
    """Return g = f − ⟨h, λ(x)⟩ + β‖h‖², whose first and second derivatives are exact in autograd.

    Args:
        loss: f at the parameters, with its graph, or a function that returns it. ∇g needs two
            derivatives of f, and ∇²g needs three.
        params, constraint: as for `FletcherOptimizer`.
        penalty: the paper's β.

    Example:
        >>> x = torch.tensor([2.0, 0.0], requires_grad=True)
        >>> fletcher_penalty(x[0], [x], lambda x: x @ x - 1, penalty=1.0).item()
        10.25
    """
    beta = penalty.item() if isinstance(penalty, Tensor) else penalty
    if not 0 <= beta < math.inf:
        raise ValueError(f"penalty must be finite and at least 0; got {penalty}")
    params = [params] if isinstance(params, Tensor) else params
    product = bind_product(bare_groups(params, constraint), "fletcher_penalty")
    if product.has_limits:
        refuse_limits("fletcher_penalty")
    if callable(loss):
        with torch.enable_grad(), twice_differentiable():
            loss = loss()
    if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
        raise ValueError("loss must be one number on the graph of the parameters, not detached.")
    with differentiating(product.variables.device):
        here = product.linearize(product.variables.read())
        return attached_penalty(product.attach(loss), here, penalty)
