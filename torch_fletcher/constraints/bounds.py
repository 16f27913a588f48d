"""The `Bounds` and `Simplex` constraints, as the user declares them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..utils.transfers import has_data, has_float64, upload
from .constraint import Constraint


class Bounds(Constraint):
    """Keep every entry of a parameter between a lower and an upper bound.

    Args:
        lower: a number, or a tensor that broadcasts to the parameter's shape. ``None`` and
            infinite entries are no bound.
        upper: likewise. Where the two are equal, the entry is fixed.

    Example:
        >>> from torch_fletcher import minimize
        >>> minimize(lambda x: (x[0] + 1) ** 2 + (x[1] - 2) ** 2, [1.0, 1.0], Bounds(0, None)).x
        tensor([0., 2.], dtype=torch.float64)
    """

    _shards: ClassVar[bool] = True

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower, self.upper = _bound(lower, "lower", -math.inf), _bound(upper, "upper", math.inf)
        self.sides()

    def __repr__(self) -> str:
        """Checkpoints hold this text, so it leaves a tensor's entries out."""
        lower, upper = (
            "tensor" if isinstance(side, Tensor) else None if math.isinf(side) else side
            for side in (self.lower, self.upper)
        )
        return f"Bounds(lower={lower}, upper={upper})"

    def sides(self) -> tuple[Tensor, Tensor]:
        """Return the current bounds, or raise ``ValueError`` if no number lies between them."""
        tensors = [side for side in (self.lower, self.upper) if isinstance(side, Tensor)]
        device = next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))
        lower, upper = (_on_device(side, device) for side in (self.lower, self.upper))
        try:
            low, high = torch.broadcast_tensors(lower.detach(), upper.detach())
        except RuntimeError:
            shapes = f"{tuple(lower.shape)} and {tuple(upper.shape)}"
            raise ValueError(f"The bounds have the shapes {shapes}, which do not match.") from None
        if not has_data(low):
            return lower, upper
        if low.isnan().any() or high.isnan().any():
            raise ValueError("A bound is NaN. For no bound, give None or an infinite number.")
        if (crossed := (low > high) | (low == math.inf) | (high == -math.inf)).any():
            index = tuple(crossed.nonzero()[0].tolist())
            raise ValueError(
                f"No number lies between the lower bound {low[index]:g} and the upper bound "
                f"{high[index]:g}{f' at {list(index)}' if index else ''}. Are they swapped?"
            )
        return lower, upper

    def value(self, x: Tensor) -> Tensor:
        """Return how far each entry is beyond its bounds."""
        return x - x.clamp(*(upload(side.to(x.dtype), x.device) for side in self.sides()))

    def check(self, shape: torch.Size) -> None:
        for side in self.sides():
            try:
                side.expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"a bound of shape {tuple(side.shape)} does not broadcast to it."
                ) from None

    def _meaning(self, shape: torch.Size) -> object:
        return tuple(id(s) if isinstance(s, Tensor) else s for s in (self.lower, self.upper))

    def _description(self) -> str:
        return repr(self)


@dataclass(frozen=True)
class Simplex(Constraint):
    """Keep the entries non-negative, with a sum of 1 along one dimension.

    Args:
        dim: that dimension. The default makes each row a distribution.

    Example:
        >>> from torch_fletcher import minimize
        >>> target = torch.tensor([1, 0.5, -1])
        >>> minimize(lambda x: (x - target).square().sum(), [1, 1, 1], Simplex()).x
        tensor([0.7500, 0.2500, 0.0000], dtype=torch.float64)
    """

    dim: int = -1
    _shards: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if isinstance(self.dim, bool) or not isinstance(self.dim, int):
            raise TypeError(f"dim must be an int; got {self.dim!r}")

    def value(self, x: Tensor) -> Tensor:
        """Return each sum's distance from 1."""
        return x.sum(self.dim) - 1

    def check(self, shape: torch.Size) -> None:
        if not -len(shape) <= self.dim < len(shape):
            raise ValueError(f"it has {len(shape)} dimensions. Choose a dim among them.")
        if shape.numel() == 0:
            raise ValueError("it is empty.")

    def _meaning(self, shape: torch.Size) -> object:
        return Simplex, self.dim % max(len(shape), 1)

    def _description(self) -> str:
        return repr(self)


def _bound(given: Any, name: str, default: float) -> Tensor | float:
    """Return a bound as a float or tensor. A tensor is not copied, so edits and gradients work."""
    if given is None:
        return default
    if not isinstance(given, Tensor):
        try:
            array = np.array(given, dtype=object)
            given = torch.from_numpy(np.where(array == None, default, array).astype(float))  # noqa: E711
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number, a tensor or None; got {given!r}") from None
        return given if given.ndim else float(given)
    if given.is_complex():
        raise TypeError(f"{name} must be real; got {given.dtype}")
    return given


def _on_device(side: Tensor | float, device: torch.device) -> Tensor:
    """Return a bound as a tensor, in float64 unless it has a dtype or the device lacks that."""
    t = side if isinstance(side, Tensor) else torch.tensor(side, dtype=torch.float64, device="cpu")
    if t.device != device and t.dtype == torch.float64 and not has_float64(device):
        t = t.float()
    return upload(t, device)
