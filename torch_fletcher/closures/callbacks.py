"""Calling the user's callback and the progress bar after each step of a solve."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..errors import is_refusal
from ..results import Step
from ..utils.context import PlainAttention
from ..utils.counters import running
from ..utils.torch_private import base_of

Callback = Callable[[Step], object]

_ATTENTION = functional.scaled_dot_product_attention, functional.multi_head_attention_forward


class Callbacks:
    """A solve's callback and progress bar. Build it first: it records the caller's grad mode."""

    def __init__(self, callback: Callback | None, progress: bool, max_steps: int) -> None:
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of one Step; got {callback!r}")
        self._callback, self._grad_mode = callback, torch.is_grad_enabled()
        self._bar: Any = None
        if progress:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=max_steps, unit="step")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def ask_to_stop(self, step: Step, show: Callable[[], AbstractContextManager[None]]) -> bool:
        """Report a step, and return whether to stop.

        ``show`` writes the parameters and the state, and returns the context for the callback.
        """
        if self._bar is not None:
            text = f"f={step.f:.6g} ‖h‖={step.constraint_norm:.1e} ‖r‖={step.grad_norm:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
        if self._callback is None:
            return False
        try:
            with show(), running(None), torch.set_grad_enabled(self._grad_mode), _CallbackMode():
                return _is_true(self._callback(step))
        except StopIteration:
            return True


def _is_true(answer: Any) -> bool:
    """Return whether it is a true boolean. A count, as from ``file.write``, must stop nothing."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and bool(answer)
    is_array_like = isinstance(answer, bool | np.bool_ | np.ndarray)
    return is_array_like and np.asarray(answer).dtype == bool and bool(answer)


class _CallbackMode(TorchFunctionMode):
    """Lets a callback take derivatives, and yet treat tensors as it could under ``no_grad``.

    It may hand them to NumPy and edit them in place. What it keeps is detached afterwards, as the
    next step overwrites the point that any graph would refer to.
    """

    def __init__(self) -> None:
        super().__init__()
        self._made: list[weakref.ref[Tensor]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        may_differentiate = func in _ATTENTION and torch.is_grad_enabled()
        try:
            with PlainAttention() if may_differentiate else nullcontext():
                result = func(*args, **kwargs)
        except RuntimeError as error:
            if not (is_refusal(error) and _needs_plain_data(func, kwargs)):
                raise
            with torch.no_grad():
                return func(*args, **kwargs)
        if isinstance(result, Tensor) and result.grad_fn is not None and base_of(result) is None:
            self._made.append(weakref.ref(result))
        return result

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        for reference in self._made:
            if (kept := reference()) is not None:
                kept.detach_()


def _needs_plain_data(func: Any, kwargs: Mapping[str, Any]) -> bool:
    """Return whether a call converts to NumPy or writes in place, which autograd may refuse."""
    name = getattr(func, "__name__", "")
    if name.endswith("__"):
        return name.startswith("__i") or name in ("__array__", "__setitem__")
    writes = name.endswith("_") or kwargs.get("inplace") or kwargs.get("out") is not None
    return bool(writes) or name == "numpy"
