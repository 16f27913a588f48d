"""Explaining the errors that come from using NumPy in a loss or a constraint."""

from __future__ import annotations

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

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
    """NumPy was used on a tensor. It is a ``RuntimeError`` and a ``TypeError``, as NumPy's are."""
