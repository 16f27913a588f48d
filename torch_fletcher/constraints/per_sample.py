"""`PerSample`: equations at many points, whose Jacobian costs time linear in their number."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .function import Function, Inequality


class PerSample:
    """The equations ``function(*data) = 0``, where row i reads only row i of each tensor.

    It means the same as ``lambda: function(*data)``. But the time of a step then grows with the
    number of samples, and not with its square. For inequalities, put it inside `Inequality`.

    Args:
        function: takes any subset of the samples, and returns a tensor, or a sequence of tensors,
            whose first dimension counts them. It reads the parameters itself.
        *data: tensors whose first dimension counts the samples.

    Example:
        >>> import torch
        >>> from torch_fletcher import FletcherOptimizer
        >>> net = torch.nn.Linear(1, 1)
        >>> points, values = torch.tensor([[0.0], [1.0]]), torch.tensor([[1.0], [3.0]])
        >>> FletcherOptimizer(net, PerSample(lambda x, y: net(x) - y, points, values)).restore()
        >>> round(net.weight.item(), 3), round(net.bias.item(), 3)
        (2.0, 1.0)
    """

    def __init__(self, function: Function, *data: Tensor) -> None:
        if isinstance(function, type | Inequality | PerSample) or not callable(function):
            raise TypeError(
                f"PerSample takes a function and then its data; got {function!r}. For "
                "inequalities, write Inequality(PerSample(function, *data))."
            )
        if not data or not all(isinstance(t, Tensor) and t.ndim for t in data):
            raise TypeError(
                "PerSample needs one or more tensors after the function, each with a row for every "
                "sample. Let the function read anything else from outside."
            )
        if len(lengths := {len(t) for t in data}) > 1 or 0 in lengths:
            raise ValueError(
                "PerSample's tensors must have the same number of rows, and at least one; got "
                f"{[len(t) for t in data]}."
            )
        self.function, self.data = function, data

    def __call__(self) -> Any:
        return self.function(*self.data)

    def __repr__(self) -> str:
        return f"PerSample({self.function!r}, {len(self.data[0])} samples)"


def is_per_sample(item: object) -> bool:
    return isinstance(item.function if isinstance(item, Inequality) else item, PerSample)
