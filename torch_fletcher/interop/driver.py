"""`Driver`, which implements the optimizer's calls. Subclasses are in `solving` and `training`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..closures.callbacks import Callback, Callbacks
from ..closures.misuse import explaining_numpy
from ..closures.objective import Closure, Objective
from ..closures.problem import ClosureProblem, evaluating
from ..errors import WarnOnce, warn
from ..linalg.sparse.structure import Sparsity
from ..methods.base import AcceptedStep, Method, Settings
from ..methods.negative_curvature import leave_saddle
from ..methods.penalty import thresholds
from ..problem.certificate import examine, is_stationary, well_scaled_point
from ..problem.problem import Evaluation, Point
from ..problem.tolerances import Tolerances
from ..results import Certificate, Result, Status, Step
from ..solver import checkpoint, loop
from ..solver.loop import Budget
from ..solver.optimality import with_distance
from ..solver.state import SolverState
from ..terms.parameters import Group, tightest
from ..training.averaged.rows import Values
from ..training.update import State, StepContext
from ..utils.context import outside_inference_mode
from .assignment import Groups, has_inequalities, has_squared_slacks
from .binding import bind_product, refuse_inequalities
from .ranks import Ranks


class Driver(ABC):
    """A method bound to parameter groups and their state.

    All that affects later steps lives in ``state``, so an instance can be rebuilt at any time.
    """

    def __init__(self, groups: Groups, state: State, ranks: Ranks) -> None:
        self.groups, self.state = groups, state
        #: Whether ``zero_grad`` has been called. If so, any gradients are deliberate, not stale.
        self.was_zeroed = False
        self._params = [p for group in groups for p in group["params"]]
        self.context = StepContext(state, partial(ranks.replicas, self._params), WarnOnce())
        self._multipliers: list[Tensor] | None = None
        self._checked_noise = False
        # Sparsity patterns are kept between calls to save detection, and checked at every point.
        self._loss_structure = Sparsity(symmetric=True)
        self._structures: dict[int, tuple[Sparsity, Sparsity]] = {}

    @abstractmethod
    def step(self, closure: Closure | None) -> Any:
        """Take one step, and return the closure's loss from before it."""

    @abstractmethod
    def method(self) -> Method[Any]:
        """Return the method, with the settings that the groups hold now."""

    def saved(self) -> Mapping[str, Any] | None:
        """Return the solver's state as the optimizer holds it, if it holds any."""
        return None

    def store(self, method: Method[Any], state: SolverState) -> None:  # noqa: B027
        """Keep the solver's state for `saved`."""

    def scaled(self, found_inf: Tensor, grad_scale: Tensor | None) -> AbstractContextManager[None]:
        """Return a context in which a capturable step uses what ``GradScaler`` hands over."""
        return nullcontext()

    def report_dropped_steps(self) -> None:  # noqa: B027
        """Warn of steps that were dropped on an accelerator, without the host's knowing."""

    def lagrangian(
        self, loss: Tensor, equalities: Values | None, inequalities: Values | None
    ) -> Tensor:
        """Return f − λᵀh. Only training methods support this."""
        raise ValueError(
            f"lagrangian needs a training method such as 'adam', not {self.groups[0]['method']!r}. "
            "Give a solver its constraints as callables."
        )

    def maximizes(self, feature: str) -> bool:
        directions = {bool(group["maximize"]) for group in self.groups}
        if len(directions) > 1:
            raise ValueError(f"{feature} needs maximize to be the same in every group.")
        return directions.pop()

    def multipliers(self) -> list[Tensor] | None:
        """Return λ of the last step, if this instance has taken one."""
        return self._multipliers

    def accept(self, problem: ClosureProblem, point: Point) -> None:
        """Leave the parameters at this point when the call ends, and keep its multipliers."""
        point = point.unscaled
        problem.accepted, self._multipliers = point.x, point.shaped_multipliers()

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
        method = self.method()
        budget = Budget(method.traits.max_steps if max_steps is None else max_steps, max_time)
        latest: list[Any] = []  # The state after the last step, which is stored only when needed.
        with (
            closing(Callbacks(callback, progress, budget.max_steps)) as callbacks,
            self.problem_of(closure, "solve", keep_side_effects=True) as problem,
        ):

            def begin() -> SolverState:
                return self.resumed(method, problem, self.start(problem))

            def observe(step: Step, point: Point, state: SolverState) -> bool:
                problem.accepted, latest[:] = point.x, [state]
                return callbacks.ask_to_stop(step, show)

            def show() -> AbstractContextManager[None]:
                problem.product.variables.load(problem.accepted)
                self.store(method, *latest)
                return problem.objective.paused()

            try:
                result, end = loop.solve(method, begin, budget, observe)
            finally:
                if latest:
                    self.store(method, *latest)
            if end:
                self.accept(problem, end)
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
            certificate = examine(point := well_scaled_point(start), self.method().tolerances)[0]
            certificate = problem.with_signs_checked(certificate, point)
            return with_distance(certificate, problem.distance_to(start.x))

    def eigenstep(self, closure: Closure) -> bool:
        method = self.method()
        with self.problem_of(closure, "eigenstep", keep_side_effects=False) as problem:
            point = well_scaled_point(self.start(problem))
            if not is_stationary(point, method.tolerances):
                return False
            outcome = leave_saddle(point, method.tolerances, method.settings.penalty or 0.0)
            if isinstance(outcome, AcceptedStep):
                self.accept(problem, outcome.point)
                problem.accepted = problem.within_sets(problem.accepted)
            return isinstance(outcome, AcceptedStep)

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
        if not callable(closure):
            raise TypeError(
                f"{feature} needs a closure: a function of no arguments that returns the loss. "
                f"Got {closure!r}."
            )
        maximize = self.maximizes(feature)
        product, replicas = bind_product(self.groups, feature), self.context.replicas
        objective = Objective(closure, product.variables, maximize, replicas)
        saved = self.saved() or {}
        objective.expects_hessian = self.method().traits.expects_hessian
        with (
            outside_inference_mode(),
            evaluating(objective, product, saved, keep_side_effects=keep_side_effects) as problem,
        ):
            objective.structure = self._loss_structure
            for number, term in enumerate(product.parameter_terms):
                term.structures = self._structures.setdefault(number, term.structures)
            yield problem

    def start(self, problem: ClosureProblem) -> Evaluation:
        """Evaluate at the parameters as they are. The first time, check h for noise."""
        with explaining_numpy():
            for term in () if self._checked_noise else problem.product.parameter_terms:
                term.warn_of_noise(self.context.warn_once)
            self._checked_noise = True
            return problem.first_evaluation()

    def resumed(
        self, method: Method[Any], problem: ClosureProblem, start: Evaluation
    ) -> SolverState:
        """Return the solver's state at this start."""
        if method.traits.kind != "training":
            start = problem.solver_start(start, method.tolerances)
        return checkpoint.load(method, start, self.saved())


def _revised(result: Result, certificate: Certificate) -> Result:
    """Return the result with another certificate, which may take its success away."""
    if result.success and not certificate.is_first_order:
        message = f"{Status.STALLED.message} {certificate.reason}"
        result = replace(result, status=Status.STALLED, message=message)
    return replace(result, certificate=certificate)


def settings_of(
    groups: Sequence[Group], options: Iterable[str], *, converges_fast: bool
) -> Settings:
    """Return the first group's settings, with the tightest tolerances of all."""
    first, keys = groups[0], ("feasibility_tol", "grad_tol", "curvature_tol")
    feasibility, gradient, curvature = (tightest(groups, key) for key in keys)
    second_order = any(group["curvature_tol"] != math.inf for group in groups)
    # With squared slacks, only the curvature shows that a multiplier has the wrong sign.
    second_order |= isinstance(groups, Groups) and has_squared_slacks(groups)
    return Settings(
        Tolerances(feasibility, gradient, curvature, second_order, converges_fast),
        float(first["lr"]),
        None if first["penalty"] is None else float(first["penalty"]),
        {key: first[key] for key in options},
    )
