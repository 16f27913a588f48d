"""Per-sample gradients of linear layers, read off a recorded graph.

A weight W that enters the graph as y = aW has the gradient aᵀg, where g is the gradient at y. That
is a sum over the rows of a and g. If each of those rows belongs to one sample, the summands are the
per-sample gradients, and one backward pass gives them all (Goodfellow, 2015). This covers a
function that differentiates the network too, as the derivative of a product is made of products.

The samples are assumed to come first, in order. The caller must check the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..linalg.formed import FactoredJacobian, Factors
from ..utils.derivatives import gradients, graph_nodes
from ..utils.torch_private import gradient_shapes, saved_tensor
from ..utils.transfers import upload_indices
from ..utils.vectors import Layout

# For each input of a product's node: the saved name of the other factor, and whether this input is
# the left one. A bias has no other factor.
_PRODUCTS: dict[str, Sequence[tuple[str | None, bool]]] = {
    "MmBackward0": [("mat2", True), ("self", False)],
    "AddmmBackward0": [(None, False), ("mat2", True), ("mat1", False)],
}
_TRANSPOSE = "TBackward0"


class Use(NamedTuple):
    """One place where a parameter enters a product.

    Attributes:
        other: the other factor, or ``None`` if the parameter is the bias.
        is_left: whether the parameter is the left factor, so that the samples are columns.
        is_transposed: whether it enters as its transpose.
    """

    node: Any
    param: Tensor
    other: Tensor | None
    is_left: bool
    is_transposed: bool

    @property
    def entries(self) -> int:
        """The size of its two factors for all the samples."""
        gradient = math.prod(gradient_shapes(self.node)[0])
        return gradient + (0 if self.other is None else self.other.numel())


def uses_of(h: Tensor, params: Sequence[Tensor], count: int) -> list[Use] | None:
    """Return all uses of the parameters, or ``None`` unless all are products over the samples."""
    uses, own = [], set(params)
    for node in graph_nodes(h):
        kind = type(node).__name__
        for place, (source, _) in enumerate(node.next_functions if kind != _TRANSPOSE else ()):
            is_transposed = False
            while type(source).__name__ == _TRANSPOSE:
                source, is_transposed = source.next_functions[0][0], not is_transposed
            if (param := getattr(source, "variable", None)) not in own:
                continue
            if kind not in _PRODUCTS or param.is_complex() or not gradient_shapes(node):
                return None
            name, is_left = _PRODUCTS[kind][place]
            other = None if name is None else saved_tensor(node, name)
            shape = gradient_shapes(node)[0]
            fits = list(param.shape) == shape[1:] if name is None else other is not None
            if not fits or shape[is_left] % count or not all(shape):
                return None
            uses.append(Use(node, param, other, is_left, is_transposed))
    return uses


def factored_jacobian(
    h: Tensor,
    uses: Sequence[Use],
    params: Sequence[Tensor],
    layout: Layout,
    table: Tensor,
    samples: Tensor,
    outputs: Tensor,
) -> FactoredJacobian:
    """Return the rows ``table[samples, outputs]`` of J. A line of the table is a sample's rows."""
    (count, width), rows = table.shape, len(samples)
    edges = [GradientEdge(use.node, 0) for use in uses]

    def by_sample(matrix: Tensor, use: Use) -> Tensor:
        matrix = matrix.detach().T if use.is_left else matrix.detach()
        return matrix.reshape(count, -1, matrix.shape[1]).to(layout.device, layout.dtype)

    # One backward pass serves one output of every sample.
    found: dict[int, Tensor] = {}
    send = partial(upload_indices, device=layout.device)
    for output in outputs.unique().tolist() if width > 1 else [0]:
        seed = torch.zeros_like(h).index_fill_(0, send(table[:, output]).to(h.device), 1)
        wanted = (outputs == output).nonzero()[:, 0]
        wanted, own = send(wanted), send(samples[wanted])
        for number, gradient in enumerate(gradients([h], edges, [seed])):
            if gradient is not None:
                selected = by_sample(gradient, uses[number]).index_select(0, own)
                if number not in found:
                    found[number] = selected.new_zeros(rows, *selected.shape[1:])
                found[number].index_copy_(0, wanted, selected)

    ones = torch.ones(rows, 1, 1, dtype=layout.dtype, device=layout.device)
    samples = send(samples)
    summands: dict[Tensor, list[Factors]] = {param: [] for param in params}
    for number, gradient in found.items():
        if (use := uses[number]).other is None:
            summands[use.param].append(Factors(gradient.sum(1, keepdim=True), ones))
        else:
            pair = by_sample(use.other, use).index_select(0, samples), gradient
            is_swapped = use.is_left != use.is_transposed
            summands[use.param].append(Factors(*(pair[::-1] if is_swapped else pair)))
    pairs = zip(params, layout.sizes, strict=True)
    return FactoredJacobian([_sum(summands[p], p, size, ones) for p, size in pairs if size])


def _sum(summands: Sequence[Factors], param: Tensor, size: int, ones: Tensor) -> Factors:
    if not summands:
        first = len(param) if param.ndim else 1
        return Factors(*(ones.new_zeros(len(ones), 1, side) for side in (first, size // first)))
    if len(summands) == 1:
        return summands[0]
    return Factors(*(torch.cat(side, 1) for side in zip(*summands, strict=True)))
