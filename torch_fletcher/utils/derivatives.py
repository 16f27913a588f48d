"""Products with the derivative of a recorded autograd graph."""

from __future__ import annotations

import inspect
import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

from ..errors import is_refusal
from .counters import check_time
from .torch_private import (
    custom_function,
    gradient_shapes,
    is_freed_node,
    is_stale_node,
    saved_tensor,
    saved_tensors,
    saved_value,
    with_storage,
)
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
        rows = _batch_size(layout.size)
        chunks = cotangent.split(rows) if len(cotangent) > rows else [cotangent]
        blocks = [_pull_back_rows(output, inputs, layout, chunk) for chunk in chunks]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    grads = gradients([output], inputs, [cotangent], differentiable=differentiable)
    if differentiable:
        with torch.enable_grad():
            vector = layout.flatten(grads)
    else:
        vector = layout.flatten(grads)
    return with_storage(vector)


def gradients(
    outputs: Sequence[Tensor | None],
    inputs: Sequence[Tensor] | Sequence[GradientEdge],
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
            ws.append(torch.ones_like(y) if w is None and y.ndim else w)
    if not ys:
        return [None] * len(inputs)
    return torch.autograd.grad(
        ys, inputs, ws, retain_graph=True, create_graph=differentiable, allow_unused=True
    )


def jacobian(
    output: Tensor,
    inputs: Sequence[Tensor],
    layout: Layout,
    rows: Tensor | None = None,
    entries: int = 0,
) -> Tensor:
    """Return ∂output/∂inputs for a vector ``output``, or these rows, by batched backward passes.

    ``entries`` is the size of the gradients in one pass, if it is known.
    """
    rows = torch.arange(len(output), device=output.device) if rows is None else rows

    def block(chunk: Tensor) -> Tensor:
        seeds = output.new_zeros(len(chunk), len(output)).scatter_(1, chunk[:, None], 1)
        return _pull_back_rows(output, inputs, layout, seeds)

    if len(rows) <= (size := _batch_size(max(layout.size, len(output), entries))):
        return block(rows)
    matrix = torch.empty(len(rows), layout.size, dtype=layout.dtype, device=layout.device)
    for chunk, part in zip(rows.split(size), matrix.split(size), strict=True):
        part.copy_(block(chunk))
    return matrix


def _batch_size(entries: int) -> int:
    return max(1, min(_BATCH_ROWS, _BATCH_ENTRIES // max(entries, 1)))


def _pull_back_rows(
    output: Tensor, inputs: Sequence[Tensor], layout: Layout, rows: Tensor
) -> Tensor:
    def one_row(row: Tensor) -> Tensor:
        return layout.flatten(gradients([output], inputs, [row]))

    if len(rows) > 1:
        try:
            return torch.vmap(one_row)(rows).contiguous()
        except (RuntimeError, ValueError):
            pass  # A formula cannot be batched, or the batch is too big. Other errors recur below.
    return torch.stack([pull_back(output, inputs, layout, row) for row in rows])


def graph_nodes(output: Tensor, within: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield each node of the graph behind ``output`` once. Look only behind those ``within``."""
    pending, seen = [output.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if within is None or within(node):
                pending.extend(parent for parent, _ in node.next_functions)
            yield node


def lacks_derivative(error: RuntimeError, *outputs: Tensor | None) -> bool:
    """Return whether an error in a backward pass from these outputs may mean "not supported".

    Torch raises a plain ``RuntimeError`` for some missing derivatives, as it does when the CPU is
    out of memory. So that counts only if the graph has a place where a derivative can be missing.
    """
    if type(error) is not RuntimeError:
        return is_refusal(error)
    callers = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)][:-1]
    if any(each is vars(torch.autograd.graph) for each in callers):  # A hook or function raised it.
        return True
    graphs = [output for output in outputs if output is not None]
    nodes = (node for output in graphs for node in graph_nodes(output))
    return any(map(_may_lack_derivative, nodes)) or any(map(is_stale, graphs))


def _may_lack_derivative(node: Any) -> bool:
    """Return whether a node stands in for a derivative, is not torch's own, or is not dense."""
    kind = type(node).__name__
    if isinstance(node, BackwardCFunction) or kind in ("NotImplemented", "Error", "CppFunction"):
        return True
    if kind == "NativeLayerNormBackward0" and saved_tensor(node, "weight") is None:
        return True  # Torch's formula fails on a bias without a weight.
    is_irregular = any(t.layout != torch.strided or t.is_nested for t in saved_tensors(node))
    return is_irregular or "Sparse" in kind or bool(saved_value(node, "sparse"))


def graph_size(output: Tensor) -> tuple[int, int, int]:
    """Return the graph's nodes, and the entries of its gradients and of its saved tensors."""
    nodes = gradient_entries = saved_entries = 0
    for node in graph_nodes(output):
        nodes += 1
        gradient_entries += sum(map(math.prod, gradient_shapes(node)))
        saved_entries += sum(t.numel() for t in saved_tensors(node))
    return nodes, max(gradient_entries, output.numel()), saved_entries


def is_reentrant(node: object) -> bool:
    """Return whether a node runs a backward pass of its own, whose leaves are not in the graph.

    Reentrant checkpointing does, in torch and in its imitators. The node's bytecode shows it.
    """
    function = custom_function(node)
    code = getattr(inspect.unwrap(function.backward), "__code__", None) if function else None
    return code is not None and "backward" in code.co_names


def is_stale(output: Tensor) -> bool:
    """Return whether the graph has lost a saved tensor, to a backward pass or an in-place write."""
    return any(map(is_stale_node, graph_nodes(output)))


def is_freed(output: Tensor) -> bool:
    """Return whether a backward pass has freed a part of the graph."""
    return any(map(is_freed_node, graph_nodes(output)))


def leaves_of(output: Tensor) -> set[Tensor]:
    """Return the leaves that ``output`` was computed from."""
    found = {node.variable for node in graph_nodes(output) if hasattr(node, "variable")}
    return {output} if output.is_leaf else found
