"""Naming the cause when the user's function fails in a way that a newcomer would not recognise."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from ..errors import ConstraintError, FletcherError


@contextmanager
def explaining_numpy() -> Iterator[None]:
    """Turn the errors that NumPy raises on a tensor with a graph into advice."""
    try:
        yield
    except (RuntimeError, TypeError, AttributeError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
        if isinstance(error, FletcherError) or not ("numpy" in packages or "numpy" in str(error)):
            raise
        raise NotTorchError(
            "The loss and the constraint get tensors, and must be written with torch operations so "
            "that autograd can differentiate them. Write torch.sin for np.sin, and make constants "
            f"tensors with torch.as_tensor. The error was: {error}"
        ) from error


class NotTorchError(ConstraintError, TypeError):
    """It is each of the errors that NumPy would have raised."""


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Let autograd record, even on tensors that were made in inference mode."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), _CopyInferenceTensors():
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses to save such a tensor, but takes a copy of it."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if torch.is_grad_enabled():
            args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs))
        return func(*args, **kwargs or {})


def _ordinary(t: Tensor) -> Tensor:
    return t.clone() if t.is_inference() else t
