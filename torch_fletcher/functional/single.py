"""Solving one `minimize` problem, with derivatives through its solution if they are asked for."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..closures.callbacks import Callback
from ..closures.solving import ClosureCall
from ..errors import ConstraintError
from ..problem.certificate import needed_certificate
from ..results import Result
from ..solver.sensitivity import WEAKLY_ACTIVE, Sensitivity
from ..terms.term import in_order
from .arguments import Arguments
from .flat import FlatProblem
from .implicit import attached, without_derivative


class Request(NamedTuple):
    """The arguments of `minimize` that are the same for every member of a batch."""

    method: Any
    options: dict[str, Any]
    max_steps: int | None
    max_time: float | None
    callback: Callback | None
    progress: bool
    differentiable: bool
    #: Whether to warn of a solve that does not succeed.
    warns: bool = True


def solve_single(
    arguments: Arguments, request: Request, refuse: Callable[[Result], None]
) -> Result:
    """Return a result whose ``x`` is a list of tensors. Backward on a failure calls ``refuse``."""
    call = ClosureCall.of(arguments.params, arguments.constraint(), request.method, request.options)

    def closure() -> Tensor:
        return arguments.loss(arguments.tensors)

    budget = request.max_steps, request.callback, request.progress, request.max_time
    result = call.solve(closure, *budget, warns=request.warns)
    tensors = [t.detach() for t in arguments.tensors]
    if not request.differentiable:
        return dataclasses.replace(result, x=tensors)
    fun = torch.tensor(result.fun, dtype=tensors[0].dtype.to_real(), device=tensors[0].device)
    if not torch.is_grad_enabled():
        return dataclasses.replace(result, x=tensors, fun=fun)
    flat = FlatProblem(arguments, call.groups)
    if not result.success:
        fun, *tensors = without_derivative([fun, *tensors], flat.inputs(), lambda: refuse(result))
        return dataclasses.replace(result, x=tensors, fun=fun)
    tolerances = call.method.tolerances
    with call.problem_of(closure, "minimize", keep_side_effects=False) as problem:
        sensitivity = Sensitivity(problem.first_evaluation(), tolerances)
        if problem.objective.has_double_backward is False:
            raise ConstraintError(
                "differentiable=True needs second derivatives of f, and autograd has none here. "
                "Write f with operations that it can differentiate twice."
            )
        solution, unscaled = sensitivity.linearized(), sensitivity.solution.unscaled
        is_kink = problem.is_weakly_active(sensitivity.solution)
        reason = WEAKLY_ACTIVE if is_kink else sensitivity.degeneracy
        solution = solution._replace(x=problem.snapped(solution.x))
        if not torch.equal(unscaled.x, problem.start):
            certificate = needed_certificate(sensitivity.solution, tolerances)
            multipliers = in_order(unscaled.shaped_multipliers())
            result = dataclasses.replace(result, certificate=certificate, multipliers=multipliers)
    degeneracies = {reason: fun.new_ones((), dtype=torch.bool)} if reason else {}
    place = None if arguments.place is None else torch.tensor(arguments.place, device=fun.device)
    x, f = attached(solution, flat.values, flat.bounds(), degeneracies, place)
    return dataclasses.replace(result, x=flat.tensors(x), fun=flat.sign * f)
