"""The split step on a callable: its start, its guard and its tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from ..constraints.autograd import RecordedTerm, Recording
from ..constraints.parameters import require_agreement
from ..constraints.restoration import gauss_newton_step, restore
from ..errors import NonFiniteError, warn
from ..linalg.select import ROUGH
from ..utils.vectors import norm
from .base_optimizer import metric_of
from .gradients import require_finite
from .linear_solvers import REACH, Position, Route, choose_route
from .update import Part, Routine, Surroundings

# A start outside C is restored to this share of the radius, which leaves room for the step.
_INSIDE = 1 / 2
# A step that is far too long is cut by at most this factor at a time, and this many times.
_DEEPEST_CUT, _MAX_SHORTENINGS = 1e-3, 60
_MAX_TRIES = 20


class GeneralPart(Part):
    """One block. It reads its own numbers from the device, so its routines never yield."""

    term: RecordedTerm
    can_fail = True

    def __init__(self, term: RecordedTerm, surroundings: Surroundings) -> None:
        super().__init__(term)
        self._surroundings = surroundings
        self._route: Route | None = None
        self._start: Recording | None = None
        self._moves_start = False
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
                    here = self._entered(here)
                    self.restored = [term.name]
            self._moves_start = here.x is not x
            route = self._routed(here, gradient, steepness)
        self._route, direction = route, gradient if route is None else self._checked(route)
        self._start = here
        self.directions = term.variables.like_params(direction)
        self.copies = dict(zip(term.params, term.variables.unflatten(x), strict=True))
        yield from ()

    def _routed(self, here: Recording, gradient: Tensor, steepness: float) -> Route | None:
        """Return the route of this step, or ``None`` if it has no equations."""
        return choose_route(self.term, here, gradient, steepness, self._metric)

    def _metric(self) -> Tensor | None:
        return metric_of(self.term, self._surroundings.state)

    def _checked(self, route: Route) -> Tensor:
        """Return r."""
        term = self.term
        if not math.isfinite(route.multipliers.sum().item()):
            raise NonFiniteError(
                f"The multipliers of {term.name} overflow. Rescale the constraint."
            )
        if not route.accurate:
            self._surroundings.warn_once(
                "inexact",
                f"The Jacobian of the constraint on {term.name} is too large to form, and too "
                f"ill-conditioned for {ROUGH.iterations} conjugate gradient iterations. Steps stay "
                "within the radius, but are slow and may settle off the optimum. Use fewer "
                "equations.",
            )
        return route.tangent_gradient

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self.term.shaped(self._multipliers)

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if self._route is None:
            return tensors
        return self.term.variables.unflatten(
            self._route.tangent(self.term.variables.flatten(tensors))
        )

    def begin(self) -> None:
        if self._moves_start and self._start:
            self.term.variables.write(self._start.x)

    def finish(self) -> Routine:
        term, route, start = self.term, self._route, self._start
        assert start is not None
        self._route = self._start = self.floor = None
        self.directions, self.copies = (), {}
        variables, loads = term.variables, term.reads_parameters
        with variables.roaming(returns=False) if loads else nullcontext(variables.view()) as trial:
            self.dropped, goal = not math.isfinite(trial.sum().item()), self.tolerance
            end = self._guarded_step(route, start, start.x if self.dropped else trial)
            if goal is not None and end.violation > goal:
                end = self._refined(end, goal)
                self.floor = end.violation if end.violation > goal else None
            variables.write(end.x)
        if route:
            self._multipliers = route.multipliers
        self._last = end._replace(x=trial.clone()) if end.x is trial else end
        yield from ()

    def violation(self) -> float:
        return norm(self.term.record(self.term.variables.read())[0].detach())

    def restoration(self) -> Callable[[], None]:
        term = self.term
        with term.variables.roaming() as x:
            end = restore(term, self._linearize(term.retracted(x)), effort=ROUGH)
            if end.violation > term.rounding.margin * end.sensitivity and end.is_nearly_dependent:
                warn(
                    f"‖h‖ of {term.name} falls only to {end.violation:.1e}, as its equations are "
                    "nearly dependent. That is usual for a network's outputs at many points, and "
                    "training can start from here. To get further, use fewer equations."
                )
        return lambda: term.variables.write(end.x)

    def _linearize(self, x: Tensor) -> Recording:
        here = self.term.linearize(x, ROUGH)
        if replicas := self._surroundings.replicas():
            require_agreement(replicas, here)
        return here

    def _check_noise(self, here: Recording) -> None:
        """Compare h with its value where the last step ended, or with a second evaluation."""
        warn_once, last = self._surroundings.warn_once, self._last
        if "noise" in warn_once.given:
            return
        if last is None:
            self.term.warn_of_noise(warn_once)
        elif not torch.equal(last.value, here.value) and self._has_changed(here, last):
            warn_once("noise", self.term.noise_warning())

    def _has_changed(self, here: Recording, last: Position) -> bool:
        """Return whether h differs at the same weights, which writing may have rounded."""
        written = self.term.variables.flatten(self.term.variables.like_params(last.x))
        return torch.equal(written, here.x) and not here.derivatives.matches(last.value)

    def _guarded_step(self, route: Route | None, start: Recording, trial: Tensor) -> Position:
        """Return the corrected trial point. Where the route fails, shorten and step normally."""
        end = route and route.land(trial, self._goal)
        return end if end and end.violation <= self.term.radius else self._shortened(start, trial)

    @property
    def _goal(self) -> float:
        return min(self.term.radius, math.inf if self.tolerance is None else self.tolerance)

    def _shortened(self, start: Recording, trial: Tensor) -> Position:
        term, step = self.term, trial - start.x
        for _ in range(_MAX_SHORTENINGS):
            try:
                here = term.linearize(start.x + step, ROUGH)
                if here.violation <= term.radius:
                    return self._normal_step(here, norm(step))
                step = step * max(min(1 / 2, math.sqrt(term.radius / here.violation)), _DEEPEST_CUT)
            except NonFiniteError:
                step = step * (1 / 2 if norm(step) <= 1 + norm(start.x) else _DEEPEST_CUT)
        return self._normal_step(start, 0.0)

    def _normal_step(self, here: Recording, length: float) -> Position:
        reach = length + REACH * (1 + here.x_norm)
        if here.violation == 0:
            return Position.of(here)
        better = gauss_newton_step(self.term, here, reach, ROUGH, _MAX_TRIES)[0]
        return Position.of(better or here)

    def _entered(self, outside: Recording) -> Recording:
        """Return a start in C. A singular one is refused, since leaving it is a random choice."""
        term = self.term
        here = self._linearize(term.retracted(outside.x))
        return restore(
            term, here, goal=_INSIDE * term.radius, enough=term.radius, effort=ROUGH, jumps=False
        )

    def _refined(self, end: Position, goal: float) -> Position:
        here = self.term.linearize(end.x, ROUGH)
        return Position.of(restore(self.term, here, goal=goal, effort=ROUGH, jumps=False))
