"""Holding a stack of Hermitian matrices in little more than half its memory."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

# Narrower panels would save a little more, and cost more calls.
_MAX_PANELS, MIN_WIDTH = 8, 16


class Packed:
    """The panels on and above the diagonal. They are allocated once, which spares the heap."""

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        *stack, order, _ = self._shape = shape
        self._width = width = max(MIN_WIDTH, -(-order // _MAX_PANELS))
        self._panels = {
            i: torch.empty(*stack, min(width, order - i), order - i, dtype=dtype, device=device)
            for i in range(0, order, width)
        }

    def store(self, matrices: Tensor) -> None:
        for i, panel in self._panels.items():
            panel.copy_(matrices[..., i : i + self._width, i:])

    def whole(self) -> Tensor:
        whole = self._panels[0].new_empty(self._shape)
        for i, panel in self._panels.items():
            whole[..., i:, i : i + self._width] = panel.mH
            whole[..., i : i + self._width, i:] = panel
        return whole
