"""Finding out whether gradients are finite, and refusing those that are not."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..terms.parameters import NamedParam
from ..terms.term import list_names
from ..utils.shards import is_sharded, sum_over_shards


def finite_probes(gradients: Sequence[Any]) -> list[Tensor]:
    """Return numbers that are finite if the gradients are, and the same on every rank."""
    by_layout = defaultdict(list)
    for g in gradients:
        layout = (g.device_mesh, g.placements) if is_sharded(g) else None
        by_layout[g.device, g.dtype == torch.float16, layout].append(g)
    probes = []
    for (_, is_narrow, layout), tensors in by_layout.items():
        local = [t.to_local() for t in tensors] if layout else tensors
        norms = torch._foreach_norm(local, dtype=torch.float32 if is_narrow else None)
        total = torch.stack(norms).sum()
        probes.append(sum_over_shards(total, tensors[0]) if layout else total)
    return probes


def require_finite(named_params: Sequence[NamedParam], *, projected: bool) -> None:
    """Raise if a gradient is NaN or inf, or if finite ones overflowed when ``projected``."""
    grads = [(m.name, m.param.grad.to_dense()) for m in named_params if m.param.grad is not None]
    bad = [name for name, grad in grads if not finite_probes([grad * 0])[0].isfinite()]
    if bad:
        raise NonFiniteError(
            f"The gradient of {list_names(bad)} is NaN or inf. Nothing was changed: "
            "skip this batch, or lower the learning rate."
        )
    if projected:
        raise NonFiniteError(
            f"The gradient of {list_names([name for name, _ in grads])} overflows, or the weight "
            "is NaN or inf. Nothing was changed: clip the gradient or rescale the loss."
        )
