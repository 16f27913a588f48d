"""Layers that declare their constraint. `FletcherOptimizer` finds it from the parameters."""

from __future__ import annotations

from typing import TypeVar

import torch
from torch import nn

from .constraints.stiefel import Stiefel
from .errors import warn
from .interop.assignment import AnyConstraint, covers, is_joint, normalized
from .interop.declarations import declare, declared_by
from .interop.direct import restore_all
from .interop.groups import bare_groups
from .interop.precedence import LIST_FORM
from .linalg.kernels import factorised
from .shards import shard_like
from .vectors import working_dtype

__all__ = ["OrthogonalConv2d", "OrthogonalLinear", "constrain"]

AnyModule = TypeVar("AnyModule", bound=nn.Module)


def constrain(
    module: AnyModule, name: str = "weight", constraint: AnyConstraint | None = None
) -> AnyModule:
    """Declare a constraint on a layer's parameter, move it to the constraint, return the layer.

    The weight stays a plain parameter under its old key, so the forward pass costs nothing more.
    Call this before building the optimizer. A second call on one weight replaces the first.

    Args:
        module: any module.
        name: its parameter, such as ``"weight_hh_l0"`` for ``nn.RNN``. It may be a dotted path.
        constraint: by default ``Stiefel()``, flattened if the weight has more than two
            dimensions. Built-in constraints give the nearest feasible weight. A callable of one
            argument, or a list of constraints, gives the one that Gauss-Newton steps reach.

    Example:
        >>> layer = constrain(nn.RNN(3, 4), "weight_hh_l0")
        >>> torch.allclose(layer.weight_hh_l0.T @ layer.weight_hh_l0, torch.eye(4), atol=1e-5)
        True
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"constrain takes the layer, not its weight; got {type(module).__name__}")
    params = dict(module.named_parameters(remove_duplicate=False))
    if name not in params:
        raise ValueError(
            f"{type(module).__name__} has no parameter {name!r}. It has: {', '.join(params)}."
        )
    weight = params[name]
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{name!r} has no shape yet. Run the lazy layer once, then constrain it.")
    if constraint is None:
        constraint = Stiefel("flatten" if weight.ndim > 2 else None)
    if is_joint(constraint := normalized(constraint)):
        raise TypeError(
            "A layer's constraint must take the weight as its one argument. Pass a constraint on "
            "several parameters to FletcherOptimizer."
        )
    # The alias shares the weight's memory, and is trainable even if the weight is frozen.
    groups = bare_groups([(name, weight.detach().requires_grad_())], constraint)
    path, _, leaf = name.rpartition(".")
    owner = module.get_submodule(path)
    if not covers(constraint, earlier := declared_by(owner, leaf), weight):
        warn(f"This replaces {earlier}, which was declared on {name!r} before. {LIST_FORM}")
    if not weight.is_meta:
        restore_all(groups)
    declare(owner, leaf, constraint)
    return module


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
    """Draw the weight uniformly from the manifold, and declare the constraint if none is."""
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
