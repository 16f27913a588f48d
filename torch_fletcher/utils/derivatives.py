"""Products with the derivative of a recorded autograd graph."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from functools import cache

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd.graph import _engine_run_backward

from .counters import check_time
from .vectors import Layout

# The most rows and entries in one batched backward pass. More saves calls, and costs memory.
_BATCH_ROWS, _BATCH_ENTRIES = 256, 2**22


def pull_back(
    output: Tensor,
    inputs: Sequence[Tensor],
    layout: Layout,
    cotangent: Tensor | None = None,
    *,
    differentiable: bool = False,
) -> Tensor:
    """Return the vector-Jacobian product as a flat vector, or one row per row of a 2-D cotangent.

    The graph is kept. Inputs that the output does not depend on get zeros.
    """
    if cotangent is not None and cotangent.ndim == 2:
        rows = max(1, min(_BATCH_ROWS, _BATCH_ENTRIES // layout.size))
        chunks = cotangent.split(rows) if len(cotangent) > rows else [cotangent]
        blocks = [_pull_back_rows(output, inputs, layout, chunk) for chunk in chunks]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    grads = gradients([output], inputs, [cotangent], differentiable=differentiable)
    if differentiable:
        with torch.enable_grad():
            vector = layout.flatten(grads)
    else:
        vector = layout.flatten(grads)
    # Autograd's symbolic zeros have no storage, which in-place arithmetic needs.
    return torch.zeros_like(vector) if vector._is_zerotensor() else vector


def gradients(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor | None],
    *,
    differentiable: bool = False,
) -> Sequence[Tensor | None]:
    """Return the vector-Jacobian product in the inputs' shapes, where a broadcast is free."""
    check_time()
    ys, ws = [], []
    for y, w in zip(outputs, cotangents, strict=True):
        if y is not None and y.requires_grad:
            ys.append(y)
            ws.append(torch.ones_like(y) if w is None else w)
    if not ys:
        return [None] * len(inputs)
    # This is ``torch.autograd.grad`` without its checks, which take longer than a small graph does.
    return _engine_run_backward(
        tuple(ys), tuple(ws), True, differentiable, tuple(inputs), True, accumulate_grad=False
    )


def jacobian(output: Tensor, inputs: Sequence[Tensor], layout: Layout) -> Tensor:
    """Return ∂output/∂inputs for a vector ``output``, by batched backward passes."""
    rows = torch.eye(len(output), dtype=output.dtype, device=output.device)
    return pull_back(output, inputs, layout, rows)


def _pull_back_rows(
    output: Tensor, inputs: Sequence[Tensor], layout: Layout, rows: Tensor
) -> Tensor:
    if len(rows) > 1:
        try:
            return layout.flatten_rows(_batched_gradients(output, inputs, rows), len(rows))
        except (RuntimeError, ValueError):
            pass  # Some backward formula cannot be batched; a real fault recurs below.
    return torch.stack([pull_back(output, inputs, layout, row) for row in rows])


def _batched_gradients(
    output: Tensor, inputs: Sequence[Tensor], rows: Tensor
) -> list[Tensor | None]:
    """This is ``torch.vmap`` over `gradients`, without checks that cost as much as a small pass."""
    _load_batching_rules()
    size = len(rows)
    level = _functorch._vmap_increment_nesting(size, "error")
    try:
        grads = gradients([output], inputs, [_functorch._add_batch_dim(rows, 0, level)])
        return [g if g is None else _functorch._remove_batch_dim(g, level, size, 0) for g in grads]
    finally:
        _functorch._vmap_decrement_nesting()


@cache
def _load_batching_rules() -> None:
    """Torch registers some of them in the first call to ``vmap``."""
    torch.vmap(torch.neg)(torch.zeros(1, device="cpu"))


def graph_nodes(output: Tensor) -> Iterator[object]:
    """Yield each node of the graph behind ``output`` once."""
    pending, seen = [output.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(parent for parent, _ in node.next_functions)
            yield node


def is_reentrant(node: object) -> bool:
    """Return whether a node runs a backward pass of its own, whose leaves are not in the graph.

    Reentrant checkpointing does, in torch and in its imitators. The node's bytecode shows it.
    """
    function = getattr(type(node), "_forward_cls", None)
    code = getattr(inspect.unwrap(function.backward), "__code__", None) if function else None
    return code is not None and "backward" in code.co_names


def is_stale(output: Tensor) -> bool:
    """Return whether the graph has lost a saved tensor, to a backward pass or an in-place write."""
    try:
        for node in graph_nodes(output):
            for name in dir(node):
                if name.startswith("_saved_") or name == "saved_tensors":
                    getattr(node, name)
    except RuntimeError:
        return True
    return False


def leaves_of(output: Tensor) -> set[Tensor]:
    """Return the leaves that ``output`` was computed from."""
    found = {node.variable for node in graph_nodes(output) if hasattr(node, "variable")}
    return {output} if output.is_leaf else found
