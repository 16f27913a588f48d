"""The one loop of ``solve``. It owns the budget, the history and the status."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from math import nan

from ..errors import FletcherError, NonFiniteError, warn
from ..problem.certificate import examine, first_order_certificate
from ..problem.objective import Closure
from ..problem.point import Point
from ..results import Certificate, Result, Status, Step
from .base import Method, Visit
from .merit import Move
from .unbounded import RunawayWatch

Callback = Callable[[Step], object]

_NO_CERTIFICATE = Certificate(nan, nan, nan, nan, nan, nan, False, "not computed")


def solve(
    method: Method,
    closure: Closure,
    max_steps: int | None,
    callback: Callback | None,
    progress: bool,
) -> Result:
    budget = method.max_steps if max_steps is None else max_steps
    if isinstance(budget, bool) or not isinstance(budget, int) or budget < 0:
        raise ValueError(f"max_steps must be an int that is at least 0; got {max_steps!r}")
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of one Step; got {callback!r}")
    with ExitStack() as stack:
        observers = [callback] if callback else []
        if progress:
            observers.append(_progress_bar(stack, budget))
        visit = stack.enter_context(method.visit(closure, "solve", lasting=True))
        try:
            run = _Run(method, visit, observers)
        except NonFiniteError as error:
            result = Result(Status.NON_FINITE, str(error), nan, [], _NO_CERTIFICATE)
        else:
            result = run.result(budget)
    if not result.success and result.status is not Status.STOPPED:
        warn(f"solve ended with {result.status.name} after {result.steps} steps. {result.message}")
    return result


class _Run:
    def __init__(self, method: Method, visit: Visit, observers: list[Callback]) -> None:
        self._method, self._visit, self._observers = method, visit, observers
        self._point = self._best = visit.first_point()
        self._watch = RunawayWatch(self._point)
        self._history: list[Step] = []
        self._certificate: Certificate | None = None

    def result(self, budget: int) -> Result:
        try:
            status = self._iterate(budget)
            message = status.message
        except FletcherError as error:
            if error.status is None:
                raise
            status, message = error.status, str(error)
        point = self._point if self._certificate else self._best
        if status is Status.MAX_STEPS and self._is_done(point):
            status, message = Status.CONVERGED, Status.CONVERGED.message
        self._visit.accepted = point.x
        self._method.remember(point)
        certificate = self._certificate or first_order_certificate(point, self._method.tolerances)
        fun = point.objective.sign * point.sample.value
        multipliers = point.constraint.shaped(point.multipliers)
        return Result(status, message, fun, multipliers, certificate, self._history)

    def _iterate(self, budget: int) -> Status:
        if not self._point.objective.is_repeatable(self._point.sample):
            return Status.NOISY
        for count in range(1, budget + 1):
            outcome = self._method.advance(self._point)
            if isinstance(outcome, Certificate):
                self._certificate = outcome
                return self._verdict(outcome)
            if self._accept(outcome):
                return Status.STOPPED
            if self._watch.is_unbounded(self._point, count):
                return Status.UNBOUNDED
        return Status.MAX_STEPS

    def _verdict(self, certificate: Certificate) -> Status:
        by_default = self._method.tolerances.gradient is None
        if by_default and self._watch.has_outrun_rounding(self._point):
            return Status.PRECISION
        if certificate.is_second_order or not self._method.takes_eigensteps:
            return Status.CONVERGED
        return Status.PRECISION if certificate.curvature_converged else Status.UNCERTIFIED

    def _is_done(self, point: Point) -> bool:
        """Return whether the last step of the budget happened to finish the job."""
        certificate = first_order_certificate(point, self._method.tolerances)
        if certificate.is_first_order and self._method.takes_eigensteps:
            certificate = examine(point, self._method.tolerances)[0]
        self._certificate = certificate
        return certificate.is_first_order and self._verdict(certificate) is Status.CONVERGED

    def _accept(self, move: Move) -> bool:
        """Record a move, and return whether an observer asks to stop."""
        point = self._point = move.point
        self._visit.accepted = point.x
        g = point.merit(move.penalty)
        if self._method.monotone or not self._history or g <= self._best.merit(move.penalty):
            self._best = point
        f = point.objective.sign * point.sample.value
        step = Step(move.kind, f, g, point.constraint_norm, point.grad_norm, *move[2:])
        self._history.append(step)
        if not self._observers:
            return False
        point.objective.variables.load(point.x)
        try:
            return any([observer(step) is True for observer in self._observers])  # noqa: C419
        except StopIteration:
            return True


def _progress_bar(stack: ExitStack, budget: int) -> Callback:
    from tqdm.auto import tqdm

    bar = stack.enter_context(tqdm(total=budget, unit="step"))

    def show(step: Step) -> None:
        text = f"f={step.f:.6g} ‖h‖={step.constraint_norm:.1e} ‖r‖={step.grad_norm:.1e}"
        bar.set_postfix_str(text, refresh=False)
        bar.update()

    return show
