"""A `SimpleSet` as a solver sees it: smooth rows in the parameter and in slack variables.

The slacks are hidden parameters, which exist only for one call, and are computed from the user's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..constraints.simple_set import SimpleSet
from ..errors import ConstraintError, NonFiniteError
from ..linalg.kernels import factorised
from ..utils.vectors import Variables, gaussian_like, norm, to_real, working_dtype
from .autograd import AutogradTerm
from .parameters import NamedParam, ParameterTerm

# A start is moved inside by this share of its size, since a squared slack of 0 has no gradient.
INTERIOR_SHARE = 1e-2
# A matrix of this order brings 131,000 variables and as many dense equations, for each bound.
_MAX_ORDER = 512


class SlackTerm(AutogradTerm):
    """One set on one parameter."""

    reads_parameters = False

    def __init__(self, given: SimpleSet, named: NamedParam) -> None:
        given._check_bounds()
        param, dtype = named.param, working_dtype(named.param.dtype)
        shapes = given._slack_shapes(param.shape)
        order = max((shape[-1] for shape in shapes if given._has_squared_slacks), default=0)
        if order > _MAX_ORDER:
            raise ConstraintError(
                f"solve, minimize and certify take bounds on a spectrum up to order {_MAX_ORDER}, "
                f"and {named.name} has order {order}. Call step() in a loop with a training method "
                "such as 'adam', or for a convex problem use a cone solver."
            )
        slacks = [param.new_zeros(shape, dtype=dtype).requires_grad_() for shape in shapes]
        hermitian = [param] * given._is_hermitian + slacks * given._has_squared_slacks
        super().__init__([named], slacks, hermitian)
        self.given, self.non_negative = given, [] if given._has_squared_slacks else slacks
        with torch.no_grad():
            self._shapes = [rows.shape for rows in self._rows(self.params)]
        # With no rows it counts as an inequality too, since only an `InequalityTerm` may have none.
        self.is_one_sided = not (slacks or (given._has_squared_slacks and self._shapes))

    @property
    def label(self) -> str:
        return type(self.given).__name__

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """It runs none of the user's code."""

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        rows = [each.flatten() for each in self._rows(values)]
        return torch.cat(rows) if rows else values[0].real.flatten()[:0]

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        multipliers = self.given._row_multipliers(self.params[0], self.split(w))
        return [(self.named_params[0].place, multipliers)]

    def labelled(self, value: Tensor) -> list[tuple[str, Tensor]]:
        return [(self.label, value)]

    def _rows(self, values: Sequence[Tensor]) -> list[Tensor]:
        x, *slacks = (t.to(working_dtype(t.dtype)) for t in values)
        return self.given._rows(x, slacks)

    def split(self, w: Tensor) -> list[Tensor]:
        """Cut a vector like h into the shapes of the set's `_rows`."""
        pieces = w.split([shape.numel() for shape in self._shapes]) if self._shapes else []
        return [piece.reshape(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]


class Slacks:
    """The sets among some terms, and the ways to find their slacks in x. It may hold none."""

    def __init__(self, terms: Sequence[ParameterTerm], variables: Variables) -> None:
        self.terms = [each for term in terms for each in term.terms if isinstance(each, SlackTerm)]
        self._merged, self._variables = terms, variables
        self.are_squared = any(term.has_squared_slacks for term in self.terms)

    @torch.no_grad()
    def completed(self, x: Tensor) -> Tensor:
        """Return x with the slacks that suit its parameters."""
        if not self.terms or not x.isfinite().all():
            return x
        values = self._values(x)
        for term in self.terms:
            values.update(zip(term.slacks, term.given._slacks(values[term.params[0]]), strict=True))
        return self._variables.flatten_point(list(values.values()))

    @torch.no_grad()
    def projected(self, x: Tensor, share: float = 0.0) -> Tensor:
        """Return `completed` of x, after moving it into each set, and inside by this share."""
        if not self.terms or not x.isfinite().all():
            return x
        values, noise = self._values(x), self._variables.rounding.noise
        for term in self.terms:
            old, given = values[param := term.params[0]], term.given
            new = given._moved_inside(old, share) if share else given.nearest(old)
            values[param] = new if norm(to_real(new - old)) > noise * norm(to_real(old)) else old
        return self.completed(self._variables.flatten_point(list(values.values())))

    @torch.no_grad()
    def snapped(self, x: Tensor) -> Tensor:
        """Return a solution, with exact zeros where an L1 ball has left rounding errors."""
        if not any(term.non_negative for term in self.terms):
            return x
        values = self._values(x)
        for term in self.terms:
            param, *slacks = term.params
            values[param] = term.given._snapped(values[param], [values[s] for s in slacks])
        return self._variables.flatten_point(list(values.values()))

    @torch.no_grad()
    def definite(self, x: Tensor) -> Tensor:
        """Return x with the absolute value of each squared slack."""
        values = self._values(x)
        for slack in self._squared():
            spectrum, vectors = factorised(torch.linalg.eigh, values[slack])
            values[slack] = vectors * spectrum.abs().unsqueeze(-2) @ vectors.mH
        return self._variables.flatten_point(list(values.values()))

    def _squared(self) -> list[Tensor]:
        return [s for term in self.terms for s in term.slacks if s in self._variables.hermitian]

    def distance(self, x: Tensor, other: Tensor) -> float:
        """Return the distance between two vectors' parameters, leaving out their slacks."""
        if (x.shape, x.dtype) != (other.shape, other.dtype):
            return math.inf
        slacks, variables = {s for term in self.terms for s in term.slacks}, self._variables
        changes = zip(variables.params, variables.unflatten(x - other), strict=True)
        return math.hypot(*(norm(to_real(change)) for p, change in changes if p not in slacks))

    @property
    def bounds(self) -> list[float]:
        """A number for each tensor among the bounds and centers, which shows if that changes."""
        tensors = [to_real(t.detach()) for term in self.terms for t in term.given._tensors]
        return [(t * gaussian_like(t.float())).sum().item() for t in tensors]

    def asymmetry(self) -> float:
        """Return the distance of the parameters from the Hermitian matrices, which x leaves out."""
        skews = [p.detach() - p.detach().mH for p in self._variables.hermitian]
        return math.hypot(*(norm(to_real(skew)) / 2 for skew in skews))

    def sign_error(self, multipliers: Sequence[Tensor]) -> float:
        """Return the norm of the matrix multipliers of the wrong sign, from each term's λ."""
        per_set = self._per_set(multipliers)
        return math.hypot(*(term.given._sign_error(term.params[0], w) for term, w in per_set))

    def is_weakly_active(self, x: Tensor, multipliers: Sequence[Tensor], scale: float) -> bool:
        """Return whether a squared slack and its multiplier are both 0 along some direction."""
        values = self._values(x)
        for term, w in self._per_set(multipliers):
            param, *slacks = (values[p] for p in term.params)
            if term.given._is_weakly_active(param, slacks, w, scale):
                return True
        return False

    def have_opposite_eigenvalues(self, x: Tensor) -> bool:
        """Return whether a squared slack has eigenvalues σ and −σ, where squaring is singular."""
        values, level = self._values(x), self._variables.rounding.quarter
        for slack in self._squared():
            column = factorised(torch.linalg.eigvalsh, values[slack]).unsqueeze(-1)
            is_positive = column > level * column.abs().amax(-2, keepdim=True)
            if (is_positive & ((column + column.mT).abs() < level * column)).any():
                return True
        return False

    @contextmanager
    def guarding(self, x: Tensor) -> Iterator[None]:
        """Raise `NonFiniteError` if the user's code refuses an x that is not inside the sets.

        A Cholesky factorisation or a distribution does, at a trial point that is indefinite.
        """
        try:
            yield
        except (ValueError, torch.linalg.LinAlgError) as error:
            share = self._variables.rounding.half
            if not (self.are_squared and self.distance(x, self.projected(x, share))):
                raise
            raise NonFiniteError(f"At a point that is not inside its set: {error}") from error

    def _values(self, x: Tensor) -> dict[Tensor, Tensor]:
        return dict(zip(self._variables.params, self._variables.unflatten(x), strict=True))

    def _per_set(self, multipliers: Sequence[Tensor]) -> list[tuple[SlackTerm, list[Tensor]]]:
        """Return each set with the multipliers of its rows, given those of each merged term."""
        pairs = zip(self._merged, multipliers, strict=True)
        parts = [part for term, w in pairs for part in term.parts(w)]
        return [(term, term.split(w)) for term, w in parts if isinstance(term, SlackTerm)]
