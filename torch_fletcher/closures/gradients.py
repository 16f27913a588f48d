"""Getting ``.grad`` from the closure of a training step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ..training.base_optimizer import set_grads
from ..utils.derivatives import graph_nodes, is_freed, leaves_of
from ..utils.torch_private import gradient_shapes, next_node_number, node_number, versions

# Marks an earlier loss whose backward pass a step has run itself, so its gradient is spent.
_USED = "torch_fletcher.used"


def run_closure(closure: Callable[[], Any], params: Sequence[Tensor]) -> Any:
    """Call the closure once, and then ``backward()`` if it only returned the loss."""
    before = [(p.grad, [] if p.grad is None else versions([p.grad])) for p in params]
    written: list[Tensor] = []
    with torch.enable_grad():
        with ExitStack() as hooks:
            # A backward pass may leave ``.grad`` unchanged, so hooks detect the pass itself.
            for p in params:
                if p.grad is not None and p.requires_grad:
                    hooks.enter_context(p.register_post_accumulate_grad_hook(written.append))
            first_node = next_node_number()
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


def _backward_ran_earlier(
    loss: Tensor,
    first_node: int,
    params: Sequence[Tensor],
    before: Sequence[tuple[Tensor | None, list[int]]],
) -> bool:
    """Return whether the closure only handed over earlier losses, whose gradient is in ``.grad``.

    It may scale or add them. Autograd numbers its nodes, and the closure's begin at ``first_node``.
    """
    numbers = range(first_node, next_node_number())

    def is_new(node: Any) -> bool:
        return node_number(node) in numbers

    earlier = []
    for node in graph_nodes(loss, within=is_new):
        if not is_new(node):
            is_scalar = any(math.prod(shape) == 1 for shape in gradient_shapes(node))
            if hasattr(node, "variable") or not is_scalar or _USED in node.metadata:
                return False
            earlier.append(node)
    if not is_freed(loss):
        for node in earlier:
            node.metadata[_USED] = True
        return False
    leaves = leaves_of(loss)
    kept = [
        old is not None and p.grad is old and versions([old]) == version
        for p, (old, version) in zip(params, before, strict=True)
        if p in leaves
    ]
    return any(kept) or not kept


def _has_new_gradients(
    params: Sequence[Tensor], before: Sequence[tuple[Tensor | None, list[int]]]
) -> bool:
    """Return whether ``.grad`` holds new values. Zeroing it, or DDP's moving it, adds none."""
    for p, (old, version) in zip(params, before, strict=True):
        if (grad := p.grad) is None:
            continue
        if old is None:
            return True
        has_changed = versions([grad]) != version if grad is old else (grad - old).any()
        if has_changed and grad.any():
            return True
    return False
