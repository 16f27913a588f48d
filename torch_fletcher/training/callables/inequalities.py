"""Training under inequalities, with any equations and bounds on the same parameters.

This is an active-set method. An inequality that was active in the last step is treated as an
equation while its multiplier has the right sign, λ ≤ 0. A step that violates other inequalities is
moved to the nearest feasible point, and those that are strongly active there join the next step's
working set. Where that point costs too much to find, all the violated ones join.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import torch
from torch import Tensor

from ...errors import NonFiniteError
from ...linalg.select import ROUGH
from ...terms.autograd import AutogradLinearization
from ...terms.inequality import InequalityTerm
from ...terms.selection import ViolationTerm
from ...utils.transfers import upload
from ...utils.vectors import gaussian_like, norm
from ..built_in.bounds import Projection
from ..guard import Guard
from ..update import StepContext
from .choice import choose_projector
from .equations import CallableUpdate
from .nearest_feasible import MAX_DEPENDENT_ROWS, nearest_feasible
from .projectors import MAX_CORRECTION, Projector, TrialPoint

# The state's key for the mask of the inequalities in the working set.
_ACTIVE = "limit_active"


class InequalityUpdate(CallableUpdate):
    """A `CallableUpdate` whose ``term`` is the violation, and whose solves use the working set."""

    term: ViolationTerm

    def __init__(self, term: InequalityTerm, context: StepContext) -> None:
        super().__init__(ViolationTerm(term), context)
        self._original, self._working_set = term, self.term.working_set()
        bounded = {box.params[0] for box in term.boxes}
        self._projections = {p: Projection(term, p) for p in term.params if p in bounded}
        sums = sum(box.dim is not None for box in term.boxes)
        #: Whether simplices overlap, so that no projection gives them all.
        self._simplices_overlap = sums > sum(p.dim is not None for p in self._projections.values())
        #: The mask of the active rows. It is on the host, as are all masks of rows.
        self._active = self._active_at_start = torch.empty(0, device="cpu")
        #: The multipliers of the rows, and those of the bounds if there are any.
        self._pending_multipliers: tuple[Tensor, Tensor | None] = self._active, None
        self._last_multipliers: tuple[Tensor, Tensor | None] = self._active, None

    @property
    def tolerance(self) -> float | None:
        return 0.0 if self._simplices_overlap else super().tolerance

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        if self._original.has_new_bounds():
            for projection in self._projections.values():
                projection.refresh()
        return super().direction(gradients, guard)

    def _choose_projector(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> Projector | None:
        """Compute λ on the working set, dropping rows and bounds until every sign is right."""
        original, working, whole = self._original, self._working_set, self.term.whole_of(here)
        value, metric = whole.host_value, cache(self._metric)
        active = self._was_active(one_sided := original.inequalities(value))
        rows = ~one_sided | (active if active.any() else value > 0)
        fixed = of_bounds = None
        if original.has_bounds:
            lower, upper = original.bounds(here.x)
            fixed = (at_lower := here.x <= lower) | (at_upper := here.x >= upper)
        while True:
            projector, multipliers = None, torch.zeros_like(value)
            if rows.any():
                working.choose(rows, None if fixed is None else ~fixed)
                start = working.linearized(working.unchecked_part(whole), ROUGH)
                projector = choose_projector(working, start, gradient, gradient_norm, metric)
                multipliers.masked_scatter_(rows, projector.multipliers)
            is_settled = not (wrong_sign := one_sided & (multipliers > 0)).any()
            if fixed is not None:
                r = gradient
                if projector:
                    r = gradient - whole.vjp(upload(multipliers, gradient.device))
                stays = fixed & ((at_lower & (r >= 0)) | (at_upper & (r <= 0)))
                is_settled = is_settled and torch.equal(stays, fixed)
                fixed, of_bounds = stays, r * stays
            if not projector or is_settled:
                break
            rows = rows & ~wrong_sign
        if projector and fixed is not None:  # Their multipliers stay in r, as in `BoundsUpdate`.
            projector.tangent_gradient = torch.where(fixed, r, projector.tangent_gradient)
        self._active = self._active_at_start = rows & one_sided
        self._pending_multipliers = multipliers, of_bounds
        return projector

    def _free_part(self, r: Tensor) -> Tensor:
        of_bounds = self._pending_multipliers[1]
        return r if of_bounds is None else r - of_bounds

    def _was_active(self, one_sided: Tensor) -> Tensor:
        saved = self._context.state.get(self.term.params[0], {}).get(_ACTIVE)
        fits = saved is not None and saved.shape == one_sided.shape
        return saved.to(one_sided) if saved is not None and fits else torch.zeros_like(one_sided)

    def _accepted_point(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> tuple[float, TrialPoint]:
        fraction, end = super()._accepted_point(projector, start, trial)
        return fraction, self._on_simplices(end)

    def _corrected(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> TrialPoint | None:
        """Correct for the working set, and then for any other row that is now violated."""
        term, trial = self.term, self.term.clamp(trial)
        earlier, self._active = self._active, self._active_at_start
        corrected = projector and projector.corrected_step(trial, self._goal)
        x = term.clamp(corrected.x) if corrected and corrected.violation <= term.radius else trial
        value = term.value(x)
        end = TrialPoint(x, value, norm(value))
        is_joining = (self._original.inequalities(value) & (value > 0) & ~self._active).any()
        if is_joining or not end.violation <= term.radius or (projector and x is trial):
            with suppress(NonFiniteError):
                end = self._normal_step(term.linearize(x, ROUGH), norm(trial - start.x))
        if end.violation <= term.radius:
            return end
        self._active = earlier
        return None

    def _normal_step(self, here: AutogradLinearization, length: float) -> TrialPoint:
        value = here.derivatives.host_value
        violated = self._original.inequalities(value) & (value > 0)
        max_length = length + MAX_CORRECTION * (1 + here.x_norm)
        found = violated.any() and nearest_feasible(
            self.term, self.term.whole_of(here), self._active, self._metric(), max_length
        )
        if found and found[0].violation < here.violation:
            self._active = self._active | found[1]
            return found[0]
        self._active = self._active | violated
        if (count := int(violated.sum())) > MAX_DEPENDENT_ROWS:
            self._warn_of_overlap(here, upload(violated, here.x.device), count)
        return super()._normal_step(here, length)

    def _warn_of_overlap(self, here: AutogradLinearization, violated: Tensor, count: int) -> None:
        columns = int(here.derivatives.vjp(gaussian_like(here.value) * violated).count_nonzero())
        if count > columns > 0:
            self._context.warn_once(
                "overlap",
                f"{count:,} violated inequalities on {self.term.name} share {columns:,} variables, "
                "and are too many to sort out in each step. Training may stall far from the "
                "optimum. Impose fewer, or give independent pieces a parameter each.",
            )

    def _within_tolerance(self, end: TrialPoint, guard: Guard) -> TrialPoint:
        if self._simplices_overlap:
            return self._refined(end, 0.0) if end.violation else end
        return super()._within_tolerance(end, guard)

    def _refined(self, end: TrialPoint, goal: float) -> TrialPoint:
        return self._on_simplices(super()._refined(end, goal))

    def _on_simplices(self, end: TrialPoint) -> TrialPoint:
        projections, variables = self._projections, self.term.variables
        if all(projection.dim is None for projection in projections.values()):
            return end
        pairs = zip(variables.params, variables.unflatten(end.x), strict=True)
        x = variables.flatten(
            [projections[p].nearest_keeping_bounds(t) if p in projections else t for p, t in pairs]
        )
        return TrialPoint(x, value := self.term.value(x), norm(value))

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        self.term.forget()  # The base optimizer's write has made the start's graph stale.
        super().correct(size, guard)
        self.term.forget()
        self._last_multipliers = self._pending_multipliers
        self._context.state[self.term.params[0]][_ACTIVE] = self._active

    def create_state(self) -> None:
        with self.term.variables.trial_points() as x:
            value = self.term.value(x.nan_to_num())
        self.term.forget()
        self._context.state[self.term.params[0]].setdefault(_ACTIVE, self._was_active(value > 0))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        (of_rows, of_bounds), variables = self._last_multipliers, self.term.variables
        of_rows = of_rows.to(variables.device)
        of_bounds = of_rows.new_zeros(variables.size) if of_bounds is None else of_bounds
        return self._original.shaped_multipliers(of_rows, of_bounds)

    def _violation_at(self, x: Tensor) -> float:
        term = self.term
        with term.variables.trial_points():
            violation = math.hypot(norm(term.value(x)), norm(x - term.clamp(x)))
        term.forget()
        return violation
