"""Products with the derivative of a recorded autograd graph."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward

from .meter import check_time
from .vectors import Layout

_BATCH_ROWS = 256
_BATCH_ENTRIES = 2**22


def pull_back(
    output: Tensor,
    inputs: Sequence[Tensor],
    layout: Layout,
    cotangent: Tensor | None = None,
    *,
    differentiable: bool = False,
) -> Tensor:
    """Return cotangentᵀ·∂output/∂inputs as a vector, or one row per row of a 2-D cotangent.

    The graph is kept. Inputs that the output does not depend on get zeros.
    """
    if cotangent is not None and cotangent.ndim == 2:
        rows = max(1, min(_BATCH_ROWS, _BATCH_ENTRIES // layout.size))
        chunks = cotangent.split(rows)
        blocks = [_pull_back_rows(output, inputs, layout, chunk) for chunk in chunks]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    grads = gradients([output], inputs, [cotangent], differentiable=differentiable)
    with torch.enable_grad() if differentiable else nullcontext():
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
    """Return `pull_back` in the inputs' own shapes, where a broadcast costs no memory."""
    check_time()
    pairs = zip(outputs, cotangents, strict=True)
    if not (live := [(y, w) for y, w in pairs if y is not None and y.requires_grad]):
        return [None] * len(inputs)
    ys = tuple(y for y, _ in live)
    ws = tuple(torch.ones_like(y) if w is None else w for y, w in live)
    # This is ``torch.autograd.grad`` without its checks, which take longer than a small graph does.
    return _engine_run_backward(
        ys, ws, True, differentiable, tuple(inputs), True, accumulate_grad=False
    )


def jacobian(output: Tensor, inputs: Sequence[Tensor], layout: Layout) -> Tensor:
    """Return ∂output/∂inputs for a vector ``output``, by batched backward passes."""
    rows = torch.eye(len(output), dtype=output.dtype, device=output.device)
    return pull_back(output, inputs, layout, rows)


def _pull_back_rows(
    output: Tensor, inputs: Sequence[Tensor], layout: Layout, rows: Tensor
) -> Tensor:
    def pieces(row: Tensor) -> dict[int, Tensor]:
        grads = gradients([output], inputs, [row])
        return {place: grad for place, grad in enumerate(grads) if grad is not None}

    if len(rows) > 2:
        try:
            found = torch.vmap(pieces)(rows)
            return layout.flatten_rows([*map(found.get, range(len(inputs)))], len(rows))
        except (RuntimeError, ValueError):
            pass  # Some backward formula cannot be batched; a real fault recurs below.
    return torch.stack([pull_back(output, inputs, layout, row) for row in rows])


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

    Reentrant checkpointing does, in torch and in its imitators. The sign is in the node's code.
    """
    function = getattr(type(node), "_forward_cls", None)
    code = getattr(inspect.unwrap(function.backward), "__code__", None) if function else None
    return code is not None and "backward" in code.co_names


def leaves_of(output: Tensor) -> set[Tensor]:
    """Return the leaves that ``output`` was computed from."""
    found = {node.variable for node in graph_nodes(output) if hasattr(node, "variable")}
    return {output} if output.is_leaf else found
