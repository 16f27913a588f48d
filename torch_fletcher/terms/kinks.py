"""Naming the operations in h that are not smooth, for a message about a violation that stays.

ReLU and ``clamp`` are left out. A network has them everywhere, and they are seldom the cause.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..utils.derivatives import graph_nodes
from ..utils.torch_private import saved_value

_SINGULAR = (
    "singular values, which have a kink where two are equal",
    "For a weight, use SingularValueBounds. Else return a row for each of them, as "
    "torch.linalg.svdvals(a) - 1 does for a spectral norm.",
)
_EIGENVALUES = (
    "eigenvalues, which have a kink where two are equal",
    "For a parameter, use EigenvalueBounds.",
)
_EXTREME = (
    "a maximum or a minimum",
    "Return a row for each value, as w - 1 does for w.max() - 1, or use Bounds.",
)
_ABSOLUTE = (
    "absolute values",
    "Return two rows for each, v - b and -v - b. For their sum over a weight, use Ball(p=1).",
)
# By the name of the node, with the most telling first: a spectral norm has a maximum too.
_KINKS = {
    "LinalgSvdBackward0": _SINGULAR,
    "LinalgEighBackward0": _EIGENVALUES,
    **{f"{name}Backward0": _EXTREME for name in ("Amax", "Amin", "Max", "Min")},
    **dict.fromkeys(["MaxBackward1", "MinBackward1", "TopkBackward0", "SortBackward0"], _EXTREME),
    "AbsBackward0": _ABSOLUTE,
}
_NORMS = {1: "AbsBackward0", float("inf"): "AmaxBackward0"}


def kink_advice(h: Tensor) -> str:
    """Return sentences that name a kink in the graph of h and say how to avoid it, or none."""
    names = set(map(_name, graph_nodes(h)))
    for name, (cause, cure) in _KINKS.items():
        if name in names:
            return f"It is not smooth, as it takes {cause}. {cure}"
    return ""


def _name(node: Any) -> str:
    name = type(node).__name__
    is_norm = name == "LinalgVectorNormBackward0"
    return _NORMS.get(saved_value(node, "ord"), name) if is_norm else name
