"""The `Driver` for solvers. A solver's whole state is stored under the first parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor

from ..closures.objective import Closure, ClosureEvaluation, Objective
from ..closures.problem import ClosureProblem
from ..methods.base import AcceptedStep, Failure, Method
from ..results import Status
from ..solver import checkpoint
from ..solver.loop import iterate
from ..solver.state import SolverState
from ..training.update import State
from .assignment import Groups, has_inequalities
from .binding import bind_product, refuse_inequalities
from .driver import Driver, settings_of
from .ranks import Ranks

# These failures leave a good point, so ``step`` stays there and does not raise.
_HARMLESS_FAILURES = (Status.PRECISION, Status.UNCERTIFIED)


class SolverDriver(Driver):
    def __init__(self, kind: type[Method[Any]], groups: Groups, state: State, ranks: Ranks) -> None:
        super().__init__(groups, state, ranks)
        self._kind = kind

    def method(self) -> Method[Any]:
        kind, is_sqp = self._kind, self._kind.traits.kind == "sqp"
        if not is_sqp and has_inequalities(self.groups):
            refuse_inequalities(f"method={self.groups[0]['method']!r}")
        return kind(settings_of(self.groups, kind.options, converges_fast=is_sqp))

    def saved(self) -> Mapping[str, Any] | None:
        saved = self.state.get(self._params[0], {})
        return saved if "penalty" in saved else None

    def store(self, method: Method[Any], state: SolverState) -> None:
        end = state.point.unscaled
        slacks = cast(ClosureProblem, end.problem).slack_state(end.x)
        self._store(checkpoint.save(method, state) | slacks)

    def _store(self, saved: dict[str, Any]) -> None:
        self.state[self._params[0]] = saved
        for p in self._params[1:]:  # Distributed checkpointing wants state for every parameter.
            self.state[p] = {"step": saved["step"]}

    def step(self, closure: Closure | None) -> Any:
        method, feature = self.method(), f"method={self.groups[0]['method']!r}"
        if closure is None and not any(group["lr"] for group in self.groups):
            # Distributed checkpointing does this to get state that it can load into.
            if not self.state.get(self._params[0]):
                product = bind_product(self.groups, feature)
                self._store(checkpoint.blank(method, product, product.variables.view()))
            return None
        with self.problem_of(closure, feature, keep_side_effects=True) as problem:
            start = self.start(problem)
            self._check_accumulation(problem.objective, feature)
            state = self.resumed(method, problem, start)
            outcome, state = iterate(method, state) if method.settings.lr else (None, state)
            if isinstance(outcome, Failure) and outcome.status not in _HARMLESS_FAILURES:
                raise outcome.error
            if isinstance(outcome, AcceptedStep):
                self.store(method, state)
            self.accept(problem, state.point)
        loss = cast(ClosureEvaluation, start.loss).returned
        return loss.detach() if isinstance(loss, Tensor) else loss

    def _check_accumulation(self, objective: Objective, feature: str) -> None:
        """Raise on gradients accumulated since ``zero_grad``. Only warn if they may be stale."""
        if not objective.accumulates:
            return
        message = (
            f"{feature} evaluates its closure at several points, so it cannot use gradients that "
            "were accumulated before the step. Loop over the micro-batches inside the closure, or "
            "set accumulate_grad_batches=1. If they are stale, call zero_grad() in the closure."
        )
        if self.was_zeroed:
            raise ValueError(message)
        self.context.warn_once("accumulated", message)
