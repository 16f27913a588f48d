"""Newton's method: trust-region steps, on the elastic form where the multipliers blow up."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ..problem.problem import Point
from ..problem.product import Product
from .base import BaseState, Method, Outcome, Traits
from .elastic import ElasticState, elastic_step, multipliers_blow_up
from .globalization import relaxed
from .trust_region import full_step, newton_step

# The first trust radius, relative to the size of x. Too long a step costs only one more trial.
_FIRST_RADIUS = 3


@dataclass(frozen=True)
class NewtonState(BaseState):
    #: The trust radius, or 0 before the first step.
    trust_radius: float = 0.0
    #: Whether the elastic steps have come to an end. They get one try.
    tried_elastic: bool = False
    elastic: ElasticState | None = None


class Newton(Method[NewtonState]):
    """``method="newton"``. ``lr`` scales the first trust radius."""

    traits = Traits("sqp", max_steps=2000, patience=10, expects_hessian=True)

    def blank(self, constraints: Product, like: Tensor) -> NewtonState:
        return NewtonState(self.settings.penalty or 0.0)

    def step(self, point: Point, state: NewtonState) -> tuple[Outcome, NewtonState]:
        penalty = max(self.settings.penalty or 0.0, relaxed(state.penalty))
        if state.elastic or (not state.tried_elastic and multipliers_blow_up(point)):
            move, elastic = elastic_step(point, state.elastic, _FIRST_RADIUS * point.size)
            if move:
                return move._replace(penalty=penalty), replace(state, elastic=elastic)
            state = replace(self.resume(state), tried_elastic=True)
        trust_radius = state.trust_radius or _FIRST_RADIUS * self.settings.lr * point.size
        is_first = not state.trust_radius
        found = full_step(point, self.tolerances, trust_radius, penalty) if is_first else None
        outcome, trust_radius = found or newton_step(point, self.tolerances, trust_radius, penalty)
        return outcome, replace(state, trust_radius=trust_radius)

    def resume(self, state: NewtonState) -> NewtonState:
        tried = state.tried_elastic or state.elastic is not None
        return replace(state, trust_radius=0.0, tried_elastic=tried, elastic=None)
