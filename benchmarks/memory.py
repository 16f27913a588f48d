"""The peak memory of Adam steps on models of many layers, in copies of the weights. Linux only.

It counts all memory beyond the weights and their gradients, the optimizer's state included.

Usage: python -m benchmarks.memory
"""

import ctypes
import multiprocessing
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn

from torch_fletcher import FletcherOptimizer
from torch_fletcher.nn import OrthogonalConv2d, OrthogonalLinear

from .timing import header, row

MODELS: dict[str, tuple[int, Callable[[], nn.Module]]] = {
    "36 convolutions 320×320×3×3": (36, lambda: OrthogonalConv2d(320, 320, 3)),
    "36 layers 1024×1024": (36, lambda: OrthogonalLinear(1024, 1024)),
    "1,000 layers 128×128": (1000, lambda: OrthogonalLinear(128, 128)),
}


def resident_bytes(field: str) -> int:
    match = re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return 1024 * int(match[1])


def copies(name: str, kind: Callable[..., torch.optim.Optimizer]) -> float:
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Adam is stepping")  # It does so on purpose.
    count, layer = MODELS[name]
    for size in 1, count:  # The first round loads what torch imports lazily.
        model = nn.ModuleList(layer() for _ in range(size))
        for p in model.parameters():
            p.grad = torch.randn_like(p)
        ctypes.CDLL(None).malloc_trim(0)  # Else the step could hide in memory that is free already.
        Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
        before, optimizer = resident_bytes("VmRSS"), kind(model.parameters())
        for _ in range(3):
            optimizer.step()
        gain = resident_bytes("VmHWM") - before
    return gain / sum(p.nbytes for p in model.parameters())


if __name__ == "__main__":
    header("Model", "Ours", "Capturable", "Plain Adam")
    kinds = FletcherOptimizer, partial(FletcherOptimizer, capturable=True), torch.optim.Adam
    for name in MODELS:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            found = pool.starmap(copies, [(name, kind) for kind in kinds], 1)
        row(name, *(f"{figure:.2f}" for figure in found))
