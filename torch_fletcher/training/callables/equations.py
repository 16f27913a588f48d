"""Training under a callable h: restoring the start, shortening the step, and the tolerance.

λ, r and the usual correction come from a `Projector`, which is chosen anew in each step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress

import torch
from torch import Tensor

from ...errors import NonFiniteError, warn
from ...linalg.select import ROUGH
from ...terms.autograd import AutogradLinearization, AutogradTerm, Graph
from ...terms.domain import Domain
from ...terms.parameters import ranks_differ
from ...terms.restoration import downhill_start, gauss_newton_step, restore
from ...utils.context import FullPrecision
from ...utils.transfers import upload
from ...utils.vectors import PendingNorm, gaussian_like, norm
from ..base_optimizer import metric_of
from ..checksums import require_finite
from ..guard import Guard
from ..update import StepContext, Update
from .choice import choose_projector
from .monitor import NoiseMonitor, ViolationMonitor
from .projectors import MAX_CORRECTION, Projector, TrialPoint

# A start outside C is restored to this fraction of the radius, which leaves room for the step.
_RESTORED_FRACTION = 1 / 2
# Backtracking first tries these fractions of the step, and then bisects to within this factor.
_BACKTRACKS, _BISECTION_TOL = [0.5**2**k for k in range(10)], 1.01
# A shortened step is followed by so many normal steps, or fewer if ‖h‖ is this fraction of R.
_MAX_NORMAL_STEPS, _SHORTENED_GOAL = 3, 0.01
# The trust radii that one normal step may try. Each costs an evaluation of h.
_MAX_NORMAL_TRIES = 20
# `CallableUpdate._restored_gently` goes on while each correction leaves at most this share of ‖h‖.
_GENTLE_GAIN = 0.95


class CallableUpdate(Update):
    """One callable. It reads its own numbers from the device, as few times as it can.

    All its work is in full precision: a rank that is judged from a rounded Jacobian would be wrong.
    """

    term: AutogradTerm

    def __init__(self, term: AutogradTerm, context: StepContext) -> None:
        super().__init__(term)
        self._context = context
        self._projector: Projector | None = None
        #: From `direction` until `correct`: the start.
        self.start: AutogradLinearization
        #: Whether the start was outside C, and whether it is moved at all, as a domain may too.
        self._is_restored = self._moves_start = False
        #: From `direction` until `correct`: the weights as they were, for undoing the step.
        self.copies: dict[Tensor, Tensor] = {}
        self._last: TrialPoint | None = None
        #: ‖r‖ of the step under way. Of the last: its ‖r‖, the trial point, the fraction taken.
        self._r_norm: Tensor
        self._last_step: tuple[Tensor, Tensor, float]
        self._monitor, self._noise = ViolationMonitor(term), NoiseMonitor()

    def confine(self, domain: Domain) -> None:
        self.term.domain = domain

    @property
    def end(self) -> Tensor:
        """Where the last step ended."""
        assert self._last is not None
        return self._last.x

    def plain_normal(self) -> Tensor:
        """After `direction`: return Jᵀλ, with its component across any manifolds of the domain."""
        if (projector := self._projector) is None:
            return torch.zeros_like(self.start.x)
        multipliers = upload(projector.multipliers, self.start.x.device)
        return projector.start.derivatives.plain_vjp(multipliers)

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        term = self.term
        with FullPrecision(), term.variables.trial_points() as x:
            gradient_norm = PendingNorm(gradient := term.variables.flatten(gradients))
            graph = term.unchecked_graph(x)
            if not math.isfinite(gradient_norm.item()):
                require_finite(term.named_params, refuses_overflow=True)
            here = self._linearized(graph)
            self._require_agreement(graph)
            self._check_noise(here)
            self._is_restored = here.violation > term.radius
            here = self._restored_start(here, gradient) if self._is_restored else here
            self._check_violation(here)
            projector = self._choose_projector(here, gradient, gradient_norm.item())
        r = self._direction(here.x, gradient, projector)
        self._r_norm = torch.linalg.vector_norm(r)
        self._projector, self.start, self._moves_start = projector, here, here.x is not x
        self.copies = dict(zip(term.params, term.variables.unflatten(x), strict=True))
        return term.variables.like_params(r)

    def _choose_projector(
        self, here: AutogradLinearization, gradient: Tensor, gradient_norm: float
    ) -> Projector | None:
        """Return this step's projector, with λ and r, or ``None`` if there is no equation."""
        return choose_projector(self.term, here, gradient, gradient_norm, self._metric)

    def _metric(self) -> Tensor | None:
        return metric_of(self.term, self._context.state)

    def _direction(self, x: Tensor, gradient: Tensor, projector: Projector | None) -> Tensor:
        """Return r. Raise if λ overflows, and warn if the solve was inaccurate."""
        if projector is None:
            return gradient
        term = self.term
        if not math.isfinite(projector.multipliers.sum().item()):
            raise NonFiniteError(
                f"The multipliers of {term.name} overflow. Rescale the constraint."
            )
        if not projector.accurate:
            self._context.warn_once(
                "inexact",
                f"The Jacobian of the constraint on {term.name} is too large to form, and too "
                f"ill-conditioned for {ROUGH.iterations} conjugate gradient iterations. Steps stay "
                "within the radius, but are slow and may settle off the optimum. Use fewer "
                "equations, or optimizer.lagrangian, which needs no Jacobian.",
            )
        return projector.tangent_gradient

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self.term.shaped(self._multipliers.to(self.term.variables.device))

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if self._projector is None:
            return tensors
        variables = self.term.variables
        return variables.unflatten(self._projector.tangent(variables.flatten(tensors)))

    def begin(self, guard: Guard) -> None:
        if self._moves_start:
            self.term.variables.write(self.start.x)
        if self._is_restored:
            guard.note_restored([self.term.name])

    def measure(self) -> Tensor:
        return self.term.variables.view().sum()

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        term, projector, start = self.term, self._projector, self.start
        self._projector, self.copies = None, {}
        del self.start
        variables, loads = term.variables, term.reads_parameters
        reading = variables.trial_points(returns=False) if loads else nullcontext(variables.read())
        guard.note_dropped(term, is_dropped := not math.isfinite(size))
        with FullPrecision(), reading as trial:
            finite = start.x.clone() if is_dropped else trial
            fraction, end = self._accepted_point(projector, start, finite)
            end = self._within_tolerance(end, guard)
            variables.write(self._shared(end.x))
        if fraction < 1:
            guard.note_shortened(term, torch.ones(1, dtype=torch.bool, device="cpu"))
        if projector:
            self._multipliers = projector.multipliers
        self._last, self._last_step = end, (self._r_norm, trial, 0.0 if is_dropped else fraction)

    def _within_tolerance(self, end: TrialPoint, guard: Guard) -> TrialPoint:
        if (goal := self.tolerance) is not None and end.violation > goal:
            end = self._refined(end, goal)
            if end.violation > goal:
                guard.note_floor(self.term, end.violation)
        return end

    def violations(self) -> list[float]:
        return [self.violation_at(self.term.variables.read())]

    def violation_at(self, x: Tensor) -> float:
        x = self.term.domain.projected(x) if self.term.domain else x
        return norm(self.term.record(x).h.detach())

    def diagnostics(self) -> dict[str, list[float]]:
        r_norm, trial, fraction = self._last_step
        return {
            "trial_violation": [self.violation_at(trial) if trial.isfinite().all() else math.nan],
            "step_fraction": [fraction],
            "grad_norm": [r_norm.item()],
        }

    def restoration(self) -> Callable[[], None]:
        term = self.term
        with term.variables.trial_points() as x:
            self._require_agreement((here := self._linearize(term.retracted(x))).derivatives)
            if (end := self._restored_gently(here)) is None:
                end = restore(term, here, budget=ROUGH)
            elif (goal := self.tolerance) is not None:
                end = restore(term, end, goal=goal, budget=ROUGH)
            is_met = end.violation <= max(self.tolerance or 0, term.rounding.margin * end.magnitude)
            if not is_met and end.is_nearly_dependent:
                warn(
                    f"‖h‖ of {term.name} falls only to {end.violation:.1e}, as its equations are "
                    "nearly dependent. That is usual for a network's outputs at many points, and "
                    "does no harm. To get further, use fewer equations. A feasibility_tol asks "
                    "for more too, but may undo what the network has learnt."
                )
        return lambda: term.variables.write(self._shared(end.x))

    def _restored_gently(self, here: AutogradLinearization) -> AutogradLinearization | None:
        """If x is in C and training damps its corrections there, repeat those while they gain much.

        What remains of h is along nearly dependent equations. To remove it would take a long move,
        which can make a trained network a hundred times worse.
        """
        term, probe = self.term, gaussian_like(here.x)
        while 0 < here.violation <= term.radius:
            projector = choose_projector(term, here, probe, norm(probe), self._metric)
            if not projector.is_damped:
                break
            end = projector.corrected_step(here.x, term.radius)
            if not (end and end.violation < _GENTLE_GAIN * here.violation):
                return here
            here = self._linearize(end.x)
        return None

    def _linearize(self, x: Tensor) -> AutogradLinearization:
        return self._linearized(self.term.unchecked_graph(x))

    def _linearized(self, graph: Graph) -> AutogradLinearization:
        """Raise unless h is finite, and is attached to the weights."""
        graph.require_usable()
        return self.term.linearized(graph, ROUGH)

    def _require_agreement(self, graph: Graph) -> None:
        """Raise if h differs between ranks by more than rounding. `_shared` makes up for that."""
        if replicas := self._context.replicas():
            w = gaussian_like(graph.value)
            gap = replicas.spread((graph.value @ w)[None])
            if gap.item() and replicas.any(not graph.is_rounding(gap.item()), gap.device):
                raise ranks_differ("Or train with stochastic=True.")

    def _shared(self, x: Tensor) -> Tensor:
        """Return the first rank's x. Sums in another order, as on a GPU, would part the ranks."""
        replicas = self._context.replicas()
        return replicas.first(x.clone()) if replicas else x

    def _check_noise(self, here: AutogradLinearization) -> None:
        """Warn if h is random: compare it with the last step's end, or with a second evaluation."""
        warn_once, last = self._context.warn_once, self._last
        if "noise" in warn_once.given:
            return
        if last is None:
            self.term.warn_of_noise(warn_once)
        elif self._has_changed_by_noise(here, last):
            warn_once("noise", self.term.noise_warning())

    def _check_violation(self, here: AutogradLinearization) -> None:
        """Warn if ‖h‖ stays up. A random h does, and has had its own warning."""
        warn_once, kind = self._context.warn_once, f"violated {self.term.name}"
        is_watched = warn_once.given.isdisjoint({kind, "noise"})
        if is_watched and (warning := self._monitor.warning(here, self.tolerance)):
            warn_once(kind, warning)

    def _has_changed_by_noise(self, here: AutogradLinearization, last: TrialPoint) -> bool:
        """Compare h at the same weights, which writing may have rounded."""
        graph, variables = here.derivatives, self.term.variables
        if torch.equal(last.value, graph.host_value):
            return False
        if not torch.equal(variables.flatten(variables.like_params(last.x)), here.x):
            return False
        return self._noise.is_noise(graph.host_value - last.value) and not graph.matches(last.value)

    def _accepted_point(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> tuple[float, TrialPoint]:
        """Return the fraction of the step that can be corrected to a point in C, and that point."""
        if end := self._corrected(projector, start, trial):
            return 1.0, end
        step = trial - start.x
        fraction, end = _longest(lambda t: self._corrected(projector, start, start.x + t * step))
        # The base optimizer's write has made the start's own graph stale.
        end = end or TrialPoint.of(self.term.linearize(start.x.clone(), ROUGH))
        for _ in range(_MAX_NORMAL_STEPS):
            if not (violation := end.violation) > _SHORTENED_GOAL * self.term.radius:
                break
            end = self._normal_step(self.term.linearize(end.x, ROUGH), fraction * norm(step))
            if not end.violation < violation:
                break
        return fraction, end

    def _corrected(
        self, projector: Projector | None, start: AutogradLinearization, trial: Tensor
    ) -> TrialPoint | None:
        """Return the trial point corrected to a point in C, or ``None`` if it is too far."""
        end = projector and projector.corrected_step(trial, self._goal)
        if end and end.violation <= self.term.radius:
            return end
        with suppress(NonFiniteError):
            if (here := self.term.linearize(trial, ROUGH)).violation <= self.term.radius:
                return self._normal_step(here, norm(trial - start.x))
        return None

    @property
    def _goal(self) -> float:
        return min(self.term.radius, math.inf if self.tolerance is None else self.tolerance)

    def _normal_step(self, here: AutogradLinearization, length: float) -> TrialPoint:
        max_length = length + MAX_CORRECTION * (1 + here.x_norm)
        if here.violation == 0:
            return TrialPoint.of(here)
        better = gauss_newton_step(self.term, here, max_length, ROUGH, _MAX_NORMAL_TRIES)[0]
        return TrialPoint.of(better or here)

    def _restored_start(
        self, outside: AutogradLinearization, gradient: Tensor
    ) -> AutogradLinearization:
        """Return a start in C."""
        term, here = self.term, outside
        if (retracted := term.retracted(outside.x)) is not outside.x:
            here = self._linearize(retracted)
        goal = _RESTORED_FRACTION * term.radius
        here = downhill_start(term, here, gradient, ROUGH) if here.violation > goal else here
        return self._restored(here, goal, enough=term.radius)

    def _refined(self, end: TrialPoint, goal: float) -> TrialPoint:
        return TrialPoint.of(self._restored(self.term.linearize(end.x, ROUGH), goal))

    def _restored(
        self, here: AutogradLinearization, goal: float, enough: float = 0.0
    ) -> AutogradLinearization:
        def warn_of_leap(start: AutogradLinearization, end: AutogradLinearization) -> None:
            warn(
                f"‖h‖ had a local minimum above zero, which {self.term.name} left only by a jump "
                f"of length {norm(end.x - start.x):.3g}, from a norm of {start.x_norm:.3g}. What "
                "the weights had learnt may be lost. If that matters, relax the constraint."
            )

        return restore(
            self.term, here, goal=goal, enough=enough, budget=ROUGH, on_leap=warn_of_leap
        )


def _longest(attempt: Callable[[float], TrialPoint | None]) -> tuple[float, TrialPoint | None]:
    """Return about the largest fraction of a step at which ``attempt`` succeeds, and its result."""
    high = 1.0
    for low in _BACKTRACKS:
        if end := attempt(low):
            break
        high = low
    else:
        return 0.0, None
    while high > _BISECTION_TOL * low:
        if further := attempt(middle := math.sqrt(low) * math.sqrt(high)):
            low, end = middle, further
        else:
            high = middle
    return low, end
