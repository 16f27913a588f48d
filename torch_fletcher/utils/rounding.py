"""Rounding levels. Every test against the precision of a dtype uses a level from here."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import cast

import torch
from torch import Tensor

# Sixth differences over eight steps: a smooth function leaves next to nothing in them.
_DIFFERENCE_ORDER, _TABLE_STEPS = 6, 8
# They magnify independent errors about 30 times. Dividing by a third of that overestimates safely.
_NOISE_GAIN = 10
# A step that changes nothing grows by this factor, up to a relative length that bfloat16 resolves.
_STEP_GROWTH, _LONGEST_STEP, _MAX_TABLES = 1e3, 2.0**-8, 7


class Rounding:
    """Relative rounding levels, finest first. Multiply one by the magnitude of the quantity."""

    def __init__(self, eps: float) -> None:
        #: The spacing of numbers near 1. Corrections aim for it, and a shorter step moves nothing.
        self.eps = eps
        #: Rounding level: what remains of a sum that should vanish, after all corrections.
        self.residual = 4 * eps
        #: The most error expected in a computed value. A smaller change in it says nothing.
        self.noise = 10 * eps
        #: A difference above this is clearly real.
        self.margin = 100 * eps
        #: The most by which two evaluations differ if only the order of their sums does.
        self.reordering = 1000 * eps
        #: A singular value below this counts as zero. It is above the noise of a long sum too.
        self.rank = eps ** (3 / 4)
        #: Half of the digits: the step of a one-sided difference, and the accuracy after squaring.
        self.half = eps ** (1 / 2)
        #: A third of them: the step of a central difference, and the accuracy of comparing losses.
        self.third = eps ** (1 / 3)
        #: A quarter of them: a difference agrees with a true derivative to better than this.
        self.quarter = eps ** (1 / 4)


@cache
def rounding_of(dtype: torch.dtype) -> Rounding:
    return Rounding(torch.finfo(dtype).eps)


def measured_noise(function: Callable[[Tensor], Tensor], x: Tensor, step: Tensor) -> Tensor:
    """Return the rounding error in each entry of a function near x, from a table of differences.

    This is the estimate of Moré and Wild. It detects what the dtype of x does not show:
    cancellation, and arithmetic in a lower precision. A nonzero entry that the step leaves
    constant is measured again with a longer step.
    """
    noise, pending = None, None
    longest = _LONGEST_STEP * (1 + x.abs())
    for _ in range(_MAX_TABLES):
        offsets = (k - _TABLE_STEPS / 2 for k in range(_TABLE_STEPS + 1))
        table = torch.stack([function(x + offset * step) for offset in offsets])
        found = table.diff(n=_DIFFERENCE_ORDER, dim=0).abs().amax(0) / _NOISE_GAIN
        noise = found if noise is None or pending is None else torch.where(pending, found, noise)
        pending = (table == table[0]).all(0) & (table[0] != 0)
        longer = (_STEP_GROWTH * step).clamp(-longest, longest)
        if not pending.any() or torch.equal(step, longer):
            break
        step = longer
    return cast(Tensor, noise)
