"""From parameter groups to terms."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch import Tensor, nn

from ..distributed import is_sharded, refuse_sharded
from .base import Constraint, Group, Member, Term
from .function import Function, FunctionTerm, calling_form, signature_of
from .product import Product

AnyConstraint = Constraint | Function

# Declarations live on the module, because copying or pickling drops a Parameter's attributes.
_DECLARATIONS = "_fletcher_constraints"


def declare(module: nn.Module, name: str, constraint: AnyConstraint) -> None:
    setattr(module, _DECLARATIONS, {**getattr(module, _DECLARATIONS, {}), name: constraint})


def declarations(model: nn.Module) -> dict[Tensor, AnyConstraint]:
    """Return what the layers of ``model`` declare, by parameter."""
    found: dict[Tensor, AnyConstraint] = {}
    for path, module in model.named_modules():
        for name, constraint in vars(module).get(_DECLARATIONS, {}).items():
            param, label = getattr(module, name), f"{path}.{name}".lstrip(".")
            if not isinstance(param, nn.Parameter):
                raise TypeError(
                    f"{label} is constrained but is no longer a plain parameter. Remove the "
                    "parametrization, pruning or FSDP1 wrapper that replaced it."
                )
            if found.setdefault(param, constraint) != constraint:
                raise ValueError(
                    f"{label} is tied to a weight with another constraint: {constraint} and "
                    f"{found[param]}. Declare the same one on both, or only one."
                )
    return found


def shape_of(param: Tensor) -> list[int]:
    """Return the shape, which is empty for a lazy parameter that has none yet."""
    return [] if nn.parameter.is_lazy(param) else list(param.shape)


def members_of(groups: Sequence[Group]) -> list[list[Member]]:
    """Return each group's parameters with their names."""
    places = itertools.count()
    return [
        [
            Member(param, _name(group, number, index), next(places), group)
            for index, param in enumerate(group["params"])
        ]
        for number, group in enumerate(groups)
    ]


def check(members: Sequence[Member]) -> None:
    """Raise if a group's constraints do not suit its parameters. No constraint is evaluated."""
    for member, constraint in _assignments(members):
        if isinstance(constraint, Constraint):
            constraint.check(member)
        elif isinstance(constraint, type) or not (constraint is None or callable(constraint)):
            raise TypeError(
                "constraint must be an instance such as Stiefel() or Sphere(), or a callable "
                f"that returns h; got {constraint!r}"
            )
        elif constraint is not None:
            refuse_sharded([member.param], "A callable constraint")
    shared: Any = members[0].group["constraint"] if members else None
    if _form(shared) == "all":
        try:
            signature_of(shared).bind(*members)
        except TypeError as error:
            raise TypeError(
                f"The constraint cannot take its group's {len(members)} parameters as arguments "
                f"({error}). Put exactly its arguments in one group, in order."
            ) from None


def bind(
    groups: Sequence[Group], is_variable: Callable[[Member], bool]
) -> tuple[list[Term], list[Member]]:
    """Return the terms over the chosen parameters, and the chosen ones that are free."""
    buckets: dict[Hashable, list[Member]] = defaultdict(list)
    constraints: dict[Hashable, Any] = {}
    everyone = members_of(groups)
    for members in everyone:
        for member, constraint in _assignments(members):
            if is_variable(member):
                key = _bucket(member, constraint)
                buckets[key].append(member)
                constraints[key] = constraint
    free = buckets.pop(None, [])
    terms = [_term(constraints[key], members) for key, members in buckets.items()]
    neighbours = list(itertools.chain(*everyone))
    for term in terms:
        if isinstance(term, FunctionTerm):
            term.neighbours = neighbours
    return terms, free


def is_joint(constraint: Any) -> bool:
    """Return whether a group's constraint ties all its parameters together."""
    return _form(constraint) in ("none", "all")


def bind_product(groups: Sequence[Group], feature: str) -> Product:
    """Return the constraint on all trainable parameters. ``feature`` names the caller."""
    terms, free = bind(groups, lambda member: member.param.requires_grad)
    if not terms:
        raise ValueError(
            f"{feature} found no constrained parameter with requires_grad=True. Unfreeze one."
        )
    product = Product(terms, [member.param for member in free])
    refuse_sharded(product.variables.params, feature)
    return product


def _name(group: Group, number: int, index: int) -> str:
    shape = tuple(shape_of(group["params"][index]))
    if "param_names" in group:
        return f"'{group['param_names'][index]}' (shape {shape})"
    return f"parameter {index} of group {number} (shape {shape})"


def _form(constraint: Any) -> str | None:
    is_function = callable(constraint) and not isinstance(constraint, type)
    return calling_form(constraint) if is_function else None


def _declared(member: Member) -> AnyConstraint | None:
    pairs = zip(member.group["params"], member.group["declared"], strict=True)
    return next(declared for param, declared in pairs if param is member.param)


def _assignments(members: Sequence[Member]) -> list[tuple[Member, Any]]:
    """Pair parameters with constraints. A declaration wins, unless the group's is a joint one."""
    if not members:
        return []
    shared, declared = members[0].group["constraint"], members[0].group["declared"]
    if is_joint(shared):
        return [(member, shared) for member in members]
    pairs = zip(members, declared, strict=True)
    return [(member, shared if own is None else own) for member, own in pairs]


def _bucket(member: Member, constraint: Any) -> Hashable:
    """Return a key that is equal for the parameters of one term, and ``None`` for free ones."""
    param = member.param
    if constraint is None:
        return None
    if isinstance(constraint, Constraint) and not is_sharded(param):
        return constraint, id(member.group), param.shape, param.dtype, param.device
    form = _form(constraint)
    if form == "none":
        # Bound methods are made anew on each access, so compare by equality where possible.
        return constraint if isinstance(constraint, Hashable) else ("function", id(constraint))
    return ("group", id(member.group)) if form == "all" else member.place


def _term(constraint: Any, members: list[Member]) -> Term:
    if isinstance(constraint, Constraint):
        return constraint.term(members)
    form = _form(constraint)
    if form == "each":
        return FunctionTerm(constraint, members, [members[0].param])
    arguments = members[0].group["params"] if form == "all" else []
    layers = [_term(own, [m]) for m in members if (own := _declared(m)) is not None]
    if not layers:
        return FunctionTerm(constraint, members, arguments)

    def together() -> list[Tensor]:
        """Constraints that share parameters are not a product, so they become one block."""
        own = constraint(*arguments)
        pieces = [piece for term in layers for _, piece in term.shaped(term.attached_value())]
        return [*(own if isinstance(own, list | tuple) else [own]), *pieces]

    return FunctionTerm(together, members, [])
