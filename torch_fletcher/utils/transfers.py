"""Moving small tensors between an accelerator and the host, with few waits for the device.

Reading a number makes the host wait until the device has done all its queued work. So code that
will branch on several numbers first makes each a `Pending`, and then one wait reads them all.
"""

from __future__ import annotations

import threading
import weakref
from collections import defaultdict

import torch
from torch import Tensor

# Up to this many entries are sent as the arguments of kernels, where memory cannot be pinned.
_MAX_ARGUMENTS = 128


class Pending:
    """A real or boolean tensor that the host will need. Do not write to it before it is read."""

    __slots__ = ("__weakref__", "_tensor")

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        if not tensor.is_cpu:
            _UNREAD.items.add(self)

    def get(self) -> Tensor:
        """Return it on the host. If that takes a wait, read all that are pending in this thread."""
        if not self._tensor.is_cpu:
            by_device = defaultdict(list)
            for each in {self, *_UNREAD.items}:
                if not each._tensor.is_cpu:
                    by_device[each._tensor.device].append(each)
            _UNREAD.items.clear()
            for batch in by_device.values():
                tensors = [each._tensor.detach() for each in batch]
                joined = torch.cat([t.flatten() for t in tensors]).cpu()
                pieces = joined.split([t.numel() for t in tensors])
                for each, t, piece in zip(batch, tensors, pieces, strict=True):
                    each._tensor = piece.to(t.dtype, copy=True).view(t.shape)
        return self._tensor

    def item(self) -> float:
        return self.get().item()


class _Unread(threading.local):
    def __init__(self) -> None:
        self.items: weakref.WeakSet[Pending] = weakref.WeakSet()


_UNREAD = _Unread()


def download(t: Tensor) -> Tensor:
    """Return a tensor on the host, and read all that are pending with it."""
    return t if t.is_cpu else Pending(t).get()


def upload(t: Tensor, device: torch.device) -> Tensor:
    """Return a tensor on the device. A plain copy from the host would wait, as a read does."""
    if t.device == device:
        return t
    if not t.is_cpu or t.requires_grad:
        return t.to(device)
    if t.numel() <= 1:
        return torch.full(t.shape, t.item() if t.numel() else 0, dtype=t.dtype, device=device)
    if device.type == "cuda":
        return t.pin_memory().to(device, non_blocking=True)
    if t.numel() > _MAX_ARGUMENTS:
        return t.to(device)
    entries = torch.zeros(t.numel(), dtype=t.dtype, device=device)
    torch._foreach_add_(entries.unbind(), t.flatten().tolist())
    return entries.view(t.shape)


def upload_indices(indices: Tensor, device: torch.device) -> Tensor:
    """Return `upload` of a vector of indices. A range of any length needs no transfer."""
    if indices.device == device or not len(indices):
        return upload(indices, device)
    if (indices.diff() == 1).all():
        return torch.arange(int(indices[0]), int(indices[-1]) + 1, device=device)
    return upload(indices, device)


def has_data(t: Tensor) -> bool:
    """Return False for a tensor that has only a shape, as while a program is traced."""
    return not (t.is_meta or type(t).__name__ == "FakeTensor")


def has_float64(device: torch.device) -> bool:
    """MPS has none."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True
