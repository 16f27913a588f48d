"""Training under callables that share weights with built-in constraints. See domain.py."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from ...linalg.alternating import along_all
from ...terms.function import FunctionTerm
from ...terms.parameters import ParameterTerm
from ...utils.context import FullPrecision
from ...utils.vectors import Operator
from ..built_in.intersection import Intersection
from ..built_in.normals import Normals
from ..built_in.projections import Multipliers
from ..checksums import checksum, require_finite
from ..guard import Guard
from ..update import State, Update
from .domain import BuiltInDomain, Part
from .equations import CallableUpdate


class CombinedUpdate(Update):
    """The callables' own update does the work, on ∇f + Σnᵢ made tangent to the manifolds.

    Args:
        term: all the constraints. It has the same variables as the term of ``callables``.
    """

    def __init__(
        self,
        term: ParameterTerm,
        callables: CallableUpdate,
        intersections: Sequence[Intersection],
        state: State,
    ) -> None:
        super().__init__(term)
        self.callables, self._domain = callables, BuiltInDomain(term.variables, intersections)
        callables.confine(self._domain)
        weights = dict(zip(term.params, term.variables.weights, strict=True))
        self._normals = [
            Normals(part.sets, weights[part.sets.named.param], state) for part in self._domain.sets
        ]
        #: Of the step under way: each set's ‖r‖ by block, and the weights restored to a manifold.
        self._slopes: list[Tensor] = []
        self._restored: list[str] = []
        #: x and ∇f − Jᵀλ, which give the manifolds' λ: of the step under way, and of the last.
        self._pending: tuple[Tensor, Tensor]
        self._last: tuple[Tensor, Tensor]

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        variables, domain = self.term.variables, self._domain
        if not checksum(gradients).isfinite():
            require_finite(self.term.named_params, refuses_overflow=True)
        with FullPrecision():
            start, total = self._start(), variables.flatten(gradients).clone()
            for part, normals in self._pairs():
                part.put(total, normals.add_to(part.of(total), torch.empty_like(part.of(total))))
            along = domain.tangent(start, total)
            r = variables.flatten(self.callables.direction(variables.unflatten(along), guard))
            if (here := self.callables.start).x is not start and not torch.equal(here.x, start):
                r = domain.tangent(here.x, r)  # The callables have restored it further.
            plain = total - self.callables.plain_normal() if domain.is_curved else total
        self._pending, self._slopes = (here.x, plain), []
        for part, normals in self._pairs():
            own = normals.without_unbalanced(part.of(r))
            part.put(r, normals.along_manifolds(part.of(here.x), own))
            self._slopes.append(part.sets.norms(part.of(r)))
        return variables.like_params(r)

    def _start(self) -> Tensor:
        """Load the normals, and return x in the domain."""
        start, self._restored = self._domain.start(x := self.term.variables.read()), []
        for part, normals in self._pairs():
            normals.load()
            if start is not None:
                normals.reset_stale(part.of(x))
        if start is None:
            return x
        outside = [part for part in self._domain.parts if part.sets.is_outside(part.of(x))]
        self._restored = [part.sets.named.name for part in outside]
        return start

    def begin(self, guard: Guard) -> None:
        self.callables.begin(guard)
        guard.note_restored(self._restored)

    def measure(self) -> Tensor:
        return self.callables.measure()

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        domain, start, trial = self._domain, self._pending[0], self.term.variables.view()
        if math.isfinite(size):
            for (part, normals), slopes in zip(self._pairs(), self._slopes, strict=True):
                steps = part.sets.norms(part.of(trial) - part.of(start))
                normals.choose_penalty(part.of(start), part.of(trial), steps, slopes)
        domain.begin_correction(self._normals if math.isfinite(size) else ())
        self.callables.correct(size, guard)
        domain.end_correction(self.callables.end)
        if domain.has_gone_back:
            guard.note_shortened(self.callables.term, torch.ones(1, dtype=torch.bool, device="cpu"))
        for part, normals in self._pairs():
            part.sets.check_tolerance(part.of(self.callables.end), guard)
            normals.save()
        self._last = self._pending

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        variables, x = self.term.variables, self._pending[0]

        def along_callables(v: Tensor) -> Tensor:
            v = self._domain.tangent(x, v)
            return variables.flatten(self.callables.tangent(variables.unflatten(v)))

        faces = [
            _on(part, face) for part, own in self._pairs() for face in own.tangents(part.of(x))
        ]
        return variables.unflatten(along_all(variables.flatten(tensors), [*faces, along_callables]))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        (x, plain), found = self._last, Multipliers()
        for part in self._domain.manifolds:
            found |= part.manifold.multipliers(part.of(x), -part.of(plain), part.sets.shard)
        for normals in self._normals:
            found |= normals.multipliers(is_alone=False)
        pieces, others = [], iter(self.callables.multipliers())
        for term in self.term.terms:
            count = 0 if term in found else len(cast(FunctionTerm, term).outputs.forms)
            pieces += found.get(term, []) + [next(others)[1] for _ in range(count)]
        return [(self.term.named_params[0].place, piece) for piece in pieces]

    def violations(self) -> list[float]:
        x, parts = self.term.variables.read(), self._domain.parts
        for part in parts:
            part.sets.reload()
        built_in = [part.sets.violation(part.of(x)) for part in parts]
        return [math.hypot(*built_in, self.callables.violation_at(x))]

    def diagnostics(self) -> dict[str, list[float]]:
        return self.callables.diagnostics()

    def restoration(self) -> Callable[[], None]:
        self._domain.start(self.term.variables.read(), to_rounding=True)
        return self.callables.restoration()

    def create_state(self) -> None:
        self.callables.create_state()
        for normals in self._normals:
            normals.load()
            normals.save()

    def _pairs(self) -> zip[tuple[Part, Normals]]:
        return zip(self._domain.sets, self._normals, strict=True)


def _on(part: Part, operator: Operator) -> Operator:
    """Extend a map of one weight to all of x."""

    def extended(v: Tensor) -> Tensor:
        part.put(result := v.clone(), operator(part.of(v)))
        return result

    return extended
