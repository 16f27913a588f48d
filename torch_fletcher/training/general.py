"""The split step on a callable: its start, its guard and its tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..constraints.autograd import ROUGH_ITERATIONS, AutogradLinearization, RecordedTerm
from ..constraints.restoration import gauss_newton_step, is_settled, normal_steps, unreachable
from ..errors import NonFiniteError
from ..methods.base import require_agreement
from ..vectors import norm
from .gradients import require_finite
from .lockstep import Routine
from .metric import metric_of
from .part import Part, Surroundings
from .route import Position, Route
from .routes import choose_route

# A start outside C is restored to this share of the radius, which leaves room for the step.
_INSIDE = 1 / 2
_MAX_SHORTENINGS = 60
_MAX_TRIES = 20


class GeneralPart(Part):
    """One block. It reads its own numbers from the device, so its routines never yield."""

    term: RecordedTerm

    def __init__(self, term: RecordedTerm, surroundings: Surroundings) -> None:
        super().__init__(term)
        self._surroundings = surroundings
        self._route: Route | None = None
        self._last: Position | None = None

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        term, self.restored = self.term, []
        with term.variables.roaming() as x:
            gradient = term.variables.flatten(gradients)
            if not math.isfinite(steepness := norm(gradient)):
                require_finite(term.members, projected=True)
            here = self._linearize(x)
            if check_start:
                self._check_noise(here)
                if here.violation > term.radius:
                    here = self._settle(here, _INSIDE * term.radius, good_enough=term.radius)
                    self.restored = [term.name]
            route = choose_route(
                term, here, gradient, steepness, partial(metric_of, term, self._surroundings.state)
            )
        if not math.isfinite(route.multipliers.sum().item()):
            raise NonFiniteError(
                f"The multipliers of {term.name} overflow. Rescale the constraint."
            )
        if not route.accurate:
            self._surroundings.warn_once(
                "inexact",
                f"The Jacobian of the constraint on {term.name} is too large to form, and too "
                f"ill-conditioned for {ROUGH_ITERATIONS} conjugate gradient iterations. Steps stay "
                "within the radius, but are slow and may settle off the optimum. Use fewer "
                "equations.",
            )
        self.directions = term.variables.like_params(route.tangent_gradient)
        self.copies = dict(zip(term.params, term.variables.unflatten(x), strict=True))
        self._route = route
        yield from ()

    def multipliers(self) -> Tensor:
        return self._multipliers

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        assert self._route is not None
        return self.term.variables.unflatten(
            self._route.tangent(self.term.variables.flatten(tensors))
        )

    def begin(self) -> None:
        if self.restored and self._route:
            self.term.variables.write(self._route.start.x)

    def finish(self) -> Routine:
        term, route = self.term, self._route
        assert route is not None
        self._route, self.directions, self.copies, self.floor = None, (), {}, None
        variables, loads = term.variables, term.reads_parameters
        with variables.roaming(returns=False) if loads else nullcontext(variables.view()) as trial:
            self.dropped, goal = not math.isfinite(trial.sum().item()), self.tolerance
            end = self._guarded_step(route, route.start.x if self.dropped else trial)
            if goal is not None and end.violation > goal:
                end = Position.of(self._settle(term.linearize(end.x, rough=True), goal))
                self.floor = end.violation if end.violation > goal else None
            variables.write(end.x)
        self._multipliers = route.multipliers
        self._last = end._replace(x=trial.clone()) if end.x is trial else end
        yield from ()

    def violation(self) -> float:
        return self.term.violation(self.term.variables.read())

    def restoration(self) -> Callable[[], None]:
        with self.term.variables.roaming() as x:
            end = self._settle(self._linearize(x))
        return lambda: self.term.variables.write(end.x)

    def _linearize(self, x: Tensor) -> AutogradLinearization:
        here = self.term.linearize(x, rough=True)
        if replicas := self._surroundings.replicas():
            require_agreement(replicas, here)
        return here

    def _check_noise(self, here: AutogradLinearization) -> None:
        """Compare h with its value where the last step ended, or with a second evaluation."""
        warn_once, last = self._surroundings.warn_once, self._last
        if "noise" in warn_once.given:
            return
        if last is None:
            is_noisy = not self.term.is_repeatable(here.x)
        else:
            is_noisy = not torch.equal(last.value, here.value) and self._has_changed(here, last)
        if is_noisy:
            warn_once("noise", self.term.noise_warning())

    def _has_changed(self, here: AutogradLinearization, last: Position) -> bool:
        """Return whether h differs at the same weights, which writing may have rounded."""
        written = self.term.variables.flatten(self.term.variables.like_params(last.x))
        return torch.equal(written, here.x) and not here.matches(last.value)

    def _guarded_step(self, route: Route, trial: Tensor) -> Position:
        """Return the corrected trial point. Where the route fails, shorten and step normally."""
        term, start = self.term, route.start
        goal = min(term.radius, math.inf if self.tolerance is None else self.tolerance)
        end = route.land(trial, goal)
        if end and end.violation <= term.radius:
            return end
        step = trial - start.x
        for _ in range(_MAX_SHORTENINGS):
            try:
                here = term.linearize(start.x + step, rough=True)
                if here.violation <= term.radius:
                    return self._normal_step(here, norm(step))
                step = step * max(min(0.5, math.sqrt(term.radius / here.violation)), 1e-3)
            except NonFiniteError:
                step = step * (0.5 if norm(step) <= 1 + norm(start.x) else 1e-3)
        return self._normal_step(start, 0.0)

    def _normal_step(self, here: AutogradLinearization, length: float) -> Position:
        reach = length + 0.1 * (1 + here.x_norm)
        if here.violation == 0:
            return Position.of(here)
        better = gauss_newton_step(self.term, here, reach, rough=True, tries=_MAX_TRIES)[0]
        return Position.of(better or here)

    def _settle(
        self, here: AutogradLinearization, goal: float = 0.0, good_enough: float = 0.0
    ) -> AutogradLinearization:
        """Reduce ‖h‖ towards ``goal``. Raise if it stalls where rounding cannot be the reason."""
        here = cast(AutogradLinearization, normal_steps(self.term, here, goal=goal, rough=True))
        if here.violation <= max(goal, good_enough):
            return here
        # A callable may compute in less precision than its parameters have.
        coarse = min(self.term.radius, 2e-3 * here.sensitivity)
        if here.violation > coarse and not is_settled(self.term, here):
            raise unreachable(self.term.name, here.violation)
        return here
