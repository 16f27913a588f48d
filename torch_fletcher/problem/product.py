"""The whole problem's constraint: several terms and free parameters on one vector x."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.sparse.matrix import Block, SparseMatrix, assembled
from ..linalg.system import weighted_magnitude
from ..terms.restoration import noise_of
from ..terms.term import Box, Linearization, Term
from ..utils.vectors import Operator, norm


class Product:
    """The Cartesian product of the terms. In x they come first, and then the free entries."""

    def __init__(self, terms: Sequence[Term], free_size: int) -> None:
        self.terms, self.free_size = list(terms), free_size
        self.sizes = [term.size for term in terms]
        self.size = sum(self.sizes) + free_size
        self.is_single = len(terms) == 1 and not free_size
        self.has_inequalities = any(term.has_inequalities for term in terms)
        #: The least of the terms' radii.
        self.radius = min(term.radius for term in terms)

    def cut(self, v: Tensor) -> Sequence[Tensor]:
        """Return each term's piece of a vector like x, then the free piece if there is one."""
        if self.is_single:
            return [v]
        return v.split([*self.sizes, self.free_size] if self.free_size else self.sizes, -1)

    def bounds(self, x: Tensor) -> Box:
        pieces = self.cut(x)
        boxes = [term.bounds(piece) for term, piece in zip(self.terms, pieces, strict=False)]
        boxes += [Box.around(piece) for piece in pieces[len(boxes) :]]
        return Box(*map(join, zip(*boxes, strict=True)))

    def linearize(self, x: Tensor) -> ProductLinearization:
        per_term = zip(self.terms, self.cut(x), strict=False)
        return ProductLinearization(self, x, [term.linearize(each) for term, each in per_term])

    def assemble(
        self, per_term: list[Linearization], free: Sequence[Tensor]
    ) -> ProductLinearization:
        """Return the linearization at the point made of the terms' points and the free piece."""
        return ProductLinearization(self, join([*(each.x for each in per_term), *free]), per_term)


class ProductLinearization(Linearization):
    """All the terms at one point. J is block diagonal, so each operation works term by term."""

    def __init__(self, product: Product, x: Tensor, per_term: list[Linearization]) -> None:
        self.x, self.product, self.per_term = x, product, per_term
        first, *others = per_term
        self.value, self.violation, self.retracts = first.value, first.violation, first.retracts
        if others:
            self.value = join([each.value for each in per_term])
            self.violation = max(each.violation for each in per_term)
            self.retracts = all(each.retracts for each in per_term)

    @property
    def accurate(self) -> bool:
        return all(each.accurate for each in self.per_term)

    @property
    def is_dense(self) -> bool:
        return all(each.is_dense for each in self.per_term)

    @property
    def eliminated(self) -> int:
        return sum(each.eliminated for each in self.per_term)

    @property
    def is_factorised(self) -> bool:
        return all(each.is_factorised for each in self.per_term)

    @property
    def independence(self) -> float:
        return min(each.independence for each in self.per_term)

    @property
    def is_at_rounding(self) -> bool:
        if len(self.per_term) == 1:
            return self.per_term[0].is_at_rounding
        return all(each.is_at_rounding for each in self.per_term)

    @property
    def x_norm(self) -> float:
        return self.per_term[0].x_norm if self.product.is_single else norm(self.x)

    @cached_property
    def magnitude(self) -> float:
        if len(self.per_term) == 1:
            return self.per_term[0].magnitude
        pairs = [(each.violation, each.magnitude) for each in self.per_term]
        return weighted_magnitude(*torch.tensor(pairs, dtype=torch.float64, device="cpu").T)

    @property
    def inside(self) -> bool:
        """Whether x is in C."""
        return all(each.violation <= term.radius for term, each in self.by_term())

    def noise(self, sizes: Tensor) -> Tensor:
        """Return the measured rounding error in each entry of h, for variables of these sizes."""
        rounding = max((term.rounding for term in self.product.terms), key=lambda each: each.eps)
        return noise_of(self.product.linearize, self.x, sizes, rounding)

    def by_term(self) -> Iterator[tuple[Term, Linearization]]:
        return zip(self.product.terms, self.per_term, strict=True)

    def corrected_step(self, step: Tensor) -> ProductLinearization | None:
        """Take a step with each term's second-order correction, or ``None`` if one rejects it."""
        if self.product.is_single:
            end = self.product.terms[0].corrected_step(self.per_term[0], step)
            return ProductLinearization(self.product, end.x, [end]) if end else None
        steps, per_term = self.product.cut(step), []
        for term, start, piece in zip(self.product.terms, self.per_term, steps, strict=False):
            if (end := term.corrected_step(start, piece)) is None:
                return None
            per_term.append(end)
        free = [self.product.cut(self.x)[-1] + steps[-1]] if self.product.free_size else []
        return self.product.assemble(per_term, free)

    def restored(self, terms: Collection[Term]) -> ProductLinearization:
        """Return the linearization after `Term.restore` on these terms."""
        ends = [term.restore(each) if term in terms else each for term, each in self.by_term()]
        return self.product.assemble(ends, self.product.cut(self.x)[len(ends) :])

    def cut(self, w: Tensor) -> Sequence[Tensor]:
        """Return each term's piece of a vector like h."""
        if len(self.per_term) == 1:
            return [w]
        return w.split([len(each.value) for each in self.per_term])

    @cached_property
    def inequalities(self) -> Tensor:
        return join([term.inequalities(each.value) for term, each in self.by_term()])

    def shaped(self, w: Tensor, bound_multipliers: Tensor) -> list[tuple[int, Tensor]]:
        """Return all the multipliers in the pieces of `Term.shaped`."""
        of_rows, of_bounds = self.cut(w), self.product.cut(bound_multipliers)
        triples = zip(self.product.terms, of_rows, of_bounds, strict=False)
        return [piece for term, *own in triples for piece in term.shaped_multipliers(*own)]

    def jvp(self, v: Tensor) -> Tensor:
        return join([each.jvp(piece) for each, piece in self._with_directions(v)])

    def vjp(self, w: Tensor) -> Tensor:
        return self._pad([each.vjp(piece) for each, piece in self._with_values(w)])

    def solve(self, w: Tensor) -> Tensor:
        return join([each.solve(piece) for each, piece in self._with_values(w)])

    def pinv_product(self, w: Tensor) -> Tensor:
        return self._pad([each.pinv_product(piece) for each, piece in self._with_values(w)])

    def curvature(self, w: Tensor) -> Operator:
        maps = [each.curvature(piece) for each, piece in self._with_values(w)]
        return lambda v: self._pad(self._map(maps, v))

    def second_derivative(self, u: Tensor) -> Operator:
        maps = [each.second_derivative(piece) for each, piece in self._with_directions(u)]
        return lambda v: join(self._map(maps, v))

    def decompose(self, v: Tensor) -> tuple[Tensor, Tensor]:
        if self.product.is_single:
            return self.per_term[0].decompose(v)
        pairs = [each.decompose(piece) for each, piece in self._with_directions(v)]
        free = self.product.cut(v)[len(pairs) :]
        return join([pair[0] for pair in pairs]), join([*(pair[1] for pair in pairs), *free])

    def normal_step(self, max_length: float) -> Tensor:
        if self.product.is_single:
            return self.per_term[0].normal_step(max_length)
        # Terms share the length in proportion to how much of it each could use.
        needs = [min(norm(each.gauss_newton), max_length) for each in self.per_term]
        total = math.hypot(*needs) or 1.0
        pairs = zip(self.per_term, needs, strict=True)
        return self._pad([each.normal_step(max_length * need / total) for each, need in pairs])

    def row_magnitudes(self, sizes: Tensor) -> Tensor:
        return join([each.row_magnitudes(piece) for each, piece in self._with_directions(sizes)])

    def column_magnitudes(self, weights: Tensor) -> Tensor:
        pairs = self._with_values(weights)
        return self._pad([each.column_magnitudes(piece) for each, piece in pairs])

    def singular_range(self, accuracy: float) -> tuple[float, float]:
        ranges = [each.singular_range(accuracy) for each in self.per_term]
        least, largest = zip(*ranges, strict=True)
        return min(least), max(largest)

    def as_matrix(self) -> Tensor:
        return self._pad([torch.block_diag(*(each.as_matrix() for each in self.per_term))])

    def as_sparse(self) -> SparseMatrix | None:
        return self._block_diagonal([each.as_sparse() for each in self.per_term], len(self.value))

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        blocks = [each.sparse_curvature(piece) for each, piece in self._with_values(w)]
        return self._block_diagonal(blocks, len(self.x))

    def _block_diagonal(
        self, matrices: Sequence[SparseMatrix | None], rows: int
    ) -> SparseMatrix | None:
        blocks, row, column = [], 0, 0
        for matrix in matrices:
            if matrix is None or self.product.is_single:
                return matrix
            blocks.append(Block(matrix, row, column))
            row, column = row + matrix.shape[0], column + matrix.shape[1]
        return assembled(blocks, (rows, len(self.x)))

    def tangent_basis(self) -> Tensor:
        if self.product.is_single:
            return self.per_term[0].tangent_basis()
        free = torch.eye(self.product.free_size, dtype=self.x.dtype, device=self.x.device)
        return torch.block_diag(*(each.tangent_basis() for each in self.per_term), free)

    def _with_directions(self, v: Tensor) -> Iterator[tuple[Linearization, Tensor]]:
        return zip(self.per_term, self.product.cut(v), strict=False)

    def _with_values(self, w: Tensor) -> Iterator[tuple[Linearization, Tensor]]:
        return zip(self.per_term, self.cut(w), strict=True)

    def _map(self, maps: list[Operator], v: Tensor) -> list[Tensor]:
        return [apply(piece) for apply, piece in zip(maps, self.product.cut(v), strict=False)]

    def _pad(self, pieces: list[Tensor]) -> Tensor:
        """Join the terms' pieces of a direction, with zeros for the free parameters."""
        if self.product.free_size:
            pieces.append(self.x.new_zeros(*pieces[0].shape[:-1], self.product.free_size))
        return join(pieces)


def join(pieces: Sequence[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(list(pieces), -1)
