"""What every method offers to the optimizer and to the solve loop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..constraints.autograd import RecordedTerm
from ..constraints.base import Linearization, tightest
from ..constraints.product import Product
from ..errors import ConstraintError, WarnOnce
from ..interop.assignment import Groups
from ..interop.binding import bind_product
from ..interop.ranks import Ranks
from ..problem.certificate import Tolerances, examine, first_order_certificate
from ..problem.objective import Closure, Objective
from ..problem.penalty import thresholds
from ..problem.point import Point
from ..results import Certificate
from ..shards import Replicas
from ..vectors import gaussian_like
from .eigenstep import leave_saddle
from .merit import Move

State = dict[Tensor, dict[str, Any]]


class Visit:
    """The problem while a closure is being evaluated. The parameters end at ``accepted``."""

    def __init__(self, objective: Objective, product: Product) -> None:
        self.objective, self.product = objective, product
        self.start = self.accepted = product.variables.read()

    def first_point(self) -> Point:
        point = Point(self.objective, self.product.linearize(self.start))
        if replicas := self.objective.replicas:
            if not replicas.agree((self.start @ gaussian_like(self.start))[None]):
                # A lazy wrapper copies the first rank's weights in its first forward pass.
                self.start = self.accepted = self.product.variables.read()
                point = point.at(self.start)
            require_agreement(replicas, point.constraint)
        return point


class Method(ABC):
    """An algorithm bound to an optimizer's groups and state.

    All that affects later steps lives in ``state``, so an instance can be rebuilt at any time.
    """

    #: The default budget of ``solve``.
    max_steps: ClassVar[int]
    #: Whether the default tolerances are the tight ones.
    sharp: ClassVar[bool] = False
    #: Whether each step improves on the last, so that the last point is the best.
    monotone: ClassVar[bool] = True

    def __init__(self, groups: Groups, state: State) -> None:
        self.groups, self.state = groups, state
        self.tolerances = self.read_tolerances()
        self._multipliers: list[Tensor] | None = None
        self.ranks = Ranks()
        #: Whether ``zero_grad`` has been called, so that any gradients are not left from elsewhere.
        self.was_zeroed = False
        self.warn_once = WarnOnce()
        self._checked_noise = False

    @abstractmethod
    def step(self, closure: Closure | None) -> Any:
        """Do ``optimizer.step``."""

    @abstractmethod
    def advance(self, point: Point) -> Move | Certificate:
        """Take one step of a solve, or return the certificate that ends it."""

    def multipliers(self) -> list[Tensor] | None:
        """Return λ of the last step, if this instance has taken one."""
        return self._multipliers

    def remember(self, point: Point) -> None:
        """Keep the point's λ for `multipliers`."""
        self._multipliers = point.constraint.shaped(point.multipliers)

    def finish(self, point: Point, penalty: float) -> Move | Certificate:
        """At a first-order point, return the certificate or an eigenstep."""
        if not self.takes_eigensteps:
            return first_order_certificate(point, self.tolerances)
        return leave_saddle(point, self.tolerances, penalty)

    def certify(self, closure: Closure) -> Certificate:
        with self.visit(closure, "certify", lasting=False) as visit:
            return examine(visit.first_point(), self.tolerances)[0]

    def eigenstep(self, closure: Closure) -> bool:
        with self.visit(closure, "eigenstep", lasting=False) as visit:
            point = visit.first_point()
            if point.grad_norm > self.tolerances.gradient_at(point):
                return False
            outcome = leave_saddle(point, self.tolerances, self.penalty)
            if isinstance(outcome, Move):
                visit.accepted = outcome.point.x
                self.remember(outcome.point)
            return isinstance(outcome, Move)

    def penalty_thresholds(self, closure: Closure) -> tuple[float, float, float]:
        with self.visit(closure, "penalty_thresholds", lasting=False) as visit:
            point = visit.first_point()
            return thresholds(point, point.eps**0.5)

    @property
    def penalty(self) -> float:
        """The β that the user fixed, or 0."""
        return float(self.groups[0]["penalty"] or 0.0)

    def read_tolerances(self) -> Tolerances:
        """Return the tightest of the groups' tolerances, which the user may have edited."""
        keys = ("feasibility_tol", "grad_tol", "curvature_tol")
        feasibility, gradient, curvature = (tightest(self.groups, key) for key in keys)
        return Tolerances(feasibility, gradient, curvature, self.sharp)

    @property
    def takes_eigensteps(self) -> bool:
        return any(group["curvature_tol"] != math.inf for group in self.groups)

    def replicas(self) -> Replicas | None:
        return self.ranks.replicas(p for group in self.groups for p in group["params"])

    def _check_noise(self, product: Product) -> None:
        """Warn, on the first visit, of a callable that is no function of the parameters alone."""
        for term in () if self._checked_noise else product.terms:
            if isinstance(term, RecordedTerm) and not term.is_repeatable(term.variables.read()):
                self.warn_once("noise", term.noise_warning())
        self._checked_noise = True

    @contextmanager
    def visit(self, closure: Closure, feature: str, *, lasting: bool) -> Iterator[Visit]:
        """Evaluate the problem inside this; however it ends, the accepted point is put back."""
        if not callable(closure):
            raise TypeError(
                f"{feature} needs a closure: a function of no arguments that returns the loss. "
                f"Got {closure!r}."
            )
        directions = {bool(group["maximize"]) for group in self.groups}
        if len(directions) > 1:
            raise ValueError(f"{feature} needs maximize to be the same in every group.")
        product, self.tolerances = bind_product(self.groups, feature), self.read_tolerances()
        objective = Objective(closure, product.variables, directions.pop(), self.replicas)
        with objective.session(lasting=lasting):
            visit = Visit(objective, product)
            self._check_noise(product)
            try:
                yield visit
            finally:
                moved = visit.accepted is not visit.start
                (product.variables.write if moved else product.variables.load)(visit.accepted)


def require_agreement(replicas: Replicas, here: Linearization) -> None:
    """Refuse a constraint whose value or Jacobian depends on the rank."""
    w = gaussian_like(here.value)
    marks = torch.stack([here.value @ w, here.vjp(w) @ gaussian_like(here.x)])
    if not replicas.agree(marks):
        raise ConstraintError(
            "The constraint differs between DDP ranks, so their weights would drift apart. "
            "Evaluate it on the same data on every rank, or train with stochastic=True."
        )
