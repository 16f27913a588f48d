"""Noticing that most of a weight's steps are shortened, so that its learning rate has no effect."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import WarnOnce
from ..terms.autograd import AutogradTerm
from ..terms.parameters import ParameterTerm
from ..terms.term import list_names

# The running mean forgets by this factor in each step. Eleven shortened steps take it over a half.
_DECAY = 15 / 16


@dataclass
class _Share:
    """The running mean of `Guard.note_shortened` for a term, as of a step."""

    term: ParameterTerm
    mean: Tensor
    step: int


class ShortenedSteps:
    """It only warns, so checkpoints leave it out."""

    def __init__(self) -> None:
        self._steps = 0
        self._shares: dict[tuple[str, torch.device], _Share] = {}

    def add_step(self, shortened: Sequence[tuple[ParameterTerm, Tensor]]) -> None:
        """Add `Guard.shortened`. It works in place and reads nothing, so a graph can hold it."""
        self._steps += 1
        for term, marks in shortened:
            if (key := (term.name, marks.device)) not in self._shares:
                self._shares[key] = _Share(term, torch.zeros_like(marks).float(), self._steps)
            share = self._shares[key]
            share.mean.mul_(_DECAY ** (self._steps - share.step)).add_(marks, alpha=1 - _DECAY)
            share.term, share.step = term, self._steps

    def report(self, warn_once: WarnOnce) -> None:
        if "shortened" in warn_once.given:
            return
        names, advice = list[str](), ""
        for share in self._shares.values():
            term, marks = share.term, (share.mean > 1 / 2).tolist()
            if share.step == self._steps and any(marks):
                own = [m.name for m in term.named_params] if len(marks) > 1 else [term.name]
                names += itertools.compress(own, marks)
                if isinstance(term, AutogradTerm):
                    advice = advice or term.kink_advice(term.variables.read())
        if names:
            advice = advice or "Lower it. For a callable, scale h down or raise radius."
            warn_once(
                "shortened",
                f"Most steps of {list_names(names)} are being shortened to stay near the "
                f"constraint, so a higher learning rate would change nothing. {advice} "
                "optimizer.diagnostics() gives the step_fraction of each weight.",
            )
