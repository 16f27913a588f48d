"""The arguments that say how a parameter is read as matrices: ``mode``, ``chunks`` and ``dim``."""

from __future__ import annotations

from numbers import Integral
from typing import Any


def checked_layout(mode: Any, chunks: Any, dim: Any) -> dict[str, Any]:
    """Return ``chunks`` and ``dim`` as ints or a tuple of them, or raise."""
    if mode not in (None, "batch", "flatten"):
        raise ValueError(f"mode must be 'batch', 'flatten' or None; got {mode!r}")
    is_list = isinstance(chunks, list | tuple)
    numbers = chunks if is_list else [chunks]
    if not (numbers and all(map(_is_int, numbers))):
        raise TypeError(f"chunks must be an int, or a list of sizes; got {chunks!r}")
    if min(numbers) < 1:
        raise ValueError(f"chunks must be at least 1; got {chunks}")
    if not _is_int(dim):
        raise TypeError(f"dim must be an int; got {dim!r}")
    return {"chunks": tuple(map(int, chunks)) if is_list else int(chunks), "dim": int(dim)}


def _is_int(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)
