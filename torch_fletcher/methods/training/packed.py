"""Holding a stack of Hermitian matrices in little more than half its memory."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

# Narrower panels would save a little more, and cost more calls.
_MAX_PANELS, _MIN_WIDTH = 8, 16


def packed(matrices: Tensor) -> Callable[[], Tensor]:
    """Keep the panels on and above the diagonal. Return a function that gives back the whole."""
    shape, order = matrices.shape, matrices.shape[-1]
    width = max(_MIN_WIDTH, -(-order // _MAX_PANELS))
    panels = {i: matrices[:, i : i + width, i:].clone() for i in range(0, order, width)}

    def unpack() -> Tensor:
        whole = panels[0].new_empty(shape)
        for i, panel in panels.items():
            whole[:, i:, i : i + width] = panel.mH
            whole[:, i : i + width, i:] = panel
        return whole

    return unpack
