"""Adam's and SGD's steps in a form that a flag on the device can cancel, for ``capturable=True``.

They keep the state of torch's optimizers. Torch's own steps take such a flag only in their fused
kernels, which suit neither every layout and dtype nor tensors that have no data.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from ..terms.parameters import Group
from ..utils.transfers import upload
from ..utils.vectors import copy_each, working_dtype
from .update import State


def masked_step(kind: type[Optimizer], group: Group, state: State, is_skipped: Tensor) -> None:
    """Step a group's parameters from ``.grad``. If ``is_skipped``, change no value."""
    alike = defaultdict(list)
    for p in group["params"]:
        alike[p.device, working_dtype(p.dtype.to_real())].append(p)
    for (device, dtype), params in alike.items():
        is_taken, rate = ~is_skipped.to(device), group["lr"]
        decay = 0.0 if group.get("decoupled_weight_decay") else group["weight_decay"]
        grads = [cast(Tensor, p.grad) for p in params]
        if decay:
            grads = list(torch._foreach_add(grads, params, alpha=decay))
        grads = [torch.where(is_taken, grad, 0) for grad in grads]
        taken = is_taken.to(dtype)
        rate = taken * (upload(rate, device).reshape(()) if isinstance(rate, Tensor) else rate)
        MASKED_STEPS[kind](group, params, grads, [state[p] for p in params], taken, rate)


def _adam(
    group: Group,
    params: list[Tensor],
    grads: list[Tensor],
    entries: Sequence[dict[str, Tensor]],
    taken: Tensor,
    rate: Tensor,
) -> None:
    """On a skipped step ``taken``, ``rate`` and the gradients are 0. Otherwise ``taken`` is 1."""
    for p, entry in zip(params, entries, strict=True):
        create_adam_state(entry, p, keys := adam_moments(group))
    first, second, *peaks = (_real([entry[key] for entry in entries]) for key in keys)
    params, grads, (beta1, beta2) = _real(params), _real(grads), group["betas"]
    steps = [entry["step"] for entry in entries]
    torch._foreach_add_(steps, [taken.float()] * len(steps))
    torch._foreach_mul_(first, 1 - (1 - beta1) * taken)
    torch._foreach_add_(first, grads, alpha=1 - beta1)
    torch._foreach_mul_(second, 1 - (1 - beta2) * taken)
    torch._foreach_addcmul_(second, grads, grads, 1 - beta2)
    if peaks:
        torch._foreach_maximum_(peaks[0], second)
    if group["decoupled_weight_decay"] and group["weight_decay"]:
        torch._foreach_mul_(params, 1 - rate * group["weight_decay"])
    counts = torch.stack(steps).to(taken.dtype).clamp_min(1)
    roots, sizes = (1 - beta2**counts).sqrt(), rate / (1 - beta1**counts)
    copy_each(denominators := grads, peaks[0] if peaks else second)
    torch._foreach_sqrt_(denominators)
    torch._foreach_div_(denominators, roots.unbind())
    # On a skipped step this adds 1, so that an eps which underflows does not give 0/0.
    torch._foreach_add_(denominators, group["eps"] + (1 - taken), alpha=1)
    changes = torch._foreach_div(first, denominators)
    torch._foreach_mul_(changes, sizes.unbind())
    torch._foreach_sub_(params, changes)


def adam_moments(group: Group) -> Sequence[str]:
    """Return the keys of the moments in the state of ``torch.optim.Adam``."""
    return ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 2 + group["amsgrad"]]


def create_adam_state(entry: dict[str, Tensor], p: Tensor, moments: Sequence[str]) -> None:
    """Add what a parameter's state lacks."""
    if "step" not in entry:
        entry["step"] = torch.zeros((), dtype=torch.float32, device=p.device)
    entry.update({key: torch.zeros_like(p) for key in moments if key not in entry})


def _sgd(
    group: Group,
    params: list[Tensor],
    grads: list[Tensor],
    entries: Sequence[dict[str, Tensor]],
    taken: Tensor,
    rate: Tensor,
) -> None:
    if momentum := group["momentum"]:
        for grad, entry in zip(grads, entries, strict=True):
            if entry.get("momentum_buffer") is None:
                entry["momentum_buffer"] = torch.zeros_like(grad)
        buffers = [entry["momentum_buffer"] for entry in entries]
        torch._foreach_mul_(buffers, 1 - (1 - momentum) * taken)
        torch._foreach_add_(buffers, grads)
        if group["nesterov"]:
            torch._foreach_add_(grads, buffers, alpha=momentum)
        else:
            copy_each(grads, buffers)
    torch._foreach_mul_(grads, rate)
    torch._foreach_sub_(params, grads)


def _real(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]


MASKED_STEPS: dict[type, Callable[..., None]] = {
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.SGD: _sgd,
}
