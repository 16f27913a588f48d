"""Solving a batch of problems: vectorized where that works, and the rest one by one."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..results import BatchCertificate, BatchResult, Status
from ..terms.term import list_names
from .arguments import Arguments
from .flat import FlatProblem
from .implicit import without_derivative
from .single import Request, solve_single
from .vectorized import PartialResult, Start, Unmappable, VectorizedSolve


def solve_batch(arguments: Arguments, request: Request) -> BatchResult:
    """Solve every member, and warn of failures. The result's ``x`` is a list of tensors."""
    result = _joined([*_partial_results(arguments, request._replace(warns=False))])
    ends = Status.CONVERGED, Status.STOPPED
    if failed := [k for k, status in enumerate(result.status) if status not in ends]:
        warn(
            f"{len(failed)} of {len(result.status)} problems were not solved: members "
            f"{_named(failed)}. The first ended with {result.status[failed[0]].name}. "
            f"{result.message[failed[0]]}"
        )
    return result


def _partial_results(arguments: Arguments, request: Request) -> Iterator[PartialResult]:
    began, count = time.perf_counter(), arguments.count_members()
    vectorized, quiet = VectorizedSolve(arguments, request, count), request._replace(progress=False)
    try:
        vectorized.solve()
    except Unmappable as error:
        # If the functions fail on one problem too, then that is the error to show.
        _solve_member(arguments, quiet._replace(max_steps=0, differentiable=False), 0, None)
        warn(
            "torch.vmap cannot map the functions, so the problems are solved one by one, which is "
            f"far slower. Replace branches on values by torch.where. It said: {error}"
        )
    yield from vectorized.solved
    rest = sorted(set(range(count)).difference(*(each.members for each in vectorized.solved)))
    budget = vectorized.budget
    for done, index in enumerate(_with_bar(rest, count) if request.progress else rest):
        left = budget.max_time and budget.max_time - (time.perf_counter() - began)
        if left is not None and left <= 0:
            yield _untried(arguments, request, vectorized.flat, rest[done:])
            return
        start = vectorized.starts.get(index)
        steps = budget.max_steps - (start.steps if start else 0)
        yield _solve_member(arguments, quiet._replace(max_steps=steps, max_time=left), index, start)


def _with_bar(rest: list[int], count: int) -> Iterator[int]:
    from tqdm.auto import tqdm  # It is slow to load, and seldom needed.

    yield from tqdm(rest, total=count, initial=count - len(rest), unit="problem")


def _solve_member(
    arguments: Arguments, request: Request, index: int, start: Start | None
) -> PartialResult:
    member = arguments.member(index, start.tensors if start else None)
    result = solve_single(member, request, lambda _: _warn_of_gradient([index]))
    like = member.tensors[0].detach().real

    def one(value: Any) -> Any:
        if isinstance(value, str):
            return [value]
        dtype = like.dtype if isinstance(value, float) else None
        return torch.as_tensor(value, dtype=dtype, device=like.device)[None]

    lone = BatchResult(
        status=[result.status],
        message=[result.message],
        fun=one(result.fun),
        multipliers=[*map(one, result.multipliers)],
        certificate=BatchCertificate(**{k: one(v) for k, v in vars(result.certificate).items()}),
        steps=one(result.steps + (start.steps if start else 0)),
        x=[*map(one, result.x)],
    )
    return PartialResult([index], lone)


def _untried(
    arguments: Arguments, request: Request, flat: FlatProblem, members: list[int]
) -> PartialResult:
    """Return ``MAX_TIME`` and the starting points, for members that there was no time to try."""
    x, size = [t.detach()[members] for t in arguments.tensors], len(members)
    nan, no = x[0].real.new_full((size,), math.nan), x[0].new_zeros(size, dtype=torch.bool)
    texts = {"hessian": ["not computed"] * size, "reason": ["It was not examined."] * size}
    fields: dict[str, Any] = {field.name: nan for field in dataclasses.fields(BatchCertificate)}
    fields.update(texts, curvature_converged=no, derivatives_agree=~no)
    if request.differentiable:
        nan, *x = without_derivative([nan, *x], flat.inputs(), lambda: _warn_of_gradient(members))
    ends = [Status.MAX_TIME] * size, [Status.MAX_TIME.message] * size
    certificate = BatchCertificate(**fields)
    return PartialResult(members, BatchResult(*ends, nan, [], certificate, no.long(), x))


def _warn_of_gradient(members: list[int]) -> None:
    warn(
        f"A gradient reached unsolved members of a batch ({_named(members)}), and zero was passed "
        "on. Leave them out of the loss with result.success."
    )


def _named(members: list[int]) -> str:
    return list_names([*map(str, members)])


def _joined(partials: Sequence[PartialResult]) -> BatchResult:
    """Merge partial results into one, with the members in their original order."""
    places = [k for each in partials for k in each.members]
    order = sorted(range(len(places)), key=places.__getitem__)
    results = [each.result for each in partials]

    def joined(pieces: Sequence[Any]) -> Any:
        if isinstance(pieces[0], Tensor):
            return torch.cat([piece.to(pieces[0].dtype) for piece in pieces])[order]
        whole = [entry for piece in pieces for entry in piece]
        return [whole[k] for k in order]

    def fields(holders: Sequence[Any], names: Sequence[str]) -> dict[str, Any]:
        return {name: joined([getattr(each, name) for each in holders]) for name in names}

    example = next((each.multipliers for each in results if each.multipliers), [])
    multipliers = [
        each.multipliers or [t.new_full((len(each.fun), *t.shape[1:]), math.nan) for t in example]
        for each in results
    ]
    certificates = [each.certificate for each in results]
    return BatchResult(
        **fields(results, ("status", "message", "fun", "steps")),
        multipliers=[*map(joined, zip(*multipliers, strict=True))],
        certificate=BatchCertificate(**fields(certificates, [*vars(certificates[0])])),
        x=[*map(joined, zip(*(each.x for each in results), strict=True))],
    )
