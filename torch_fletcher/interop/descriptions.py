"""Constraints as plain text, which is how parameter groups and checkpoints show them."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from typing import Any

from ..constraints.ball import Ball
from ..constraints.bounds import Bounds, Simplex
from ..constraints.constraint import Constraint
from ..constraints.eigenvalues import EigenvalueBounds
from ..constraints.function import Inequality
from ..constraints.singular_values import SingularValueBounds
from ..constraints.sphere import Sphere
from ..constraints.stiefel import Stiefel
from .assignment import items_of, normalized

_KINDS = Ball, Bounds, EigenvalueBounds, Simplex, SingularValueBounds, Sphere, Stiefel
_BUILT_IN = {kind.__name__: kind for kind in _KINDS}


def describe(constraint: Any) -> str | None:
    return " and ".join(map(_name, items_of(constraint))) or None


def _name(item: Any) -> str:
    if isinstance(item, Constraint):
        return item._description()
    return "inequality" if isinstance(item, Inequality) else "callable"


def recognise(text: str, candidates: Iterable[Any]) -> Any:
    """Return the one candidate that ``text`` describes, or parse it as built-in constraints."""
    matches = {id(each): each for each in candidates if describe(each) == text}
    if len(matches) == 1:
        return matches.popitem()[1]
    try:
        calls: list[Any] = [ast.parse(part, mode="eval").body for part in text.split(" and ")]
        return normalized([_built_in(call) for call in calls])
    except (SyntaxError, AttributeError, KeyError, ValueError):
        raise TypeError(
            f"constraint must be an instance such as Stiefel(), or a callable; got {text!r}. A "
            "group copied from an optimizer only describes its callable, so give it again."
        ) from None


def _built_in(call: Any) -> Constraint:
    options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    return _BUILT_IN[call.func.id](*map(ast.literal_eval, call.args), **options)
