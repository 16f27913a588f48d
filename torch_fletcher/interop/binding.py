"""From parameter groups to terms."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from ..constraints.base import Constraint, Member, Term
from ..constraints.function import FunctionTerm
from ..constraints.merged import MergedTerm
from ..constraints.product import Product
from ..shards import is_sharded, refuse_sharded
from .assignment import Assignment, Groups, assignments_of, members_of


def bind(
    groups: Groups,
    is_variable: Callable[[Member], bool],
    stochastic: bool | None = None,
    stack_limit: float = math.inf,
) -> tuple[list[Term], list[Member]]:
    """Return the terms over the chosen parameters, and the chosen ones that no term holds.

    ``stochastic`` keeps only the constraints that are estimated, or only those that are not.
    Parameters share a closed-form term as long as it stays within ``stack_limit`` entries.
    """
    everyone = members_of(groups)
    neighbours = list(itertools.chain(*everyone))
    variables = {member.place: member for member in neighbours if is_variable(member)}
    assignments = [
        dataclasses.replace(assignment, members=members)
        for assignment in assignments_of(everyone, groups.written)
        if stochastic in (None, assignment.stochastic)
        and (members := [m for m in assignment.members if m.place in variables])
    ]
    stacks: dict[Hashable, list[list[Assignment]]] = defaultdict(list)
    for block in _blocks(assignments):
        stacks[_stack_key(block)].append(block)
    terms = []
    for blocks in stacks.values():
        count = len(blocks)
        if count > 1:
            count = int(min(count, max(1, stack_limit / blocks[0][0].members[0].param.numel())))
        for first in range(0, len(blocks), count):
            terms.append(_term(blocks[first : first + count], neighbours, bool(stochastic)))
    held = {member.place for term in terms for member in term.members}
    return terms, [member for place, member in variables.items() if place not in held]


def bind_product(groups: Groups, feature: str) -> Product:
    """Return the constraint on all trainable parameters. ``feature`` names the caller."""
    terms, free = bind(groups, lambda member: member.param.requires_grad)
    if not terms:
        raise ValueError(
            f"{feature} found no constrained parameter with requires_grad=True. Unfreeze one."
        )
    product = Product(terms, [member.param for member in free])
    refuse_sharded(product.variables.params, feature)
    return product


def _blocks(assignments: Sequence[Assignment]) -> list[list[Assignment]]:
    """Gather the assignments that share parameters, in the order of the parameters."""
    links: dict[int, int] = {}

    def root(place: int) -> int:
        while place in links:
            place = links[place]
        return place

    for assignment in assignments:
        first, *others = sorted({root(member.place) for member in assignment.members})
        links.update(dict.fromkeys(others, first))
    blocks = defaultdict(list)
    for assignment in assignments:
        blocks[root(assignment.members[0].place)].append(assignment)
    return [blocks[place] for place in sorted(blocks)]


def _stack_key(block: Sequence[Assignment]) -> Hashable:
    """Return a key that is equal for the blocks that one closed-form term can hold."""
    item, (param, _, place, group) = block[0].item, block[0].members[0]
    if len(block) == 1 and isinstance(item, Constraint) and not is_sharded(param):
        return item, id(group), param.shape, param.dtype, param.device
    return place


def _term(
    blocks: Sequence[Sequence[Assignment]], neighbours: Sequence[Member], draws: bool
) -> Term:
    first, *others = blocks[0]
    if others:
        return MergedTerm([_term([[assignment]], neighbours, draws) for assignment in blocks[0]])
    if isinstance(first.item, Constraint):
        return first.item.term([block[0].members[0] for block in blocks])
    return FunctionTerm(first.item, first.members, first.arguments, neighbours, draws=draws)
