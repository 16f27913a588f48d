"""Calling the user's callback and the progress bar after each step of a solve."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..results import Step
from ..utils.counters import running

Callback = Callable[[Step], object]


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

    def ask_to_stop(self, step: Step, show_point: Callable[[], None]) -> bool:
        """Report a step, and return whether to stop. ``show_point`` writes parameters and state."""
        if self._bar is not None:
            text = f"f={step.f:.6g} ‖h‖={step.constraint_norm:.1e} ‖r‖={step.grad_norm:.1e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
        if self._callback is None:
            return False
        show_point()
        try:
            with running(None), torch.set_grad_enabled(self._grad_mode), _CallbackMode():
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
    """Lets a callback take gradients, and yet treat tensors as it could under ``no_grad``.

    It may hand them to NumPy and edit them in place. What it keeps is detached afterwards, as the
    next step overwrites the point that any graph would refer to.
    """

    def __init__(self) -> None:
        super().__init__()
        self._made: list[weakref.ref[Tensor]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        try:
            result = func(*args, **kwargs or {})
        except RuntimeError as error:
            if not any(sign in str(error) for sign in ("numpy()", "in-place operation", "out=")):
                raise
            with torch.no_grad():
                return func(*args, **kwargs or {})
        if isinstance(result, Tensor) and result.grad_fn is not None and not result._is_view():
            self._made.append(weakref.ref(result))
        return result

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        for reference in self._made:
            if (kept := reference()) is not None:
                kept.detach_()
