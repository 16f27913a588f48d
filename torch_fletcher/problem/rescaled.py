"""A problem with its loss in other units."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from .point import Point
from .problem import Attached, Problem
from .sample import Sample


class RescaledProblem(Problem):
    """Minimise f/``unit``, subject to the same constraints."""

    def __init__(self, original: Problem, unit: float) -> None:
        super().__init__(original.constraints, original.rounding)
        self.original, self.unit = original, unit

    def evaluate(self, x: Tensor) -> Sample:
        return _RescaledSample(self, self.original.evaluate(x))

    def enter(self, point: Point) -> Point:
        """Return a point of the original problem as a point of this one."""
        return Point(self, point.constraint, _RescaledSample(self, point.sample))

    def leave(self, point: Point) -> Point:
        """Undo `enter`."""
        return Point(self.original, point.constraint, cast(_RescaledSample, point.sample).original)

    def is_repeatable(self, point: Point) -> bool:
        return self.original.is_repeatable(self.leave(point))

    def attached(self, point: Point) -> Attached | None:
        if not (attached := self.original.attached(self.leave(point))):
            return None
        with torch.enable_grad():
            return attached._replace(loss=attached.loss / self.unit)


class _RescaledSample(Sample):
    def __init__(self, problem: RescaledProblem, original: Sample) -> None:
        self.original, self._unit = original, problem.unit
        value, gradient = original.value / self._unit, original.gradient / self._unit
        super().__init__(problem.evaluate, problem.rounding, original.x, value, gradient)

    def hessian(self, v: Tensor) -> Tensor:
        return self.original.hessian(v) / self._unit

    @property
    def differenced(self) -> bool:
        return self.original.differenced
