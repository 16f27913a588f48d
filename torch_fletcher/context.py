"""Control over what surrounds a call to the user's code: RNG, buffers, autocast, kernels."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel


class SideEffects:
    """The random state and the module buffers as they were, to be put back with `rewind`."""

    def __init__(self, device: torch.device, buffers: Iterable[Tensor] = ()) -> None:
        self._device = device
        self._backend = None if device.type == "cpu" else torch.get_device_module(device)
        self._host_state = torch.get_rng_state()
        self._device_state = self._backend and self._backend.get_rng_state(device)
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
        """Return the present values of all that this object has saved."""
        return SideEffects(self._device, self._buffers)

    def rewind(self, *, random_state: bool = True) -> None:
        for buffer, saved in self._buffers.items():
            buffer.data.copy_(saved)
        if random_state:
            torch.set_rng_state(self._host_state)
            if self._backend:
                self._backend.set_rng_state(self._device_state, self._device)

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


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Turn autocast off, if it is on."""
    if torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def differentiating(device: torch.device) -> Iterator[None]:
    """Set up for our own algebra on the user's functions, which turn gradients on themselves."""
    with torch.no_grad(), full_precision(device), twice_differentiable():
        yield
