"""Assigning the user's constraints to the parameters that they act on, and checking the fit."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeGuard

from torch import Tensor, nn

from ..constraints.bounds import Bounds, Simplex
from ..constraints.constraint import Constraint
from ..constraints.function import Function, Inequality, calling_form, signature_of
from ..constraints.quadratic import Quadratic
from ..constraints.simple_set import SimpleSet
from ..terms.overrides import STEP_METHODS
from ..terms.parameters import Group, NamedParam
from ..utils.shards import refuse_offloaded, refuse_sharded

Item = Constraint | Function
AnyConstraint: TypeAlias = Item | Sequence["AnyConstraint"]


class GivenConstraints(NamedTuple):
    """A parameter's constraints: ``shared`` by its group, and ``declared`` on its layer."""

    shared: Any
    declared: Any


class Groups(list[Group]):
    """Parameter groups, which hold only descriptions, together with the constraint objects."""

    def __init__(
        self, groups: Iterable[Group], constraints: Mapping[Tensor, GivenConstraints]
    ) -> None:
        super().__init__(groups)
        self.constraints = constraints

    @property
    def has_constraint(self) -> bool:
        return any(pair != (None, None) for pair in self.constraints.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # A copy leaves out the constraint objects.


@dataclass
class Assignment:
    """One constraint, and the parameters that it acts on.

    Attributes:
        arguments: the tensors that a callable is called with.
        stochastic: whether it is a noisy estimate, as from a mini-batch.
    """

    item: Item
    named_params: list[NamedParam]
    arguments: list[Tensor]
    stochastic: bool = False


def items_of(constraint: Any) -> list[Any]:
    """Return the single constraints in a constraint, which may be a nest of lists or ``None``."""
    if isinstance(constraint, list | tuple) and not callable(constraint):
        return [item for entry in constraint for item in items_of(entry) or [entry]]
    return [] if constraint is None else [constraint]


def normalized(constraint: Any) -> Any:
    """Return ``None``, one constraint or a flat tuple of several. Raise on anything else."""
    items = items_of(constraint)
    if constraint is not None and not items:
        raise ValueError("The list of constraints is empty. For free parameters, pass None.")
    for item in items:
        if not isinstance(item, Constraint) and not _is_function(item):
            raise TypeError(
                "constraint must be an instance such as torch_fletcher's Stiefel() or Bounds(), a "
                "callable that returns what should be zero, an Inequality of what should be at "
                f"most zero, or a list of these; got {item!r}"
            )
    is_flat = type(constraint) is tuple and all(map(operator.is_, items, constraint))
    if is_flat and len(constraint) > 1:
        return constraint
    return tuple(items) if len(items) > 1 else next(iter(items), None)


def _is_function(item: Any) -> bool:
    """Return whether it can be called. geoopt's manifolds, modules with no ``forward``, cannot."""
    called = item.forward if isinstance(item, nn.Module) else item
    return callable(called) and not isinstance(item, type)


def form_of(item: Item) -> str:
    """Return the `calling_form`: "each", "all" or "none". Built-in constraints are "each"."""
    return "each" if isinstance(item, Constraint) else calling_form(item)


def is_joint(constraint: Any) -> bool:
    """Return whether a group's constraint couples its parameters, instead of acting on each."""
    return any(form_of(item) != "each" for item in items_of(constraint))


def covers(constraint: Any, other: Any, param: Tensor) -> bool:
    """Return whether each item of ``other`` is in ``constraint`` too, as it acts on ``param``."""

    def meaning(item: Item) -> object:
        return item._meaning(param.shape) if isinstance(item, Constraint) else item

    own = [*map(meaning, items_of(constraint))]
    return all(meaning(item) in own for item in items_of(other))


def shape_of(param: Tensor) -> list[int]:
    """Return the shape, which is empty for a lazy parameter that has none yet."""
    return [] if nn.parameter.is_lazy(param) else list(param.shape)


def named_params_of(groups: Sequence[Group], first: int = 0) -> list[list[NamedParam]]:
    """Return the parameters of each group from ``first`` on, with their names."""
    places = itertools.accumulate((len(group["params"]) for group in groups), initial=0)
    return [*map(named_params_in, groups, itertools.count(), places)][first:]


def named_params_in(group: Group, number: int, place: int) -> list[NamedParam]:
    """Return those of one group, given its index and that of its first parameter."""
    return [_named(group, number, index, place + index) for index in range(len(group["params"]))]


def assignments_of(
    by_group: Sequence[Sequence[NamedParam]], constraints: Mapping[Tensor, GivenConstraints]
) -> list[Assignment]:
    """Return all groups' assignments. Groups that share a callable of no arguments share one."""
    found: dict[Hashable, Assignment] = {}
    assignments = (each for group in by_group for each in _in_group(group, constraints))
    for number, new in enumerate(assignments):
        key: Hashable = number
        if not new.arguments:
            # Bound methods are made anew on each access, so compare by equality where possible.
            key = new.item if isinstance(new.item, Hashable) else ("function", id(new.item))
        if (old := found.setdefault(key, new)) is not new:
            old.named_params = [*{m.place: m for m in old.named_params + new.named_params}.values()]
            old.stochastic |= new.stochastic
    return list(found.values())


def check(
    named_params: Sequence[NamedParam], constraints: Mapping[Tensor, GivenConstraints]
) -> None:
    """Raise if a group's constraints do not suit its parameters. No constraint is evaluated."""
    on_simplex: set[Tensor] = set()
    for assignment in _in_group(named_params, constraints):
        item = assignment.item
        if isinstance(item, Simplex):
            if (param := assignment.named_params[0].param) in on_simplex:
                refuse_sharded([param], "A second Simplex")
            on_simplex.add(param)
        if isinstance(item, Constraint):
            _check_declared(item, assignment.named_params[0])
            continue
        refuse_sharded([named.param for named in assignment.named_params], "A callable constraint")
        if form_of(item) == "all":
            try:
                signature_of(item).bind(*named_params)
            except TypeError as error:
                raise TypeError(
                    f"The constraint cannot take its group's {len(named_params)} parameters as "
                    f"arguments ({error}). Put exactly its arguments in one group, in order."
                ) from None


def _check_declared(constraint: Constraint, named: NamedParam) -> None:
    name, radius = constraint._description(), named.group["radius"]
    if radius >= constraint.max_radius and constraint.max_radius < math.inf:
        raise ValueError(
            f"radius must be below {constraint.max_radius:g} for {name}, since that ‖h‖ admits "
            f"singular points; got {radius}"
        )
    refuse_offloaded(named.param)
    if is_variant(constraint) or not constraint._shards:
        refuse_sharded([named.param], name)
    if isinstance(constraint, Bounds | Simplex) and named.param.is_complex():
        raise TypeError(f"{name} needs real numbers, but {named.name} is complex.")
    try:
        constraint.check(named.param.shape)
        constraint._check_parameter(named.param)
    except ValueError as error:
        raise ValueError(f"{name} does not fit {named.name}: {error}") from None


def _in_group(
    named_params: Sequence[NamedParam], constraints: Mapping[Tensor, GivenConstraints]
) -> Iterator[Assignment]:
    """Yield the group's own constraints in order, and then its layers' declarations.

    A declaration overrides the group's per-parameter constraints, and is added to its joint ones.
    ``stochastic`` applies to the group's callables, or to the declared ones if it has none.
    """
    if not named_params:
        return
    group = named_params[0].group
    shared = items_of(constraints[named_params[0].param].shared)
    stochastic = group.get("stochastic", False)
    declared = [(named, constraints[named.param].declared) for named in named_params]
    for item in shared:
        is_stochastic = stochastic and callable(item)
        if (form := form_of(item)) == "each":
            undeclared = [named for named, own in declared if own is None]
            yield from (Assignment(item, [m], [m.param], is_stochastic) for m in undeclared)
        else:
            arguments = group["params"] if form == "all" else []
            yield Assignment(item, list(named_params), arguments, is_stochastic)
    stochastic = stochastic and not any(map(callable, shared))
    for named, own in declared:
        for item in items_of(own):
            yield Assignment(item, [named], [named.param], stochastic and callable(item))


def _named(group: Group, number: int, index: int, place: int) -> NamedParam:
    param, keys = group["params"][index], group.get("param_names", ())
    key = keys[index] if len(keys) == len(group["params"]) else None
    name = f"parameter {index} of group {number}" if key is None else f"'{key}'"
    return NamedParam(param, f"{name} (shape {tuple(shape_of(param))})", place, group, key)


def is_quadratic(item: Item) -> TypeGuard[Quadratic]:
    """Return whether the formulas of `Stiefel` or `Sphere` hold: a subclass may have another h."""
    return isinstance(item, Quadratic) and "value" not in item._overrides()


def is_variant(item: Item) -> bool:
    """Return whether it is a subclass of `Stiefel` or `Sphere` that changes their step."""
    return isinstance(item, Quadratic) and bool(item._overrides() & {"value", *STEP_METHODS})


def is_inequality(item: Item) -> bool:
    return isinstance(item, Bounds | Simplex | SimpleSet | Inequality)


def given_items(groups: Groups) -> list[Item]:
    """Return every single constraint that the groups and their layers were given."""
    return items_of([c for pair in groups.constraints.values() for c in pair if c] or None)


def has_squared_slacks(groups: Groups) -> bool:
    return any(isinstance(c, SimpleSet) and c._has_squared_slacks for c in given_items(groups))


def has_inequalities(groups: Groups) -> bool:
    """Return whether a bound or an inequality acts on a trainable parameter."""
    if not any(map(is_inequality, given_items(groups))):
        return False
    return any(
        is_inequality(each.item) and any(named.param.requires_grad for named in each.named_params)
        for each in assignments_of(named_params_of(groups), groups.constraints)
    )
