"""Dense factorisations, run on the host for a device that lacks them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

#: MPS has no QR factorisation and no symmetric eigensolver.
WITHOUT_KERNELS = {"mps"}


def factorised(kernel: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Return the kernel's result, which is one tensor or several, on the device of the first."""
    device = tensors[0].device
    if device.type not in WITHOUT_KERNELS:
        return kernel(*tensors, **options)
    result = kernel(*(t.cpu() for t in tensors), **options)
    return result.to(device) if isinstance(result, Tensor) else tuple(t.to(device) for t in result)
