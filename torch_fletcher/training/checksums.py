"""Finding out with one read whether any gradient is NaN or inf, and then which."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..terms.parameters import NamedParam
from ..terms.term import list_names
from ..utils.shards import is_sharded, sum_over_shards


class Checksum(NamedTuple):
    """A number that is NaN or inf if a gradient of these parameters is, or if it overflowed."""

    value: Tensor
    named_params: Sequence[NamedParam]
    refuses_overflow: bool = True


def read(numbers: Sequence[Tensor]) -> list[float]:
    """Return the values of tensors of no dimensions, with one read from the device."""
    if len(numbers) < 2:
        return [number.item() for number in numbers]
    return _stacked(numbers).tolist()


def _stacked(numbers: Sequence[Tensor]) -> Tensor:
    device = numbers[0].device
    return torch.stack([t if t.device == device else t.to(device) for t in numbers])


def checksum(tensors: Sequence[Any]) -> Tensor:
    """Return the sum of the tensors' norms, which is the same on every rank."""
    by_layout = defaultdict(list)
    for t in tensors:
        layout = (t.device_mesh, t.placements) if is_sharded(t) else None
        by_layout[t.device, t.dtype == torch.float16, layout].append(t)
    totals = []
    for (_, is_narrow, layout), alike in by_layout.items():
        local = [t.to_local() if layout else t.to_dense() for t in alike]
        norms = torch._foreach_norm(local, dtype=torch.float32 if is_narrow else None)
        total = norms[0] if len(norms) == 1 else torch.stack(norms).sum()
        totals.append(sum_over_shards(total, alike[0]) if layout else total)
    return totals[0] if len(totals) == 1 else _stacked(totals).sum()


def require_finite(named_params: Sequence[NamedParam], *, refuses_overflow: bool) -> None:
    """Raise for a checksum that is NaN or inf, and name the gradients that caused it."""
    grads = [(m.name, m.param.grad) for m in named_params if m.param.grad is not None]
    if bad := [name for name, grad in grads if not checksum([grad * 0]).isfinite()]:
        raise NonFiniteError(
            f"The gradient of {list_names(bad)} is NaN or inf. Nothing was changed: "
            "skip this batch, or lower the learning rate."
        )
    if refuses_overflow:
        raise NonFiniteError(
            f"The gradient of {list_names([name for name, _ in grads])} overflows, or the weight "
            "is NaN or inf. Nothing was changed: clip the gradient or rescale the loss."
        )
