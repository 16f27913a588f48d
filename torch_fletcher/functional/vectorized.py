"""Solving the members of a batch together, as far as that works."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..constraints.base import Box
from ..errors import FletcherError
from ..interop.direct import driver_for
from ..interop.misuse import explaining_numpy
from ..results import BatchCertificate, BatchResult, Status
from ..solver.batch import sensitivity as batch_sensitivity
from ..solver.batch.certificate import BatchOptimality
from ..solver.batch.loop import solve_vectorized
from ..solver.batch.problem import Batch, Candidates, joined, taken
from ..solver.loop import Budget
from ..utils.context import differentiating
from ..utils.counters import Counters, OutOfTime, running
from .arguments import Arguments
from .flat import FlatProblem
from .implicit import attached
from .single import Request

# Members are solved together up to this many variables, rows and slacks. Their matrices are held
# in chunks of about so many entries.
_MAX_SIZE, _CHUNK_ENTRIES = 300, 2**21


class PartialResult(NamedTuple):
    """Some members, and their `BatchResult`. One that was never evaluated has no multipliers."""

    members: list[int]
    result: BatchResult


class Start(NamedTuple):
    """Where a member came to rest with no certificate, and the steps that it took."""

    tensors: list[Tensor]
    steps: int


class Unmappable(Exception):
    """``vmap`` has refused the user's functions."""


class VectorizedSolve:
    """`solve` leaves the certified members in ``parts``, and some others in ``starts``."""

    def __init__(self, arguments: Arguments, request: Request, count: int) -> None:
        self.parts: list[PartialResult] = []
        self.starts: dict[int, Start] = {}
        self._arguments, self._request, self._count, member = (
            arguments,
            request,
            count,
            arguments.member(0),
        )
        driver = driver_for(member.params, member.constraint(), request.method, request.options)
        self._method, self._group = driver.method(), driver.groups[0]
        steps = self._method.traits.max_steps if request.max_steps is None else request.max_steps
        self.budget = Budget(steps, request.max_time)
        self.flat = FlatProblem(member, driver.groups, (count,))

    def solve(self) -> None:
        if not self._method.traits.expects_hessian or self._request.callback:
            return
        flat, self._bounds = self.flat, self.flat.bounds()
        with differentiating(device := self._bounds.lower.device), explaining_numpy():
            x = flat.flattened(self._arguments.tensors)
            first = Box(*(side[0] for side in self._bounds)).clamp(x[0])
            inequalities, constant = flat.row_kinds(first)
        if (size := x.shape[1] + len(constant) + int(inequalities.sum())) > _MAX_SIZE:
            return
        kept, self._row_count = (~constant).nonzero()[:, 0], len(constant)
        self._batch = Batch(
            flat.values, self._arguments.args, self._bounds, kept, inequalities[kept]
        )
        counters, members = Counters(), torch.arange(self._count, device=device)
        try:
            for index in members.split(max(1, _CHUNK_ENTRIES // size**2)):
                if found := self._rested(index, x[index], counters):
                    self._certify(joined(found))
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, FletcherError | torch.OutOfMemoryError):
                raise
            raise Unmappable(error) from error

    def _rested(self, index: Tensor, x: Tensor, counters: Counters) -> list[Candidates]:
        found, (steps, seconds) = list[Candidates](), (self.budget.max_steps, self.budget.max_time)
        settings, radius = self._method.settings, self._group["radius"]
        limit = counters.limited(torch.inf if seconds is None else seconds, None)
        with differentiating(x.device), running(counters), limit, suppress(OutOfTime):
            for candidates in solve_vectorized(self._batch, index, x, settings, radius, steps):
                found.append(candidates)
        return found

    def _certify(self, candidates: Candidates) -> None:
        judged = partial(
            BatchOptimality,
            self._batch,
            tolerances=self._method.tolerances,
            radius=self._group["radius"],
        )
        with differentiating(candidates.x.device):
            optimality = judged(candidates)
            if not (passes := optimality.passes()).all():
                rest = taken(candidates, ~passes)
                for member, x, steps in zip(rest.members, rest.x, rest.steps, strict=True):
                    self.starts[int(member)] = Start(self.flat.tensors(x), int(steps))
                if not passes.any():
                    return
                optimality = judged(taken(candidates, passes))
        self.parts.append(
            PartialResult(optimality.candidates.members.tolist(), self._result(optimality))
        )

    def _result(self, optimality: BatchOptimality) -> BatchResult:
        candidates, batch, flat = optimality.candidates, self._batch, self.flat
        x, f, size = (
            candidates.x.to(batch.dtype),
            candidates.evaluation.f.to(batch.dtype),
            len(candidates.x),
        )
        is_attached = self._request.differentiable and torch.is_grad_enabled()
        with differentiating(x.device):
            multipliers = self._all_rows(candidates.multipliers).to(x)
            shaped = flat.shaped(
                multipliers, optimality.bound_multipliers.to(x), candidates.members
            )
            figures = {name: t.to(x) for name, t in optimality.figures().items()}
            if is_attached:
                solution = batch_sensitivity.linearized(optimality, self._all_rows)
                doubts = batch_sensitivity.doubts(optimality)
        if is_attached:
            values = partial(batch.mapped, candidates.members)
            bounds = taken(self._bounds, candidates.members)
            x, f = attached(solution, values, bounds, doubts, candidates.members)
        yes = torch.ones_like(f, dtype=torch.bool)
        certificate = BatchCertificate(
            **figures,
            curvature_converged=yes,
            derivatives_agree=yes,
            hessian=["autograd"] * size,
            reason=[""] * size,
        )
        ends = [Status.CONVERGED] * size, [Status.CONVERGED.message] * size
        return BatchResult(
            *ends, flat.sign * f, shaped, certificate, candidates.steps, flat.tensors(x)
        )

    def _all_rows(self, w: Tensor) -> Tensor:
        """Put the constant rows back."""
        return w.new_zeros(len(w), self._row_count).index_copy_(1, self._batch.kept, w)
