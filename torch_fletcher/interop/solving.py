"""A solver behind the optimizer's interface. Its state is that of the first parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor

from ..methods.base import Failure, Move, Solver
from ..results import Status
from ..solver import checkpoint
from ..solver.loop import iterate
from ..solver.state import SolverState
from ..training.update import State
from .assignment import Groups, has_limits
from .binding import bind_product, refuse_limits
from .closure import Closure, Objective, RecordedSample
from .driver import Driver, settings_of
from .ranks import Ranks

# These endings leave a good point, so a plain loop of steps just stays there.
_QUIET = (Status.PRECISION, Status.UNCERTIFIED)


class SolverDriver(Driver):
    def __init__(self, kind: type[Solver[Any]], groups: Groups, state: State, ranks: Ranks) -> None:
        super().__init__(groups, state, ranks)
        self._kind, self._params = kind, [p for group in groups for p in group["params"]]

    def solver(self) -> Solver[Any]:
        kind, is_sqp = self._kind, self._kind.traits.kind == "sqp"
        if not is_sqp and has_limits(self.groups):
            refuse_limits(f"method={self.groups[0]['method']!r}")
        return kind(settings_of(self.groups, kind.options, sharp=is_sqp))

    def saved(self) -> Mapping[str, Any] | None:
        saved = self.state.get(self._params[0], {})
        return saved if "penalty" in saved else None

    def store(self, solver: Solver[Any], state: SolverState) -> None:
        self._store(checkpoint.save(solver, state))

    def _store(self, saved: dict[str, Any]) -> None:
        self.state[self._params[0]] = saved
        for p in self._params[1:]:  # Distributed checkpointing wants state for every parameter.
            self.state[p] = {"step": saved["step"]}

    def step(self, closure: Closure | None) -> Any:
        solver, feature = self.solver(), f"method={self.groups[0]['method']!r}"
        if closure is None and not any(group["lr"] for group in self.groups):
            # Distributed checkpointing does this to get state that it can load into.
            if not self.state.get(self._params[0]):
                product = bind_product(self.groups, feature)
                self._store(checkpoint.blank(solver, product, product.variables.view()))
            return None
        with self.visit(closure, feature, lasting=True) as visit:
            start = self.start(visit)
            self._check_accumulation(visit.objective, feature)
            state = checkpoint.load(solver, start, self.saved())
            outcome, state = iterate(solver, state) if solver.settings.lr else (None, state)
            if isinstance(outcome, Failure) and outcome.status not in _QUIET:
                raise outcome.error
            if isinstance(outcome, Move):
                self.store(solver, state)
            self.accept(visit, state.point)
        loss = cast(RecordedSample, start.sample).returned
        return loss.detach() if isinstance(loss, Tensor) else loss

    def _check_accumulation(self, objective: Objective, feature: str) -> None:
        """Gradients from between ``zero_grad`` and ``step`` were meant to count. Others may be."""
        if not objective.accumulates:
            return
        message = (
            f"{feature} evaluates its closure at several points, so it cannot use gradients that "
            "were accumulated before the step. Loop over the micro-batches inside the closure, or "
            "set accumulate_grad_batches=1. If they are stale, call zero_grad() in the closure."
        )
        if self.was_zeroed:
            raise ValueError(message)
        self.surroundings.warn_once("accumulated", message)
