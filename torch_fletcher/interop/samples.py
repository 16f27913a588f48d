"""A closure's loss at one point, with the graph that gives its Hessian-vector products."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..derivatives import graph_nodes, pull_back
from ..errors import FletcherError, NonFiniteError
from ..linalg.sparse.matrix import SparseMatrix
from ..problem.sample import Sample
from ..vectors import gaussian_like, norm

if TYPE_CHECKING:
    from .closures import Objective


class RecordedSample(Sample):
    """``returned`` is what the closure returned, and ``loss`` is that with its graph, if any."""

    def __init__(
        self, objective: Objective, x: Tensor, returned: Any, loss: Tensor, gradient: Tensor
    ) -> None:
        self._attached_gradient: Tensor | None = None
        if gradient.requires_grad:
            self._attached_gradient, gradient = gradient, gradient.detach()
        value, gradient = objective.mean(loss).item(), objective.mean(gradient)
        super().__init__(objective.evaluate, objective.variables.rounding, x, value, gradient)
        self.objective, self.returned, self.loss = objective, returned, loss
        self.bounds = objective.bounds
        if not math.isfinite(value + self.steepness):
            raise NonFiniteError(
                f"The closure's loss ({objective.sign * value}) or its gradient is NaN or inf."
            )

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        objective = self.objective
        if not (self.loss.requires_grad or objective.calls_backward):  # The loss is constant.
            return objective.mean(torch.zeros_like(v))
        try:
            if objective.has_double_backward is None:
                objective.has_double_backward = self._check_double_backward()
            if objective.has_double_backward:
                product = self._double_backward(v)
                if math.isfinite(product.sum().item()):
                    return product
        except (torch.OutOfMemoryError, FletcherError):
            raise
        except RuntimeError:  # Some operator has no second derivative.
            objective.has_double_backward = False
        return None

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        structure, evaluate = self.objective.structure, self.objective.evaluate
        return structure.symmetric_matrix(self.hessian, self.x, lambda x: evaluate(x).hessian)

    def _double_backward(self, v: Tensor) -> Tensor:
        variables = self.objective.variables
        variables.load(self.x)
        if self._attached_gradient is None:
            gradient = pull_back(self.loss, variables.params, variables, differentiable=True)
            self._attached_gradient = gradient
        product = pull_back(self._attached_gradient, variables.params, variables, v)
        return self.objective.mean(product)

    def _check_double_backward(self) -> bool:
        if not self.loss.requires_grad:
            return False
        v = gaussian_like(self.x)
        # The backward of a custom Function can drop out of the graph with no error.
        if not any(isinstance(node, BackwardCFunction) for node in graph_nodes(self.loss)):
            return True
        product = self._double_backward(v)
        estimate = self.difference(self.gradient_at, v)
        return norm(product - estimate) <= self._rounding.quarter * norm(estimate)
