"""The optimizer's calls that evaluate a closure at points of their own, such as ``solve``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..errors import warn
from ..interop.assignment import AnyConstraint, has_inequalities
from ..interop.binding import bind_product, refuse_inequalities
from ..interop.capture import check_capturable
from ..interop.dispatch import maximizes, needs_callables, settings_of
from ..interop.param_groups import add_group, set_up
from ..interop.ranks import Ranks
from ..interop.registry import Registry
from ..interop.unused import warn_of_unused
from ..methods.base import AcceptedStep, Failure, Method
from ..methods.negative_curvature import leave_saddle
from ..methods.penalty import thresholds
from ..problem.certificate import examine, is_stationary, well_scaled_point
from ..problem.problem import Evaluation, Point
from ..results import Certificate, Result, Status, Step
from ..solver import checkpoint, loop
from ..solver.loop import Budget, iterate
from ..solver.optimality import with_distance
from ..solver.state import SolverState
from ..terms.parameters import Group
from ..terms.scales import SCALE
from ..training.update import State
from ..utils.context import FullPrecision, outside_inference_mode, without_autocast
from ..utils.vectors import norm
from .callbacks import Callback, Callbacks
from .misuse import explaining_numpy
from .objective import Closure, ClosureEvaluation, Objective
from .problem import ClosureProblem, evaluating
from .training_method import TrainingMethod

# These failures leave a good point, so ``step`` stays there and does not raise.
_HARMLESS_FAILURES = (Status.PRECISION, Status.UNCERTIFIED)


class ClosureCall:
    """One call of the optimizer's. A solver's whole state is stored under the first parameter."""

    def __init__(self, registry: Registry, groups: Sequence[Group], state: State) -> None:
        self.groups, self._state, self._registry = registry.groups(groups), state, registry
        self._context, self._memory = registry.context(self.groups, state), registry.memory
        self._params = [p for group in groups for p in group["params"]]
        kind = registry.kinds[groups[0]["method"]]
        self.method: Method[Any]
        if issubclass(kind, Method):
            is_sqp = kind.traits.kind == "sqp"
            if not is_sqp and has_inequalities(self.groups):
                refuse_inequalities(f"method={groups[0]['method']!r}")
            self.method = kind(settings_of(self.groups, kind.options, converges_fast=is_sqp))
        else:
            settings = settings_of(self.groups, (), converges_fast=False)
            self.method = TrainingMethod(
                lambda: registry.trainer.step(registry.plan(groups, state)), settings
            )
        self._is_solver = issubclass(kind, Method)

    @classmethod
    def of(
        cls, params: Any, constraint: AnyConstraint, method: Any, settings: Mapping[str, Any]
    ) -> ClosureCall:
        """Return a call on parameters that have no optimizer. The arguments are those of one."""
        settings, groups = dict(settings), list[Group]()
        ranks = Ranks(settings.pop("process_group", None))
        defaults, registry = set_up(params, constraint, method, ranks, settings)
        add_group({"params": params}, defaults, registry, groups)
        call = cls(registry, groups, defaultdict(dict))
        check_capturable(call.groups, registry.kinds)
        warn_of_unused(call.groups, registry.kinds[defaults["method"]])
        return call

    def step(self, closure: Closure | None) -> Any:
        """Take a solver's step, and return the closure's loss from before it."""
        method, feature = self.method, f"method={self.groups[0]['method']!r}"
        if closure is None and not any(group["lr"] for group in self.groups):
            # Distributed checkpointing does this to get state that it can load into.
            if not self._state.get(self._params[0]):
                product = bind_product(self.groups, feature)
                self._store(checkpoint.blank(method, product, product.variables.view()))
                product.scales.save(self._state, lambda old, _: old)
            return None
        with self.problem_of(closure, feature, keep_side_effects=True) as problem:
            start = self.start(problem)
            self._check_accumulation(problem.objective, feature)
            state = self._resumed(problem, start)
            outcome, state = iterate(method, state) if method.settings.lr else (None, state)
            if isinstance(outcome, Failure) and outcome.status not in _HARMLESS_FAILURES:
                raise outcome.error
            if isinstance(outcome, AcceptedStep):
                self._store_state(state)
            self._accept(problem, state.point)
        loss = cast(ClosureEvaluation, start.loss).returned
        return loss.detach() if isinstance(loss, Tensor) else loss

    def solve(
        self,
        closure: Closure,
        max_steps: int | None,
        callback: Callback | None,
        progress: bool,
        max_time: float | None,
        *,
        warns: bool = True,
    ) -> Result:
        method = self.method
        budget = Budget(method.traits.max_steps if max_steps is None else max_steps, max_time)
        latest: list[Any] = []  # The state after the last step, which is stored only when needed.
        with (
            closing(Callbacks(callback, progress, budget.max_steps)) as callbacks,
            self.problem_of(closure, "solve", keep_side_effects=True) as problem,
        ):

            def begin() -> SolverState:
                return self._resumed(problem, self.start(problem))

            def observe(step: Step, point: Point, state: SolverState) -> bool:
                problem.accepted, latest[:] = point.x, [state]
                return callbacks.ask_to_stop(step, show)

            def show() -> AbstractContextManager[None]:
                problem.product.variables.load(problem.accepted)
                self._store_state(*latest)
                return problem.objective.paused()

            try:
                result, end = loop.solve(method, begin, budget, observe, problem.any_rank())
            finally:
                if latest:
                    self._store_state(*latest)
            if end:
                self._accept(problem, end)
                result = _revised(result, problem.with_signs_checked(result.certificate, end))
            if result.success:
                problem.accepted = problem.snapped(problem.accepted)
        if warns and not result.success and result.status is not Status.STOPPED:
            ending = f"solve ended with {result.status.name} after {result.steps} steps."
            warn(f"{ending} {result.message}")
        return result

    def certify(self, closure: Closure) -> Certificate:
        with self.problem_of(closure, "certify", keep_side_effects=False) as problem:
            start = self.start(problem)
            certificate = examine(point := well_scaled_point(start), self.method.tolerances)[0]
            certificate = problem.with_signs_checked(certificate, point)
            return with_distance(certificate, problem.distance_to(start.x))

    def eigenstep(self, closure: Closure) -> bool:
        method = self.method
        with self.problem_of(closure, "eigenstep", keep_side_effects=False) as problem:
            point = well_scaled_point(self.start(problem))
            if not is_stationary(point, method.tolerances):
                return False
            outcome = leave_saddle(point, method.tolerances, method.settings.penalty or 0.0)
            if isinstance(outcome, AcceptedStep):
                self._accept(problem, outcome.point)
                problem.accepted = problem.within_sets(problem.accepted)
            return isinstance(outcome, AcceptedStep)

    def leaves_saddle(self, closure: Closure) -> bool:
        """Try an `eigenstep` if ``.grad`` is small enough for one. Return whether it moved."""
        return self._gradient_is_small() and self.eigenstep(closure)

    def _gradient_is_small(self) -> bool:
        """Return whether ‖r‖ may be within ε₁, judging from ``.grad`` alone."""
        product = bind_product(self.groups, "A finite curvature_tol")
        if has_inequalities(self.groups):  # Only the certificate can tell which of them are active.
            return True
        product.scales.load(self._state)
        variables, tolerances = product.variables, self.method.tolerances
        with torch.no_grad(), without_autocast(variables.device), FullPrecision():
            gradient = variables.flatten([p.grad for p in variables.params])
            tangent_gradient = product.linearize(variables.read()).project(gradient)
        default = tolerances.relative(variables.rounding) * norm(gradient)
        return norm(tangent_gradient) <= (tolerances.gradient or default)

    def penalty_thresholds(self, closure: Closure) -> tuple[float, float, float]:
        with self.problem_of(closure, "penalty_thresholds", keep_side_effects=False) as problem:
            if has_inequalities(self.groups):
                refuse_inequalities("penalty_thresholds")
            return thresholds(Point.of(self.start(problem)), problem.rounding.half)

    @contextmanager
    def problem_of(
        self, closure: Closure | None, feature: str, *, keep_side_effects: bool
    ) -> Iterator[ClosureProblem]:
        """Yield the closure and the constraints as a problem. ``feature`` names the caller."""
        if self._registry.trainer.lagrangian.is_expected(self.groups, self.groups.has_constraint):
            raise ValueError(needs_callables(feature))
        if not callable(closure):
            raise TypeError(
                f"{feature} needs a closure: a function of no arguments that returns the loss. "
                f"Got {closure!r}."
            )
        maximize = maximizes(self.groups, feature)
        product, replicas = bind_product(self.groups, feature), self._context.replicas
        product.scales.load(self._state)
        objective = Objective(closure, product.variables, maximize, replicas)
        saved = self.saved() or {}
        objective.expects_hessian = self.method.traits.expects_hessian
        with (
            outside_inference_mode(),
            evaluating(objective, product, saved, keep_side_effects=keep_side_effects) as problem,
        ):
            objective.structure = self._memory.loss_structure
            for number, term in enumerate(product.parameter_terms):
                term.structures = self._memory.structures.setdefault(number, term.structures)
            yield problem

    def start(self, problem: ClosureProblem) -> Evaluation:
        """Evaluate at the parameters as they are. The first time, check h for noise."""
        with explaining_numpy():
            for term in () if self._memory.has_checked_noise else problem.product.parameter_terms:
                term.warn_of_noise(self._context.warn_once)
            self._memory.has_checked_noise = True
            start = problem.first_evaluation()
        if (lagrangian := self._registry.trainer.lagrangian).is_used:  # The closure has called it.
            lagrangian.load(None)
            raise ValueError(needs_callables("Solving or certifying"))
        return start

    def _resumed(self, problem: ClosureProblem, start: Evaluation) -> SolverState:
        """Return the solver's state at this start."""
        if self._is_solver:
            start = problem.solver_start(start, self.method.tolerances)
        return checkpoint.load(self.method, start, self.saved())

    def saved(self) -> Mapping[str, Any] | None:
        """Return the solver's state as the optimizer holds it, if it holds any."""
        saved = self._state.get(self._params[0], {})
        return saved if self._is_solver and "penalty" in saved else None

    def _accept(self, problem: ClosureProblem, point: Point) -> None:
        """Leave the parameters at this point when the call ends, and keep its multipliers."""
        point = point.unscaled
        problem.accepted, self._memory.multipliers = point.x, point.shaped_multipliers()
        self._registry.trainer.forget_multipliers()

    def _check_accumulation(self, objective: Objective, feature: str) -> None:
        """Raise on gradients accumulated since ``zero_grad``. Only warn if they may be stale."""
        if not objective.accumulates:
            return
        message = (
            f"{feature} evaluates its closure at several points, so it cannot use gradients that "
            "were accumulated before the step. Loop over the micro-batches inside the closure, or "
            "set accumulate_grad_batches=1. If they are stale, call zero_grad() in the closure."
        )
        if self._memory.was_zeroed:
            raise ValueError(message)
        self._context.warn_once("accumulated", message)

    def _store_state(self, state: SolverState) -> None:
        if not self._is_solver:  # The base optimizer has stored its own.
            return
        end = state.point.unscaled
        problem = cast(ClosureProblem, end.problem)
        self._store(checkpoint.save(self.method, state) | problem.slack_state(end.x))
        problem.product.scales.save(self._state)

    def _store(self, saved: dict[str, Any]) -> None:
        for p in self._params:  # Distributed checkpointing wants state for every parameter.
            scales = {k: v for k, v in self._state.get(p, {}).items() if k.startswith(SCALE)}
            self._state[p] = (saved if p is self._params[0] else {"step": saved["step"]}) | scales


def _revised(result: Result, certificate: Certificate) -> Result:
    """Return the result with another certificate, which may take its success away."""
    if result.success and not certificate.is_first_order:
        message = f"{Status.STALLED.message} {certificate.reason}"
        result = replace(result, status=Status.STALLED, message=message)
    return replace(result, certificate=certificate)
