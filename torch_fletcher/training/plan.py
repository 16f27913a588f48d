"""Which parameters a split step moves, and along which gradients.

Giving each term its part in a split step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from ..constraints.autograd import RecordedTerm
from ..constraints.inequality import LimitedTerm
from ..constraints.parameters import BoundTerm, Group, Member
from ..constraints.quadratic import QuadraticTerm
from ..utils.shards import refuse_flattened
from .base_optimizer import Stock
from .bounds import ProjectedPart
from .bucket import Stage
from .gradients import finite_probes, require_finite
from .inequalities import LimitedPart
from .master_weights import Masters
from .nonlinear import GeneralPart
from .orthogonal import ClosedFormPart
from .stochastic import Estimate
from .update import Part, Surroundings, read

# A stack, and a stage of closed-form parts, holds at most this share of the constrained weights, so
# that its temporaries are small beside the model. Below the floor, calls cost more than entries do.
_SHARE, _FLOOR = 1 / 64, 2**16


class Constraints(Protocol):
    """The constraints on the groups."""

    def bind(
        self, is_variable: Callable[[Member], bool], stochastic: bool, stack_limit: float = ...
    ) -> tuple[list[BoundTerm], list[Member]]:
        """Return the terms over the chosen parameters, and the chosen ones that no term holds."""

    def is_joint(self, group: Group) -> bool:
        """Return whether the group's constraint ties all its parameters together."""


def signature_of(groups: Sequence[Group]) -> list[Any]:
    """Return all that a plan depends on. Casts, freezing and late gradients change it."""
    signature: list[Any] = []
    for group in groups:
        signature += [group["radius"], group.get("stochastic"), group.get("master_weights")]
        signature += [
            (id(p), p.grad is None, p.requires_grad, p.dtype, p.device, p.stride())
            for p in group["params"]
        ]
    return signature


class Plan:
    """The parameters and constraints that have gradients now, in the stages that move them.

    A callable can fail after the stock optimizer has moved, so its parameters go first, in a stage
    that can be undone. No copy of the others or of their state is needed. The closed-form parts
    follow a few at a time, and those of the ``later`` stages are projected only in their turn.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        constraints: Constraints,
        stocks: Mapping[str, Stock],
        surroundings: Surroundings,
    ) -> None:
        self.signature, self.stocks = signature_of(groups), stocks
        params = [p for group in groups for p in group["params"]]
        for p in params:
            refuse_flattened(p)
        limit = max(_FLOOR, _SHARE * sum(p.numel() for p in params if p.grad is not None))
        terms, estimated, self.free, self._steered = _moving(groups, constraints, limit)
        self.masters = Masters([*terms, *estimated], params, surroundings.state)
        self.parts = parts_of(terms, surroundings)
        self.estimates = [
            Estimate(cast(RecordedTerm, t), self.parts, surroundings) for t in estimated
        ]
        self.general = [part for part in self.parts if part.can_fail]
        closed = [part for part in self.parts if not part.can_fail]
        stage = partial(Stage, stocks, self.masters)
        is_whole = estimated or not all(stock.is_separable for stock in stocks.values())
        if is_whole:
            self.closed, later = closed, []
            self.stages = [stage(self.parts, self.free, self._steered)]
        else:
            self.closed, *later = _batches(closed, limit)
            self.stages = [stage(self.general)] if self.general else []
            if self.closed or self.free:
                self.stages.append(stage(self.closed, self.free))
        self.later = [stage(batch) for batch in later]
        self.later_parts = [part for batch in later for part in batch]
        self._waiting = [member for part in self.later_parts for member in part.term.members]
        for part in () if is_whole else closed:
            part.prefer(memory=bool(later))
        self.device = (terms[0].params if terms else params)[0].device
        self._stacked = [p for part in closed for p in part.term.params]
        self._versions: list[int] | None = None

    def was_touched(self) -> bool:
        """Return whether a closed-form weight has been written to since `mark`."""
        return self._versions != [p._version for p in self._stacked]

    def mark(self, *, inside: bool) -> None:
        """Note whether the weights, as they are now, are known to be in C."""
        self._versions = [p._version for p in self._stacked] if inside else None

    def gradients(self, term: BoundTerm, known: Mapping[Tensor, Tensor]) -> list[Tensor]:
        """Return the gradients to project. Coupled weight decay is part of f, so it is in them."""
        gradients, group, decay = [], None, 0.0
        for member in term.members:
            if member.group is not group:
                group = member.group
                decay = self.stocks[group["method"]].coupled_decay(group)
            is_known = known and member.param in known
            gradients.append(known[member.param] if is_known else _gradient(member, decay))
        return gradients

    def loose_gradients(self) -> dict[Tensor, Tensor]:
        """Return the gradients of free parameters, and of those under stochastic constraints."""
        gradients = {member.param: _gradient(member, 0.0) for member in self.free}
        for estimate in self.estimates:
            gradients.update(estimate.steer(self.gradients(estimate.term, {})))
        return gradients

    def require_finite(self, unprojected: Sequence[Tensor]) -> None:
        """Check these gradients and those of all closed-form parts, in one read."""
        probes = [part.probe() for part in self.closed]
        if grads := [m.param.grad.to_dense() for m in self._waiting if m.param.grad is not None]:
            probes.append(torch.stack([t.to(self.device) for t in finite_probes(grads)]).sum())
        values = read(probes + finite_probes(unprojected) if unprojected else probes)
        if math.isfinite(sum(values)):
            return
        suspects = [*(part.term.members for part in self.closed), self._waiting]
        for members, value in zip(suspects, values, strict=False):
            if members and not math.isfinite(value):
                require_finite(members, projected=True)
        general = [member for part in self.general for member in part.term.members]
        require_finite([*self.free, *self._steered, *general], projected=False)


def _moving(
    groups: Sequence[Group], constraints: Constraints, limit: float
) -> tuple[list[BoundTerm], list[BoundTerm], list[Member], list[Member]]:
    """Return the exact terms, the stochastic ones, and the free and the steered parameters."""
    # A joint constraint can move a parameter that the loss does not touch.
    joint = {id(group) for group in groups if constraints.is_joint(group)}

    def moves(m: Member) -> bool:
        return m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint)

    active = {p for group in groups for p in group["params"] if p.grad is not None}
    estimated = [
        term for term in constraints.bind(moves, True)[0] if active.intersection(term.params)
    ]
    steered = {p for term in estimated for p in term.params}
    active |= steered
    terms, loose = constraints.bind(moves, False, limit)
    return (
        [term for term in terms if active.intersection(term.params)],
        estimated,
        [member for member in loose if member.param in active and member.param not in steered],
        [member for member in loose if member.param in steered],
    )


def _batches(parts: Sequence[Part], limit: float) -> list[list[Part]]:
    batches: list[list[Part]] = [[]]
    total = 0
    for part in parts:
        size = sum(p.numel() for p in part.term.params)
        if batches[-1] and total + size > limit:
            batches.append([])
            total = 0
        batches[-1].append(part)
        total += size
    return batches


def _gradient(member: Member, decay: float) -> Tensor:
    gradient = member.param.grad
    if gradient is None:
        gradient = torch.zeros_like(member.param)
    elif gradient.is_sparse:
        gradient = gradient.to_dense()
    if member.group["maximize"]:
        gradient = -gradient
    return gradient.add(member.param, alpha=decay) if decay else gradient


def parts_of(terms: Sequence[BoundTerm], surroundings: Surroundings) -> list[Part]:
    """Return the kind of update that suits each term."""

    def part_of(term: BoundTerm) -> Part:
        if isinstance(term, QuadraticTerm):
            return ClosedFormPart(term)
        if isinstance(term, LimitedTerm):
            return ProjectedPart(term) if term.has_projection else LimitedPart(term, surroundings)
        assert isinstance(term, RecordedTerm)
        return GeneralPart(term, surroundings)

    return [*map(part_of, terms)]
