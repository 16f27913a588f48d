"""The constraint abstraction that every method stands on.

A `Constraint` is what the user declares. A `Term` is a constraint applied to particular
parameters. A `Linearization` is a term at one point. Points, directions, values and multipliers
are all flat real vectors.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..linalg.kernels import factorised
from ..linalg.lanczos import spectral_norm
from ..linalg.trust_region import to_boundary
from ..vectors import Operator, Variables, gaussian_like, magnitudes, norm

Group = dict[str, Any]

_MAX_CORRECTIONS = 12
# Corrections must leave at most this share of the error, or the linearization is no guide.
_CONTRACTION = 0.3


class Member(NamedTuple):
    """A parameter, its name for messages, its place among all parameters, and its group."""

    param: Tensor
    name: str
    place: int
    group: Group


class Linearization(ABC):
    """h and its derivatives at x. J is Dh(x), K is JJᵀ, and ⁺ is the pseudo-inverse.

    Subclasses give the five abstract products. The rest follows from those, and is overridden
    only where there is a cheaper or more accurate way.
    """

    x: Tensor
    value: Tensor
    #: The largest block's ‖h‖.
    violation: float
    #: False once an iterative solve has ended short of its tolerance.
    accurate = True
    #: Whether J is factorised as a dense matrix, which makes `tangent_basis` cheap.
    is_dense = False
    #: Whether `Term.land` ends on the manifold, so that a step need not be tangent.
    retracts = False

    @abstractmethod
    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv."""

    @abstractmethod
    def vjp(self, w: Tensor) -> Tensor:
        """Return Jᵀw."""

    @abstractmethod
    def solve(self, w: Tensor) -> Tensor:
        """Return K⁺w."""

    @abstractmethod
    def curvature(self, w: Tensor) -> Operator:
        """Return the map v ↦ (Σ wᵢ∇²hᵢ)v. It also takes a matrix whose rows are directions."""

    @abstractmethod
    def bend(self, u: Tensor) -> Operator:
        """Return the map v ↦ D²h[u, v], the adjoint of w ↦ (Σ wᵢ∇²hᵢ)u."""

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return λ = K⁺Jv and the tangent part v − Jᵀλ."""
        multipliers = self.solve(self.jvp(v))
        return multipliers, v - self.vjp(multipliers)

    def project(self, v: Tensor) -> Tensor:
        """Return Pv, the part of v in ker J."""
        return self.decompose(v)[1]

    def lift(self, w: Tensor) -> Tensor:
        """Return J⁺w, the shortest v whose Jv is nearest to w."""
        return self.vjp(self.solve(w))

    @cached_property
    def gauss_newton(self) -> Tensor:
        """The full normal step −J⁺h."""
        return -self.lift(self.value)

    def normal_step(self, radius: float) -> Tensor:
        """Return a step within ``radius`` that reduces ‖h + Jv‖: the full one, if it fits."""
        full = self.gauss_newton
        return full if norm(full) <= radius else self._short_normal_step(radius)

    def _short_normal_step(self, radius: float) -> Tensor:
        """Follow the dogleg from the steepest-descent minimiser to the full step."""
        descent = -self.vjp(self.value)
        cauchy = descent * (norm(descent) / norm(self.jvp(descent))) ** 2
        if norm(cauchy) >= radius:
            return cauchy * (radius / norm(cauchy))
        onward = self.gauss_newton - cauchy
        return cauchy + to_boundary(cauchy, onward, radius) * onward

    @property
    def x_norm(self) -> float:
        return norm(self.x)

    @cached_property
    def sensitivity(self) -> float:
        """How much h changes per unit of relative change in x; eps times it is rounding."""
        return norm(self.jvp(gaussian_like(self.x) * magnitudes(self.x)))

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        """Return the least nonzero and the largest singular value of J."""
        inverse = spectral_norm(self.solve, self.value, accuracy)
        largest = spectral_norm(lambda w: self.jvp(self.vjp(w)), self.value, accuracy)
        return 1 / inverse if 0 < inverse < math.inf else 0.0, largest

    def tangent_basis(self) -> Tensor:
        """Return an orthonormal basis of ker J as rows. For small problems only."""
        identity = torch.eye(len(self.x), dtype=self.x.dtype, device=self.x.device)
        values, vectors = factorised(
            torch.linalg.eigh, torch.stack([self.project(e) for e in identity])
        )
        return vectors.T[values > 0.5]


class Term(ABC):
    """A constraint on particular parameters, made of one or more blocks."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = list(members)
        self.params = [member.param for member in members]
        self.variables = Variables(self.params)
        self.radius: float = min(member.group["radius"] for member in members)

    @property
    def name(self) -> str:
        return list_names([member.name for member in self.members])

    @abstractmethod
    def violation(self, x: Tensor) -> float:
        """Return the largest block's ‖h(x)‖, which may be NaN."""

    @abstractmethod
    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        """Return h, in differentiable operations, with these tensors in place of the parameters."""

    def attached_value(self) -> Tensor:
        """Return h at the parameters, on their autograd graph."""
        with torch.enable_grad():
            return self.evaluate(self.params)

    @abstractmethod
    def linearize(self, x: Tensor, *, rough: bool = False) -> Linearization:
        """Return the derivatives at x. ``rough`` allows solves good to two digits."""

    @abstractmethod
    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        """Cut a vector like h into the user's shapes, each with the place of its parameter."""

    def land(self, start: Linearization, step: Tensor) -> Linearization | None:
        """Take a step, then cancel its second-order effect on h with the Jacobian of the start.

        A correction is kept only if it is short and helps. After three, they go on only as far
        as is needed to get back into C.

        Return ``None`` if the step raises ‖h‖ and either ends outside C or resists correction.
        The second test does not depend on the scale of h, so it still works if R is far too loose.
        """
        target = start.value + start.jvp(step)
        end, limit = self.linearize(start.x + step), norm(step)
        rounding = self.variables.eps * start.sensitivity
        error = uncorrected = norm(end.value - target)
        for count in range(_MAX_CORRECTIONS):
            if error <= rounding or (count >= 3 and end.violation <= self.radius):
                break
            correction = start.lift(end.value - target)
            if norm(correction) > limit:
                break
            corrected = self.linearize(end.x - correction)
            if not (remaining := norm(corrected.value - target)) < error:
                break
            end, error = corrected, remaining
        resists = error > max(_CONTRACTION * uncorrected, 1000 * rounding)
        too_long = end.violation > start.violation and (resists or end.violation > self.radius)
        return None if too_long else end


class Constraint(ABC):
    """A built-in constraint. It holds no tensors, so it outlives casts, copies and pickling."""

    #: Set when a model may have been unpickled whose declarations are not yet registered.
    unpickled_from_format_1: ClassVar[bool] = False

    def meaning(self, shape: torch.Size) -> object:
        """Return a value that is equal for constraints that do the same on this shape."""
        return self

    @abstractmethod
    def check(self, member: Member) -> None:
        """Raise ``ValueError`` if the parameter or its group's radius does not suit."""

    @abstractmethod
    def term(self, members: Sequence[Member]) -> Term:
        """Apply the constraint to each of several parameters of one shape, dtype and group."""


def weighted_sensitivity(values: Tensor, scales: Tensor) -> float:
    """Return the sensitivity of h from those of its parts, weighted by where the violation is.

    So a part with large rounding cannot hide a real violation in a part with little.
    """
    total = norm(scales)
    relative = norm(values / (scales + 3e-3 * total)) if total else 0.0
    return min(total, norm(values) * len(values) ** 0.5 / relative) if relative else total


def tightest(groups: Sequence[Group], key: str) -> float | None:
    """Return the least of the tolerances that the groups give under ``key``, if any does."""
    given = [group[key] for group in groups if group[key] is not None]
    return min(given) if given else None


def list_names(names: Sequence[str]) -> str:
    """Join the first few names."""
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(names[:5]) + more


def in_order(pieces: Sequence[tuple[int, Tensor]]) -> list[Tensor]:
    """Sort the output of `Term.shaped` into the order of the parameters."""
    return [tensor for _, tensor in sorted(pieces, key=lambda piece: piece[0])]
