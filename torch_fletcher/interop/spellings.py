"""Arguments of `minimize` as other libraries spell them: taken if their meaning is plain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..constraints.function import Inequality
from ..constraints.limits import Bounds
from .assignment import items_of
from .posing import refuse_unsplit

_SAME = {"maxiter": "max_steps", "max_iter": "max_steps", "gtol": "grad_tol"}
_ADVICE = {
    "jac": "Autograd gives all derivatives, so leave it out.",
    "hess": "Autograd gives all derivatives, so leave it out.",
    "options": "Pass each option by itself, such as max_steps=100.",
    "disp": "Pass progress=True.",
}


def respelled(
    constraint: Any, options: Mapping[str, Any], *, batched: bool
) -> tuple[Any, dict[str, Any]]:
    """Return the constraint and the options in this package's own terms."""
    options = dict(options)
    if "constraints" in options:
        if constraint is not None:
            raise TypeError("Give constraint or constraints, not both. A list holds several.")
        constraint = options.pop("constraints") or None
    if (tolerance := options.pop("tol", None)) is not None:
        options = {"grad_tol": tolerance, "feasibility_tol": tolerance, **options}
    for key in options:
        if advice := _ADVICE.get(key) or (key in _SAME and f"It is spelt {_SAME[key]}."):
            raise TypeError(f"minimize has no option {key!r}. {advice}")
    for item in items_of(constraint):
        if batched and isinstance(item, dict):
            refuse_unsplit(item.get("args"), "a constraint's dict")
    items = [_from_scipy(item) if isinstance(item, dict) else item for item in items_of(constraint)]
    if (bounds := options.pop("bounds", None)) is not None:
        items.append(_bounds(bounds))
    return items or constraint, options


def _bounds(given: Any) -> Bounds:
    """Take ours, SciPy's class, or SciPy's pair for each entry."""
    if isinstance(given, Bounds):
        return given
    if hasattr(given, "lb"):
        return Bounds(given.lb, given.ub)
    try:
        lower, upper = zip(*given, strict=True)
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be Bounds(lower, upper), or a pair for each entry; got {given!r}"
        ) from None
    return Bounds(lower, upper)


def _from_scipy(given: dict[str, Any]) -> Any:
    """Its ``jac`` is not needed. As in SciPy, it takes only its own ``args``."""
    if given.get("type") not in ("eq", "ineq") or not callable(function := given.get("fun")):
        raise TypeError(
            "A constraint given as a dict needs a 'type', 'eq' or 'ineq', and a 'fun'. Or pass "
            f"that function itself. Got {given!r}"
        )
    if given["type"] == "ineq":  # SciPy keeps it at or above zero.
        return Inequality(lambda x: _negated(function(x, *given.get("args", ()))))
    return lambda x: function(x, *given.get("args", ()))


def _negated(output: Any) -> Any:
    return [-entry for entry in output] if isinstance(output, list | tuple) else -output
