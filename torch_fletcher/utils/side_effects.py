"""Undoing what a call of the user's code does to module buffers and the global random state."""

from __future__ import annotations

import re
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from .nests import tensors_in
from .torch_private import intercepting

_HOOK_WARNING = "ignore", re.compile("Using `torch.compile.*global hooks"), UserWarning, None, 0


class SideEffects:
    """A snapshot of the random state and of module buffers, which `rewind` puts back."""

    def __init__(self, devices: Collection[torch.device], buffers: Iterable[Tensor] = ()) -> None:
        self._devices = [device for device in devices if device.type != "cpu"]
        self._buffers = {buffer: buffer.detach().clone() for buffer in buffers}
        self.save_random_state()

    @property
    def buffers(self) -> list[Tensor]:
        return list(self._buffers)

    def save_random_state(self) -> None:
        self._was_only_thread = threading.active_count() == 1
        self._states = _random_states(self._devices)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Save the buffers of each module in training mode just before this thread runs it."""
        thread = threading.get_ident()

        def save(module: nn.Module, _: object) -> None:
            if threading.get_ident() == thread:
                # DataParallel runs its layers in threads of its own.
                for each in module.modules() if isinstance(module, nn.DataParallel) else [module]:
                    self._save_buffers(each)

        with _without_hook_warning(), nn.modules.module.register_module_forward_pre_hook(save):
            yield

    def now(self) -> SideEffects:
        """Return a new snapshot of the same generators and buffers."""
        return SideEffects(self._devices, self._buffers)

    def rewind(self, *, random_state: bool = True) -> None:
        """All threads share the random state, so rewind it only for code that `has_drawn`."""
        for buffer, saved in self._buffers.items():
            buffer.data.copy_(saved)
        if random_state:
            torch.set_rng_state(self._states[0])
            for device, state in zip(self._devices, self._states[1:], strict=True):
                torch.get_device_module(device).set_rng_state(state, device)

    def has_drawn(self, function: Callable[[], Any] | None = None, result: Any = None) -> bool:
        """Return whether the code that ran since the snapshot drew from a global generator.

        If another thread may have done it, ``function`` runs that code again to find out, and
        without one the answer is no. It counts as drawing, too, if it does not repeat ``result``:
        it may draw in threads of its own, or in a kernel from outside torch.
        """
        if all(map(torch.equal, self._states, _random_states(self._devices))):
            return False
        if self._was_only_thread and threading.active_count() == 1:
            return True
        if function is None:
            return False
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return True  # A call on one rank alone would wait for the others for ever.
        after, drawn = self.now(), False
        self.rewind(random_state=False)
        try:
            with intercepting(detector := _DrawDetector(self._devices)) as is_watched:
                again = function()
            drawn = detector.found or not is_watched or not _is_repeated(result, again)
        finally:
            after.rewind(random_state=drawn)
        return drawn

    def _save_buffers(self, module: nn.Module) -> None:
        if module.training:
            for buffer in module.buffers(recurse=False):
                if buffer not in self._buffers:
                    self._buffers[buffer] = buffer.detach().clone()


def _random_states(devices: Iterable[torch.device]) -> list[Tensor]:
    return [torch.get_rng_state(), *(torch.get_device_module(d).get_rng_state(d) for d in devices)]


def _is_repeated(first: Any, second: Any) -> bool:
    return all(
        a.shape == b.shape and torch.allclose(a, b, equal_nan=True)
        for a, b in zip(tensors_in(first), tensors_in(second), strict=False)
    )


@contextmanager
def _without_hook_warning() -> Iterator[None]:
    """Silence what a compiled module says of global hooks.

    ``catch_warnings`` is not safe under threads, and it and ``filterwarnings`` make Python forget
    which warnings it has shown.
    """
    filters: Any = warnings.filters if "torch._dynamo" in sys.modules else []
    filters.insert(0, _HOOK_WARNING)
    try:
        yield
    finally:
        with suppress(ValueError):  # The user's code has reset the filters.
            filters.remove(_HOOK_WARNING)


class _DrawDetector:
    """Runs operators, and notes whether one of them draws from a global generator."""

    def __init__(self, devices: Sequence[torch.device]) -> None:
        self._devices, self.found = devices, False

    def __call__(self, func: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self.found or torch.Tag.nondeterministic_seeded not in getattr(func, "tags", ()):
            return func(*args, **kwargs)
        before = _random_states(self._devices)
        given = [a.get_state() for a in (*args, *kwargs.values()) if isinstance(a, torch.Generator)]
        result = func(*args, **kwargs)
        if not given or any(torch.equal(given[0], state) for state in before):
            self.found = not all(map(torch.equal, before, _random_states(self._devices)))
        return result
