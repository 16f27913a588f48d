"""Arguments of `minimize` as other libraries spell them: taken if their meaning is plain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .assignment import items_of

_SAME = {"maxiter": "max_steps", "max_iter": "max_steps", "gtol": "grad_tol"}
_ADVICE = {
    "jac": "Autograd gives all derivatives, so leave it out.",
    "hess": "Autograd gives all derivatives, so leave it out.",
    "options": "Pass each option by itself, such as max_steps=100.",
    "disp": "Pass progress=True.",
    "bounds": "Only equality constraints are supported.",
}


def respelled(constraint: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the constraint and the options in this package's own terms."""
    options = dict(options)
    if "constraints" in options:
        if constraint is not None:
            raise TypeError("Give constraint or constraints, not both. A list holds several.")
        constraint = options.pop("constraints")
    if (tolerance := options.pop("tol", None)) is not None:
        options = {"grad_tol": tolerance, "feasibility_tol": tolerance, **options}
    for key in options:
        if advice := _ADVICE.get(key) or (key in _SAME and f"It is spelt {_SAME[key]}."):
            raise TypeError(f"minimize has no option {key!r}. {advice}")
    items = [_from_scipy(item) if isinstance(item, dict) else item for item in items_of(constraint)]
    return items or constraint, options


def _from_scipy(given: dict[str, Any]) -> Any:
    """Its ``jac`` is not needed."""
    if given.get("type") != "eq" or not callable(function := given.get("fun")):
        raise TypeError(
            "A constraint given as a dict needs 'type': 'eq' and a function 'fun'. Or pass that "
            f"function itself. Got {given!r}"
        )
    return lambda x: function(x, *given.get("args", ()))
