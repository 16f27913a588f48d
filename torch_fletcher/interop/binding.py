"""Building the `Term` objects that the algorithms work on, from the groups' constraints."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from ..constraints.bounds import Bounds, Simplex
from ..constraints.constraint import Constraint
from ..constraints.per_sample import is_per_sample
from ..constraints.quadratic import Quadratic
from ..constraints.simple_set import SimpleSet
from ..constraints.sphere import Sphere
from ..constraints.stiefel import Stiefel
from ..problem.problem import AttachedValues
from ..problem.product import Product, join
from ..terms.custom import CustomTerm
from ..terms.function import FunctionTerm
from ..terms.inequality import BoxTerm, InequalityTerm
from ..terms.merged import MergedTerm
from ..terms.parameters import NamedParam, ParameterTerm
from ..terms.per_sample import PerSampleTerm
from ..terms.quadratic import QuadraticTerm
from ..terms.scales import Scales
from ..terms.simple_set import SetTerm
from ..terms.slacks import Slacks, SlackTerm
from ..training.muon import MuonBlocks
from ..training.plan import MovingTerms
from ..utils.hermitian import variables_of
from ..utils.shards import is_sharded, refuse_sharded
from .assignment import (
    Assignment,
    Groups,
    assignments_of,
    is_joint,
    is_quadratic,
    is_variant,
    named_params_of,
)


def bind(
    groups: Groups,
    is_variable: Callable[[NamedParam], bool],
    stochastic: bool | None = None,
    stack_limit: float = math.inf,
    *,
    for_solver: bool = False,
) -> tuple[list[ParameterTerm], list[NamedParam]]:
    """Return the terms on the parameters that pass ``is_variable``, and the unconstrained rest.

    ``stochastic`` selects only the stochastic constraints, or only the others. Like parameters with
    the same `Stiefel` or `Sphere` are stacked into terms of up to ``stack_limit`` entries. A
    `SimpleSet` gets slacks ``for_solver``.
    """
    by_group = named_params_of(groups)
    neighbours = list(itertools.chain(*by_group))
    variables = {named.place: named for named in neighbours if is_variable(named)}
    assignments = [
        dataclasses.replace(assignment, named_params=named_params)
        for assignment in assignments_of(by_group, groups.constraints)
        if stochastic in (None, assignment.stochastic)
        and (named_params := [m for m in assignment.named_params if m.place in variables])
    ]
    stacks: dict[Hashable, list[list[Assignment]]] = defaultdict(list)
    for block in _blocks(assignments):
        stacks[_stack_key(block)].append(block)
    terms = []
    for blocks in stacks.values():
        count = len(blocks)
        if count > 1:
            size = blocks[0][0].named_params[0].param.numel()
            count = int(min(count, max(1, stack_limit / size)))
        for first in range(0, len(blocks), count):
            stack = blocks[first : first + count]
            terms.append(_term(stack, neighbours, bool(stochastic), for_solver=for_solver))
    constrained = {named.place for term in terms for named in term.named_params}
    return terms, [named for place, named in variables.items() if place not in constrained]


def moving_terms(groups: Groups, stack_limit: float) -> MovingTerms:
    """Return the terms and parameters that a training step moves, given the present gradients."""
    # A joint constraint can move a parameter that the loss does not touch.
    given = groups.constraints
    joint = {id(g) for g in groups if g["params"] and is_joint(given[g["params"][0]].shared)}

    def moves(m: NamedParam) -> bool:
        return m.param.requires_grad and (m.param.grad is not None or id(m.group) in joint)

    active = {p for group in groups for p in group["params"] if p.grad is not None}
    terms, _ = bind(groups, moves, stochastic=True)
    estimated = [term for term in terms if active.intersection(term.params)]
    stochastic = {p for term in estimated for p in term.params}
    active |= stochastic
    terms, others = bind(groups, moves, stochastic=False, stack_limit=stack_limit)
    exact = [term for term in terms if active.intersection(term.params)]
    free = [m for m in others if m.param in active and m.param not in stochastic]
    return MovingTerms(exact, estimated, free, [m for m in others if m.param in stochastic])


def muon_blocks(groups: Groups) -> dict[Tensor, MuonBlocks]:
    """Return the matrices that the constraints read. Of several, those of a `Stiefel` count."""
    items = defaultdict(list)
    for each in assignments_of(named_params_of(groups), groups.constraints):
        if isinstance(each.item, Constraint) and (p := each.named_params[0].param).ndim > 1:
            items[p].append(each.item)
    found = {}
    for p, own in items.items():
        own.sort(key=lambda item: (not isinstance(item, Stiefel), isinstance(item, Sphere)))
        if blocks := next(filter(None, (item._matrices(p.shape) for item in own)), None):
            found[p] = MuonBlocks(blocks, is_relative=any(isinstance(c, Quadratic) for c in own))
    return found


class ParameterProduct(Product):
    """All the constraints on a list of parameters, which `variables` lays out as one vector x."""

    def __init__(self, terms: Sequence[ParameterTerm], free: Sequence[Tensor]) -> None:
        self.parameter_terms = terms
        params = [*(p for term in terms for p in term.params), *free]
        self.variables = variables_of(params, {p for t in terms for p in t.variables.hermitian})
        self.slacks, self.scales = Slacks(terms, self.variables), Scales(terms)
        super().__init__(terms, self.variables.size - sum(term.size for term in terms))
        for term in terms:  # One vector has one dtype, the widest among the parameters.
            term.variables.dtype = self.variables.dtype

    def read(self) -> Tensor:
        """Return x at the parameters as they are, with the slacks that suit them."""
        return self.slacks.completed(self.variables.read())

    def attach(self, loss: Tensor) -> AttachedValues:
        """Return a loss together with h, on the graph of the parameters as they are."""
        with torch.enable_grad():
            h = join([term.attached_value() for term in self.parameter_terms])
        return AttachedValues(loss, h, self.variables)


def refuse_inequalities(feature: str) -> NoReturn:
    raise ValueError(
        f"{feature} rests on the paper's theory, which is for equations alone. For bounds and "
        "other inequalities, use method='newton' or 'lbfgs'. Or write c(x) ≤ 0 as the equation "
        "c(x) + s² = 0, with a new variable s."
    )


def bind_product(groups: Groups, feature: str) -> ParameterProduct:
    """Return the constraint on all trainable parameters. ``feature`` names the caller."""
    refuse_sharded([p for group in groups for p in group["params"] if p.requires_grad], feature)
    terms, free = bind(groups, lambda named: named.param.requires_grad, for_solver=True)
    if not terms:
        raise ValueError(
            f"{feature} found no constrained parameter with requires_grad=True. Unfreeze one."
        )
    product = ParameterProduct(terms, [named.param for named in free])
    _refuse_moving_bounds(product)
    return product


def _refuse_moving_bounds(product: ParameterProduct) -> None:
    """Raise if a bound is one of the variables, since the solver takes it for a constant."""
    variables = set(product.variables.params)
    for term in (each for merged in product.parameter_terms for each in merged.terms):
        if isinstance(term, BoxTerm):
            bounds = [t for t in (term.given.lower, term.given.upper) if isinstance(t, Tensor)]
        else:
            bounds = term.given._tensors if isinstance(term, SlackTerm) else []
        if not variables.isdisjoint(bounds):
            raise ValueError(
                f"A bound on {term.name} is itself one of the variables. Write that constraint as "
                "an Inequality that takes both."
            )


def _blocks(assignments: Sequence[Assignment]) -> list[list[Assignment]]:
    """Group the assignments that share parameters, by union-find, in the parameters' order."""
    links: dict[int, int] = {}

    def root(place: int) -> int:
        while place in links:
            place = links[place]
        return place

    for assignment in assignments:
        first, *others = sorted({root(named.place) for named in assignment.named_params})
        links.update(dict.fromkeys(others, first))
    blocks = defaultdict(list)
    for assignment in assignments:
        blocks[root(assignment.named_params[0].place)].append(assignment)
    return [blocks[place] for place in sorted(blocks)]


def _stack_key(block: Sequence[Assignment]) -> Hashable:
    """Return a key that is equal for blocks that can be stacked into one `QuadraticTerm`."""
    item, (param, _, place, group, _) = block[0].item, block[0].named_params[0]
    is_plain = isinstance(item, Quadratic) and not is_variant(item)
    if len(block) == 1 and is_plain and not is_sharded(param):
        return item, id(group), param.shape, param.dtype, param.device
    return place


def _term(
    blocks: Sequence[Sequence[Assignment]],
    neighbours: Sequence[NamedParam],
    advances_rng: bool,
    *,
    for_solver: bool,
) -> ParameterTerm:
    if len(blocks[0]) > 1:
        terms = [_single([[assignment]], neighbours, advances_rng) for assignment in blocks[0]]
    else:
        terms = [_single(blocks, neighbours, advances_rng)]
    if len(terms) > 1 and not all(term.is_box for term in terms):
        refuse_sharded([p for term in terms for p in term.params], "A list of constraints")
    if for_solver:
        terms = [
            SlackTerm(t.given, *t.named_params) if isinstance(t, SetTerm) else t for t in terms
        ]
    if any(term.is_one_sided or term.is_box or term.non_negative for term in terms):
        return InequalityTerm(terms)
    return MergedTerm(terms) if len(terms) > 1 else terms[0]


def _single(
    blocks: Sequence[Sequence[Assignment]], neighbours: Sequence[NamedParam], advances_rng: bool
) -> ParameterTerm:
    """Return the term of one constraint. Several ``blocks`` are parameters to stack under it."""
    first, item = blocks[0][0], blocks[0][0].item
    if is_quadratic(item):
        return QuadraticTerm(item, [block[0].named_params[0] for block in blocks])
    if isinstance(item, Bounds):
        return BoxTerm(item, first.named_params)
    if isinstance(item, Simplex):
        return BoxTerm(Bounds(0.0), first.named_params, item.dim)
    if isinstance(item, SimpleSet):
        return SetTerm(item, first.named_params)
    if isinstance(item, Constraint):
        return CustomTerm(item, first.named_params)
    kind = PerSampleTerm if is_per_sample(item) and not advances_rng else FunctionTerm
    return kind(item, first.named_params, first.arguments, neighbours, advances_rng=advances_rng)
