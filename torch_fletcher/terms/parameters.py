"""Terms that are applied to parameters, so that they can be trained and differentiated through."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..errors import ConstraintError, WarnOnce
from ..linalg.costs import GraphSize
from ..linalg.formed import DenseJacobian, FormedJacobian
from ..linalg.sparse.structure import Sparsity
from ..linalg.system import LinearSystem
from ..utils.counters import count
from ..utils.derivatives import graph_size, jacobian
from ..utils.hermitian import variables_of
from ..utils.shards import Replicas, refuse_offloaded
from ..utils.transfers import upload_indices
from ..utils.vectors import Layout, gaussian_like
from .term import Term, list_names, named_rows

Group = dict[str, Any]


class NamedParam(NamedTuple):
    """A parameter, its name for messages, its index among all parameters, and its group."""

    param: Tensor
    name: str
    place: int
    group: Group
    #: The name that the user gave it, if any.
    key: str | None


class ParameterTerm(Term):
    """A term whose variables are parameters, and then any slack variables of its own.

    Args:
        hermitian: the parameters that are Hermitian matrices, of which only a triangle is in x.
    """

    #: Whether all its entries are inequalities.
    is_one_sided = False
    #: Whether it is `Bounds` or a `Simplex`, and so runs none of the user's code.
    is_box = False
    #: Whether it is a callable that takes several parameters, or reads them itself.
    is_joint = False
    #: Whether its `formed_rows` is faster than a backward pass for each row.
    forms_own_rows = False
    #: Those of its slacks that have the lower bound 0.
    non_negative: Sequence[Tensor] = ()
    _graph_size: GraphSize | None = None

    def __init__(
        self,
        named_params: Sequence[NamedParam],
        slacks: Sequence[Tensor] = (),
        hermitian: Collection[Tensor] = (),
    ) -> None:
        self.named_params, self.slacks = list(named_params), list(slacks)
        self.params = [*(named.param for named in named_params), *slacks]
        for named in named_params:
            refuse_offloaded(named.param)
        self.variables = variables_of(self.params, hermitian)
        self.name = list_names([named.name for named in named_params])
        self.size, self.rounding = self.variables.size, self.variables.rounding
        self.radius = min(named.group["radius"] for named in named_params)
        #: The sparsity of J and of Σwᵢ∇²hᵢ, once that has been looked for.
        self.structures = Sparsity(), Sparsity(symmetric=True)

    @property
    def has_squared_slacks(self) -> bool:
        return not self.variables.hermitian.isdisjoint(self.slacks)

    @property
    @abstractmethod
    def label(self) -> str:
        """What the constraint is called, for messages."""

    @abstractmethod
    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        """Return h, in differentiable operations, with these tensors in place of the parameters."""

    def formed_rows(
        self, h: Tensor, leaves: Sequence[Tensor], layout: Layout, rows: Tensor
    ) -> FormedJacobian:
        """Return these rows of the Jacobian of h, a result of `evaluate`. They are on the host."""
        rows = upload_indices(rows, h.device)
        return DenseJacobian(jacobian(h, leaves, layout, rows, self.graph_size(h).gradients))

    def forming_time(self, h: Tensor, rows: int) -> float:
        """Return about how long `formed_rows` takes for so many rows, in the unit of `Costs`."""
        return self.graph_size(h).product + rows * self.graph_size(h).row

    def graph_size(self, h: Tensor) -> GraphSize:
        """Return the size of the graph of h, which is measured once."""
        self._graph_size = self._graph_size or GraphSize(*graph_size(h))
        return self._graph_size

    def attached_value(self) -> Tensor:
        """Return h at the parameters, on their autograd graph."""
        count("constraint_evaluations")
        with torch.enable_grad():
            return self.evaluate(self.params)

    def shaped_per_box(self, w: Tensor, shares: Sequence[Tensor]) -> list[tuple[int, Tensor]]:
        """Return `shaped_multipliers`, given the bound multipliers of each `BoxTerm` in turn."""
        return self.shaped(w)

    def parts(self, w: Tensor) -> list[tuple[ParameterTerm, Tensor]]:
        """Return the terms that it was merged from, each with its piece of a vector like h."""
        return [(self, w)]

    @property
    def terms(self) -> Sequence[ParameterTerm]:
        """The terms that it was merged from, or itself."""
        return [self]

    def labelled(self, value: Tensor) -> list[tuple[str, Tensor]]:
        """Split h into its outputs, each with the name that messages give it."""
        return [("c" if self.is_one_sided else "h", piece) for _, piece in self.shaped(value)]

    def worst_rows(self, value: Tensor, weights: Tensor) -> str:
        outputs = [each for term, part in self.parts(value) for each in term.labelled(part)]
        return named_rows(outputs, weights[: sum(len(part) for _, part in self.parts(value))])

    def warn_of_noise(self, warn_once: WarnOnce) -> None:
        """Warn if h gives two values at the parameters as they are."""


def tightest(groups: Sequence[Group], key: str) -> float | None:
    """Return the least of the tolerances that the groups give under ``key``, if any does."""
    if len(groups) == 1:
        return cast("float | None", groups[0][key])
    return min((group[key] for group in groups if group[key] is not None), default=None)


def require_agreement(replicas: Replicas, here: LinearSystem) -> None:
    """Raise unless the value and the Jacobian are the same on all ranks, as a solve needs."""
    w = gaussian_like(here.value)
    if not replicas.agree(torch.stack([here.value @ w, here.vjp(w) @ gaussian_like(here.x)])):
        raise ranks_differ(
            "A solver needs even its derivatives to agree bit for bit, so on a GPU call "
            "torch.use_deterministic_algorithms(True)."
        )


def ranks_differ(advice: str) -> ConstraintError:
    return ConstraintError(
        "The constraint differs between DDP ranks, so their weights would drift apart. "
        f"Evaluate it on the same data on every rank. {advice}"
    )
