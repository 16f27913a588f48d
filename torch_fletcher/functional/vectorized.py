"""Solving the members of a batch at once under ``vmap``. `batch` solves any that are left."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..closures.misuse import explaining_numpy
from ..closures.solving import ClosureCall
from ..constraints.ball import Ball
from ..constraints.constraint import Constraint
from ..constraints.simple_set import SimpleSet
from ..errors import is_refusal, warn
from ..results import BatchCertificate, BatchResult, Status
from ..solver.batch import sensitivity as batch_sensitivity
from ..solver.batch.certificate import BatchOptimality
from ..solver.batch.loop import solve_vectorized
from ..solver.batch.problem import Batch, Candidates, joined, taken
from ..solver.loop import Budget
from ..terms.term import Box
from ..utils.context import differentiating
from ..utils.counters import Counters, OutOfTime, running
from .arguments import Arguments
from .flat import FlatProblem
from .implicit import attached
from .single import Request

# Each member has dense matrices, so those with more variables, rows and slacks go one by one.
_MAX_SIZE = 300
# A chunk of members has about this many matrix entries. More is fewer passes, and more memory.
_CHUNK_ENTRIES = 2**21


class PartialResult(NamedTuple):
    """The `BatchResult` of some members. It has no multipliers if they were never evaluated."""

    members: list[int]
    result: BatchResult


class Start(NamedTuple):
    """Where an uncertified member stopped, and after how many steps. Its own solve starts there."""

    tensors: list[Tensor]
    steps: int


class Unmappable(Exception):
    """The user's functions cannot run under ``vmap``."""


class VectorizedSolve:
    """A vectorized solve. Certified members go in ``solved``, and some others in ``starts``."""

    def __init__(self, arguments: Arguments, request: Request, count: int) -> None:
        self.solved: list[PartialResult] = []
        self.starts: dict[int, Start] = {}
        self._arguments, self._request, self._count = arguments, request, count
        member = arguments.member(0)
        call = ClosureCall.of(member.params, member.constraint(), request.method, request.options)
        self._method, self._radius = call.method, call.groups[0]["radius"]
        steps = self._method.traits.max_steps if request.max_steps is None else request.max_steps
        self.budget = Budget(steps, request.max_time)
        self.flat = FlatProblem(member, call.groups, (count,))

    def solve(self) -> None:
        if not self._method.traits.expects_hessian or self._request.callback:
            return
        if self.flat.product.scales or not all(map(self._is_mappable, self._arguments.items)):
            return
        for item in self._arguments.items:
            if isinstance(item, Constraint) and "nearest" in item._overrides():
                warn(f"{type(item).__name__}.nearest is not used for a batch that runs under vmap.")
        flat, self._bounds = self.flat, self.flat.bounds()
        with differentiating(device := self._bounds.lower.device), explaining_numpy():
            x = flat.flattened(self._arguments.tensors)
            first = Box(*(side[0] for side in self._bounds)).clamp(x[0])
            inequalities, constant = flat.row_kinds(first)
        if (size := x.shape[1] + len(constant) + int(inequalities.sum())) > _MAX_SIZE:
            return
        kept, self._row_count = (~constant).nonzero()[:, 0], len(constant)
        args = self._arguments.args
        self._batch = Batch(flat.values, args, self._bounds, kept, inequalities[kept])
        counters, members = Counters(), torch.arange(self._count, device=device)
        try:
            for index in members.split(max(1, _CHUNK_ENTRIES // size**2)):
                if found := self._find_candidates(index, x[index], counters):
                    self._certify(joined(found))
        except (RuntimeError, TypeError, ValueError) as error:
            if not is_refusal(error):
                raise
            raise Unmappable(error) from error

    def _is_mappable(self, item: object) -> bool:
        """Return False for a set that has slacks, or that differs between the members."""
        if not isinstance(item, SimpleSet):
            return True
        return isinstance(item, Ball) and item.p == 2 and not self._arguments.is_split(item.center)

    def _find_candidates(self, index: Tensor, x: Tensor, counters: Counters) -> list[Candidates]:
        found, (steps, seconds) = list[Candidates](), (self.budget.max_steps, self.budget.max_time)
        settings, radius = self._method.settings, self._radius
        time_limit = counters.time_limit(torch.inf if seconds is None else seconds, None)
        with differentiating(x.device), running(counters), time_limit, suppress(OutOfTime):
            for candidates in solve_vectorized(self._batch, index, x, settings, radius, steps):
                found.append(candidates)
        return found

    def _certify(self, candidates: Candidates) -> None:
        batch, tolerances, radius = self._batch, self._method.tolerances, self._radius
        optimality_of = partial(BatchOptimality, batch, tolerances=tolerances, radius=radius)
        with differentiating(candidates.x.device):
            optimality = optimality_of(candidates)
            if not (passes := optimality.passes()).all():
                rest = taken(candidates, ~passes)
                for member, x, steps in zip(rest.members, rest.x, rest.steps, strict=True):
                    self.starts[int(member)] = Start(self.flat.tensors(x), int(steps))
                if not passes.any():
                    return
                optimality = optimality_of(taken(candidates, passes))
        members = optimality.candidates.members.tolist()
        self.solved.append(PartialResult(members, self._result(optimality)))

    def _result(self, optimality: BatchOptimality) -> BatchResult:
        candidates, batch, flat = optimality.candidates, self._batch, self.flat
        x, f = candidates.x.to(batch.dtype), candidates.evaluation.f.to(batch.dtype)
        members, size = candidates.members, len(candidates.x)
        is_attached = self._request.differentiable and torch.is_grad_enabled()
        with differentiating(x.device):
            multipliers = self._all_rows(candidates.multipliers).to(x)
            shaped = flat.shaped(multipliers, optimality.bound_multipliers.to(x), members)
            figures = {name: t.to(x) for name, t in optimality.figures().items()}
            if is_attached:
                solution = batch_sensitivity.linearized(optimality, self._all_rows)
                degeneracies = batch_sensitivity.degeneracies(optimality)
        if is_attached:
            values, bounds = partial(batch.mapped, members), taken(self._bounds, members)
            x, f = attached(solution, values, bounds, degeneracies, members)
        yes = torch.ones_like(f, dtype=torch.bool)
        certificate = BatchCertificate(
            **figures,
            curvature_converged=yes,
            derivatives_agree=yes,
            hessian=["autograd"] * size,
            reason=[""] * size,
        )
        ends = [Status.CONVERGED] * size, [Status.CONVERGED.message] * size
        fun, tensors = flat.sign * f, flat.tensors(x)
        return BatchResult(*ends, fun, shaped, certificate, candidates.steps, tensors)

    def _all_rows(self, w: Tensor) -> Tensor:
        """Insert zeros for the constant rows, which the vectorized solver leaves out."""
        return w.new_zeros(len(w), self._row_count).index_copy_(1, self._batch.kept, w)
