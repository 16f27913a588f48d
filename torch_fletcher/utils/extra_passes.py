"""Backward passes through the user's graph that leave it, and every ``.grad``, as they were.

They are ``torch.autograd.grad`` where that works. The rest of this file serves the parts of a
training stack that expect one backward pass for each forward pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.nn.modules.module import register_module_forward_hook

from .derivatives import graph_nodes, is_reentrant, leaves_of
from .shards import gathered, is_sharded
from .torch_private import (
    base_of,
    full_recomputation,
    has_learnt_graph,
    saved_handles,
    without_donated_buffers,
)
from .wrappers import ddp_wrappers

#: It is given a parameter and its gradient, which is dense and whole.
Visitor = Callable[[Tensor, Tensor], None]
#: Runs one pass, from a cotangent or ``None`` for each output.
Backward = Callable[[Sequence[Tensor | None], Visitor], None]


@contextmanager
def extra_backward_passes(
    outputs: Sequence[Tensor], params: Sequence[Tensor]
) -> Iterator[Backward]:
    """Yield a function that shows a visitor the gradient of each of ``params``, one at a time.

    Under FSDP2 the visitor sees the gathered parameters that stand for them in the graph. In any
    case the gradients are this rank's own.
    """
    nodes = {node for output in outputs for node in graph_nodes(output)}
    leaves = {t for t in set(params).union(*map(leaves_of, outputs)) if t.requires_grad}
    # A reentrant checkpoint refuses ``grad``, and hides its parameters. So a full backward pass is
    # run, in which a hook on each leaf replaces the gradient by zero.
    accumulates = any(map(is_reentrant, nodes))
    wrappers = [w for w in ddp_wrappers(params) if accumulates or w.static_graph]
    if not all(has_learnt_graph(w) or _finds_unused(w) for w in wrappers):
        yield lambda *_: None  # DDP learns the graph from its first pass, which must be the user's.
        return
    # All ranks must meet the same collectives, and DDP's reducer waits for every parameter.
    is_whole = accumulates or (dist.is_available() and dist.is_initialized())

    def backward(cotangents: Sequence[Tensor | None], visit: Visitor) -> None:
        pairs = [
            (y, torch.zeros_like(y) if w is None else w)
            for y, w in zip(outputs, cotangents, strict=True)
            if y.requires_grad and (is_whole or w is not None)
        ]
        if not pairs:
            return
        ys, ws = zip(*pairs, strict=True)
        with _LeafHooks(params, visit, accumulates) as hooks:
            hooks.add(leaves)
            if not accumulates:
                torch.autograd.grad(ys, [*leaves], ws, retain_graph=True, allow_unused=True)
                return
            hooks.enter_context(register_module_forward_hook(hooks.add_module))
            torch.autograd.backward(ys, ws, retain_graph=True)
        for wrapper in wrappers:
            if wrapper.require_forward_param_sync:  # This pass has used up the reduction.
                wrapper.reducer.prepare_for_backward([*ys] if _finds_unused(wrapper) else [])

    with _saved_tensors_protected(nodes), full_recomputation():
        yield backward


class _LeafHooks(ExitStack):
    """Hooks that show a visitor the gradients of ``params``, and replace every gradient by zero."""

    def __init__(self, params: Sequence[Tensor], visit: Visitor, accumulates: bool) -> None:
        super().__init__()
        self._params, self._is_gathered = set(params), any(map(is_sharded, params))
        self._visit, self._accumulates = visit, accumulates
        self._hooked: set[Tensor] = set()

    def add(self, leaves: Iterable[Tensor]) -> None:
        for leaf in leaves:
            if leaf.requires_grad and leaf.is_leaf and leaf not in self._hooked:
                self._hooked.add(leaf)
                self.enter_context(leaf.register_hook(partial(self._replace, leaf)))

    def add_module(self, module: nn.Module, *_: object) -> None:
        self.add(module.parameters())

    def _replace(self, leaf: Tensor, gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        if leaf in self._params or (self._is_gathered and isinstance(leaf, nn.Parameter)):
            self._visit(leaf, gathered(gradient.to_dense() if gradient.is_sparse else gradient))
        if self._accumulates or gradient.is_sparse or is_sharded(gradient):
            return torch.zeros_like(gradient)
        return gradient.new_zeros(()).expand_as(gradient)  # That frees its memory.


def _finds_unused(wrapper: Any) -> bool:
    return wrapper.find_unused_parameters and not wrapper.static_graph


@contextmanager
def _saved_tensors_protected(nodes: set[Any]) -> Iterator[None]:
    """Give custom functions copies of their saved tensors, which they may overwrite.

    Fused kernels do so, and so does a compiled graph with its "donated buffers".
    """
    custom = [node for node in nodes if isinstance(node, BackwardCFunction)]
    if not custom:
        yield
        return
    is_active = True

    def pack(t: Tensor) -> tuple[Tensor, bool]:
        is_weight = isinstance(t, nn.Parameter) or isinstance(base_of(t), nn.Parameter)
        return t.detach(), not is_weight and type(t) is Tensor and t.layout == torch.strided

    def unpack(packed: tuple[Tensor, bool]) -> Tensor:
        t, needs_copy = packed
        if not (needs_copy and is_active):
            return t
        storage = t.untyped_storage().clone()  # A compiled graph relies on the strides.
        return t.new_empty(0).set_(storage, t.storage_offset(), t.shape, t.stride())

    for node in custom:
        for saved in saved_handles(node):
            with suppress(RuntimeError):  # It is None, or a checkpoint recomputes it for each pass.
                saved.register_hooks(pack, unpack)
    try:
        with without_donated_buffers():
            yield
    finally:
        is_active = False
