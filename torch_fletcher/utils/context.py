"""Control of the state around a call to the user's code: RNG, buffers, autocast, kernels."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


class SideEffects:
    """A snapshot of the random state and of module buffers, which `rewind` puts back."""

    def __init__(self, devices: Collection[torch.device], buffers: Iterable[Tensor] = ()) -> None:
        self._devices, self._host_state = devices, torch.get_rng_state()
        self._device_states = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type != "cpu"
        }
        self._buffers = {buffer: buffer.detach().clone() for buffer in buffers}

    @property
    def buffers(self) -> list[Tensor]:
        return list(self._buffers)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Save the buffers of each module in training mode just before it first runs."""
        hook = nn.modules.module.register_module_forward_pre_hook(self._save_buffers)
        with hook, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
            yield

    def now(self) -> SideEffects:
        """Return a new snapshot of the same generators and buffers."""
        return SideEffects(self._devices, self._buffers)

    def rewind(self, *, random_state: bool = True) -> None:
        for buffer, saved in self._buffers.items():
            buffer.data.copy_(saved)
        if random_state:
            torch.set_rng_state(self._host_state)
            for device, state in self._device_states.items():
                torch.get_device_module(device).set_rng_state(state, device)

    def _save_buffers(self, module: nn.Module, _: object) -> None:
        if module.training:
            for buffer in module._buffers.values():
                if buffer is not None and buffer not in self._buffers:
                    self._buffers[buffer] = buffer.detach().clone()


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Swap compiled code and fused attention, which lack double backward, for eager operators."""
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        # Nothing is compiled unless the compiler is loaded, and loading it takes a second.
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


class FullPrecision:
    """Turns off reduced-precision float32 products, and then puts the user's setting back.

    With TF32's ten-bit mantissa, an orthogonal matrix cannot be told from one at ‖h‖ = 5e-3.
    """

    _BACKENDS = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    _undo: ExitStack | None = None

    def __enter__(self) -> None:
        try:
            precision = torch.get_float32_matmul_precision()
        except RuntimeError:  # It was set for each backend, which this getter refuses to sum up.
            precision = None
        if precision == "highest":
            return
        self._undo = undo = ExitStack()
        for backend in self._BACKENDS:
            undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        if precision is None:
            for backend in self._BACKENDS:
                backend.fp32_precision = "ieee"
        else:
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: object) -> None:
        if self._undo:
            self._undo.close()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which products on this device keep the dtype of their inputs."""
    kind = device.type
    is_on = kind != "meta" and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


@contextmanager
def differentiating(device: torch.device) -> Iterator[None]:
    """Set up for the solver's algebra: no grad, full precision, twice differentiable kernels."""
    with torch.no_grad(), without_autocast(device), FullPrecision(), twice_differentiable():
        yield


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
            args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs))
        return func(*args, **kwargs or {})


def _ordinary(t: Tensor) -> Tensor:
    return t.clone() if t.is_inference() else t
