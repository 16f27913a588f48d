"""The split step on any term, through its linearization."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...constraints.base import Linearization, Term
from ...distributed import Replicas
from ...errors import NonFiniteError
from ...vectors import norm
from ..base import require_agreement
from ..restoration import gauss_newton_step, is_settled, normal_steps, unreachable
from .lockstep import Routine
from .part import Part

# A trial point outside C still passes if one normal step takes it this far inside. On an
# orthogonal matrix at the default radius, that matches the closed form's test.
_DEEP_INSIDE = 1 / 8
_MAX_SHORTENINGS = 60


class GeneralPart(Part):
    """One block. It reads its own numbers from the device, so its routines never yield."""

    def __init__(self, term: Term, replicas: Replicas | None) -> None:
        super().__init__(term)
        self._replicas = replicas
        self._start: Linearization | None = None

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        term, variables = self.term, self.term.variables
        frame = self._linearize()
        self.restored = []
        if check_start and frame.violation > term.radius:
            frame, self.restored = self._settle(frame, good_enough=term.radius), [term.name]
        multipliers, residual = frame.split(variables.flatten(gradients))
        if not math.isfinite(residual.sum().item()):
            raise NonFiniteError(
                f"The multipliers of {term.name} overflow. Rescale the constraint."
            )
        pairs = zip(term.params, variables.split(residual), strict=True)
        self.directions = [torch.empty_like(p).copy_(r) for p, r in pairs]
        self.multipliers = lambda: multipliers
        self._start = frame
        yield from ()

    def begin(self) -> None:
        if self.restored and self._start:
            self.term.variables.write(self._start.x)

    def finish(self) -> Routine:
        term, start = self.term, self._start
        assert start is not None
        self._start, self.directions, self.floor = None, (), None
        step = term.variables.read() - start.x
        self.dropped = not math.isfinite(norm(step))
        end = self._normal_step(start) if self.dropped else self._guarded_step(start, step)
        if self.tolerance is not None and end.violation > self.tolerance:
            end = self._settle(end, self.tolerance)
            self.floor = end.violation if end.violation > self.tolerance else None
        term.variables.write(end.x)
        yield from ()

    def violation(self) -> float:
        return self.term.violation(self.term.variables.read())

    def restoration(self) -> Callable[[], None]:
        end = self._settle(self._linearize())
        return lambda: self.term.variables.write(end.x)

    def _linearize(self) -> Linearization:
        frame = self.term.linearize(self.term.variables.read(), rough=True)
        if self._replicas:
            require_agreement(self._replicas, frame)
        return frame

    def _guarded_step(self, start: Linearization, step: Tensor) -> Linearization:
        """Return the point after the step, shortened as needed, and one normal step."""
        term = self.term
        for attempt in range(_MAX_SHORTENINGS):
            try:
                trial = term.linearize(start.x + step, rough=True)
                if trial.violation <= term.radius:
                    return self._normal_step(trial)
                end = self._normal_step(trial, tries=1) if attempt == 0 else trial
                if end.violation <= _DEEP_INSIDE * term.radius:
                    return end
                step = step * max(min(0.5, math.sqrt(term.radius / trial.violation)), 1e-3)
            except NonFiniteError:
                step = step * (0.5 if norm(step) <= 1 + norm(start.x) else 1e-3)
        return self._normal_step(start)

    def _normal_step(self, frame: Linearization, tries: int = 20) -> Linearization:
        if frame.violation == 0:
            return frame
        reach = 10 * (1 + norm(frame.x))
        return gauss_newton_step(self.term, frame, reach, rough=True, tries=tries)[0] or frame

    def _settle(
        self, frame: Linearization, goal: float = 0.0, good_enough: float = 0.0
    ) -> Linearization:
        """Reduce ‖h‖ towards ``goal``. Raise if it stalls where rounding cannot be the reason."""
        frame = normal_steps(self.term, frame, goal=goal, rough=True)
        # A callable may compute in less precision than its parameters have.
        coarse = min(self.term.radius, 2e-3 * frame.sensitivity)
        if frame.violation > max(goal, good_enough, coarse) and not is_settled(self.term, frame):
            raise unreachable(self.term.name, frame.violation)
        return frame
