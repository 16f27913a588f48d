"""Running several routines so that they share their host synchronisations."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import FletcherError

#: A routine yields a one-element tensor wherever it needs the number, and is sent that number.
Routine = Generator[Tensor, float, None]


def run_together(routines: Sequence[Routine]) -> None:
    """Advance all routines by one ``yield`` at a time, with one read from the device per round.

    If one fails, the others still run to their end, so that none is left half done.
    """
    if len(routines) == 1:
        try:
            question = next(routines[0])
            while True:
                question = routines[0].send(question.item())
        except StopIteration:
            return
    failure: FletcherError | None = None
    waiting = list(routines)
    answers: Sequence[Any] = [None] * len(waiting)
    while waiting:
        asked, questions = [], []
        for routine, answer in zip(waiting, answers, strict=True):
            try:
                questions.append(routine.send(answer))
                asked.append(routine)
            except StopIteration:
                pass
            except FletcherError as error:
                failure = failure or error
        waiting, answers = asked, read(questions)
    if failure:
        raise failure


def read(scalars: Sequence[Tensor]) -> list[float]:
    if len(scalars) <= 1:
        return [scalar.item() for scalar in scalars]
    device = scalars[0].device
    return torch.stack([s if s.device == device else s.to(device) for s in scalars]).tolist()
