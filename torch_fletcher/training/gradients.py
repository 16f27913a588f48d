"""Getting ``.grad`` from a closure, and refusing a gradient that is not finite."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ..constraints.base import list_names
from ..constraints.parameters import NamedParam
from ..errors import NonFiniteError
from ..utils.derivatives import graph_nodes, is_freed, leaves_of
from ..utils.shards import is_sharded, sum_over_shards

# Marks an earlier loss whose backward pass a step has run itself, so its gradient is spent.
_USED = "torch_fletcher.used"


def run_closure(closure: Callable[[], Any], params: Sequence[Tensor]) -> Any:
    """Call the closure once, and then ``backward()`` if it only returned the loss."""
    before = [(p.grad, None if p.grad is None else p.grad._version) for p in params]
    written: list[Tensor] = []
    with torch.enable_grad():
        with ExitStack() as hooks:
            # A backward pass may leave ``.grad`` unchanged, so hooks detect the pass itself.
            for p in params:
                if p.grad is not None and p.requires_grad:
                    hooks.enter_context(p.register_post_accumulate_grad_hook(written.append))
            first_node = torch.autograd._get_sequence_nr()
            loss = closure()
        has_graph = isinstance(loss, Tensor) and loss.requires_grad
        if has_graph and not (written or _has_new_gradients(params, before)):
            if _backward_ran_earlier(loss, first_node, params, before):
                return loss
            kept = [p.grad for p in params]
            set_grads(params, [None] * len(params))
            try:
                loss.backward()
            except BaseException:
                set_grads(params, kept)
                raise
    return loss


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


def _backward_ran_earlier(
    loss: Tensor,
    first_node: int,
    params: Sequence[Tensor],
    before: Sequence[tuple[Tensor | None, Any]],
) -> bool:
    """Return whether the closure only handed over earlier losses, whose gradient is in ``.grad``.

    It may scale or add them. Autograd numbers its nodes, and the closure's begin at ``first_node``.
    """
    numbers = range(first_node, torch.autograd._get_sequence_nr())

    def is_new(node: Any) -> bool:
        return node._sequence_nr() in numbers

    earlier = []
    for node in graph_nodes(loss, within=is_new):
        if not is_new(node):
            is_scalar = any(math.prod(each.shape) == 1 for each in node._input_metadata)
            if hasattr(node, "variable") or not is_scalar or _USED in node.metadata:
                return False
            earlier.append(node)
    if not is_freed(loss):
        for node in earlier:
            node.metadata[_USED] = True
        return False
    leaves = leaves_of(loss)
    kept = [
        old is not None and p.grad is old and old._version == version
        for p, (old, version) in zip(params, before, strict=True)
        if p in leaves
    ]
    return any(kept) or not kept


def _has_new_gradients(
    params: Sequence[Tensor], before: Sequence[tuple[Tensor | None, Any]]
) -> bool:
    """Return whether ``.grad`` holds new values. Zeroing it, or DDP's moving it, adds none."""
    for p, (old, version) in zip(params, before, strict=True):
        if (grad := p.grad) is None:
            continue
        if old is None:
            return True
        has_changed = grad._version != version if grad is old else (grad - old).any()
        if has_changed and grad.any():
            return True
    return False


def set_grads(params: Sequence[Tensor], grads: Sequence[Tensor | None]) -> None:
    for p, grad in zip(params, grads, strict=True):
        p.grad = grad
