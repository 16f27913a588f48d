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

from ..constraints.autograd import AutogradLinearization
from ..constraints.inequality import InequalityTerm
from ..constraints.selection import ViolationTerm
from ..errors import NonFiniteError
from ..linalg.select import ROUGH
from ..utils.vectors import gaussian_like, norm
from .bounds import Projection
from .linear_solvers import MAX_CORRECTION, LinearSolver, TrialPoint
from .nearest_feasible import MAX_DEPENDENT_ROWS, nearest_feasible
from .nonlinear import NonlinearUpdate
from .solver_choice import choose_linear_solver
from .update import Routine, StepContext

# The state's key for the mask of the inequalities in the working set.
_ACTIVE = "limit_active"


class InequalityUpdate(NonlinearUpdate):
    """A `NonlinearUpdate` whose ``term`` is the violation, and whose solves use the working set."""

    term: ViolationTerm

    def __init__(self, term: InequalityTerm, context: StepContext) -> None:
        super().__init__(ViolationTerm(term), context)
        self._original, self._working_set = term, self.term.working_set()
        bounded = {box.params[0] for box in term.boxes}
        self._projections = {p: Projection(term, p) for p in term.params if p in bounded}
        sums = sum(box.dim is not None for box in term.boxes)
        #: Whether simplices overlap, so that no projection gives them all.
        self._simplices_overlap = sums > sum(p.dim is not None for p in self._projections.values())
        self._pending_multipliers = self._last_multipliers = (torch.empty(0), torch.empty(0))
        self._active = torch.empty(0)

    @property
    def tolerance(self) -> float | None:
        return 0.0 if self._simplices_overlap else super().tolerance

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        if self._original.has_new_bounds():
            for projection in self._projections.values():
                projection.refresh()
        yield from super().project(gradients, check_start)

    def _choose_solver(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> LinearSolver | None:
        """Compute λ on the working set, dropping rows and bounds until every sign is right."""
        original, working, x = self._original, self._working_set, here.x
        one_sided, (lower, upper) = original.inequalities(here.value), original.bounds(x)
        active = self._was_active(one_sided)
        rows = ~one_sided | (active if active.any() else here.value > 0)
        fixed = (x <= lower) | (x >= upper)
        whole, metric = self.term.whole_of(here), cache(self._metric)
        graph = whole if original.has_bounds and rows.any() else None
        while True:
            solver, residual, multipliers = None, gradient, torch.zeros_like(here.value)
            if rows.any():
                working.choose(rows, ~fixed if original.has_bounds else None)
                start = working.linearized(working.select(whole), ROUGH)
                solver = choose_linear_solver(working, start, gradient, gradient_norm, metric)
                multipliers.masked_scatter_(rows, solver.multipliers)
                residual = gradient - graph.vjp(multipliers) if graph else gradient
            wrong_sign = one_sided & (multipliers > 0)
            stays = ((x <= lower) & (residual >= 0)) | ((x >= upper) & (residual <= 0))
            released = fixed & ~stays
            if not (solver and (wrong_sign.any() or released.any())):
                break
            rows, fixed = rows & ~wrong_sign, fixed & ~released
        if solver and graph:  # The bounds' multipliers stay in the direction, as in `BoundsUpdate`.
            solver.tangent_gradient = torch.where(fixed, residual, solver.tangent_gradient)
        self._active = rows & one_sided
        self._pending_multipliers = multipliers, residual * (fixed & ~released)
        return solver

    def _was_active(self, one_sided: Tensor) -> Tensor:
        saved = self._context.state.get(self.term.params[0], {}).get(_ACTIVE)
        fits = saved is not None and saved.shape == one_sided.shape
        return saved.to(one_sided) if saved is not None and fits else torch.zeros_like(one_sided)

    def _accepted_point(
        self, solver: LinearSolver | None, start: AutogradLinearization, trial: Tensor
    ) -> TrialPoint:
        """Correct for the working set, and then for any other row that is now violated."""
        term, trial = self.term, self.term.clamp(trial)
        corrected = solver and solver.corrected_step(trial, self._goal)
        x = term.clamp(corrected.x) if corrected and corrected.violation <= term.radius else trial
        value = term.value(x)
        end = TrialPoint(x, value, norm(value))
        is_joining = (self._original.inequalities(value) & (value > 0) & ~self._active).any()
        if is_joining or not end.violation <= term.radius or (solver and x is trial):
            active = self._active
            with suppress(NonFiniteError):
                end = self._normal_step(term.linearize(x, ROUGH), norm(x - start.x))
            if not end.violation <= term.radius:
                self._active = active
                end = self._backtracked(start, x)
        return self._on_simplices(end)

    def _normal_step(self, here: AutogradLinearization, length: float) -> TrialPoint:
        violated = self._original.inequalities(here.value) & (here.value > 0)
        max_length = length + MAX_CORRECTION * (1 + here.x_norm)
        found = violated.any() and nearest_feasible(
            self.term, self.term.whole_of(here), self._active, self._metric(), max_length
        )
        if found and found[0].violation < here.violation:
            self._active = self._active | found[1]
            return found[0]
        self._active = self._active | violated
        if (count := int(violated.sum())) > MAX_DEPENDENT_ROWS:
            self._warn_of_overlap(here, violated, count)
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

    def finish(self) -> Routine:
        self.term.forget()  # The base optimizer's write has made the start's graph stale.
        yield from super().finish()
        self.term.forget()
        self.floor = None if self._simplices_overlap else self.floor
        self._last_multipliers = self._pending_multipliers
        self._context.state[self.term.params[0]][_ACTIVE] = self._active

    def create_state(self) -> None:
        with self.term.variables.trial_points() as x:
            value = self.term.value(x.nan_to_num())
        self._context.state[self.term.params[0]].setdefault(_ACTIVE, self._was_active(value > 0))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self._original.shaped_multipliers(*self._last_multipliers)

    def violation(self) -> float:
        term = self.term
        with term.variables.trial_points() as x:
            violation = math.hypot(norm(term.value(x)), norm(x - term.clamp(x)))
        term.forget()
        return violation
