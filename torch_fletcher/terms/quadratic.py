"""The term of a `Stiefel` or a `Sphere`, with formulas for all its derivatives and solves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..constraints.quadratic import Quadratic
from ..errors import NonFiniteError
from ..linalg.select import EXACT, SolveBudget
from ..utils.counters import count
from ..utils.vectors import Operator, from_real, to_real, working_dtype
from .overrides import Overrides
from .parameters import NamedParam, ParameterTerm
from .term import Linearization, unreachable


class QuadraticTerm(ParameterTerm):
    """Parameters of one shape, with all their blocks in one stack."""

    def __init__(self, constraint: Quadratic, named_params: Sequence[NamedParam]) -> None:
        super().__init__(named_params)
        first = self.params[0]
        self._label, self.blocks = repr(constraint), constraint._blocks(first.shape)
        self.shape = (self.blocks.shape[0] * len(named_params), *self.blocks.shape[1:])
        self._is_complex, self.real_dtype = first.is_complex(), first.dtype.to_real()
        self._value_form = constraint.algebra(first.shape).value_form(self.shape, self._is_complex)
        #: Under ``scale=None``: each block's scale, which `Scales` fills in.
        self.scale: Tensor | None = None
        if constraint.scale is None:
            count = math.prod(self._value_form[0]) // constraint.algebra(first.shape).order ** 2
            dtype = working_dtype(self.real_dtype)
            self.scale = torch.ones(count, dtype=dtype, device=first.device)
            constraint = constraint._with_scale(self.scale, first.shape)
        #: A constraint that changes the step is never on more than one parameter.
        self.constraint, self.overrides = constraint, Overrides(constraint, self.name)
        self.algebra = constraint.algebra(first.shape)
        #: The ‖h‖ that rounding alone can leave in a block.
        self.floor = self.algebra.floor(first.dtype)
        #: The ‖h‖ up to which a block counts as feasible.
        self.feasible_level = self.algebra.feasible_level(first.dtype)
        self.is_cheap = self.algebra.is_entrywise
        #: ‖x‖/s at any feasible point, if the blocks are alike.
        self.feasible_norm = math.sqrt(math.prod(self._value_form[0]) / self.algebra.order)

    @property
    def label(self) -> str:
        return self._label

    def stack(self, x: Tensor) -> Tensor:
        """Return a vector like x as the stack, which as a rule is a view."""
        if self.blocks.is_reshape:
            return from_real(x, self.shape, self._is_complex)
        return self.blocks.stack(from_real(x, (-1,), self._is_complex))

    def vector(self, stack: Tensor) -> Tensor:
        """Undo `stack`."""
        return to_real(stack if self.blocks.is_reshape else self.blocks.unstack(stack))

    def small(self, w: Tensor) -> Tensor:
        """View a vector like h as a stack of small matrices."""
        return from_real(w, *self._value_form)

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        return to_real(self.algebra.attached_value(self.stack(self.variables.flatten(values))))

    def linearize(self, x: Tensor, budget: SolveBudget = EXACT) -> Linearization:
        count("constraint_evaluations")
        return QuadraticLinearization(self, x)

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        shape = self.constraint.value_shape(self.params[0].shape)
        pieces = self.small(w).reshape(len(self.named_params), *shape)
        return list(zip((named.place for named in self.named_params), pieces, strict=True))

    def corrected_step(self, start: Linearization, step: Tensor) -> Linearization | None:
        end = self.linearize(self._nearest(start.x + step))
        return end if end.violation <= self.radius else None

    def restore(self, start: Linearization) -> Linearization:
        end = start if start.is_at_rounding else self.linearize(self._nearest(start.x))
        if not end.is_at_rounding:
            raise unreachable(self.name, end.violation)
        return end

    def _nearest(self, x: Tensor) -> Tensor:
        """Return the nearest feasible point, where x has one."""
        if "nearest" in self.overrides:
            given = self.overrides.nearest(*self.variables.unflatten(x))
            x = x if given is None else to_real(given)
        return self.vector(self.algebra.orthonormalize(self.stack(x)))


class QuadraticLinearization(Linearization):
    """Jv = (Xᴴv + vᴴX)/s² and Jᵀw = X(w + wᴴ)/s². D²h[u, v] is Jv with u in place of X."""

    retracts = True

    def __init__(self, term: QuadraticTerm, x: Tensor) -> None:
        self.x, self._term, self._algebra = x, term, term.algebra
        self._stack = term.stack(x)
        self._h = self._algebra.value(self._stack)
        self.value = to_real(self._h)
        self.violation = self._algebra.largest(self._h).item()
        if not math.isfinite(self.violation):
            raise NonFiniteError(f"‖h‖ is NaN or inf for {term.name}. Reinitialise the weights.")
        self.magnitude = 2 * term.feasible_norm
        is_wider = x.dtype != term.real_dtype
        level = self._algebra.feasible_level(x.dtype) if is_wider else term.feasible_level
        self._on_manifold = self.violation <= level
        self._solve: Operator = lambda b: b * 0.25  # On the manifold, s²K = 4I.
        if not self._on_manifold:
            self._solve = self._algebra.solver(self._h, self.violation)

    def jvp(self, v: Tensor) -> Tensor:
        return self.second_derivative(self.x)(v)

    def vjp(self, w: Tensor) -> Tensor:
        return self.curvature(w)(self.x)

    def solve(self, w: Tensor) -> Tensor:
        hermitian = self._algebra.twice_hermitian(self._term.small(w))
        return to_real(self._solve(hermitian * (self._algebra.scale**2 / 2)))

    def curvature(self, w: Tensor) -> Operator:
        weights = self._algebra.unscaled(self._algebra.twice_hermitian(self._term.small(w)))

        def apply(v: Tensor) -> Tensor:
            if v.ndim == 2:
                return torch.stack([apply(row) for row in v])
            return self._term.vector(self._algebra.product(self._term.stack(v), weights))

        return apply

    def second_derivative(self, u: Tensor) -> Operator:
        return lambda v: to_real(self._algebra.cross(self._term.stack(u), self._term.stack(v)))

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        v = self._term.stack(v)
        if self._on_manifold and self._algebra.is_entrywise:  # Then a block's XᴴV is real.
            multipliers = self._algebra.inner(self._stack, v).mul_(0.5 / self._algebra.scale**2)
        else:
            multipliers = self._solve(self._algebra.cross(self._stack, v))
        tangent = self._algebra.add_product(v, self._stack, multipliers, -2)
        if not self._algebra.is_unscaled:
            multipliers = multipliers * self._algebra.scale**2
        return to_real(multipliers), self._term.vector(tangent)

    @property
    def is_at_rounding(self) -> bool:
        return self.violation <= self._term.feasible_level

    @property
    def x_norm(self) -> float:
        scale = self._algebra.scale
        if self._on_manifold and isinstance(scale, float) and self._term.blocks.is_reshape:
            return self._term.feasible_norm * scale
        return super().x_norm

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        """Return 2 for every row, as each entry of h is a product of two columns of unit length."""
        return torch.full_like(self.value, 2.0)

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        roots = (1 + self._algebra.eigenvalues(self._h)).clamp_min(0).sqrt()
        least, largest = (roots / self._algebra.scale).aminmax()
        return 2 * least.item(), 2 * largest.item()
