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
from ..solver.batch.certificate import Verdicts
from ..solver.batch.loop import solve_together
from ..solver.batch.problem import Batch, Faces, joined, taken
from ..solver.loop import Budget
from ..utils.context import differentiating
from ..utils.counters import Meter, OutOfTime, running
from .arguments import Posed
from .flat import Flat
from .implicit import attached
from .single import Request

# Members are solved together up to this many variables, rows and slacks. Their matrices are held
# in chunks of about so many entries.
_MAX_SIZE, _CHUNK_ENTRIES = 300, 2**21


class Part(NamedTuple):
    """Some members, and their `BatchResult`. One that was never evaluated has no multipliers."""

    members: list[int]
    result: BatchResult


class Start(NamedTuple):
    """Where a member came to rest with no certificate, and the steps that it took."""

    tensors: list[Tensor]
    steps: int


class Unmappable(Exception):
    """``vmap`` has refused the user's functions."""


class Together:
    """`solve` leaves the certified members in ``parts``, and some others in ``starts``."""

    def __init__(self, posed: Posed, request: Request, count: int) -> None:
        self.parts: list[Part] = []
        self.starts: dict[int, Start] = {}
        self._posed, self._request, self._count, member = posed, request, count, posed.member(0)
        driver = driver_for(member.params, member.constraint(), request.method, request.options)
        self._solver, self._group = driver.solver(), driver.groups[0]
        steps = self._solver.traits.max_steps if request.max_steps is None else request.max_steps
        self.budget = Budget(steps, request.max_time)
        self.flat = Flat(member, driver.groups, (count,))

    def solve(self) -> None:
        if not self._solver.traits.expects_hessian or self._request.callback:
            return
        flat, self._bounds = self.flat, self.flat.bounds()
        with differentiating(device := self._bounds.lower.device), explaining_numpy():
            x = flat.flattened(self._posed.tensors)
            first = Box(*(side[0] for side in self._bounds)).clamp(x[0])
            inequalities, spare = flat.row_kinds(first)
        if (size := x.shape[1] + len(spare) + int(inequalities.sum())) > _MAX_SIZE:
            return
        kept, self._row_count = (~spare).nonzero()[:, 0], len(spare)
        self._batch = Batch(flat.values, self._posed.args, self._bounds, kept, inequalities[kept])
        meter, members = Meter(), torch.arange(self._count, device=device)
        try:
            for index in members.split(max(1, _CHUNK_ENTRIES // size**2)):
                if found := self._rested(index, x[index], meter):
                    self._certify(joined(found))
        except (RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, FletcherError | torch.OutOfMemoryError):
                raise
            raise Unmappable(error) from error

    def _rested(self, index: Tensor, x: Tensor, meter: Meter) -> list[Faces]:
        found, (steps, seconds) = list[Faces](), (self.budget.max_steps, self.budget.max_time)
        settings, radius = self._solver.settings, self._group["radius"]
        limit = meter.limited(torch.inf if seconds is None else seconds, None)
        with differentiating(x.device), running(meter), limit, suppress(OutOfTime):
            for faces in solve_together(self._batch, index, x, settings, radius, steps):
                found.append(faces)
        return found

    def _certify(self, faces: Faces) -> None:
        judged = partial(
            Verdicts, self._batch, tolerances=self._solver.tolerances, radius=self._group["radius"]
        )
        with differentiating(faces.x.device):
            verdicts = judged(faces)
            if not (passes := verdicts.passes()).all():
                rest = taken(faces, ~passes)
                for member, x, steps in zip(rest.members, rest.x, rest.steps, strict=True):
                    self.starts[int(member)] = Start(self.flat.tensors(x), int(steps))
                if not passes.any():
                    return
                verdicts = judged(taken(faces, passes))
        self.parts.append(Part(verdicts.faces.members.tolist(), self._result(verdicts)))

    def _result(self, verdicts: Verdicts) -> BatchResult:
        faces, batch, flat = verdicts.faces, self._batch, self.flat
        x, f, size = faces.x.to(batch.dtype), faces.jet.f.to(batch.dtype), len(faces.x)
        is_attached = self._request.differentiable and torch.is_grad_enabled()
        with differentiating(x.device):
            multipliers = self._all_rows(faces.multipliers).to(x)
            shaped = flat.shaped(multipliers, verdicts.forces.to(x), faces.members)
            figures = {name: t.to(x) for name, t in verdicts.figures().items()}
            if is_attached:
                solution = batch_sensitivity.linearized(verdicts, self._all_rows)
                doubts = batch_sensitivity.doubts(verdicts)
        if is_attached:
            values = partial(batch.mapped, faces.members)
            bounds = taken(self._bounds, faces.members)
            x, f = attached(solution, values, bounds, doubts, faces.members)
        yes = torch.ones_like(f, dtype=torch.bool)
        certificate = BatchCertificate(
            **figures,
            curvature_converged=yes,
            derivatives_agree=yes,
            hessian=["autograd"] * size,
            reason=[""] * size,
        )
        ends = [Status.CONVERGED] * size, [Status.CONVERGED.message] * size
        return BatchResult(*ends, flat.sign * f, shaped, certificate, faces.steps, flat.tensors(x))

    def _all_rows(self, w: Tensor) -> Tensor:
        """Put the constant rows back."""
        return w.new_zeros(len(w), self._row_count).index_copy_(1, self._batch.kept, w)
