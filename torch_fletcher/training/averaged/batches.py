"""The mean of h over the micro-batches of one step, and over the ranks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...errors import ConstraintError, NonFiniteError
from ...linalg.kernels import Array, on_host
from ...utils.shards import Replicas
from .feedback import Mask
from .rows import Rows


class Means(NamedTuple):
    rows: Rows
    #: It is 0 for a row that no batch had.
    value: Array
    is_present: Mask
    #: Those of `GradientNorms`, or an empty array.
    sketches: Array


class Batches:
    """Sums over a step's batches, each weighted as its gradient is.

    ``known`` has the rows of earlier steps, on which all ranks agree. New rows follow them.
    """

    def __init__(self, known: Rows, sketches: Tensor) -> None:
        self.rows = self._known = known
        self.sketches = sketches
        #: A column for the loss and for each row, with the sum of its values and of their weights.
        self.sums = sketches.new_zeros(2, 1 + known.size)

    def add(self, rows: Rows, values: Tensor, weights: Tensor) -> None:
        """Add the loss and h of a batch. ``rows`` must begin with the present ones."""
        if rows != self.rows:
            self.rows, self.sums = rows, pad(self.sums, (0, rows.size - self.rows.size))
        self.sums = self.sums + torch.stack([values * weights, weights])

    def keep_if(self, condition: Tensor) -> None:
        condition = condition.to(self.sums.device)
        self.sums, self.sketches = (t.where(condition, 0.0) for t in (self.sums, self.sketches))

    def means(self, replicas: Replicas | None) -> Means | None:
        """Return the means, or ``None`` if there was no batch. Raise on NaN or inf."""
        own = self.sums[:, : 1 + self._known.size] if replicas else self.sums
        has_new_rows = own.new_full((1,), self.rows != self._known)
        joined = torch.cat([has_new_rows, self.sketches.flatten(), own.flatten()])
        flat, end = (
            on_host(replicas.mean(joined) if replicas else joined),
            1 + self.sketches.numel(),
        )
        rows, sums = self.rows, flat[end:].reshape(2, -1)
        if replicas and flat[0]:
            rows, sums = self._with_all_ranks_rows(replicas)
        totals, weights = sums
        if not weights[0]:
            return None
        if not np.isfinite(sums).all():
            is_bad = ~np.isfinite(totals[1:])
            culprit = rows.named(is_bad, totals[1:]) if is_bad.any() else "the loss"
            raise NonFiniteError(
                f"lagrangian was given a NaN or inf on this batch: {culprit}. The mean over an "
                "empty group is one cause: leave such a group out of the dict. Nothing was "
                "changed: skip this batch."
            )
        is_present = weights[1:] > 0
        value = totals[1:] / np.where(is_present, weights[1:], 1)
        return Means(rows, value, is_present, flat[1:end].reshape(self.sketches.shape) / weights[0])

    def _with_all_ranks_rows(self, replicas: Replicas) -> tuple[Rows, Array]:
        """Return the rows that any rank has, and the ranks' mean sums for them."""
        rows, everyones = self._known, replicas.gather((self.rows, self.sums.cpu().tolist()))
        try:
            for own, _ in everyones:
                rows = rows.joined(own)
        except ConstraintError as error:
            raise ConstraintError(
                "lagrangian was given more rows on some ranks than on others. Pass the same "
                "shapes on every rank: take the mean over the batch's examples."
            ) from error
        sums = np.zeros((2, 1 + rows.size))
        for own, values in everyones:
            sums[:, np.append(0, 1 + rows.indices(own))] += np.array(values) / len(everyones)
        return rows, sums
