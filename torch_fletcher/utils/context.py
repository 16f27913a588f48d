"""Overriding torch's settings for the length of a call: precision, kernels, compilation, modes."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial, wraps
from typing import Any, ClassVar, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from .nests import map_tensors
from .torch_private import swap_fp32_precision

P = ParamSpec("P")
R = TypeVar("R")
Undo = Callable[[], object]

_LOCK = threading.Lock()
# Each level of ``fp32_precision`` that is "none" reads as the level above it. Torch's public
# attributes cannot set them all.
_PARENTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_MATMULS = ("cuda", "matmul"), ("mkldnn", "matmul")


class Override:
    """Overrides a setting of the whole process, until the last thread that needs that has left.

    Threads leave in any order, so they share one stack: each undoes the latest change, whoever
    made it. The last to leave thus restores what the first found.
    """

    _stack: ClassVar[list[Undo | None]]
    _is_on_stack = False

    def __init_subclass__(cls) -> None:
        cls._stack = []

    def _apply(self) -> Undo | None:
        """Change the setting, and return how to undo that, or ``None`` if nothing was changed."""
        raise NotImplementedError

    def __enter__(self) -> None:
        with _LOCK:
            if (undo := self._apply()) or self._stack:
                self._stack.append(undo)
                self._is_on_stack = True

    def __exit__(self, *_: object) -> None:
        if self._is_on_stack:
            with _LOCK:
                self._is_on_stack = False
                if undo := self._stack.pop():
                    undo()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Inside this context, give the setting back to the user, unless others still need it."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


class FullPrecision(Override):
    """Turns off reduced-precision float32 products, and then puts the user's setting back.

    With TF32's ten-bit mantissa, an orthogonal matrix cannot be told from one at ‖h‖ = 5e-3.
    """

    def _apply(self) -> Undo | None:
        try:
            if torch.get_float32_matmul_precision() == "highest":
                return None
        except RuntimeError:  # It was set for each backend, which this getter refuses to sum up.
            pass
        parents = [swap_fp32_precision(level, "none") for level in _PARENTS]
        own = [swap_fp32_precision(level, "ieee") for level in _MATMULS]
        for level, value in zip(_PARENTS, parents, strict=True):
            swap_fp32_precision(level, value)
        overall = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")

        def undo() -> None:
            torch.set_float32_matmul_precision(overall)
            for level, value in zip(_MATMULS, own, strict=True):
                swap_fp32_precision(level, value)

        return undo


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function under `FullPrecision`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with FullPrecision():
            return function(*args, **kwargs)

    return call


class PlainAttention(Override):
    """Turns off the fused attention kernels, which lack double backward."""

    def _apply(self) -> Undo:
        (stack := ExitStack()).enter_context(sdpa_kernel(SDPBackend.MATH))
        return stack.close


class _Eager(Override):
    """Turns off compiled code, which lacks double backward."""

    def _apply(self) -> Undo | None:
        if not _may_compile():
            return None
        stance = torch.compiler.set_stance("force_eager")  # The call itself sets it.
        return partial(stance.__exit__, None, None, None)


def _may_compile() -> bool:
    """Nothing is compiled unless the compiler is loaded, and loading it takes a second."""
    return torch.compiler.is_compiling() or "torch._dynamo" in sys.modules


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Make a call a graph break for ``torch.compile``, whose stance cannot be set inside it."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return (torch.compiler.disable(function) if _may_compile() else function)(*args, **kwargs)

    return call


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Swap compiled code and fused attention, which lack double backward, for eager operators."""
    with PlainAttention(), _Eager():
        yield


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which products on this device keep the dtype of their inputs."""
    kind = _autocast_type(device)
    is_on = kind and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


@cache
def _autocast_type(device: torch.device) -> str:
    """Return the device's type, or "" if it has no autocast."""
    return device.type if torch.amp.is_autocast_available(device.type) else ""


@contextmanager
def differentiating(device: torch.device) -> Iterator[Sequence[Override]]:
    """Set up for the solver's algebra: no grad, full precision, twice differentiable kernels.

    It yields the overrides that a callback can do without.
    """
    precision, attention = FullPrecision(), PlainAttention()
    with torch.no_grad(), without_autocast(device), precision, attention, _Eager():
        yield precision, attention


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Let autograd record, even on tensors that were made in inference mode."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), _CopyInferenceTensors():
        yield


class _CopyInferenceTensors(TorchFunctionMode):
    """Replaces inference tensors, which autograd refuses to save, by copies."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if torch.is_grad_enabled():
            args, kwargs = map_tensors(_ordinary, (args, kwargs))
        return func(*args, **kwargs or {})


def _ordinary(t: Tensor) -> Tensor:
    return t.clone() if t.is_inference() else t
