"""The split step on inequalities, beside any equations and bounds on the same parameters.

An inequality that was active in the last step joins the equations, as long as its multiplier has
the right sign. A step that violates others moves to the nearest feasible point, and the rows that
press there join the next. Where that point is too dear to find, all the violated rows join.

The nearest point that satisfies inequalities whose rows overlap.

Bringing every violated row to zero goes too far, since one row may mend its neighbours. If more are
violated than there are variables, it leaves no freedom at all. Only the rows that press on the
nearest point are equations there. They are found from a growing sample of the violated ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor

from ..constraints.autograd import AutogradLinearization
from ..constraints.inequality import InequalityTerm, ViolationTerm, WorkingSetTerm
from ..errors import ConstraintError, NonFiniteError
from ..linalg.qp import shortest_step
from ..linalg.select import ROUGH
from ..utils.vectors import gaussian_like, norm
from .bounds import Projection
from .linear_solvers import (
    MAX_CORRECTION,
    DiagonalSolver,
    LinearSolver,
    TrialPoint,
    choose_linear_solver,
    is_small,
)
from .nonlinear import NonlinearUpdate
from .update import Routine, StepContext

_ACTIVE = "limit_active"


class InequalityUpdate(NonlinearUpdate):
    """The general step's term is the `ViolationTerm`, which it guards and restores as usual."""

    def __init__(self, term: InequalityTerm, context: StepContext) -> None:
        super().__init__(ViolationTerm(term), context)
        self._whole, self._working = term, WorkingSetTerm(term)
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

    def _choose_solver(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> LinearSolver | None:
        whole, working, x = self._whole, self._working, here.x
        one_sided, (lower, upper) = whole.inequalities(here.value), whole.bounds(x)
        active = self._was_active(one_sided)
        rows = ~one_sided | (active if active.any() else here.value > 0)
        held, linear_solver, multipliers = (
            (x <= lower) | (x >= upper),
            None,
            torch.zeros_like(here.value),
        )
        graph = whole.differentiate(x) if whole.boxes and rows.any() else None
        while True:
            linear_solver, rest, multipliers = None, gradient, torch.zeros_like(here.value)
            if rows.any():
                working.choose(rows, ~held)
                start = working.linearize(x, ROUGH)
                linear_solver = choose_linear_solver(
                    working, start, gradient, gradient_norm, self._metric
                )
                multipliers.masked_scatter_(rows, linear_solver.multipliers)
                rest = gradient - graph.vjp(multipliers) if graph else gradient
            wrong = one_sided & (multipliers > 0)
            loose = held & ~(((x <= lower) & (rest >= 0)) | ((x >= upper) & (rest <= 0)))
            if not (linear_solver and (wrong.any() or loose.any())):
                break
            rows, held = rows & ~wrong, held & ~loose
        if (
            linear_solver and graph
        ):  # The bounds' push stays in the direction, as in `BoundsUpdate`.
            linear_solver.tangent_gradient = torch.where(held, rest, linear_solver.tangent_gradient)
        self._active, self._found = rows & one_sided, (multipliers, rest * (held & ~loose))
        return linear_solver

    def _was_active(self, one_sided: Tensor) -> Tensor:
        saved = self._context.state.get(self.term.params[0], {}).get(_ACTIVE)
        fits = saved is not None and saved.shape == one_sided.shape
        return saved.to(one_sided) if saved is not None and fits else torch.zeros_like(one_sided)

    def _guarded_step(
        self, linear_solver: LinearSolver | None, start: AutogradLinearization, trial: Tensor
    ) -> TrialPoint:
        """Correct for the working rows, and then for any other row that is now violated."""
        term, trial = cast(ViolationTerm, self.term), cast(ViolationTerm, self.term).clamp(trial)
        corrected_point = linear_solver and linear_solver.corrected_step(trial, self._goal)
        x = (
            term.clamp(corrected_point.x)
            if corrected_point and corrected_point.violation <= term.radius
            else trial
        )
        value = term.value(x)
        end = TrialPoint(x, value, norm(value))
        is_joining = (self._whole.inequalities(value) & (value > 0) & ~self._active).any()
        if is_joining or not end.violation <= term.radius or (linear_solver and x is trial):
            active = self._active
            with suppress(NonFiniteError):
                end = self._normal_step(term.linearize(x, ROUGH), norm(x - start.x))
            if not end.violation <= term.radius:
                self._active = active
                end = self._shortened(start, x)
        return self._on_simplices(end)

    def _normal_step(self, here: AutogradLinearization, length: float) -> TrialPoint:
        violated = self._whole.inequalities(here.value) & (here.value > 0)
        max_length = length + MAX_CORRECTION * (1 + here.x_norm)
        found = violated.any() and nearest(
            self._whole, here.x, self._active, self._metric(), max_length
        )
        if found and found[0].violation < here.violation:
            self._active = self._active | found[1]
            return found[0]
        self._active = self._active | violated
        if not is_small(count := int(violated.sum()), len(here.x)):
            self._warn_of_overlap(here, violated, count)
        return super()._normal_step(here, length)

    def _warn_of_overlap(self, here: AutogradLinearization, violated: Tensor, count: int) -> None:
        read = int(here.derivatives.vjp(gaussian_like(here.value) * violated).count_nonzero())
        if count > read > 0:
            self._context.warn_once(
                "overlap",
                f"{count:,} violated inequalities on {self.term.name} share {read:,} variables, "
                "and are too many to sort out in each step. Training may stall far from the "
                "optimum. Impose fewer, or give independent parts a parameter each.",
            )

    def _refined(self, end: TrialPoint, goal: float) -> TrialPoint:
        return self._on_simplices(super()._refined(end, goal))

    def _on_simplices(self, end: TrialPoint) -> TrialPoint:
        projections, variables = self._projections, self.term.variables
        if all(projection.dim is None for projection in projections.values()):
            return end
        pairs = zip(variables.params, variables.unflatten(end.x), strict=True)
        x = variables.flatten(
            [projections[p].settled(t) if p in projections else t for p, t in pairs]
        )
        return TrialPoint(x, value := self.term.value(x), norm(value))

    def finish(self) -> Routine:
        yield from super().finish()
        self.floor = None if self._has_open_sums else self.floor
        self._kept = self._found
        self._context.state[self.term.params[0]][_ACTIVE] = self._active

    def create_state(self) -> None:
        with self.term.variables.roaming() as x:
            value = self.term.value(x.nan_to_num())
        self._context.state[self.term.params[0]].setdefault(_ACTIVE, self._was_active(value > 0))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self._whole.shaped_multipliers(*self._kept)

    def violation(self) -> float:
        term = cast(ViolationTerm, self.term)
        with term.variables.roaming() as x:
            return math.hypot(norm(term.value(x)), norm(x - term.clamp(x)))


# The violated rows that join in one round are at most this many, or as many as are held already.
_SAMPLE = 32
_MAX_ROUNDS = 12


def nearest(
    term: InequalityTerm, x: Tensor, active: Tensor, metric: Tensor | None, max_length: float
) -> tuple[TrialPoint, Tensor] | None:
    """Return the point and the rows that press on it, or ``None`` if that is not worth finding.

    The Jacobian is that of x, and the equations stay as they are there. ``active`` marks the rows
    to begin with. ``max_length`` is the longest step for which to trust the Jacobian.
    """
    working, (lower, upper), value = WorkingSetTerm(term), term.bounds(x), term.value(x)
    one_sided, room = term.inequalities(value), (lower - x, upper - x) if term.boxes else None
    rows, levels, end, found = active | ~one_sided, value * ~one_sided, x, None
    joining, everything = one_sided & ~rows & (value > 0), torch.ones_like(x, dtype=torch.bool)
    working.choose(rows | joining, everything)
    if working.rows.sum() > _SAMPLE and _are_apart(working, x):
        return None
    for _ in range(_MAX_ROUNDS):
        rows = rows | _sampled(joining, value, max(_SAMPLE, int(rows.sum())))
        if not is_small(int(rows.sum()), len(x)):
            return None
        working.choose(rows, everything)
        matrix = working.differentiate(x).matrix
        at_x = (value - levels)[rows] - matrix @ (end - x)
        step, is_active = shortest_step(matrix, at_x, one_sided[rows], metric, room)
        if not norm(step) <= max_length:
            return None
        rows, end = rows.masked_scatter(rows, is_active), (x + step).clamp(lower, upper)
        violations = term.violations(value := term.value(end))
        found = TrialPoint(end, violations, norm(violations)), rows & one_sided
        # What the rows that were solved for still lack is rounding or curvature.
        joining = one_sided & (value > (value * (working.rows & one_sided)).max())
        if not joining.any():
            break
    return found


def _are_apart(working: WorkingSetTerm, x: Tensor) -> bool:
    """Return whether the rows are orthogonal. Then all the violated ones press."""
    probe = gaussian_like(x)
    try:
        return DiagonalSolver(working, working.linearize(x, ROUGH), probe, norm(probe)).holds
    except ConstraintError:  # There is no double backward.
        return False


def _sampled(marks: Tensor, value: Tensor, count: int) -> Tensor:
    """Keep the worst of the marked rows, and others spread evenly, as neighbours are much alike."""
    places, kept = marks.nonzero()[:, 0], torch.zeros_like(marks)
    if len(places):
        kept[places[:: math.ceil(len(places) / count)]] = True
        kept[places[value[places].argmax()]] = True
    return kept
