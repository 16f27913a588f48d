"""Training under inequalities, with any equations on the same parameters.

This is an active-set method. An inequality that was active in the last step is treated as an
equation while its multiplier has the right sign, λ ≤ 0. A step that violates other inequalities is
moved to the nearest feasible point, and those that are strongly active there join the next step's
working set. Where that point costs too much to find, all the violated ones join.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache

import torch
from torch import Tensor

from ...errors import NonFiniteError
from ...linalg.select import ROUGH
from ...terms.autograd import AutogradLinearization
from ...terms.domain import Domain
from ...terms.inequality import InequalityTerm
from ...terms.selection import ViolationTerm
from ...utils.transfers import upload
from ...utils.vectors import gaussian_like, norm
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
        #: The mask of the active rows. It is on the host, as are all masks of rows.
        self._active = self._active_at_start = torch.empty(0, device="cpu")
        #: λ of the step under way, and of the last.
        self._pending_multipliers = self._last_multipliers = self._active

    def confine(self, domain: Domain) -> None:
        self._original.domain = domain

    def _choose_projector(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> Projector | None:
        """Compute λ on the working set, dropping rows until every sign is right."""
        original, working, whole = self._original, self._working_set, self.term.whole_of(here)
        value, metric = whole.host_value, cache(self._metric)
        active = self._was_active(one_sided := original.inequalities(value))
        rows = ~one_sided | (active if active.any() else value > 0)
        while True:
            projector, multipliers = None, torch.zeros_like(value)
            if rows.any():
                working.choose(rows)
                start = working.linearized(working.unchecked_part(whole), ROUGH)
                projector = choose_projector(working, start, gradient, gradient_norm, metric)
                multipliers.masked_scatter_(rows, projector.multipliers)
            if not (wrong_sign := one_sided & (multipliers > 0)).any():
                break
            rows = rows & ~wrong_sign
        self._active = self._active_at_start = rows & one_sided
        self._pending_multipliers = multipliers
        return projector

    def _was_active(self, one_sided: Tensor) -> Tensor:
        saved = self._context.state.get(self.term.params[0], {}).get(_ACTIVE)
        fits = saved is not None and saved.shape == one_sided.shape
        return saved.to(one_sided) if saved is not None and fits else torch.zeros_like(one_sided)

    def _corrected(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> TrialPoint | None:
        """Correct for the working set, and then for any other row that is now violated."""
        term, earlier, self._active = self.term, self._active, self._active_at_start
        corrected = projector and projector.corrected_step(trial, self._goal)
        if corrected and not corrected.violation <= term.radius:
            corrected = None
        value = term.value(x := corrected.x if corrected else term.within(trial))
        end = TrialPoint(x, value, norm(value))
        is_joining = (self._original.inequalities(value) & (value > 0) & ~self._active).any()
        if is_joining or not end.violation <= term.radius or (projector and not corrected):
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

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        self.term.forget()  # The base optimizer's write has made the start's graph stale.
        super().correct(size, guard)
        self.term.forget()
        self._last_multipliers = self._pending_multipliers
        self._context.state[self.term.params[0]][_ACTIVE] = self._active

    def create_state(self) -> None:
        value = self._original.value(self.term.variables.read().nan_to_num())
        self._context.state[self.term.params[0]].setdefault(_ACTIVE, self._was_active(value > 0))

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self._original.shaped(self._last_multipliers.to(self.term.variables.device))
