"""Calling the methods that a user's subclass of `Constraint` overrides, and checking them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..constraints.constraint import Constraint
from ..errors import ConstraintError, NonFiniteError, is_refusal
from ..utils.context import FullPrecision

#: The methods that change a training step.
STEP_METHODS = frozenset({"tangent", "correct", "nearest"})


class Overrides:
    """Their arguments and results are shaped like one parameter, which messages call ``name``."""

    def __init__(self, constraint: Constraint, name: str) -> None:
        self._constraint, self._name, self._methods = constraint, name, constraint._overrides()
        self.changes_step = bool(self._methods & STEP_METHODS)
        self.corrects = bool(self._methods & {"correct", "nearest"})

    def __contains__(self, method: str) -> bool:
        return method in self._methods

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._in_step("tangent", x, gradient)

    def correct(self, start: Tensor, trial: Tensor) -> Tensor | None:
        """Return where a step ends. Without ``correct``, that is the result of `nearest`."""
        return self._in_step("correct", start, trial) if "correct" in self else self.nearest(trial)

    def nearest(self, x: Tensor) -> Tensor | None:
        """Return ``None`` if there is no such method, or if it is not defined at x."""
        if "nearest" not in self:
            return None
        nearest = self.call("nearest", x.shape, x.clone()).to(x)
        return nearest if nearest.isfinite().all() else None

    def call(self, method: str, shape: torch.Size, *arguments: Tensor) -> Tensor:
        return self._shaped(method, shape, getattr(self._constraint, method)(*arguments))

    def outside_warning(self) -> str:
        return (
            f"{self._label('correct' if 'correct' in self else 'nearest')} gave no point within "
            f"‖h‖ ≤ radius for {self._name}. Such a step is shortened and corrected in the usual "
            "way instead. To avoid that, lower the learning rate or raise radius."
        )

    def _in_step(self, method: str, x: Tensor, other: Tensor) -> Tensor:
        """It gets copies, which it may overwrite, and its result is copied too."""
        label = self._label(method)
        try:
            with FullPrecision():
                answer = getattr(self._constraint, method)(x.clone(), other.clone())
        except Exception as error:
            if not is_refusal(error):
                raise
            raise ConstraintError(
                f"{label} raised {type(error).__name__} for {self._name}. Nothing was changed. "
                f"The error was: {error}"
            ) from error
        answer = self._shaped(method, x.shape, answer)
        if answer.is_complex() and not x.is_complex():
            raise ConstraintError(f"{label} must return real numbers for {self._name}.")
        if not (answer := answer.to(x, copy=True)).isfinite().all():
            raise NonFiniteError(
                f"{label} returned NaN or inf for {self._name}. Nothing was changed: mend the "
                "formula, or lower the learning rate."
            )
        return answer

    def _shaped(self, method: str, shape: torch.Size, answer: object) -> Tensor:
        if not (isinstance(answer, Tensor) and answer.shape == shape):
            found = tuple(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
            raise ConstraintError(
                f"{self._label(method)} must return a tensor of shape {tuple(shape)} for "
                f"{self._name}; got {found}."
            )
        return answer.detach()

    def _label(self, method: str) -> str:
        return f"{type(self._constraint).__name__}.{method}"
