"""The problem, to minimise f(x) subject to h(x) = 0 for a flat real x, and its points.

An `Evaluation` holds f, h and their derivatives at one x. A `Point` adds the multipliers.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..linalg.kkt import Kkt
from ..linalg.select import choose_kkt
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.symmetric import Symmetric
from ..utils.counters import count
from ..utils.rounding import Rounding
from ..utils.vectors import Variables, dot, gaussian_like, norm
from .objective import LossEvaluation
from .product import Product, ProductLinearization


class AttachedValues(NamedTuple):
    """f and h at a point, on the autograd graph of the tensors that now hold it."""

    loss: Tensor
    h: Tensor
    variables: Variables


class Scaling(NamedTuple):
    """Scale factors: x = columns·z, h = rows·ĥ, f = loss·f̂. Powers of 2 add no rounding."""

    columns: Tensor | None = None
    rows: Tensor | None = None
    loss: float = 1.0


class WorkingSet(NamedTuple):
    """The bounds and inequalities that are treated as equalities.

    Attributes:
        sides: 1 for a variable on its lower bound, −1 on its upper one, and 0 for a free one.
        rows: marks the inequalities that are in the set.
    """

    sides: Tensor
    rows: Tensor

    def __or__(self, other: WorkingSet) -> WorkingSet:
        return WorkingSet(self.sides.where(self.sides != 0, other.sides), self.rows | other.rows)

    def __sub__(self, other: WorkingSet) -> WorkingSet:
        return WorkingSet(self.sides * (other.sides == 0), self.rows & ~other.rows)

    @property
    def total(self) -> int:
        return int(self.sides.count_nonzero() + self.rows.count_nonzero())

    def where(self, of_sides: Tensor, of_rows: Tensor) -> WorkingSet:
        return WorkingSet(self.sides * of_sides, self.rows & of_rows)


class Blocked(NamedTuple):
    """The blocking constraints of a step: inequalities outside the working set that stop it."""

    by: WorkingSet


class Problem(ABC):
    """All that a solver knows. A subclass gives f, and may be made from another problem."""

    #: The user's loss is this times f.
    sign = 1.0
    #: Its scale factors, if it is a scaled form of another problem.
    scaling: Scaling | None = None
    #: Where redundant rows make λ non-unique, the choice nearest to this (or to zero) is taken.
    prior: Tensor | None = None
    #: The sizes of the variables, if an earlier phase of the solve has found them.
    known_sizes: Tensor | None = None

    def __init__(self, constraints: Product, rounding: Rounding) -> None:
        self.constraints, self.rounding = constraints, rounding

    @abstractmethod
    def evaluate(self, x: Tensor) -> LossEvaluation:
        """Return f at x, or raise `NonFiniteError`."""

    def at(self, x: Tensor) -> Point:
        """Return f and h at x, or raise `NonFiniteError`."""
        return self.point(self.constraints.linearize(x))

    def evaluation(self, x: Tensor) -> Evaluation:
        """Return f and h at x without solving for the multipliers."""
        return Evaluation(self, self.constraints.linearize(x), self.evaluate(x))

    def unscaled_evaluation(self, evaluation: Evaluation) -> Evaluation:
        """Return the same evaluation in the unscaled problem."""
        return evaluation

    def unscaled(self, point: Point) -> Point:
        """Return the same point in the unscaled problem."""
        return point

    def point(self, constraint: ProductLinearization) -> Point:
        """Return the point at which h has already been evaluated."""
        return self.completed(Evaluation(self, constraint, self.evaluate(constraint.x)))

    def completed(self, evaluation: Evaluation) -> Point:
        """Add the multipliers."""
        return Point(self, evaluation.constraint, evaluation.loss)

    def step_share(self, start: Evaluation, step: Tensor) -> float | Blocked:
        """Return the fraction of a step that the bounds and inequalities allow."""
        return 1.0

    def outside_bounds(self, x: Tensor) -> Tensor:
        """Mark the entries that are beyond the bounds which the user has given."""
        return torch.zeros_like(x, dtype=torch.bool)

    def regular_equivalent(self, x: Tensor) -> Tensor | None:
        """If J is singular at x only through its slacks, return the same point with better ones."""
        return None

    def is_repeatable(self, point: Evaluation) -> bool:
        """Return whether evaluating f here again gives the same result."""
        return True

    def any_rank(self) -> Callable[[bool], bool] | None:
        """If several ranks solve it together, return a way to ask whether any has set a flag."""
        return None

    def attached(self, point: Point) -> AttachedValues | None:
        """Return f and h for third derivatives, if autograd can take them."""
        return None


class Evaluation:
    """f and h at x, with no solve done yet."""

    def __init__(
        self, problem: Problem, constraint: ProductLinearization, loss: LossEvaluation
    ) -> None:
        self.problem, self.constraint, self.loss = problem, constraint, loss
        self.x, self.rounding = constraint.x, problem.rounding
        #: v ↦ ∇²f·v.
        self.loss_hessian = Symmetric(
            loss.hessian, lambda: loss.sparse_hessian if _may_be_sparse(constraint) else None
        )

    @property
    def scale_factors(self) -> Scaling:
        """The problem's scaling, or the identity if it has none."""
        return self.problem.scaling or Scaling()

    def lagrangian_gradient(self, multipliers: Tensor) -> Tensor:
        """Return ∇f − Jᵀλ for the given multipliers λ."""
        return self.loss.gradient - self.constraint.vjp(multipliers)

    def curvature(self, w: Tensor) -> Symmetric:
        """Return Σwᵢ∇²hᵢ. It does not refer to the point, as a cycle would keep graphs alive."""
        here = self.constraint
        made = cache(lambda: here.curvature(w))

        def apply(v: Tensor) -> Tensor:
            count("hessian_products", len(v) if v.ndim == 2 else 1)
            return made()(v)

        def recover() -> SparseMatrix | None:
            return here.sparse_curvature(w) if _may_be_sparse(here) else None

        return Symmetric(apply, recover)


class Point(Evaluation):
    """An evaluation with least-squares multipliers λ and the tangent gradient r = ∇f − Jᵀλ.

    Args:
        decomposition: λ and r, if they are known.
    """

    def __init__(
        self,
        problem: Problem,
        constraint: ProductLinearization,
        loss: LossEvaluation,
        decomposition: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__(problem, constraint, loss)
        if not decomposition and (prior := problem.prior) is not None:
            change, r = constraint.decompose(self.lagrangian_gradient(prior))
            noise = self.rounding.noise * norm(constraint.column_magnitudes(prior.abs()))
            decomposition = prior + change, r * (norm(r) > noise)
        decomposition = decomposition or constraint.decompose(loss.gradient)
        self.multipliers, self.tangent_gradient = decomposition
        self.grad_norm, self.constraint_norm = norm(self.tangent_gradient), norm(constraint.value)
        #: v ↦ Hv, where H = ∇²f − Σ λᵢ∇²hᵢ.
        self.hessian = self.loss_hessian - self.curvature(self.multipliers)
        #: The cache of `certificate`'s results for this point.
        self.findings: dict[Any, Any] = {}
        self._unscaled: Point | None = None
        #: The scale of x, for lengths that have no other.
        self.size = 1 + constraint.x_norm
        self._lagrangian, self._multiplier_norm = loss.value, 0.0
        if not (constraint.retracts and constraint.is_at_rounding):  # Else ⟨λ, h⟩ is lost in f.
            self._lagrangian -= dot(self.multipliers, constraint.value)
            self._multiplier_norm = norm(self.multipliers)
        if not math.isfinite(self._lagrangian + self.grad_norm):
            raise NonFiniteError("The multipliers overflow. Rescale the loss or the constraint.")

    @classmethod
    def of(cls, evaluation: Evaluation) -> Point:
        return evaluation.problem.completed(evaluation)

    def shaped_multipliers(self) -> list[tuple[int, Tensor]]:
        """Return λ as the user sees it, in the pieces of `Term.shaped`."""
        return self.constraint.shaped(self.multipliers, self.x)

    @property
    def unscaled(self) -> Point:
        """The same point in the unscaled problem."""
        if self.problem.scaling is None:
            return self
        self._unscaled = self._unscaled or self.problem.unscaled(self)
        return self._unscaled

    def merit(self, penalty: float) -> float:
        """Return Fletcher's augmented Lagrangian g = f − ⟨h, λ⟩ + β‖h‖², the merit function."""
        return self._lagrangian + penalty * self.constraint_norm * self.constraint_norm

    def merit_noise(self, penalty: float) -> float:
        """Return the change in g below which rounding dominates."""
        from_f = self.rounding.noise * (abs(self.loss.value) + self.loss.gradient_norm * self.size)
        if not (self._multiplier_norm or penalty):
            return from_f
        in_h = self.rounding.residual * self.constraint.magnitude
        return from_f + 2 * (self._multiplier_norm + penalty * (self.constraint_norm + in_h)) * in_h

    def multiplier_adjoint(self, w: Tensor) -> Tensor:
        """Return Dλᵀw = HJᵀz + (Σ zᵢ∇²hᵢ)r with z = K⁺w, from differentiating Kλ = J∇f."""
        here, z = self.constraint, self.constraint.solve(w)
        return self.hessian(here.vjp(z)) + here.curvature(z)(self.tangent_gradient)

    @cached_property
    def unpenalised_gradient(self) -> Tensor:
        """∇g for β = 0, which is r − Dλᵀh."""
        return self.tangent_gradient - self.multiplier_adjoint(self.constraint.value)

    @cached_property
    def kkt(self) -> Kkt:
        return choose_kkt(self.constraint, self.hessian)

    @cached_property
    def cancellation(self) -> float:
        """The magnitude of Σλᵢ∇hᵢ over ‖∇f‖. It blows up as the ∇hᵢ become dependent."""
        magnitude = norm(self.constraint.vjp(self.multipliers * gaussian_like(self.multipliers)))
        return magnitude / self.loss.gradient_norm if self.loss.gradient_norm else 0.0


def _may_be_sparse(here: ProductLinearization) -> bool:
    """A sparse Hessian is of use only beside a sparse Jacobian, which built-in terms never form."""
    has_closed_form = any(term.has_fixed_scale for term in here.product.terms)
    return not has_closed_form and here.as_sparse() is not None
