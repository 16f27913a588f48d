"""Training within any `Intersection` of built-in constraints, under any base optimizer.

normals.py has the method. Its one sweep leaves x near the sets, and further ones bring it inside.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...linalg.alternating import along_all
from ...terms.parameters import ParameterTerm
from ...utils.hermitian import hermitian_part
from ...utils.rounding import rounding_of
from ..guard import Guard
from ..update import State
from .intersection import Intersection
from .normals import Normals
from .projected import ProjectedUpdate
from .projections import Multipliers


class SetUpdate(ProjectedUpdate):
    def __init__(
        self, term: ParameterTerm, sets: Intersection, saves_memory: bool, state: State
    ) -> None:
        super().__init__(term, sets, saves_memory)
        self._normals = Normals(sets, self._weight, state)
        #: Each block's lengths of ∇f + Σnᵢ and of the step, from `direction` until `correct`.
        self._slopes = self._steps = torch.empty(0)
        #: Each block's ‖∇f + Σnᵢ‖ in the last step.
        self._r_norms: Tensor
        self._is_restored = False

    def check(self, guard: Guard) -> None:
        super().check(guard)
        if guard.checks_start or self._has_new_bounds:
            self._sets.check(self._shard.local(self._weight))

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        self._normals.load()
        return super().direction(gradients, guard)

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        if guard.checks_start:
            self._normals.reset_stale(x)
        self._is_restored = self._sets.is_outside(x)
        return self._sets.start(x)

    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        """A block with no gradient, as a row that was not looked up, has nothing to balance."""
        has_gradient = self._sets.norms(gradient).sign_()
        direction = self._normals.add_to(gradient, self._buffer("direction", start), has_gradient)
        direction = self._normals.along_manifolds(start, direction)
        self._slopes = self._sets.norms(direction)
        return direction

    def begin(self, guard: Guard) -> None:
        super().begin(guard)
        if self._moves_start and self._is_restored:
            guard.note_restored([self.term.name])

    def checksum(self) -> Tensor:
        return self._shard.total(self._slopes)

    def measure(self) -> Tensor:
        trial, spent = map(self._shard.local, (self._weight, self._r))  # r's memory is free now.
        self._r_norms = self._slopes
        self._steps = self._sets.norms(torch.sub(trial, self._start, out=spent))
        return self._shard.total(self._steps)

    def _end(self, trial: Tensor, guard: Guard) -> Tensor:
        normals = self._normals
        normals.choose_penalty(self._start, trial, self._steps, self._slopes)
        x = normals.sweep(trial)
        if not self._sets.is_single:
            (x, *_, moves), goes_back = self._sets.inside(x, self._start)
            normals.add_moves(moves)
            guard.note_shortened(self.term, goes_back.any()[None])
            self._sets.check_tolerance(x, guard)
        normals.save()
        return x

    def create_state(self) -> None:
        self._normals.load()
        self._normals.save()

    def _multipliers(self) -> Multipliers:
        return self._normals.multipliers(is_alone=self._sets.is_single)

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        v = along_all(self._shard.local(tensors[0]), self._normals.tangents(self._start))
        return [self._shard.like(v, self._weight)]

    def diagnostics(self) -> dict[str, list[float]]:
        return {"grad_norm": [self._shard.total(self._r_norms.square()).sqrt().item()]}


class ProjectedGradientUpdate(SetUpdate):
    """One set under SGD, whose metric is Euclidean, so x ← P(y) is right. n is only reported."""

    def _feasible_start(self, x: Tensor, guard: Guard) -> Tensor:
        self._sets.check(x)
        return x.clone()

    def _direction(self, start: Tensor, gradient: Tensor) -> Tensor:
        gradient = hermitian_part(gradient) if self._sets.is_hermitian else gradient
        self._slopes = self._sets.norms(gradient)
        return self._buffer("direction", start).copy_(gradient)

    def _end(self, trial: Tensor, guard: Guard) -> Tensor:
        """n is the share of the gradient that the projection takes from the step."""
        norms, step, vectors = self._sets.norms, self._steps, self._normals.vectors
        removed = trial - (x := self._sets.projections[0].nearest(trial))
        normal = removed * (self._slopes / step.maximum(norms(removed)))
        self._r_norms = self._r_norms * (norms(self._start.sub_(x)) / step).nan_to_num_(0.0)
        is_visible = step > rounding_of(self._weight.dtype).margin * norms(x)
        vectors[0] = torch.where(is_visible, normal, vectors[0])
        self._normals.save()
        return x
