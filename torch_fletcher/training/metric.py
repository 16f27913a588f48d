"""The stock optimizer's own measure of length, in which a correction should be shortest.

Adam moves an entry by less where its gradients have been large. A correction that moved all entries
alike would undo that, and raise the loss along its stiffest directions.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..constraints.bound import BoundTerm
from .part import State

# Where torch's optimizers keep the mean or sum of squared gradients.
_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")
# This share of the mean is added to each root, so that an entry with no gradient is not free.
_FLOOR = 0.01


def metric_of(term: BoundTerm, state: State) -> Tensor | None:
    """Return D, the rate at which the optimizer moves each entry, or ``None`` if all are alike."""
    variables, rates = term.variables, [float(member.group["lr"]) for member in term.members]
    moments = [_second_moment(state.get(p, {}), p) for p in term.params]
    weights = None
    if all(moment is not None for moment in moments):
        roots = variables.flatten(moments).sqrt()
        if 0 < (mean := roots.mean().item()) < math.inf:
            weights = roots.div_(mean).add_(_FLOOR).reciprocal_()
    if min(rates) < max(rates):
        if weights is None:
            weights = torch.ones(variables.size, dtype=variables.dtype, device=variables.device)
        for piece, rate in zip(weights.split(variables.sizes), rates, strict=True):
            piece.mul_(rate / max(rates))
    return weights


def _second_moment(entry: dict[str, Tensor], param: Tensor) -> Tensor | None:
    moment = next((entry[key] for key in _SECOND_MOMENTS if key in entry), None)
    return moment if isinstance(moment, Tensor) and moment.shape == param.shape else None
