"""Explaining the errors that come from using NumPy in a loss or a constraint."""

from __future__ import annotations

import dis
import inspect
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import numpy as np

from ..errors import ConstraintError, is_refusal

_LIBRARIES = "torch", "torch_fletcher", "contextlib"


@contextmanager
def explaining_numpy() -> Iterator[None]:
    """Turn the errors that NumPy raises on a tensor with a graph into advice."""
    try:
        yield
    except (RuntimeError, TypeError, AttributeError) as error:
        if not (is_refusal(error) and _comes_from_numpy(error)):
            raise
        raise NotTorchError(
            "The loss and the constraint get tensors, and must be written with torch operations so "
            "that autograd can differentiate them. Write torch.sin for np.sin, and make constants "
            f"tensors with torch.as_tensor. The error was: {error}"
        ) from error


def _comes_from_numpy(error: Exception) -> bool:
    """Return whether NumPy raised the error, or the user's line that raised it uses an array."""
    frames = [*traceback.walk_tb(error.__traceback__)]
    if any(_package(f) == "numpy" or f.f_code.co_name == "__array__" for f, _ in frames):
        return True
    own = [(f, line) for f, line in frames if _package(f) not in _LIBRARIES]
    for name, value in _names_on_line(*own[-1]) if own else ():
        is_array = value is np or isinstance(value, np.ndarray | np.generic)
        # Torch refuses an array with a TypeError, and .numpy() with a RuntimeError.
        if name == "numpy" or (is_array and not isinstance(error, RuntimeError)):
            return True
    return False


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _names_on_line(frame: FrameType, line: int) -> Iterator[tuple[str, object]]:
    """Yield the variables and attributes that a line reads, with their values where known."""
    scope, value = {**frame.f_globals, **frame.f_locals}, None
    spans = [range(start, end) for start, end, number in frame.f_code.co_lines() if number == line]
    for each in dis.get_instructions(frame.f_code):
        if "LOAD_" not in each.opname or each.opcode in dis.hasconst:
            continue
        if any(each.offset in span for span in spans):
            for name in each.argval if isinstance(each.argval, tuple) else [str(each.argval)]:
                is_attribute = each.opname in ("LOAD_ATTR", "LOAD_METHOD")
                value = (
                    inspect.getattr_static(value, name, None) if is_attribute else scope.get(name)
                )
                yield name, value


class NotTorchError(ConstraintError, TypeError):
    """NumPy was used on a tensor. It is a ``RuntimeError`` and a ``TypeError``, as NumPy's are."""
