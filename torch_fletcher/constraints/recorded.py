"""A term that runs the user's code, and takes its derivatives from autograd."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ..context import SideEffects
from ..derivatives import is_stale
from ..errors import ConstraintError, NonFiniteError, WarnOnce
from ..meter import count
from .bound import BoundTerm
from .general import GeneralLinearization, GeneralTerm
from .graph import Graph

#: What the split step and restoration hold of such a term at a point.
Recording = GeneralLinearization[Graph]


class RecordedTerm(BoundTerm, GeneralTerm[Graph]):
    #: Whether its double backward has been checked.
    verified = False
    #: Whether h is linear, once that has been asked.
    is_linear: bool | None = None
    #: Whether `evaluate` reads the parameters themselves, whatever values it is given.
    reads_parameters: bool
    #: Whether an exact solve with its Jacobian costs about as much as a product.
    has_cheap_solves = False

    @property
    @abstractmethod
    def label(self) -> str:
        """What the user's code is called, for messages."""

    @abstractmethod
    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        """Raise `ConstraintError` unless the graph of h is one whose derivatives mean something."""

    def record(self, x: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Return h(x) with its graph, and the graph's leaves."""
        count("constraint_evaluations")
        leaves = self.params
        if not self.reads_parameters:
            leaves = [piece.detach().requires_grad_() for piece in self.variables.unflatten(x)]
        with self.at(x), torch.enable_grad():
            return self.evaluate(leaves), leaves

    def at(self, x: Tensor) -> AbstractContextManager[None]:
        """Return a context in which the graph recorded at x is valid."""
        return self.variables.holding(x) if self.reads_parameters else nullcontext()

    def differentiate(self, x: Tensor) -> Graph:
        return Graph(self, x)

    def retracted(self, x: Tensor) -> Tensor:
        """Return the nearest feasible point if there is a formula for it, and else x."""
        return x

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        if not self._is_repeatable(self.variables.read()):
            warn_once("noise", self.noise_warning())

    def _is_repeatable(self, x: Tensor) -> bool:
        """Return whether h(x) comes out the same again, with fresh random numbers."""
        before = SideEffects(self.variables.devices)
        try:
            graph = self.differentiate(x)
            for device in {torch.device("cpu"), *self.variables.devices}:
                torch.rand(1, device=device)
            return graph.matches(self.record(x)[0].detach())
        except NonFiniteError:
            return True  # That is reported where it matters.
        finally:
            before.rewind()

    def require_fresh_graph(self) -> None:
        """After autograd has failed: raise if that is because h comes from an earlier graph."""
        try:
            h = self.record(self.variables.read())[0]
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

    def noise_warning(self) -> str:
        return (
            f"The constraint {self.label} on {self.name} gave two different values at one point. "
            "If it is estimated from mini-batches, train with stochastic=True: otherwise each step "
            "chases the noise, and ends at a worse model. If not, fix its data and disable dropout."
        )

    def value(self, x: Tensor) -> Tensor:
        """Return h(x) alone, for an x near the one last recorded."""
        return self.record(x)[0].detach()
