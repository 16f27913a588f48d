"""Declaring constraints on layers, where `FletcherOptimizer` finds them from the parameters."""

from __future__ import annotations

from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from .constraints.singular_values import SingularValueBounds
from .constraints.stiefel import Stiefel
from .errors import warn
from .interop.assignment import (
    AnyConstraint,
    Item,
    covers,
    is_inequality,
    is_joint,
    items_of,
    normalized,
)
from .interop.declarations import declare, declared_by
from .interop.feasibility import restore_all
from .interop.param_groups import bare_groups
from .interop.precedence import LIST_FORM
from .linalg.kernels import factorised
from .terms.term import list_names
from .utils.context import restoring_settings
from .utils.shards import gathered, shard_like
from .utils.vectors import working_dtype

__all__ = ["OrthogonalConv2d", "OrthogonalLinear", "constrain"]

AnyModule = TypeVar("AnyModule", bound=nn.Module)

# At the usual learning rates, training leaves a weight within this relative distance of feasible.
_TRAINED_DISTANCE = 1e-3


def constrain(
    module: AnyModule, name: str = "weight", constraint: AnyConstraint | None = None
) -> AnyModule:
    """Declare a constraint on a layer's parameter, make that feasible, and return the layer.

    The weight stays a plain parameter with the same ``state_dict`` key, so the forward pass costs
    nothing more. Call this before building the optimizer. A second call on the same weight replaces
    the first. A pretrained matrix is far from orthogonal, and making it so ruins the model.

    Args:
        module: any module.
        name: the parameter's name, such as ``"weight_hh_l0"`` for ``nn.RNN``, or a dotted path.
            With a ``*`` it is a pattern, such as ``"*.lora_A.*.weight"``, that ``fnmatch`` matches
            against ``named_parameters()``. If there are only equalities, a match within 0.1% of
            feasible is not moved, so a pattern can declare a saved model's constraints again.
        constraint: by default ``Stiefel()``, flattened if the weight has more than two dimensions.
            A built-in constraint moves the weight to the nearest feasible one. A callable of one
            argument, or a list of constraints, moves it by Gauss-Newton steps.

    Example:
        >>> layer = constrain(nn.RNN(3, 4), "weight_hh_l0")
        >>> torch.allclose(layer.weight_hh_l0.T @ layer.weight_hh_l0, torch.eye(4), atol=1e-5)
        True
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"constrain takes the layer, not its weight; got {type(module).__name__}")
    weights = _matching(module, name)
    constraints = {
        path: _checked_constraint(module, path, weight, constraint)
        for path, weight in weights.items()
    }
    # Copies are moved first, so that a weight that cannot be restored leaves all as they were.
    copies = {path: weight.detach().clone().requires_grad_() for path, weight in weights.items()}
    for path, copy in copies.items():
        groups = bare_groups([(path, copy)], constraints[path])
        if not copy.is_meta:
            restoring_settings(restore_all, groups)
    moved = [
        path
        for path, weight in weights.items()
        if not weight.is_meta
        and (path == name or not _is_trained(weight, copies[path], constraints[path]))
    ]
    if frozen := [path for path in moved if path != name and not weights[path].requires_grad]:
        warn(
            f"The pattern {name!r} moves frozen weights onto the constraint: {list_names(frozen)}. "
            "If they are pretrained, that ruins the model: load it again, and narrow the pattern."
        )
    for path, weight in weights.items():
        parent, _, leaf = path.rpartition(".")
        owner, own = module.get_submodule(parent), constraints[path]
        if not covers(own, earlier := declared_by(owner, leaf), weight):
            warn(f"This replaces {earlier}, which was declared on {path!r} before. {LIST_FORM}")
        if path in moved:
            with torch.no_grad():
                weight.copy_(copies[path])
        declare(owner, leaf, own)
    return module


def _matching(module: nn.Module, name: str) -> dict[str, Tensor]:
    """Return the parameter of this name, or those that match it if it is a pattern."""
    params: dict[str, Tensor] = dict(module.named_parameters(remove_duplicate=False))
    if name in params:
        return {name: params[name]}
    is_pattern = isinstance(name, str) and "*" in name
    if matches := {path: p for path, p in params.items() if is_pattern and fnmatchcase(path, name)}:
        return matches
    wanted = f"that matches {name!r}" if is_pattern else repr(name)
    raise ValueError(
        f"{type(module).__name__} has no parameter {wanted}. It has: {', '.join(params)}."
    )


def _checked_constraint(
    module: nn.Module, path: str, weight: Tensor, constraint: AnyConstraint | None
) -> AnyConstraint:
    """Return the constraint to declare on this weight, or raise."""
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{path!r} has no shape yet. Run the lazy layer once, then constrain it.")
    if constraint is None:
        return Stiefel("flatten" if weight.ndim > 2 else None)
    if is_joint(flat := normalized(constraint)):
        raise TypeError(
            "A layer's constraint must take the weight as its one argument. Pass a constraint on "
            "several parameters to FletcherOptimizer."
        )
    owner = module.get_submodule(path.rpartition(".")[0])
    if isinstance(owner, nn.Conv1d | nn.ConvTranspose1d):  # Its filter looks like a stack.
        return cast(AnyConstraint, normalized([*map(_flattening, items_of(flat))]))
    return cast(AnyConstraint, flat)


def _flattening(item: Item) -> Item:
    is_unsaid = isinstance(item, SingularValueBounds) and item.mode is None
    return replace(cast(SingularValueBounds, item), mode="flatten") if is_unsaid else item


def _is_trained(weight: Tensor, restored: Tensor, constraint: AnyConstraint) -> bool:
    """Return whether a weight is already as nearly feasible as training would leave it."""
    if any(map(is_inequality, items_of(constraint))):
        return False
    distance, size = (gathered(torch.linalg.vector_norm(t)) for t in (restored - weight, weight))
    return bool(distance <= max(_TRAINED_DISTANCE, torch.finfo(weight.dtype).eps) * size)


class OrthogonalLinear(nn.Linear):
    """``nn.Linear`` with orthonormal columns, or orthonormal rows if it has fewer outputs."""

    def reset_parameters(self) -> None:
        super().reset_parameters()
        _initialize(self, Stiefel())


class OrthogonalConv2d(nn.Conv2d):
    """``nn.Conv2d`` whose filter, flattened to out_channels × rest, is orthogonal.

    With at most as many filters as numbers in each, the filters are orthonormal. With more, it is
    the matrix's columns that are. Neither makes the convolution an orthogonal operator. The matrix
    spans all ``groups``; for each group by itself, use
    ``constrain(nn.Conv2d(...), constraint=Stiefel("flatten", chunks=groups))``.
    """

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.groups > 1 and declared_by(self, "weight") is None:
            warn(
                "OrthogonalConv2d makes one matrix of all its groups, so each group is not "
                "orthogonal by itself. For that, use constrain(nn.Conv2d(...), "
                f'constraint=Stiefel("flatten", chunks={self.groups})).'
            )
        _initialize(self, Stiefel("flatten"))


@torch.no_grad()
def _initialize(layer: nn.Linear | nn.Conv2d, constraint: Stiefel) -> None:
    """Draw the weight uniformly from the manifold, by QR, and declare the constraint if none is."""
    weight = layer.weight
    if declared_by(layer, "weight") is None:
        declare(layer, "weight", constraint)
    if weight.is_meta or weight.numel() == 0:
        return
    noise = torch.randn(weight.shape, dtype=working_dtype(weight.dtype), device=weight.device)
    flat = noise.flatten(1)
    wide = len(flat) < flat.shape[1]
    q, r = factorised(torch.linalg.qr, flat.T if wide else flat)
    q = q * r.diagonal().sgn()
    weight.copy_(shard_like((q.T if wide else q).reshape(weight.shape), weight))
