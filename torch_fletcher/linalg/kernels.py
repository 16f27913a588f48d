"""Dense factorisations, run on the host for a device that lacks them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..utils.transfers import download, upload

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

#: MPS has no QR factorisation and no symmetric eigensolver.
WITHOUT_KERNELS = {"mps"}


def factorised(kernel: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Return the kernel's result, which is one tensor or several, on the device of the first."""
    device = tensors[0].device
    if ("cpu" if tensors[0].is_cpu else device.type) not in WITHOUT_KERNELS:
        return kernel(*tensors, **options)
    result = kernel(*(t.cpu() for t in tensors), **options)
    return result.to(device) if isinstance(result, Tensor) else tuple(t.to(device) for t in result)


def on_host(t: Tensor) -> Array:
    """Return a tensor as a float64 NumPy array, whose small operations have less overhead."""
    return download(t).numpy().astype(np.float64, copy=False)


def like(array: Array, t: Tensor) -> Tensor:
    """Return an array as a tensor with the dtype and device of ``t``."""
    tensor = torch.from_numpy(array)
    return tensor if t.is_cpu and t.dtype == tensor.dtype else upload(tensor.to(t.dtype), t.device)
