"""The choice of a `Projector` for a training step, by estimated cost.

The dense projector suits any Jacobian that fits in memory. Each of the others suits only some, and
is tried first if it would be cheaper. The choice depends on the point, the gradient and the
structure of J, and not on how earlier steps went, so a resumed run makes the same one.
"""

from __future__ import annotations

from contextlib import suppress

import torch
from torch import Tensor

from ...linalg.costs import TooLarge
from ...linalg.iterative import least_squares
from ...linalg.select import ROUGH, sparse_system
from ...linalg.system import NoDoubleBackward
from ...terms.autograd import AutogradLinearization, AutogradTerm, Graph
from ...utils.vectors import gaussian_like, norm
from .projectors import (
    DenseProjector,
    DiagonalProjector,
    ExactProjector,
    IterativeProjector,
    Metric,
    Projector,
    SparseProjector,
    scaled_products,
)

# About how many products with J each of these projectors takes in a step, where it suits.
_DIAGONAL_COST, _SPARSE_COST, _ITERATIVE_COST = 12, 40, 100
# The number of random products that estimate the rows' lengths, to about a factor of two.
_PROBES = 4
# Conjugate gradients are worth trying if so many iterations leave at most this fraction of a random
# right-hand side. On a network's outputs they leave nearly all of it.
_TRIAL_ITERATIONS, _TRIAL_RESIDUAL = 4, 0.9


def choose_projector(
    term: AutogradTerm,
    start: AutogradLinearization,
    gradient: Tensor,
    gradient_norm: float,
    metric: Metric,
) -> Projector:
    """Return the cheapest projector that suits the constraint here, with its λ and r.

    Raises:
        TooLarge: if J can neither be formed nor iterated on.
    """
    if term.has_cheap_solves and not start.derivatives.restrict:
        return ExactProjector(term, start, gradient)
    graph, scales, iterative = start.derivatives, None, None

    def may_be_sparse(cost: int) -> bool:
        return graph.costs.products > cost and not graph.has_full_rows

    with suppress(NoDoubleBackward):  # Only the dense projector needs none.
        # A constraint on one tensor may spell out a built-in one, and should then take its steps.
        if (len(term.params) == 1 and not term.domain) or may_be_sparse(_DIAGONAL_COST):
            diagonal = DiagonalProjector(term, start, gradient, gradient_norm)
            if diagonal.accurate:
                return diagonal
        is_sparse = may_be_sparse(_SPARSE_COST) and sparse_system(graph) is not None
        # Factors with much fill cost more than iterating, where that converges.
        if is_sparse and sparse_system(graph, graph.costs.operations(_ITERATIVE_COST)):
            return SparseProjector(term, start, gradient)
        if graph.costs.products > _ITERATIVE_COST:
            scales = _inverse_row_lengths(graph)
            if _suits_iteration(graph, scales):
                budget = min(int(graph.costs.products / 2), ROUGH.iterations)
                iterative = IterativeProjector(term, start, gradient, scales, budget)
                if iterative.accurate:
                    return iterative
        if is_sparse:
            return SparseProjector(term, start, gradient)
    try:
        return DenseProjector(term, start, gradient, metric())
    except TooLarge:
        with suppress(NoDoubleBackward):
            scales = _inverse_row_lengths(graph) if scales is None else scales
            return iterative or IterativeProjector(term, start, gradient, scales, ROUGH.iterations)
        raise


def are_independent(graph: Graph) -> bool:
    """Return whether products with J show that its rows are independent."""
    with suppress(NoDoubleBackward):
        scales = _inverse_row_lengths(graph)
        if not _suits_iteration(graph, scales):
            return False
        if _unexplained(graph, scales, ROUGH.iterations // 4) <= ROUGH.tolerance:
            return True
        system = None if graph.has_full_rows else sparse_system(graph)
        return system is not None and system.independence > 0
    return False


def _inverse_row_lengths(graph: Graph) -> Tensor:
    """Return about 1/‖row‖ for each row of J, or 0 for an empty one."""
    probes = gaussian_like(graph.x.expand(_PROBES, -1))
    squares = torch.stack([graph.jvp(probe) for probe in probes]).square_().mean(0)
    graph.require_finite(squares)
    return torch.where(squares > 0, squares.rsqrt(), 0)


def _suits_iteration(graph: Graph, scales: Tensor) -> bool:
    return _unexplained(graph, scales, _TRIAL_ITERATIONS) <= _TRIAL_RESIDUAL


def _unexplained(graph: Graph, scales: Tensor, iterations: int) -> float:
    """Return the fraction of a random w that so many iterations on Jv = w leave."""
    w = gaussian_like(graph.value) * (scales > 0)
    products = scaled_products(graph, scales)
    fit = least_squares(*products, w, max_iterations=iterations, residual_tol=ROUGH.tolerance)
    return norm(fit.residual) / (norm(w) or 1.0)
