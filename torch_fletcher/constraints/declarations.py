"""Constraints that layers declare on their own parameters."""

from __future__ import annotations

from torch import Tensor, nn

from .assignment import AnyConstraint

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
