"""Terms that run the user's code, and take their derivatives from its autograd graph."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConstraintError, NonFiniteError, WarnOnce
from ..linalg.costs import Costs, require_fit
from ..linalg.formed import DenseJacobian, FormedJacobian, Submatrix
from ..linalg.sparse.colouring import Products
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.sparse.probing import row_length
from ..linalg.system import ClosedForm, NoDoubleBackward
from ..utils.counters import count
from ..utils.derivatives import gradients, is_stale, lacks_derivative, leaves_of, pull_back
from ..utils.side_effects import SideEffects
from ..utils.torch_private import with_storage
from ..utils.transfers import Pending, download
from ..utils.vectors import (
    Layout,
    Operator,
    PendingNorm,
    dot,
    gaussian_like,
    identity_like,
    magnitudes,
    norm,
)
from .domain import Domain
from .jacobian import Derivatives, JacobianLinearization, JacobianTerm
from .kinks import kink_advice
from .parameters import ParameterTerm
from .term import Linearization

# A row of J is full if it reads this fraction of the variables. Under ReLU about half are zero.
_FULL_FRACTION = 0.1
# Rows are formed in batches, so columns are faster only if there are this many times fewer.
_TALL_FACTOR = 20


class Piece(NamedTuple):
    """Consecutive rows of h, with their graph, and the term that can form their Jacobian."""

    term: ParameterTerm
    h: Tensor


class Recording(NamedTuple):
    """h with its graph, the graph's leaves, and the pieces that h was joined from."""

    h: Tensor
    leaves: Sequence[Tensor]
    pieces: Sequence[Piece]


class Graph(Derivatives):
    """h at one point, with the recorded graph from which all its derivatives there come.

    Building it does not wait for the device. Decisions on rows are made on the host, from
    ``host_value``, so indices and masks of rows are host tensors.
    """

    def __init__(self, term: AutogradTerm, x: Tensor, recording: Recording) -> None:
        self.x, self._term, self.recording = x, term, recording
        self._h, self._leaves = recording.h, recording.leaves
        self.value = self._h.detach()
        self._pending_value, self._x_norm = self._queue_reads()
        #: The indices of the rows that were formed last, their Jacobian, and its sum.
        self._formed: tuple[Tensor, FormedJacobian, Pending] | None = None
        self._manifolds = domain if (domain := term.domain) and domain.is_curved else None
        #: The projector P onto the directions that x may take, if not all. Then J stands for JP.
        self.restrict: Operator | None = None
        if self._manifolds:
            self.restrict = partial(self._manifolds.tangent, x)

    def _queue_reads(self) -> tuple[Pending, PendingNorm]:
        return Pending(self.value), PendingNorm(self.x)

    @property
    def host_value(self) -> Tensor:
        return self._pending_value.get()

    @cached_property
    def value_norm(self) -> float:  # type: ignore[override]
        return norm(self.host_value)

    @property
    def x_norm(self) -> float:
        return self._x_norm.item()

    def require_usable(self) -> None:
        """Raise if h is NaN or inf, or if its graph would give wrong derivatives."""
        if not math.isfinite(self.value_norm):
            raise NonFiniteError(
                f"The constraint on {self._term.name} is NaN or inf. Start where it is defined."
            )
        self._term.require_attached(self._h, self._leaves)

    def matches(self, value: Tensor) -> bool:
        """Return whether another evaluation of h here differs by no more than rounding."""
        return not (gap := norm(download(value) - self.host_value)) or self.is_rounding(gap)

    def is_rounding(self, gap: float) -> bool:
        """Return whether a change of this norm in h may be rounding."""
        spread = norm(self.vjp(gaussian_like(self.value)) * magnitudes(self.x))
        return gap <= self._term.rounding.margin * (spread + self.value_norm)

    def vjp(self, w: Tensor) -> Tensor:
        return self.restrict(self.plain_vjp(w)) if self.restrict else self.plain_vjp(w)

    def plain_vjp(self, w: Tensor) -> Tensor:
        """Return Jᵀw in all directions, whatever `restrict` is."""
        return self._pull_back(self._h, w)

    def subtract_vjp(self, v: Tensor, w: Tensor) -> Tensor:
        """Return v − Jᵀw. If h sums over entries, Jᵀw stays a broadcast and takes no memory."""
        if self.restrict:
            return v - self.vjp(w)
        variables = self._term.variables
        with self._term.at(self.x):
            pieces, normal = variables.unflatten(v), gradients([self._h], self._leaves, [w])
        pairs = zip(pieces, normal, strict=True)
        return variables.flatten([a.clone() if b is None else a - b.to(a.device) for a, b in pairs])

    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv, by double backward."""
        return self._jvp(self._term.variables.unflatten(self.restrict(v) if self.restrict else v))

    def row_sums(self) -> Tensor:
        """Return the row sums of K = JJᵀ."""
        if self.restrict:
            return self.jvp(self.vjp(torch.ones_like(self.value)))
        return self._jvp(self._dual[1])

    @property
    def is_linear(self) -> bool:
        """Whether J is constant, that is, the graph of Jᵀw does not reach x. The term caches it."""
        if self._term.is_linear is None:
            try:
                reached = {leaf for t in self._dual[1] if t is not None for leaf in leaves_of(t)}
                self._term.is_linear = reached.isdisjoint(self._leaves)
            except NoDoubleBackward:
                self._term.is_linear = False
        return self._term.is_linear and not self._manifolds

    @cached_property
    def matrix(self) -> Tensor:
        matrix = self._by_columns()
        matrix = self._form(self._all_rows).as_matrix() if matrix is None else matrix
        self.require_finite(matrix)
        return matrix

    def _by_columns(self) -> Tensor | None:
        """Return a tall J from a product for each column, in time that is linear in its rows."""
        if not 0 < _TALL_FACTOR * len(self.x) <= len(self.value):
            return None
        try:
            return torch.stack([self.jvp(v) for v in identity_like(self.x)], 1)
        except NoDoubleBackward:
            return None

    @property
    def formed(self) -> FormedJacobian:
        formed = self.unchecked_formed()
        self.require_finite_rows()
        return formed

    def unchecked_formed(self) -> FormedJacobian:
        return self.formed_rows(self._all_rows)

    def formed_rows(self, rows: Tensor, free: Tensor | None = None) -> FormedJacobian:
        """Return these rows of J, given in rising order, with zeros outside the ``free`` columns.

        Rows that were formed last time are not formed again. Call `require_finite_rows` before
        using a result that comes from them.
        """
        if self._formed is None or not torch.isin(rows, self._formed[0]).all():
            self._formed = None
            pieces = self._split(rows)
            if len(pieces) > 1 or self.restrict or not pieces[0][0].term.forms_own_rows:
                require_fit(len(rows), len(self.x))
            formed = self._form(rows)
            self._formed = rows, formed, Pending(formed.vjp(self.value.new_ones(len(rows))).sum())
        known, formed, _ = self._formed
        if free is None and len(rows) == len(known):
            return formed
        return Submatrix(formed, torch.searchsorted(known, rows), free)

    def require_finite_rows(self) -> None:
        """Raise if the rows that were formed last are NaN or inf."""
        assert self._formed is not None
        self.require_finite(self._formed[2].get())

    @cached_property
    def closed_forms(self) -> Sequence[ClosedForm]:
        return self._term.closed_forms(self.x)

    @cached_property
    def costs(self) -> Costs:
        return self.costs_of(self._all_rows)

    def costs_of(self, rows: Tensor) -> Costs:
        """Return the `costs` for these rows alone."""
        product = sum(term.graph_size(h).product for term, h in self.recording.pieces)
        forming = sum(term.forming_time(h, len(own)) for (term, h), own in self._split(rows))
        return Costs.of(product, forming, len(rows), len(self.x))

    @property
    def has_full_rows(self) -> bool:
        """The term caches it."""
        if self._term.has_full_rows is None:
            self._term.has_full_rows = row_length(self._products) > _FULL_FRACTION * len(self.x)
        return self._term.has_full_rows

    @property
    def _all_rows(self) -> Tensor:
        return torch.arange(len(self.value), device="cpu")

    def _form(self, rows: Tensor) -> FormedJacobian:
        with self._term.at(self.x):
            layout = self._term.variables
            blocks = [
                t.formed_rows(h, self._leaves, layout, own) for (t, h), own in self._split(rows)
            ]
        formed = blocks[0]
        if len(blocks) > 1:
            formed = DenseJacobian(torch.cat([block.as_matrix() for block in blocks]))
        return DenseJacobian(self.restrict(formed.as_matrix())) if self.restrict else formed

    def _split(self, rows: Tensor) -> list[tuple[Piece, Tensor]]:
        """Return each piece that has some of these rows, with their indices in it."""
        if len(pieces := self.recording.pieces) == 1:
            return [(pieces[0], rows)]
        found, start = [], 0
        for piece in pieces:
            if len(own := rows[(start <= rows) & (rows < start + len(piece.h))] - start):
                found.append((piece, own))
            start += len(piece.h)
        return found

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        term = self._term
        try:
            found = term.structures[0].matrix(
                self._products, self.x, lambda x: term.differentiate(x)._products
            )
        except NoDoubleBackward:  # A dense column takes a Jv.
            return None
        if found is not None:
            self.require_finite(torch.from_numpy(found.values))
        return found

    @property
    def _products(self) -> Products:
        def batched_jvp(rows: Tensor) -> Tensor:
            return torch.stack([self.jvp(v) for v in rows])

        return Products(self.vjp, batched_jvp, (len(self.value), len(self.x)), self.x)

    def curvature(self, w: Tensor) -> Operator:
        if not self._term.verified:
            self._verify_double_backward()
        gradient = self._pull_back(self._h, w, differentiable=True)
        if not (manifolds := self._manifolds):
            return lambda v: self._pull_back(gradient, v)

        def along_manifolds(v: Tensor) -> Tensor:
            bending = manifolds.curvature(
                self.x, gradient.detach(), v := manifolds.tangent(self.x, v)
            )
            return manifolds.tangent(self.x, self._pull_back(gradient, v) + bending)

        return along_manifolds

    def sparse_curvature(self, w: Tensor) -> SparseMatrix | None:
        term, apply = self._term, self.curvature(w)

        def counted(v: Tensor) -> Tensor:
            count("hessian_products", len(v) if v.ndim == 2 else 1)
            return apply(v)

        def elsewhere(x: Tensor) -> Operator:
            return term.differentiate(x).curvature(1 + gaussian_like(w).abs())

        return term.structures[1].symmetric_matrix(counted, self.x, elsewhere)

    def second_derivative(self, u: Tensor) -> Operator:
        with torch.enable_grad():
            transposed = self._term.variables.flatten(self._dual[1])
        image = self._pull_back(transposed, u, differentiable=True)
        return lambda v: self._transpose(image, v)

    def _pull_back(self, output: Tensor, w: Tensor, *, differentiable: bool = False) -> Tensor:
        with self._term.at(self.x):
            layout = self._term.variables
            return pull_back(output, self._leaves, layout, w, differentiable=differentiable)

    @cached_property
    def _dual(self) -> tuple[Tensor, Sequence[Tensor | None]]:
        """A leaf w of ones, and Jᵀw with its graph. Differentiating that by w gives Jv."""
        if not self._term.verified:
            self._verify_double_backward()
        w = torch.ones_like(self.value).requires_grad_()
        with self._term.at(self.x), torch.enable_grad():
            pieces = gradients([self._h], self._leaves, [w], differentiable=True)
            return w, [t.to_dense() if t is not None and t.is_sparse else t for t in pieces]

    def _jvp(self, pieces: Sequence[Tensor | None]) -> Tensor:
        w, transposed = self._dual
        with self._term.at(self.x):
            (image,) = gradients(transposed, [w], pieces)
        return torch.zeros_like(self.value) if image is None else with_storage(image)

    def _verify_double_backward(self) -> None:
        """Raise `NoDoubleBackward` unless ⟨Jv, w⟩ = ⟨v, Jᵀw⟩ for random v and w."""
        w, v = gaussian_like(self.value).requires_grad_(), gaussian_like(self.x).flip(0)
        cause: Exception | None = None
        image = None
        try:
            image = self._pull_back(self._h, w, differentiable=True)
            with self._term.at(self.x):
                forward = pull_back(image, [w], Layout([w]), v)
            gap = abs(dot(forward, w.detach()) - dot(image.detach(), v))
            size = norm(forward) + norm(image.detach())
            self._term.verified = not gap > self._term.rounding.third * size
        except RuntimeError as error:
            if not lacks_derivative(error, self._h, image):
                raise
            cause = error
        if not self._term.verified:
            raise NoDoubleBackward(
                f"The constraint on {self._term.name} has no double backward. Write it with "
                "operations that autograd can differentiate twice."
            ) from cause

    def _transpose(self, image: Tensor, v: Tensor) -> Tensor:
        w = self._dual[0]
        with self._term.at(self.x):
            return pull_back(image, [w], Layout([w]), v)

    def require_finite(self, derivative: Tensor) -> None:
        if not math.isfinite(derivative.sum().item()):
            raise NonFiniteError(
                f"The Jacobian of the constraint on {self._term.name} is NaN or inf. Use a smooth "
                "form, such as a squared norm in place of a norm, or start elsewhere."
            )


#: An `AutogradTerm` at one point, as the training step and restoration use it.
AutogradLinearization = JacobianLinearization[Graph]


class AutogradTerm(ParameterTerm, JacobianTerm[Graph]):
    #: Whether its double backward has been checked.
    verified = False
    #: Whether h is known to draw from a global random generator.
    draws = False
    #: Whether h is linear, or ``None`` until `Graph.is_linear` has found out.
    is_linear: bool | None = None
    #: ``None`` until `Graph.has_full_rows` has found out.
    has_full_rows: bool | None = None
    #: Whether `evaluate` reads the parameters themselves, whatever values it is given.
    reads_parameters: bool
    #: Whether an exact solve with its Jacobian costs about as much as a product.
    has_cheap_solves = False
    #: Where training must keep its points, if built-in constraints share its parameters.
    domain: Domain | None = None

    @abstractmethod
    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """Raise `ConstraintError` unless the graph of h gives its true derivatives."""

    def evaluate_in_pieces(self, values: Sequence[Tensor]) -> tuple[Tensor, Sequence[Piece]]:
        """Return the result of `evaluate`, and its pieces."""
        return (h := self.evaluate(values)), [Piece(self, h)]

    def record(self, x: Tensor) -> Recording:
        """Evaluate h(x), with its graph."""
        count("constraint_evaluations")
        leaves = self.params
        if not self.reads_parameters:
            leaves = [piece.detach().requires_grad_() for piece in self.variables.unflatten(x)]
        with self.at(x), torch.enable_grad():
            h, pieces = self.evaluate_in_pieces(leaves)
        return Recording(h, leaves, pieces)

    def at(self, x: Tensor) -> AbstractContextManager[None]:
        """Return a context in which the graph recorded at x is valid."""
        return self.variables.loaded(x) if self.reads_parameters else nullcontext()

    def differentiate(self, x: Tensor) -> Graph:
        (graph := self.unchecked_graph(x)).require_usable()
        return graph

    def unchecked_graph(self, x: Tensor) -> Graph:
        """Evaluate h with no wait for the device. The caller must call `Graph.require_usable`."""
        return Graph(self, x := self.within(x), self.record(x))

    def within(self, x: Tensor, tangent: Operator | None = None) -> Tensor:
        """Return `Domain.within`, or x if there is no domain."""
        return x if self.domain is None else self.domain.within(x, tangent)

    def moved(self, here: Linearization, step: Tensor) -> Tensor:
        return self.within(here.x + step, here.project)

    def closed_forms(self, x: Tensor) -> Sequence[ClosedForm]:
        """Return `Jacobian.closed_forms` at a point that has been recorded."""
        return ()

    def retracted(self, x: Tensor) -> Tensor:
        """Return the nearest feasible point if there is a formula for it, and else x."""
        return x

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        if not self._is_repeatable(self.variables.read()):
            warn_once("noise", self.noise_warning())

    def _is_repeatable(self, x: Tensor) -> bool:
        """Return whether h(x) comes out the same again, with fresh random numbers."""
        before, draws = SideEffects(self.variables.devices), False
        try:
            graph = self.differentiate(x)
            if draws := self.draws or before.has_drawn(lambda: self.record(graph.x).h, graph.value):
                for device in {torch.device("cpu"), *self.variables.devices}:
                    torch.rand(1, device=device)
            return graph.matches(self.record(graph.x).h.detach())
        except NonFiniteError:
            return True  # That is reported where it matters.
        finally:
            before.rewind(random_state=draws or before.has_drawn())

    def require_fresh_graph(self) -> None:
        """Explain a failure of autograd, by raising, if h comes from a graph already used."""
        try:
            h = self.record(self.variables.read()).h
        except RuntimeError:  # The callable itself fails, and the caller has that error.
            return
        if is_stale(h):
            raise ConstraintError(
                f"The constraint {self.label} returns a tensor whose graph has been used already, "
                "as one from the loss's forward pass has. Nothing was changed. Run the model "
                "inside the callable. Or, for one forward pass, drop the callable and write\n"
                "    optimizer = FletcherOptimizer(params, stochastic=True)\n"
                "    optimizer.lagrangian(loss, inequalities=kl - budget).backward()"
            )

    def kink_advice(self, x: Tensor) -> str:
        return kink_advice(self.record(x).h)

    def noise_warning(self) -> str:
        return (
            f"The constraint {self.label} on {self.name} gave two different values at one point. "
            "If each value is from one mini-batch, each step chases the noise: keep a running mean "
            "of the data, or train a callable with stochastic=True. If it should not change, fix "
            "its data and disable dropout. If it is a running mean already, all is well."
        )

    def value(self, x: Tensor) -> Tensor:
        """Return h(x) alone and on the host, for an x near the one last recorded."""
        return download(self.record(x).h.detach())
