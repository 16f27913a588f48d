"""Warning when another optimizer steps a declared weight, and so ignores its constraint.

A trainer that is not handed a `FletcherOptimizer` builds an optimizer of its own. Only torch's
global step hook shows that. It looks at an optimizer again only when something has changed.
"""

from __future__ import annotations

import sys
import traceback
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

from ..errors import warn
from ..terms.term import list_names
from ..training import base_optimizer
from .declarations import Declarations


@dataclass
class _Findings:
    """An optimizer's declared weights, cached until the count of declarations or groups changes."""

    counts: tuple[int, int] = (-1, -1)
    declared: list[tuple[Tensor, Declarations]] = field(default_factory=list)
    is_done: bool = False


_FINDINGS: weakref.WeakKeyDictionary[Optimizer, _Findings] = weakref.WeakKeyDictionary()
_PENALISED: weakref.WeakSet[Declarations] = weakref.WeakSet()


def allow_any_optimizer(params: Iterable[Tensor]) -> None:
    """Turn off the warning for these parameters, whose constraints are a penalty in the loss."""
    _PENALISED.update(own for _, own in _declared(params))


def _declared(params: Iterable[Tensor]) -> list[tuple[Tensor, Declarations]]:
    wanted = set(params)
    return [
        (param, own)
        for own in list(Declarations.living)
        for name in own.constraints
        if (param := own.parameters.get(name)) is not None and param in wanted
    ]


def _after_step(optimizer: Optimizer, *_: object) -> None:
    if torch.compiler.is_compiling() or not Declarations.living or "_registry" in vars(optimizer):
        return
    findings, groups = _FINDINGS.setdefault(optimizer, _Findings()), optimizer.param_groups
    if findings.is_done:
        return
    if findings.counts != (counts := (Declarations.edits, len(groups))):
        findings.counts = counts
        findings.declared = _declared(p for group in groups for p in group["params"])
    moved = [p for p, own in findings.declared if p.grad is not None and own not in _PENALISED]
    findings.is_done = bool(moved)
    if moved and not _works_with_ours(optimizer):
        warn(
            f"{type(optimizer).__name__} is stepping weights that have a declared constraint, and "
            f"ignores it. Their shapes are {list_names([str(tuple(p.shape)) for p in moved])}. "
            "Train them with FletcherOptimizer. Hugging Face's Trainer takes it as "
            "optimizers=(optimizer, None)."
        )


def _works_with_ours(optimizer: Optimizer) -> bool:
    """Return whether it is a base optimizer inside our step, or only wraps another optimizer."""
    if any(isinstance(value, Optimizer) for value in vars(optimizer).values()):
        return True
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals is vars(base_optimizer) for frame, _ in frames)


register_optimizer_step_post_hook(_after_step)
