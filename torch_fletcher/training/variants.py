"""Training under a subclass of `Constraint` that overrides ``tangent``, ``correct`` or ``nearest``.

The override replaces that part of the step, and the rest stays. If its end is outside C, the trial
point gets the usual correction instead. An override may raise, so these updates are in the bucket
that can be undone.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..terms.autograd import AutogradLinearization
from ..terms.custom import CustomTerm
from ..utils.context import differentiating
from ..utils.vectors import norm
from .built_in.orthogonal import OrthogonalUpdate
from .callables.equations import CallableUpdate
from .callables.projectors import Projector, TrialPoint
from .checksums import checksum, require_finite
from .guard import Guard


class OrthogonalVariant(OrthogonalUpdate):
    """One parameter under a subclass of `Stiefel` or `Sphere`."""

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        if not checksum(gradients).isfinite():
            require_finite(self.term.named_params, refuses_overflow=True)
        return super().direction(gradients, guard)

    def _direction(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        if "tangent" not in (overrides := self.term.overrides):
            return super()._direction(x, gradient)
        given = overrides.tangent(self._shaped(x), self._shaped(gradient))
        return self._algebra.cross(x, gradient), self._storage.read([given])

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        overrides, storage, trial = self.term.overrides, self._storage, self._trial[0]
        if not (overrides.corrects and trial.isfinite().all()):
            return super().correct(size, guard)
        given = overrides.correct(self._shaped(self._start), self._shaped(trial))
        end = torch.full_like(trial, torch.nan) if given is None else storage.read([given])
        norms = self._algebra.norms(self._value(end))
        if (largest := norms.max().item()) <= (goal := self._goal(guard)):
            del self._start, self._trial
            return storage.write(end)
        if not largest <= self._radius:
            guard.note("variant", overrides.outside_warning())
        self._trial = (y := torch.where(norms <= self._radius, end, trial)), (h := self._value(y))
        super().correct(self._algebra.largest(h).item(), guard)
        storage.write(torch.where(norms <= goal, end, storage.weights()))

    def _nearest(self, x: Tensor) -> Tensor:
        given = self.term.overrides.nearest(self._shaped(x))
        return super()._nearest(x if given is None else self._storage.read([given]))

    def _shaped(self, x: Tensor) -> Tensor:
        return self._storage.in_order(x).reshape(self.term.params[0].shape)


class CallableVariant(CallableUpdate):
    """One parameter under any other subclass. If it replaces both parts, no step solves with J."""

    term: CustomTerm
    #: x and ∇f at the start of the step under way, and of the last.
    _pending_start: tuple[Tensor, Tensor]
    _last_start: tuple[Tensor, Tensor]
    _left_region = False

    @property
    def _needs_projector(self) -> bool:
        return not ("tangent" in self.term.overrides and self.term.overrides.corrects)

    def _choose_projector(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> Projector | None:
        if self._needs_projector:
            return super()._choose_projector(here, gradient, gradient_norm)
        self._pending_start = here.x, gradient.clone()
        return None

    def _projector_at(self, x: Tensor, gradient: Tensor) -> Projector:
        projector = super()._choose_projector(self._linearize(x), gradient, norm(gradient))
        assert projector
        return projector

    def _direction(self, x: Tensor, gradient: Tensor, projector: Projector | None) -> Tensor:
        if "tangent" not in (term := self.term).overrides:
            return super()._direction(x, gradient, projector)
        return term.variables.flatten([term.overrides.tangent(*map(term.shaped_x, (x, gradient)))])

    def _accepted_point(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> tuple[float, TrialPoint]:
        if not (term := self.term).overrides.corrects:
            return super()._accepted_point(projector, start, trial)
        given = term.overrides.correct(term.shaped_x(start.x), term.shaped_x(trial))
        if given is not None:
            value = term.value(end := term.variables.flatten([given]))
            if (violation := norm(value)) <= term.radius:
                return 1.0, TrialPoint(end, value, violation)
        self._left_region = True
        return super()._accepted_point(projector, start, trial)

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        super().correct(size, guard)
        if self._left_region:
            guard.note("variant", self.term.overrides.outside_warning())
        if not self._needs_projector:
            self._last_start = self._pending_start

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        self._projector = self._projector or self._projector_at(*self._pending_start)
        return super().tangent(tensors)

    def multipliers(self) -> list[tuple[int, Tensor]]:
        if not self._needs_projector:
            with torch.inference_mode(False), differentiating(self.term.variables.device):
                self._multipliers = self._projector_at(*self._last_start).multipliers
        return super().multipliers()
