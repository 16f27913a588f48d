"""Which parameters a split step moves, and along which gradients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ...constraints.assignment import is_joint
from ...constraints.autograd import RecordedTerm
from ...constraints.base import Group, Member, Term
from ...constraints.binding import bind
from ...distributed import refuse_flattened
from .closed_form import ClosedFormPart
from .estimate import Estimate
from .gradients import finite_probes, require_finite
from .lockstep import read
from .part import Surroundings
from .parts import parts_of
from .stage import Stage
from .stock import Stock


def signature_of(groups: Sequence[Group]) -> list[Any]:
    """Return all that a plan depends on. Casts, freezing and late gradients change it."""
    signature: list[Any] = []
    for group in groups:
        signature += [group["radius"], id(group["constraint"]), group.get("stochastic")]
        signature += [
            (id(p), p.grad is None, p.requires_grad, p.dtype, p.device, p.stride())
            for p in group["params"]
        ]
    return signature


class Plan:
    """The parameters and constraints that have gradients now, in the stages that move them.

    A callable can fail after the stock optimizer has moved, so its parameters go first, in a stage
    that can be undone. No copy of the others or of their state is needed.
    """

    def __init__(self, groups: Sequence[Group], stock: Stock, surroundings: Surroundings) -> None:
        self.signature, self.stock = signature_of(groups), stock
        params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        # A joint constraint can move a parameter that the loss does not touch.
        joint = {id(group) for group in groups if is_joint(group["constraint"])}

        def moves(m: Member) -> bool:
            return m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint)

        active = {p for p in params if p.grad is not None}
        estimated = [t for t in bind(groups, moves, True)[0] if active.intersection(t.params)]
        steered = {p for term in estimated for p in term.params}
        active |= steered
        terms, loose = bind(groups, moves, False)
        terms = [term for term in terms if active.intersection(term.params)]
        self.parts = parts_of(terms, surroundings)
        self.estimates = [
            Estimate(cast(RecordedTerm, t), self.parts, surroundings) for t in estimated
        ]
        self.closed = [part for part in self.parts if isinstance(part, ClosedFormPart)]
        self.general = [part for part in self.parts if not isinstance(part, ClosedFormPart)]
        self.free = [m for m in loose if m.param in active and m.param not in steered]
        self._steered = [member for member in loose if member.param in steered]
        if self.general and stock.is_separable and not steered:
            self.stages = [Stage(stock, self.general), Stage(stock, self.closed, self.free)]
        else:
            self.stages = [Stage(stock, self.parts, self.free, self._steered)]
        self.device = (terms[0].params if terms else params)[0].device
        self._stacked = [p for part in self.closed for p in part.term.params]
        self._versions: list[int] | None = None

    def was_touched(self) -> bool:
        """Return whether a closed-form weight has been written to since `mark`."""
        return self._versions != [p._version for p in self._stacked]

    def mark(self, *, inside: bool) -> None:
        """Note whether the weights, as they are now, are known to be in C."""
        self._versions = [p._version for p in self._stacked] if inside else None

    def gradients(self, term: Term, known: Mapping[Tensor, Tensor]) -> list[Tensor]:
        """Return the gradients to project. Coupled weight decay is part of f, so it is in them."""
        decay = self.stock.coupled_decay
        return [
            known[m.param] if known and m.param in known else _gradient(m, decay(m.group))
            for m in term.members
        ]

    def loose_gradients(self) -> dict[Tensor, Tensor]:
        """Return the gradients of free parameters, and of those under stochastic constraints."""
        gradients = {member.param: _gradient(member, 0.0) for member in self.free}
        for estimate in self.estimates:
            gradients.update(estimate.steer(self.gradients(estimate.term, {})))
        return gradients

    def require_finite(self, unprojected: Sequence[Tensor]) -> None:
        """Check these gradients and those of the projected closed-form parts, in one read."""
        probes = [part.probe for part in self.closed]
        values = read(probes + finite_probes(unprojected) if unprojected else probes)
        if math.isfinite(sum(values)):
            return
        for part, value in zip(self.closed, values, strict=False):
            if not math.isfinite(value):
                require_finite(part.term.members, projected=True)
        others = [
            *self.free,
            *self._steered,
            *(m for part in self.general for m in part.term.members),
        ]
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
