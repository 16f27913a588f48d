"""Measuring ‖∇f‖ and each row's ‖∇h‖ for `Feedback`, by extra backward passes in a few steps.

The norms are those of the whole step's gradients, over all micro-batches and ranks. So that no copy
of a gradient is kept or sent, each is reduced to a count sketch: a short vector that is linear in
it, and has the same norm to within a few percent.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...linalg.kernels import Array, like
from ...utils.extra_passes import extra_backward_passes
from .feedback import Feedback, Mask
from .rows import Rows

# The most backward passes for the rows of one batch. Any more rows share passes.
_MAX_GROUPS = 16
# The steps between two measurements of all active rows: the least number, and the number for each
# pass. The second bounds their cost over a run.
_MIN_INTERVAL, _STEPS_PER_PASS = 32, 8
# A row is measured this many times at first, at doubling intervals. While it shows no norm, as in a
# batch that lacks its group, it is tried in each step, up to the second number of times.
_FIRST_MEASUREMENTS, _MAX_ATTEMPTS = 5, 9
# A sketch has this length. A gradient with no more entries keeps its norm exactly.
_WIDTH = 1024
# A sketch adds up this many pieces of that length in one operation.
_HEIGHT = 32


def due_rows(feedback: Feedback, is_inequality: Mask, step: int) -> Mask:
    """Mark the rows to measure in this step."""
    active, count = feedback.active(is_inequality), feedback.measurements
    passes = 1 + min(len(count), _MAX_GROUPS)
    if step % max(_MIN_INTERVAL, _STEPS_PER_PASS * passes) == 0:
        return active
    # The k-th measurement falls on a multiple of 2ᵏ, so that new rows share their steps.
    doublings = min((step & -step).bit_length(), _FIRST_MEASUREMENTS)
    return active & (count < np.where(feedback.has_unit, doublings, _MAX_ATTEMPTS))


class GradientNorms:
    """One step's measurement: a backward pass for the loss, and one for each group of rows.

    A group's pass differentiates the sum of its active rows, each with the sign of its violation.
    """

    def __init__(self, feedback: Feedback, rows: Rows, due: Mask) -> None:
        self._feedback, active = feedback, feedback.active(rows.is_inequality)
        self._signs = active * np.where(rows.is_inequality | (feedback.latest >= 0), 1.0, -1.0)
        groups = [group for group in _groups(rows, abs(feedback.mean)) if due[group].any()]
        # In float16 a gradient may overflow or vanish. A factor of u gives it the size of ∇f. While
        # u is unknown, each attempt tries another factor. Powers of two round nothing.
        unit, attempts = feedback.unit, feedback.measurements
        factors = np.where(unit > 0, 2.0 ** np.frexp(unit)[1], 256.0 ** -(attempts % 3))
        self._groups = [(group, factors[group][active[group]].min()) for group in groups]
        #: Where each parameter begins, in one long vector of them all.
        self._starts: dict[Tensor, int] = {}
        self._length = 0

    def zeros(self, reference: Tensor) -> Tensor:
        """Return the sketches of no batch."""
        return reference.new_zeros(1 + len(self._groups), _WIDTH)

    def sketches(self, loss: Tensor, h: Tensor, weight: Tensor, params: Sequence[Tensor]) -> Tensor:
        """Return a sketch of each pass, on a batch whose Lagrangian has this ``weight``."""
        sketches, signs = self.zeros(h), _signs(0, _HEIGHT, h)
        with extra_backward_passes([loss, h], params) as backward:
            backward([weight.to(loss), None], partial(self._add, sketches[0], signs))
            for sketch, (group, factor) in zip(sketches[1:], self._groups, strict=True):
                cotangent = np.zeros(len(h))
                cotangent[group] = factor * self._signs[group]
                backward([None, weight * like(cotangent, h)], partial(self._add, sketch, signs))
        return sketches

    def report(self, sketches: Array, is_present: Mask, lr: float) -> None:
        """Give the feedback the norms, from the sketches of the step's mean gradients."""
        loss_norm, *norms = np.linalg.norm(sketches, axis=1)
        row_norms = np.zeros(len(self._signs))
        for (group, factor), norm in zip(self._groups, norms, strict=True):
            if count := np.count_nonzero(self._signs[group] * is_present[group]):
                row_norms[group] = norm / factor / count**0.5
                self._feedback.measurements[group] += 1
        self._feedback.measure(loss_norm, row_norms, lr)

    def _add(self, sketch: Tensor, signs: Tensor, param: Tensor, gradient: Tensor) -> None:
        """Add each entry with a random sign, at its place in the long vector modulo the width."""
        entries = (torch.view_as_real(gradient) if gradient.is_complex() else gradient).flatten()
        if param not in self._starts:
            self._starts[param], self._length = self._length, self._length + len(entries)
        first, offset = divmod(self._starts[param], signs.numel())
        count = math.ceil((offset + len(entries)) / signs.numel())
        blocks = entries.new_zeros(count, *signs.shape, dtype=sketch.dtype)
        blocks.view(-1)[offset : offset + len(entries)] = entries
        sums = blocks.mul_(signs.to(blocks.device)).sum(1)
        sketch += (sums * _signs(_HEIGHT + first, len(sums), sums)).sum(0).to(sketch.device)


def _groups(rows: Rows, sizes: Array) -> list[np.ndarray]:
    """Split the rows into groups of like ``sizes``, within each tensor if there are few."""
    tensors = np.split(np.arange(len(sizes)), np.cumsum(rows.sizes)[:-1])
    tensors = [indices for indices in tensors if len(indices)]
    if not len(tensors) <= _MAX_GROUPS < len(sizes):
        tensors = [np.arange(len(sizes))]
    return [
        group
        for indices in tensors
        for group in np.array_split(
            indices[sizes[indices].argsort(kind="stable")],
            min(len(indices), _MAX_GROUPS // len(tensors)),
        )
    ]


def _signs(first: int, count: int, reference: Tensor) -> Tensor:
    """Return rows of an endless table of pseudo-random signs. No generator is touched."""
    prime = 2**31 - 1
    x = torch.arange(first * _WIDTH, (first + count) * _WIDTH, device=reference.device)
    x = (x + 1) * 1_583_458_089 % prime
    return (1 - 2 * (x * x % prime % 2)).view(count, _WIDTH).to(reference.dtype)
