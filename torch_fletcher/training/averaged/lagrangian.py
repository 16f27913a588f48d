"""``optimizer.lagrangian``: constraints that come from the loss's own forward pass.

`Lagrangian.evaluate` returns f − λᵀh for the user to differentiate. After the step,
`Lagrangian.finish_step` gives the mean of h to `Feedback.update`, which computes the next λ.

A batch counts once its Lagrangian has been through a backward pass, and for as long as ``.grad``
holds that pass. So h is accumulated, weighted and discarded just as the gradient is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import ConstraintError, NonFiniteError, WarnOnce, warn
from ...linalg.kernels import Array, like
from ...utils.shards import Replicas, gathered, is_sharded
from ...utils.transfers import Pending
from ...utils.vectors import working_dtype
from ..gradients import finite_probes
from ..update import stacked
from .feedback import Feedback, unattainable_warning
from .feedback_scale import Scales
from .gradient_norm import GradientNorm
from .rows import Rows, Values, named_tensors, require_attached

#: The rows' names and shapes, the first and the last loss, and the table of the `Feedback`.
Saved = tuple[Any, ...]


class BatchMeans(NamedTuple):
    """Means over the micro-batches of one step, and over the ranks."""

    value: Array
    loss: float
    #: It is 0 if it was not measured.
    gradient_norm: float


class Lagrangian:
    """The multipliers of one optimizer, and the batches since its last step."""

    def __init__(self) -> None:
        self.warn_once = WarnOnce()
        self._backward_passes = 0
        self._gradient_norm: GradientNorm | None = None
        self.load(None)

    def load(self, saved: Saved | None) -> None:
        self._rows: Rows | None = None
        self._feedback: Feedback | None = None
        self._first_loss = self._last_loss = 0.0
        if saved:
            names, shapes, self._first_loss, self._last_loss, table = saved
            self._rows = Rows(tuple(names), tuple(map(tuple, shapes)))
            self._feedback = Feedback(np.array(table))
        #: Whether a call with gradients on has come since the last step.
        self._was_called = False
        self.discard_batches()

    def save(self) -> Saved | None:
        """Return the state in tuples of plain values, or ``None`` before the first step."""
        if not (self._rows and self._feedback):
            return None
        table = tuple(map(tuple, self._feedback.table.tolist()))
        return *self._rows, self._first_loss, self._last_loss, table

    @property
    def is_used(self) -> bool:
        return self._was_called or self._feedback is not None

    def discard_batches(self) -> None:
        #: The weighted sum of (h, f, 1, 0) over the batches. The gradient's norm replaces the 0.
        self._total: Tensor | None = None
        if self._gradient_norm:
            self._gradient_norm.close()
            self._gradient_norm = None
        if not self._feedback:
            self._rows = None

    def evaluate(
        self,
        loss: Tensor,
        equalities: Values | None,
        inequalities: Values | None,
        params: Sequence[Tensor],
        maximize: bool,
    ) -> Tensor:
        """Return f − λᵀh, or f + λᵀh if it is to be maximised."""
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.is_floating_point()):
            given = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise TypeError(f"The loss must be a tensor of one real number; got {given}.")
        loss = gathered(loss.reshape(()) if loss.ndim else loss)
        tensors = named_tensors(equalities, inequalities)
        rows = self._rows or Rows.of(tensors)
        h = rows.flatten(tensors, loss)
        multipliers = like(self._feedback.multipliers.copy(), h) if self._feedback else 0.0
        result = torch.sub(loss, (multipliers * h).sum(), alpha=-1 if maximize else 1)
        if torch.is_grad_enabled():
            require_attached(tensors, () if self._rows else params)
            if not loss.requires_grad:
                self.warn_once(
                    "detached",
                    "The loss given to lagrangian is constant or detached, so only the constraints "
                    "are trained. Pass it without .detach() or .item().",
                )
            batch = torch.cat([h.detach(), loss.detach()[None], h.new_ones(1), h.new_zeros(1)])
            result.register_hook(partial(self._record, rows, batch, params, self._backward_passes))
            self._was_called = True
        return result

    def _record(
        self, rows: Rows, batch: Tensor, params: Sequence[Tensor], passes: int, weight: Tensor
    ) -> None:
        """Add a batch as its backward pass begins. ``passes`` is the count at its forward pass."""
        is_new_pass = passes == self._backward_passes
        if self._total is not None and is_new_pass:
            # The model's own zero_grad may have cleared the gradients, after a skipped step.
            if isinstance(is_kept := _has_gradient(params), Tensor):
                self._total = self._total.where(is_kept.to(self._total.device), 0.0)
            elif not is_kept:
                self.discard_batches()
        if self._rows not in (None, rows):
            raise ConstraintError(
                f"lagrangian was given {rows.describe()} and {self._rows.describe()} for one step. "
                "Pass the same rows for every batch."
            )
        if self._total is None and (not self._feedback or self._feedback.needs_check):
            self._gradient_norm = GradientNorm(params)
        batch = batch * weight.detach().abs()
        self._rows, self._total = rows, batch if self._total is None else self._total + batch
        self._backward_passes += 1

    def batch_totals(self, replicas: Replicas | None, device: torch.device) -> Pending | None:
        """Return the sums over this step's batches, for `batch_means`."""
        if not (rows := self._rows):
            return None
        if (total := self._total) is None:
            total = torch.zeros(sum(rows.sizes) + 3, device=device)
        if self._gradient_norm:
            total = torch.cat([total[:-1], self._gradient_norm.read(total)[None]])
        if replicas:
            if not (self._feedback or replicas.agree(total.new_tensor([len(total)]))):
                raise ConstraintError(
                    "lagrangian was given more rows on some ranks than on others. Pass the same "
                    "rows on every rank: take the mean over the batch's examples."
                )
            total = replicas.mean(total)
        return Pending(total)

    def batch_means(self, totals: Pending | None) -> BatchMeans | None:
        """Return this step's means, if it has a batch. Raise on NaN or inf. Change nothing."""
        if not (totals and (rows := self._rows)):
            return None
        *listed, gradient_norm = totals.get().tolist()
        sums = np.array(listed)
        if not listed[-1]:
            return None
        if not all(map(math.isfinite, listed)):
            is_bad = ~np.isfinite(sums[:-2])
            culprit = rows.named(is_bad, sums) if is_bad.any() else "the loss"
            raise NonFiniteError(
                f"lagrangian was given a NaN or inf on this batch: {culprit}. The mean over an "
                "empty group is one cause. Nothing was changed: skip this batch."
            )
        means = sums / sums[-1]
        return BatchMeans(means[:-2], float(means[-2]), gradient_norm / listed[-1])

    def rejects(self, means: BatchMeans | None) -> bool:
        """Return whether λ proved far too large for this step. If so, lower it and drop h."""
        if not (means and self._feedback and self._feedback.rejects(means.gradient_norm)):
            return False
        self.finish_step(None, updates=False)
        return True

    def finish_step(self, means: BatchMeans | None, *, updates: bool) -> None:
        """Discard the batches, and compute the next λ from their ``means`` if ``updates``."""
        rows, self._was_called = self._rows, False
        if means is None or rows is None:
            return self.discard_batches()
        value, loss, gradient_norm = means
        feedback = self._feedback or Feedback(np.zeros((Feedback.FIELDS, len(value))))
        self._feedback = feedback
        self.discard_batches()
        if not updates:
            return
        if 0 < gradient_norm < np.inf:
            feedback.accept(gradient_norm)
        if not feedback.steps:
            self._first_loss = self._last_loss = loss
        scales = Scales(loss - self._last_loss, value, loss - self._first_loss)
        self._last_loss = loss
        if np.count_nonzero(unattainable := feedback.update(value, rows.is_inequality, scales)):
            warn(unattainable_warning(rows.named(unattainable, feedback.mean)))

    def multipliers(self, param: Tensor) -> list[Tensor]:
        """Return the λ that the next call will use, on the device of ``param``."""
        if not (self._rows and self._feedback):
            return []
        dtype = working_dtype(param.dtype.to_real())
        vector = torch.tensor(self._feedback.multipliers, dtype=dtype, device=param.device)
        return self._rows.unflatten(vector)

    def violation(self) -> float:
        """Return the violation of the running mean of h."""
        if not (self._rows and self._feedback):
            return 0.0
        mean = self._feedback.mean
        return float(np.linalg.norm(mean[~self._rows.is_inequality | (mean > 0)]))


def _has_gradient(params: Sequence[Tensor]) -> bool | Tensor:
    """Return whether some ``.grad`` is not zero, in a tensor if reading that would take a wait.

    It is always so under FSDP2, which accumulates elsewhere.
    """
    if any(map(is_sharded, params)):
        return True
    grads = [p.grad for p in params if p.grad is not None]
    if all(grad.is_cpu for grad in grads):
        return any(grad.any() for grad in grads)
    return stacked(finite_probes([grad.to_dense() for grad in grads])).any()
