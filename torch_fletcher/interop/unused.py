"""Warnings about what the user has given, and the method will not use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container

from torch import Tensor

from ..constraints.bounds import Bounds, Simplex
from ..constraints.constraint import Constraint
from ..constraints.simple_set import SimpleSet
from ..errors import warn
from ..methods.base import Method
from ..terms.overrides import STEP_METHODS
from .assignment import Groups, assignments_of, given_items, is_quadratic, named_params_of
from .dispatch import Kind, is_training, takes_eigensteps


def warn_of_unused(groups: Groups, kind: Kind, first: int = 0) -> None:
    """Check the groups from ``first`` on. ``kind`` is the method of any of them."""
    penalties = [group["penalty"] is not None for group in groups]
    is_new = any(penalties[first:]) and not any(penalties[:first])
    if is_new and is_training(kind) and not takes_eigensteps(groups):
        warn(
            "penalty has no effect on a training step, which corrects h itself. To keep h nearer "
            "to 0, set feasibility_tol. To descend the penalty function, use fletcher_penalty."
        )
    warn_of_unused_overrides(groups, kind, {p for group in groups[first:] for p in group["params"]})


def warn_of_unused_overrides(groups: Groups, kind: Kind, new: Container[Tensor]) -> None:
    """Check the constraints on the parameters that are ``new``."""
    if not any(isinstance(item, Constraint) and item._overrides() for item in given_items(groups)):
        return
    assignments = assignments_of(named_params_of(groups), groups.constraints)
    exact = [each for each in assignments if not each.stochastic]
    counts = Counter(named.param for each in exact for named in each.named_params)
    messages: dict[tuple[str, str], str] = {}
    for each in exact:
        item, named = each.item, each.named_params[0]
        if isinstance(item, Constraint) and named.param in new:
            for method, reason in _unused(item, kind, counts[named.param] > 1).items():
                messages.setdefault((f"{type(item).__name__}.{method}", reason), named.name)
    for (label, reason), name in messages.items():
        warn(f"{label} is not used for {name}: {reason}")


def _unused(item: Constraint, kind: Kind, is_shared: bool) -> dict[str, str]:
    """Return the reason for each override that is not used."""
    methods = sorted(item._overrides())
    if isinstance(item, Bounds | Simplex | SimpleSet):
        reason = "bounds and sets keep their own formulas. Subclass Constraint, Stiefel or Sphere."
        return dict.fromkeys(methods, reason)
    reasons = {}
    for method in methods:
        if method not in STEP_METHODS:
            if is_quadratic(item):
                reasons[method] = "its class has a formula already. Remove it, or override value."
        elif is_shared:
            reasons[method] = (
                "another constraint shares that parameter, and the step must keep both. Let the "
                "other hold on average, with lagrangian, or write one subclass for both."
            )
        elif issubclass(kind, Method) and (method != "nearest" or kind.traits.kind != "sqp"):
            reasons[method] = "this solver takes its own steps. Use a training method like 'adam'."
    return reasons
