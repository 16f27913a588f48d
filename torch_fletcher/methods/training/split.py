"""The split step: project the gradient, let a stock optimizer move, guard, step normally.

It follows the paper's orthogonal split ∇ₓL_β(x, λ(x)) = r + 2βJᵀh, which is ∇g up to a term of
order ‖h‖. The paper's complexity theorem does not cover it.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ...certificate import first_order_certificate
from ...constraints.base import Group, Member, in_order
from ...constraints.binding import bind, bind_product, is_joint
from ...context import full_precision, twice_differentiable
from ...distributed import refuse_flattened
from ...errors import warn
from ...objective import Closure
from ...point import Point
from ...results import Certificate
from ...vectors import norm
from ..base import Method, Move, State
from ..restoration import warn_restored
from .closed_form import ClosedFormPart
from .general import GeneralPart
from .gradients import finite_probes, require_finite, run_closure, set_grads
from .lockstep import read, run_together
from .part import Part
from .parts import parts_of
from .stock import Stock


class Split(Method):
    """Any training method. A step holds about three more copies of the constrained weights."""

    max_steps = 10_000
    monotone = False

    def __init__(
        self,
        groups: Sequence[Group],
        state: State,
        kind: type[Optimizer],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(groups, state)
        self._kind, self._options = kind, options
        self._signature: list[Any] | None = None
        self._free: list[Member] = []
        self._closed: list[ClosedFormPart] = []
        self._general: list[Part] = []
        self._parts: list[Part] = []
        self._stacked: list[Tensor] = []
        self._device: torch.device | None = None
        self._versions: list[int] | None = None
        self._last: list[tuple[Any, Any]] = []
        self._warned: set[str] = set()

    def step(self, closure: Closure | None) -> Any:
        if closure is None:
            return self._update()
        loss = run_closure(closure, [p for group in self.groups for p in group["params"]])
        stuck = loss is not None and self.takes_eigensteps and self._gradient_is_small()
        if not (stuck and self.eigenstep(closure)):
            self._update()
        return loss

    def advance(self, point: Point) -> Move | Certificate:
        if first_order_certificate(point, self.tolerances).is_first_order:
            return self.finish(point, self.penalty)
        variables = point.objective.variables
        gradients = variables.split(point.objective.sign * point.sample.gradient)
        pairs = zip(variables.params, gradients, strict=True)
        set_grads(variables.params, [torch.empty_like(p).copy_(g) for p, g in pairs])
        variables.load(point.x)
        self._update()
        moved = point.at(variables.read())
        return Move("split", moved, norm(moved.x - point.x), self.penalty)

    def multipliers(self) -> list[Tensor] | None:
        if not self._last:
            return super().multipliers()
        return in_order([piece for term, compute in self._last for piece in term.shaped(compute())])

    def remember(self, point: Point) -> None:
        super().remember(point)
        self._last = []

    @cached_property
    def _stock(self) -> Stock:
        return Stock(self._kind, self._options, self.groups, self.state)

    def _update(self) -> None:
        self._plan()
        if self._device is None:
            return
        with torch.set_grad_enabled(False), full_precision(self._device):
            if self._general:
                with self._rollback(), twice_differentiable():
                    self._split_step()
            else:
                self._split_step()
        torch.clear_autocast_cache()

    def _split_step(self) -> None:
        closed, parts = self._closed, self._parts
        idle = self._is_idle()
        # Only weights that something else has written to can be outside C.
        touched = not idle and self._versions != [p._version for p in self._stacked]
        run_together([part.project(self._gradients(part), touched) for part in closed])
        free = [self._gradient(member, 0.0) for member in self._free]
        general = [self._gradients(part) for part in self._general]
        self._require_finite(free + [g for gradients in general for g in gradients])
        for part, gradients in zip(self._general, general, strict=True):
            run_together([part.project(gradients, not idle)])
        self._versions = None
        for part in parts:
            part.begin()
        self._stock.step(free)
        if not idle:
            run_together([part.finish() for part in parts])
            self._versions = [p._version for p in self._stacked]
            self._last = [(part.term, part.multipliers) for part in parts]
            self._report(parts)

    def _plan(self) -> None:
        """Bind the constraints anew if anything that the binding depends on has changed."""
        signature: list[Any] = []
        for group in self.groups:
            signature += [group["radius"], id(group["constraint"])]
            signature += [
                (id(p), p.grad is None or not p.requires_grad, p.dtype, p.device, p.stride())
                for p in group["params"]
            ]
        if signature == self._signature:
            return
        for group in self.groups:
            for p in group["params"]:
                refuse_flattened(p)
        joint = {id(group) for group in self.groups if is_joint(group["constraint"])}
        terms, self._free = bind(
            self.groups,
            lambda m: m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint),
        )
        terms = [term for term in terms if any(p.grad is not None for p in term.params)]
        parts = parts_of(terms, lambda: self.replicas)
        self._closed = [part for part in parts if isinstance(part, ClosedFormPart)]
        self._general = [part for part in parts if not isinstance(part, ClosedFormPart)]
        self._parts = [*self._closed, *self._general]
        self._stacked = [p for part in self._closed for p in part.term.params]
        free = [member.param for member in self._free]
        self._device = next(
            (p.device for t in terms for p in t.params), free[0].device if free else None
        )
        self._stock.select(free, self._parts)
        self._signature, self._versions = signature, None

    def _gradients(self, part: Part) -> list[Tensor]:
        members, decay = part.term.members, self._stock.coupled_decay
        if isinstance(part, GeneralPart):  # Only a callable can span groups.
            return [self._gradient(member, decay(member.group)) for member in members]
        shared = decay(members[0].group)
        return [self._gradient(member, shared) for member in members]

    @staticmethod
    def _gradient(member: Member, decay: float) -> Tensor:
        """Return the gradient of the function to minimise, which includes coupled weight decay."""
        gradient = member.param.grad
        if gradient is None:
            gradient = torch.zeros_like(member.param)
        elif gradient.is_sparse:
            gradient = gradient.to_dense()
        if member.group["maximize"]:
            gradient = -gradient
        return gradient.add(member.param, alpha=decay) if decay else gradient

    def _require_finite(self, unprojected: Sequence[Tensor]) -> None:
        probes = [part.probe for part in self._closed]
        values = read(probes + finite_probes(unprojected) if unprojected else probes)
        if math.isfinite(sum(values)):
            return
        for part, value in zip(self._closed, values, strict=False):
            if not math.isfinite(value):
                require_finite(part.term.members, projected=True)
        others = [*self._free, *(m for part in self._general for m in part.term.members)]
        require_finite(others, projected=False)

    def _is_idle(self) -> bool:
        """Return whether this is the step by which distributed checkpointing creates state."""
        if self.groups[0]["lr"] or any(group["lr"] for group in self.groups):
            return False
        grads = [p.grad for group in self.groups for p in group["params"] if p.grad is not None]
        return not any(read(finite_probes([grad.to_dense() for grad in grads])))

    def _gradient_is_small(self) -> bool:
        """Return whether ‖r‖ may be within ε₁, judging from ``.grad`` alone."""
        product = bind_product(self.groups, "A finite curvature_tol")
        variables = product.variables
        with torch.no_grad(), full_precision(variables.device):
            gradient = variables.flatten([p.grad for p in variables.params])
            residual = product.linearize(variables.read()).project(gradient)
        tolerance = self.read_tolerances().gradient
        return norm(residual) <= (
            tolerance or self.tolerances.relative(variables.eps) * norm(gradient)
        )

    @contextmanager
    def _rollback(self) -> Iterator[None]:
        """Undo the step on failure. A callable can still raise after the stock optimizer moved."""
        params = [p for group in self.groups for p in group["params"] if p.requires_grad]
        weights = [p.clone() for p in params]
        state = {p: {k: _snapshot(v) for k, v in entry.items()} for p, entry in self.state.items()}
        try:
            yield
        except BaseException:
            torch._foreach_copy_(params, weights)
            self.state.clear()
            self.state.update(state)
            self.__dict__.pop("_stock", None)
            self._signature = None
            raise

    def _report(self, parts: Sequence[Part]) -> None:
        for part in parts:
            if part.restored and "restored" not in self._warned:
                self._warned.add("restored")
                warn_restored([name for each in parts for name in each.restored])
            if part.dropped and "dropped" not in self._warned:
                self._warned.add("dropped")
                warn(
                    f"The update of {part.term.name} was NaN or inf, and was dropped. Lower the "
                    "learning rate or reset the optimizer's state. In float16, raise eps to 1e-4."
                )
            if part.floor is not None and "floor" not in self._warned:
                self._warned.add("floor")
                warn(
                    f"{part.term.params[0].dtype} holds ‖h‖ of {part.term.name} only to about "
                    f"{part.floor:.1e}, so steps stop there. Raise feasibility_tol (and radius), "
                    "or use a wider dtype."
                )


def _snapshot(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
