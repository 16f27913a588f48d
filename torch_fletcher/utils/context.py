"""Overriding torch's settings for the length of a call: precision, kernels, compilation, modes."""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial, wraps
from typing import Any, ClassVar, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .nests import map_tensors
from .torch_private import (
    fp32_precision,
    overrideable_attention,
    set_cudnn_tf32,
    set_fp32_precision,
    stance_restorer,
)

P = ParamSpec("P")
R = TypeVar("R")
#: The calls that undo some changes, to be made last first. Each may be made twice.
Journal = list[Callable[[], object]]

_LOCK = threading.RLock()
# Each level of ``fp32_precision`` that is "none" reads as the level above it. Torch's public
# attributes cannot set them all.
_PARENTS = ("generic", "all"), ("cuda", "all"), ("mkldnn", "all")
_MATMULS = ("cuda", "matmul"), ("mkldnn", "matmul")
_CUDNN = ("cuda", "conv"), ("cuda", "rnn")
_MKLDNN = ("mkldnn", "conv"), ("mkldnn", "rnn")


class OnExit:
    """A ``finally`` clause for a generator's ``yield``, which is skipped if that is abandoned.

    Ctrl-C inside contextlib can leave a generator suspended until its traceback is freed, as in a
    notebook at the next error. By then, what it would put back is out of date.
    """

    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not GeneratorExit:
            self._action()


class Override:
    """Overrides a setting of the whole process, until the last thread that needs that has left.

    Threads leave in any order, so they share one stack: each undoes the latest change, whoever
    made it. The last to leave thus restores what the first found.

    Ctrl-C can land on any line. So how to undo a change is noted before it is made, and
    `restoring_settings` finishes what was left undone.
    """

    #: The thread of each instance that has been entered, and a journal for each.
    _holders: ClassVar[dict[Override, int]]
    _journals: ClassVar[list[Journal]]

    def __init_subclass__(cls) -> None:
        cls._holders, cls._journals = {}, []

    def _is_needed(self) -> bool:
        return True

    def _apply(self, journal: Journal) -> None:
        raise NotImplementedError

    def __enter__(self) -> None:
        with _LOCK:
            if (is_needed := self._is_needed()) or self._journals:
                self._holders[self] = threading.get_ident()
                self._journals.append([])
            if is_needed:
                self._apply(self._journals[-1])

    def __exit__(self, *_: object) -> None:
        if self in self._holders:
            self._release([self])

    @classmethod
    def _release(cls, holders: Sequence[Override]) -> None:
        with _LOCK:
            for each in holders:
                cls._holders.pop(each, None)
            while len(cls._journals) > len(cls._holders):
                while journal := cls._journals[-1]:
                    journal[-1]()
                    journal.pop()
                cls._journals.pop()

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Inside this context, give the setting back to the user, unless others still need it."""
        self.__exit__()
        with OnExit(self.__enter__):
            yield


def restoring_settings(function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
    """Call a function, and undo any `Override` that Ctrl-C has left, in it or before it."""
    had_grad = torch.is_grad_enabled()
    _release_abandoned()
    try:
        return function(*args, **kwargs)
    except BaseException:
        torch.set_grad_enabled(had_grad)
        with suppress(RuntimeError):  # The interrupt may have come just before the lock's release.
            _LOCK.release()
        _release_abandoned()
        raise


def _release_abandoned() -> None:
    """Release this thread's overrides, unless this call is inside another."""
    if kinds := [kind for kind in _OVERRIDES if kind._holders or kind._journals]:
        frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
        if sum(frame.f_code is restoring_settings.__code__ for frame in frames) == 1:
            thread = threading.get_ident()
            for kind in kinds:
                kind._release([each for each, own in [*kind._holders.items()] if own == thread])


def _set_levels(levels: Sequence[tuple[str, str]], value: str, journal: Journal) -> None:
    """Set levels of ``fp32_precision``. Their own values can be read only under no parent's."""

    def write(level: tuple[str, str], value: str) -> str:
        journal.append(partial(set_fp32_precision, level, before := fp32_precision(level)))
        set_fp32_precision(level, value)
        return before

    parents = [write(level, "none") for level in _PARENTS]
    for level in levels:
        write(level, value)
    for level, own in zip(_PARENTS, parents, strict=True):
        set_fp32_precision(level, own)


class FullPrecision(Override):
    """Turns off reduced-precision float32 products, and then puts the user's setting back.

    With TF32's ten-bit mantissa, an orthogonal matrix cannot be told from one at ‖h‖ = 5e-3.
    """

    def _is_needed(self) -> bool:
        try:
            return torch.get_float32_matmul_precision() != "highest"
        except RuntimeError:  # It was set for each backend, which this getter refuses to sum up.
            return True

    def _apply(self, journal: Journal) -> None:
        _set_levels(_MATMULS, "ieee", journal)
        overall = torch.get_float32_matmul_precision()
        journal.append(partial(torch.set_float32_matmul_precision, overall))
        torch.set_float32_matmul_precision("highest")


class FullConvolutions(Override):
    """The same for convolutions and recurrent layers, where cuDNN uses TF32 by default.

    That default follows the levels above it, and torch can only put back a fixed value. So it is
    left alone unless CUDA is in use.
    """

    def _is_needed(self) -> bool:
        levels = _MKLDNN + _CUDNN * uses_cuda()
        return any(fp32_precision(level) in ("tf32", "bf16") for level in levels)

    def _apply(self, journal: Journal) -> None:
        _set_levels(_MKLDNN, "ieee", journal)
        if uses_cuda():
            # ``cudnn.flags`` reads the older flag, which raises unless it agrees with the levels.
            _set_levels(_CUDNN, "tf32", journal)
            try:
                was_allowed = torch.backends.cudnn.allow_tf32
            except RuntimeError:
                was_allowed = False
            journal.append(partial(set_cudnn_tf32, was_allowed))
            set_cudnn_tf32(False)
            for level in _CUDNN:
                set_fp32_precision(level, "ieee")


def uses_cuda() -> bool:
    return bool(torch.cuda.is_initialized())


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function under `FullPrecision`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with FullPrecision():
            return function(*args, **kwargs)

    return call


class PlainAttention(Override):
    """Turns off the fused attention kernels, which lack double backward."""

    def _apply(self, journal: Journal) -> None:
        # ``sdpa_kernel`` must be left by the thread that entered it, and its exit may be cut short.
        for name in "math", "flash", "mem_efficient", "cudnn":
            enable = getattr(torch.backends.cuda, f"enable_{name}_sdp")
            journal.append(partial(enable, getattr(torch.backends.cuda, f"{name}_sdp_enabled")()))
            enable(name == "math")
        is_on, enable = overrideable_attention()
        journal.append(partial(enable, is_on))
        enable(False)


class _Eager(Override):
    """Turns off compiled code, which lacks double backward."""

    def _is_needed(self) -> bool:
        return _may_compile()

    def _apply(self, journal: Journal) -> None:
        journal.append(stance_restorer())
        stance = torch.compiler.set_stance("force_eager")  # The call itself sets it.
        journal.append(partial(stance.__exit__, None, None, None))


_OVERRIDES = Override.__subclasses__()


def _may_compile() -> bool:
    """Nothing is compiled unless the compiler is loaded, and loading it takes a second."""
    return torch.compiler.is_compiling() or "torch._dynamo" in sys.modules


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Make a public call a graph break for ``torch.compile``, whose stance cannot be set in it."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        run = torch.compiler.disable(restoring_settings) if _may_compile() else restoring_settings
        return cast(R, run(function, *args, **kwargs))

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
    products, convolutions, attention = FullPrecision(), FullConvolutions(), PlainAttention()
    with torch.no_grad(), without_autocast(device), products, convolutions, attention, _Eager():
        yield products, convolutions, attention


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
