"""Which parameters a split step moves, and along which gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...constraints.assignment import is_joint
from ...constraints.base import Group, Member
from ...constraints.binding import bind
from ...distributed import Replicas, refuse_flattened
from .closed_form import ClosedFormPart
from .gradients import finite_probes, require_finite
from .lockstep import read
from .part import Part
from .parts import parts_of
from .stock import Stock


def signature_of(groups: Sequence[Group]) -> list[Any]:
    """Return all that a plan depends on. Casts, freezing and late gradients change it."""
    signature: list[Any] = []
    for group in groups:
        signature += [group["radius"], id(group["constraint"])]
        signature += [
            (id(p), p.grad is None, p.requires_grad, p.dtype, p.device, p.stride())
            for p in group["params"]
        ]
    return signature


class Plan:
    """The free parameters and the parts that have gradients now, selected in ``stock``."""

    def __init__(
        self, groups: Sequence[Group], stock: Stock, replicas: Callable[[], Replicas | None]
    ) -> None:
        self.signature, self.stock = signature_of(groups), stock
        params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        # A joint constraint can move a parameter that the loss does not touch.
        joint = {id(group) for group in groups if is_joint(group["constraint"])}
        terms, self.free = bind(
            groups,
            lambda m: m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint),
        )
        terms = [term for term in terms if any(p.grad is not None for p in term.params)]
        self.parts = parts_of(terms, replicas)
        self.closed = [part for part in self.parts if isinstance(part, ClosedFormPart)]
        self.general = [part for part in self.parts if not isinstance(part, ClosedFormPart)]
        self.device = (terms[0].params if terms else params)[0].device
        self._stacked = [p for part in self.closed for p in part.term.params]
        self._versions: list[int] | None = None
        stock.select([member.param for member in self.free], self.parts)

    def was_touched(self) -> bool:
        """Return whether a closed-form weight has been written to since `mark`."""
        return self._versions != [p._version for p in self._stacked]

    def mark(self, *, inside: bool) -> None:
        """Note whether the weights, as they are now, are known to be in C."""
        self._versions = [p._version for p in self._stacked] if inside else None

    def gradients(self, part: Part) -> list[Tensor]:
        """Return the gradients to project. Coupled weight decay is part of f, so it is in them."""
        decay = self.stock.coupled_decay
        return [_gradient(member, decay(member.group)) for member in part.term.members]

    def free_gradients(self) -> list[Tensor]:
        return [_gradient(member, 0.0) for member in self.free]

    def require_finite(self, unprojected: Sequence[Tensor]) -> None:
        """Check these gradients and those of the projected closed-form parts, in one read."""
        probes = [part.probe for part in self.closed]
        values = read(probes + finite_probes(unprojected) if unprojected else probes)
        if math.isfinite(sum(values)):
            return
        for part, value in zip(self.closed, values, strict=False):
            if not math.isfinite(value):
                require_finite(part.term.members, projected=True)
        others = [*self.free, *(m for part in self.general for m in part.term.members)]
        require_finite(others, projected=False)


def _gradient(member: Member, decay: float) -> Tensor:
    gradient = member.param.grad
    if gradient is None:
        gradient = torch.zeros_like(member.param)
    elif gradient.is_sparse:
        gradient = gradient.to_dense()
    if member.group["maximize"]:
        gradient = -gradient
    return gradient.add(member.param, alpha=decay) if decay else gradient
