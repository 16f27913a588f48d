"""Finishing a problem whose Jacobian loses rank at the solution.

No multipliers exist there. Newton's iterates zero some entries of h much sooner than others, which
lands them on level sets where λ is so large that rounding swamps r. So the steps go on with the
elastic form of the problem, and its width κ is lowered in stages until h is within the tolerance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..problem.elastic import ElasticProblem
from ..problem.point import Point
from ..problem.tolerances import Tolerances
from ..vectors import norm
from .search import relaxed
from .solver import Move
from .trust import newton_step

# κ in each stage, relative to the size of J.
_WIDTHS = [10.0**-power for power in range(3, 11)]
_STEPS_PER_STAGE = 50
# The multipliers have blown up once the terms of Jᵀλ exceed ∇f by eps to this power.
_BLOW_UP_POWER = -0.45
_TOLERANCES = Tolerances(second_order=False, sharp=True)


@dataclass(frozen=True)
class ElasticState:
    """The slack s, ρ, the size of J, and how far the stages and their Newton steps have come."""

    slack: Tensor
    weight: float = 0.0
    scale: float = 0.0
    stage: int = 0
    steps: int = 0
    trust: float = 0.0
    penalty: float = 0.0


def multipliers_blow_up(point: Point) -> bool:
    """Return whether they do so close to the feasible set."""
    here, rounding = point.constraint, point.rounding
    is_near = here.inside and point.constraint_norm <= rounding.quarter * here.sensitivity
    return is_near and point.cancellation > rounding.eps**_BLOW_UP_POWER


def elastic_step(
    point: Point, state: ElasticState | None, first_trust: float
) -> tuple[Move | None, ElasticState]:
    """Take one Newton step of the first stage that has one left. With no state, begin."""
    state = state or ElasticState(
        torch.zeros_like(point.constraint.value),
        point.sample.steepness / point.size,
        point.constraint.sensitivity / point.size,
    )
    while state.stage < len(_WIDTHS):
        width, slack = _WIDTHS[state.stage] * state.scale, state.slack
        problem = ElasticProblem(point.problem, len(slack), width, state.weight)
        start = problem.enter(point, slack.to(point.x))
        if state.steps < _STEPS_PER_STAGE and not _is_solved(start):
            trust, penalty = state.trust or first_trust, relaxed(state.penalty)
            move, trust = newton_step(start, _TOLERANCES, trust, penalty)
            if isinstance(move, Move):
                end, slack = problem.leave(move.point)
                return Move("elastic", end, norm(end.x - point.x), 0.0), replace(
                    state,
                    slack=slack,
                    steps=state.steps + 1,
                    trust=trust,
                    penalty=move.penalty,
                )
        state = ElasticState(slack, state.weight, state.scale, state.stage + 1)
    return None, state


def _is_solved(point: Point) -> bool:
    if point.constraint_norm > _TOLERANCES.expected_feasibility(point):
        return False
    return point.grad_norm <= _TOLERANCES.expected_gradient(point, with_rounding=True)
