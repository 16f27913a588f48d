"""The split step on inequalities, beside any equations and bounds on the same parameters.

An inequality joins the equations while it is violated or was active in the last step, as long as
its multiplier has the right sign. One that the step then violates is corrected, and joins the next.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ..constraints.limited import LimitedTerm
from ..constraints.recorded import Recording
from ..constraints.violation import Violation, Working
from ..errors import NonFiniteError
from ..linalg.choice import ROUGH
from ..vectors import norm
from .general import GeneralPart
from .lockstep import Routine
from .part import Surroundings
from .projection import Projection
from .route import Position, Route
from .routes import choose_route

# Each round lets go of the limits that pull the wrong way.
_MAX_ROUNDS = 4
_ACTIVE = "limit_active"


class LimitedPart(GeneralPart):
    """The general step's term is the `Violation`, which it guards and restores as usual."""

    def __init__(self, term: LimitedTerm, surroundings: Surroundings) -> None:
        super().__init__(Violation(term), surroundings)
        self._whole, self._working = term, Working(term)
        bounded = {box.params[0] for box in term.boxes}
        self._projections = {p: Projection(term, p) for p in term.params if p in bounded}
        sums = sum(box.dim is not None for box in term.boxes)
        #: Whether simplices overlap, so that no projection gives them all.
        self._has_open_sums = sums > sum(p.dim is not None for p in self._projections.values())
        self._found = self._kept = (torch.empty(0), torch.empty(0))
        self._active = torch.empty(0)

    @property
    def tolerance(self) -> float | None:
        return 0.0 if self._has_open_sums else super().tolerance

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        if self._whole.has_new_bounds():
            for projection in self._projections.values():
                projection.refresh()
        yield from super().project(gradients, check_start)

    def _routed(self, here: Recording, gradient: Tensor, steepness: float) -> Route | None:
        whole, working, x = self._whole, self._working, here.x
        one_sided, (lower, upper) = whole.inequalities(here.value), whole.bounds(x)
        rows = ~one_sided | (here.value > 0) | self._was_active(one_sided)
        held, route, multipliers = (x <= lower) | (x >= upper), None, torch.zeros_like(here.value)
        graph = whole.differentiate(x) if whole.boxes and rows.any() else None
        for done in range(1, _MAX_ROUNDS + 1):
            route, rest, multipliers = None, gradient, torch.zeros_like(here.value)
            if rows.any():
                working.choose(rows, ~held)
                start = working.linearize(x, ROUGH)
                route = choose_route(working, start, gradient, steepness, self._metric)
                multipliers.masked_scatter_(rows, route.multipliers)
                rest = gradient - graph.pull(multipliers) if graph else gradient
            wrong = one_sided & (multipliers > 0)
            loose = held & ~(((x <= lower) & (rest >= 0)) | ((x >= upper) & (rest <= 0)))
            if not (route and (wrong.any() or loose.any())) or done == _MAX_ROUNDS:
                break
            rows, held = rows & ~wrong, held & ~loose
        if route and graph:  # The bounds' push stays in the direction, as in `ProjectedPart`.
            route.tangent_gradient = torch.where(held, rest, route.tangent_gradient)
        self._active, self._found = rows & one_sided, (multipliers, rest * (held & ~loose))
        return route

    def _was_active(self, one_sided: Tensor) -> Tensor:
        saved = self._surroundings.state.get(self.term.params[0], {}).get(_ACTIVE)
        fits = saved is not None and saved.shape == one_sided.shape
        return saved.to(one_sided) if saved is not None and fits else torch.zeros_like(one_sided)

    def _guarded_step(self, route: Route | None, start: Recording, trial: Tensor) -> Position:
        """Correct for the working rows, and then for any other row that is now violated."""
        term, trial = cast(Violation, self.term), cast(Violation, self.term).clamp(trial)
        landed = route and route.land(trial, self._goal)
        x = term.clamp(landed.x) if landed and landed.violation <= term.radius else trial
        value = term.value(x)
        end = Position(x, value, norm(value))
        is_joining = (self._whole.inequalities(value) & (value > 0) & ~self._active).any()
        if is_joining or not end.violation <= term.radius or (route and x is trial):
            active = self._active
            with suppress(NonFiniteError):
                end = self._normal_step(term.linearize(x, ROUGH), norm(x - start.x))
            if not end.violation <= term.radius:
                self._active = active
                end = self._shortened(start, x)
        return self._on_simplices(end)

    def _normal_step(self, here: Recording, length: float) -> Position:
        self._active = self._active | (self._whole.inequalities(here.value) & (here.value > 0))
        return super()._normal_step(here, length)

    def _refined(self, end: Position, goal: float) -> Position:
        return self._on_simplices(super()._refined(end, goal))

    def _on_simplices(self, end: Position) -> Position:
        projections, variables = self._projections, self.term.variables
        if all(projection.dim is None for projection in projections.values()):
            return end
        pairs = zip(variables.params, variables.unflatten(end.x), strict=True)
        x = variables.flatten(
            [projections[p].settled(t) if p in projections else t for p, t in pairs]
        )
        return Position(x, value := self.term.value(x), norm(value))

    def finish(self) -> Routine:
        yield from super().finish()
        self.floor = None if self._has_open_sums else self.floor
        self._kept = self._found
        self._surroundings.state[self.term.params[0]][_ACTIVE] = self._active

    def create_state(self) -> None:
        with self.term.variables.roaming() as x:
            value = self.term.value(x.nan_to_num())
        self._surroundings.state[self.term.params[0]].setdefault(
            _ACTIVE, self._was_active(value > 0)
        )

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self._whole.shaped_multipliers(*self._kept)

    def violation(self) -> float:
        term = cast(Violation, self.term)
        with term.variables.roaming() as x:
            return math.hypot(norm(term.value(x)), norm(x - term.clamp(x)))
