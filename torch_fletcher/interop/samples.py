"""A closure's loss at one point, with the graph that gives its Hessian-vector products."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..derivatives import graph_nodes, pull_back
from ..errors import NonFiniteError
from ..problem.sample import Sample
from ..vectors import gaussian_like, norm

if TYPE_CHECKING:
    from .closures import Objective


class RecordedSample(Sample):
    """``returned`` is what the closure returned, and ``loss`` is that with its graph, if any."""

    def __init__(
        self, objective: Objective, x: Tensor, returned: Any, loss: Tensor, gradient: Tensor
    ) -> None:
        value, gradient = objective.mean(loss).item(), objective.mean(gradient)
        super().__init__(objective.evaluate, objective.variables.rounding, x, value, gradient)
        self.objective, self.returned, self.loss = objective, returned, loss
        self._differenced = False
        if not math.isfinite(value + self.steepness):
            raise NonFiniteError(
                f"The closure's loss ({objective.sign * value}) or its gradient is NaN or inf."
            )

    @property
    def differenced(self) -> bool:
        return self._differenced

    def hessian(self, v: Tensor) -> Tensor:
        if self.objective.has_double_backward is None:
            self.objective.has_double_backward = self._check_double_backward()
        if self.objective.has_double_backward:
            product = self._double_backward(v)
            if math.isfinite(product.sum().item()):
                return product
        self._differenced = True
        return self.difference(self.gradient_at, v)

    @cached_property
    def _attached_gradient(self) -> Tensor:
        variables = self.objective.variables
        return pull_back(self.loss, variables.params, variables, differentiable=True)

    def _double_backward(self, v: Tensor) -> Tensor:
        variables = self.objective.variables
        variables.load(self.x)
        product = pull_back(self._attached_gradient, variables.params, variables, v)
        return self.objective.mean(product)

    def _check_double_backward(self) -> bool:
        if not self.loss.requires_grad:
            return False
        v = gaussian_like(self.x)
        try:
            product = self._double_backward(v)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return False
        # The backward of a custom Function can drop out of the graph with no error.
        if not any(isinstance(node, BackwardCFunction) for node in graph_nodes(self.loss)):
            return True
        estimate = self.difference(self.gradient_at, v)
        return norm(product - estimate) <= self._rounding.quarter * norm(estimate)
