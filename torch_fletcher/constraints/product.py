"""Several terms and free parameters as one constraint on one vector."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..vectors import Operator, Variables, norm
from .base import Linearization, Term, in_order, weighted_sensitivity


class Product:
    """The whole problem's h. In x the terms come first, in order, and then the free parameters."""

    def __init__(self, terms: Sequence[Term], free: Sequence[Tensor]) -> None:
        self.terms = list(terms)
        self.variables = Variables([*(p for term in terms for p in term.params), *free])
        for term in terms:  # One vector has one dtype, the widest among the parameters.
            term.variables.dtype = self.variables.dtype
        self.sizes = [term.variables.size for term in terms]
        self.free_size = self.variables.size - sum(self.sizes)
        self.is_single = len(terms) == 1 and not self.free_size

    def cut(self, v: Tensor) -> Sequence[Tensor]:
        """Return each term's part of a vector like x, then the free part if there is one."""
        if self.is_single:
            return [v]
        return v.split([*self.sizes, self.free_size] if self.free_size else self.sizes, -1)

    def linearize(self, x: Tensor) -> ProductLinearization:
        parts = zip(self.terms, self.cut(x), strict=False)
        return ProductLinearization(self, x, [term.linearize(part) for term, part in parts])

    def assemble(self, parts: list[Linearization], free: Sequence[Tensor]) -> ProductLinearization:
        """Return the linearization at the point made of the terms' points and the free part."""
        return ProductLinearization(self, join([*(part.x for part in parts), *free]), parts)

    def attached_value(self) -> Tensor:
        return join([term.attached_value() for term in self.terms])


class ProductLinearization(Linearization):
    """K is block diagonal, so every product is the terms' own, side by side."""

    def __init__(self, product: Product, x: Tensor, parts: list[Linearization]) -> None:
        self.x, self.product, self.parts = x, product, parts
        self.value = join([part.value for part in parts])
        self.violation = max(part.violation for part in parts)
        self.retracts = all(part.retracts for part in parts)

    @property
    def accurate(self) -> bool:  # type: ignore[override]
        return all(part.accurate for part in self.parts)

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        return all(part.is_dense for part in self.parts)

    @property
    def x_norm(self) -> float:
        return self.parts[0].x_norm if self.product.is_single else norm(self.x)

    @cached_property
    def sensitivity(self) -> float:
        if len(self.parts) == 1:
            return self.parts[0].sensitivity
        pairs = [(part.violation, part.sensitivity) for part in self.parts]
        return weighted_sensitivity(*torch.tensor(pairs, dtype=torch.float64, device="cpu").T)

    @property
    def inside(self) -> bool:
        """Whether x is in C."""
        return all(part.violation <= term.radius for term, part in self.by_term())

    def by_term(self) -> Iterator[tuple[Term, Linearization]]:
        return zip(self.product.terms, self.parts, strict=True)

    def land(self, step: Tensor) -> ProductLinearization | None:
        """Return the linearization after `Term.land` on every term, unless one refuses."""
        steps, parts = self.product.cut(step), []
        for term, start, piece in zip(self.product.terms, self.parts, steps, strict=False):
            if (end := term.land(start, piece)) is None:
                return None
            parts.append(end)
        free = [self.product.cut(self.x)[-1] + steps[-1]] if self.product.free_size else []
        return self.product.assemble(parts, free)

    def cut(self, w: Tensor) -> Sequence[Tensor]:
        """Return each term's part of a vector like h."""
        return [w] if len(self.parts) == 1 else w.split([len(part.value) for part in self.parts])

    def shaped(self, w: Tensor) -> list[Tensor]:
        """Cut a vector like h into the user's shapes, in the order of the parameters."""
        pairs = zip(self.product.terms, self.cut(w), strict=True)
        return in_order([piece for term, part in pairs for piece in term.shaped(part)])

    def jvp(self, v: Tensor) -> Tensor:
        return join([part.jvp(piece) for part, piece in self._with_directions(v)])

    def vjp(self, w: Tensor) -> Tensor:
        return self._pad([part.vjp(piece) for part, piece in self._with_values(w)])

    def solve(self, w: Tensor) -> Tensor:
        return join([part.solve(piece) for part, piece in self._with_values(w)])

    def lift(self, w: Tensor) -> Tensor:
        return self._pad([part.lift(piece) for part, piece in self._with_values(w)])

    def curvature(self, w: Tensor) -> Operator:
        maps = [part.curvature(piece) for part, piece in self._with_values(w)]
        return lambda v: self._pad(self._map(maps, v))

    def bend(self, u: Tensor) -> Operator:
        maps = [part.bend(piece) for part, piece in self._with_directions(u)]
        return lambda v: join(self._map(maps, v))

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        if self.product.is_single:
            return self.parts[0].split(v)
        pairs = [part.split(piece) for part, piece in self._with_directions(v)]
        free = self.product.cut(v)[len(pairs) :]
        return join([pair[0] for pair in pairs]), join([*(pair[1] for pair in pairs), *free])

    def normal_step(self, radius: float) -> Tensor:
        # Terms share the radius in proportion to the part of it that each could use.
        needs = [min(norm(part.gauss_newton), radius) for part in self.parts]
        total = math.hypot(*needs) or 1.0
        pairs = zip(self.parts, needs, strict=True)
        return self._pad([part.normal_step(radius * need / total) for part, need in pairs])

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        least, largest = zip(*(part.singular_range(accuracy) for part in self.parts), strict=True)
        return min(least), max(largest)

    def tangent_basis(self) -> Tensor:
        free = torch.eye(self.product.free_size, dtype=self.x.dtype, device=self.x.device)
        return torch.block_diag(*(part.tangent_basis() for part in self.parts), free)

    def _with_directions(self, v: Tensor) -> Iterator[tuple[Linearization, Tensor]]:
        return zip(self.parts, self.product.cut(v), strict=False)

    def _with_values(self, w: Tensor) -> Iterator[tuple[Linearization, Tensor]]:
        return zip(self.parts, self.cut(w), strict=True)

    def _map(self, maps: list[Operator], v: Tensor) -> list[Tensor]:
        return [apply(piece) for apply, piece in zip(maps, self.product.cut(v), strict=False)]

    def _pad(self, pieces: list[Tensor]) -> Tensor:
        """Join the terms' parts of a direction, with zeros for the free parameters."""
        if self.product.free_size:
            pieces.append(self.x.new_zeros(*pieces[0].shape[:-1], self.product.free_size))
        return join(pieces)


def join(pieces: Sequence[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), -1)
