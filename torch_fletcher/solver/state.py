"""The state of a solve, and the phases that one iteration passes through."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..methods.base import Outcome, evolved
from ..problem.problem import Point, Scaling
from .crossover import WorkingSetState
from .interior_point import BarrierPoint, BarrierState
from .progress import Progress
from .working_set import EqualitySubproblem


class Phase(enum.StrEnum):
    """Each is a function of the method and the state, which returns the next phase and state."""

    WORKING_SET = "Add any violated inequality to the working set."
    BARRIER = "Take an interior-point step, or cross over to a working set."
    SCALE = "Scale the variables again if their curvatures differ much."
    CHECK = "Test for a solution, and leave a saddle point."
    STEP = "Take the method's own step."
    MONITOR = "Test whether the steps still make progress."
    RECOVER = "After a stall: certify the point, polish it, or restore feasibility."
    RESCALE = "After a failure: try once more, with new scale factors."
    ACCEPT = "Keep the step, and express its figures in the user's scale."
    REVIEW = "After a step: scale again if the old factors are in the way."
    RETURN = "Hand the outcome of the equality-constrained problem back."
    DONE = "The iteration is over."


@dataclass(frozen=True)
class InequalityProgress:
    """The counters of a solve with inequalities. They run on from one working set to the next.

    Attributes:
        crossovers: how often the solve has moved from the barrier to a working set.
        restarts: how often the barrier method has begun again after feasibility restoration.
        next_crossover: the μ below which the next crossover may be tried.
        was_centred: whether the last crossover began at the solution of a barrier problem.
        stalled_steps: the barrier steps since the infeasibility fell to ``least_infeasibility``.
        best: the feasible point of least f that the solve has left, and ``best_value`` is that f.
    """

    penalty: float = 0.0
    step: int = 0
    crossovers: int = 0
    restarts: int = 0
    next_crossover: float = math.inf
    was_centred: bool = False
    least_infeasibility: float = math.inf
    stalled_steps: int = 0
    best: Tensor | None = None
    best_value: float = math.inf


@dataclass(frozen=True)
class SolverState:
    """All that the next iteration depends on. ``checkpoint`` says which fields are saved."""

    #: The iterate.
    point: Point
    #: The same point in the problem that the method sees: scaled, and with equalities alone.
    inner: Point
    #: The method's own state, such as its trust radius.
    method: Any = None
    scaling: Scaling | None = None
    #: How often a failure has changed the scaling.
    rescalings: int = 0
    progress: Progress = field(default_factory=Progress)
    #: The ‖r‖ at which to try the certificate again, and the ‖h‖ if that is what failed.
    next_check: float = math.inf
    next_feasibility_check: float | None = None

    # With inequalities. On a working set, ``barrier`` is where the barrier method left off.
    inequalities: InequalityProgress | None = None
    barrier: BarrierState | None = None
    barrier_point: BarrierPoint | None = None
    working_set: WorkingSetState | None = None
    subproblem: EqualitySubproblem | None = None

    # Within one iteration.
    outcome: Outcome = None
    was_rescaled: bool = False
    #: ``next_check`` as it was before the CHECK phase.
    earlier_check: float = math.inf

    def restarted(self, method_state: Any) -> SolverState:
        """Return the state after a move that was not the method's own, with its history cleared."""
        checks = {"next_check": math.inf, "next_feasibility_check": None}
        return evolved(self, method=method_state, progress=Progress(), **checks)


Transition = tuple[Phase, SolverState]
