"""``optimizer.lagrangian``: constraints that come from the loss's own forward pass.

`Lagrangian.evaluate` returns f − λᵀh for the user to differentiate. After the step,
`Lagrangian.finish_step` gives the mean of h to `Feedback.update`, which computes the next λ.

In a few steps `GradientNorms` measures ‖∇f‖ and ‖∇h‖ too, just before the user's backward pass.

A batch counts once its Lagrangian has been through a backward pass, and for as long as ``.grad``
holds that pass. So h is accumulated, weighted and discarded just as the gradient is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import ConstraintError, WarnOnce, warn
from ...linalg.kernels import Array, like
from ...terms.parameters import Group
from ...utils.shards import Replicas, gathered, is_sharded
from ...utils.vectors import working_dtype
from ..checksums import checksum
from .batches import Batches, Means
from .feedback import Feedback, Reports, unattainable_warning
from .gradient_norms import GradientNorms, due_rows
from .rows import Rows, Values, require_attached

#: The rows' names and shapes, the count of steps, and the table of the `Feedback`.
Saved = tuple[Any, ...]

_IN_AN_EXTRA_PASS = (
    "This happened in one of the extra backward passes with which lagrangian measures gradient "
    "norms. If the graph allows only one pass, as with hooks that offload activations and free "
    "them, use torch.autograd.graph.save_on_cpu or activation checkpointing in their place."
)


class Lagrangian:
    """The multipliers of one optimizer, and the batches since its last step."""

    def __init__(self) -> None:
        self._warn_once = WarnOnce()
        self._backward_passes = 0
        self.load(None)

    def load(self, saved: Saved | None) -> None:
        self._rows, self._steps, table = Rows((), ()), 0, np.zeros((Feedback.FIELDS, 0))
        if saved:
            self._rows = Rows(tuple(saved[0]), tuple(map(tuple, saved[1])))
            self._steps, table = saved[2], np.array(saved[-1])
            if len(table) != Feedback.FIELDS:
                self._steps, table = 0, Feedback.from_format_4(table).table
        self._feedback = Feedback(table)
        self._reports = Reports()
        #: Whether a call with gradients on has come since the last step.
        self._was_called = False
        self.discard_batches()

    def save(self) -> Saved | None:
        """Return the state in tuples of plain values, or ``None`` before the first step."""
        table = tuple(map(tuple, self._feedback.table.tolist()))
        return (*self._rows, self._steps, table) if self._rows.size else None

    @property
    def is_used(self) -> bool:
        return self._was_called or bool(self._feedback.table.size)

    def is_expected(self, groups: Sequence[Group], has_others: bool) -> bool:
        """Return whether it is in use, or must be, since the groups have no other constraint."""
        return self.is_used or (not has_others and any(group.get("stochastic") for group in groups))

    def discard_batches(self) -> None:
        self._batches: Batches | None = None
        self._norms: GradientNorms | None = None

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
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise TypeError(f"The loss must be a tensor of one real number; got {found}.")
        loss = gathered(loss.reshape(()) if loss.ndim else loss)
        given, tensors = self._rows.parse(equalities, inequalities)
        h = self._rows.joined(given).flatten(tensors, loss)
        new_rows = np.zeros(len(h) - self._rows.size)
        multipliers = like(np.concatenate([self._feedback.multipliers, new_rows]), h)
        result = torch.sub(loss, (multipliers * h).sum(), alpha=-1 if maximize else 1)
        if torch.is_grad_enabled():
            require_attached(tensors, params, self._rows)
            if not loss.requires_grad:
                self._warn_once(
                    "detached",
                    "The loss given to lagrangian is constant or detached, so only the constraints "
                    "are trained. Pass it without .detach() or .item().",
                )
            hook = partial(self._record, loss, h, given, tensors, params, self._backward_passes)
            result.register_hook(hook)
            self._was_called = True
        return result

    def _record(
        self,
        loss: Tensor,
        h: Tensor,
        given: Rows,
        tensors: dict[str, Tensor],
        params: Sequence[Tensor],
        passes: int,
        weight: Tensor,
    ) -> None:
        """Add a batch as its backward pass begins. ``passes`` is the count at its forward pass."""
        if self._batches and passes == self._backward_passes:
            # The model's own zero_grad may have cleared the gradients, after a skipped step.
            if isinstance(is_kept := _has_gradient(params), Tensor):
                self._batches.keep_if(is_kept)
            elif not is_kept:
                self.discard_batches()
        batches, weight = self._open_batches(h), weight.detach().abs()
        rows = batches.rows.joined(given)
        values = h if rows == self._rows else rows.flatten(tensors, loss)
        values = torch.cat([loss.detach()[None], values.detach()])
        weights = weight.expand_as(values)
        if len(tensors) < len(rows.names):
            weights = weights * like(np.append(1.0, rows.mask(tensors)), h)
        batches.add(rows, values, weights)
        if self._norms:
            try:
                batches.sketches = batches.sketches + self._norms.sketches(loss, h, weight, params)
            except Exception as error:
                error.add_note(_IN_AN_EXTRA_PASS)
                raise
        self._backward_passes += 1

    def _open_batches(self, reference: Tensor) -> Batches:
        if not self._batches:
            if (due := due_rows(self._feedback, self._rows.is_inequality, self._steps)).any():
                self._norms = GradientNorms(self._feedback, self._rows, due)
            sketches = self._norms.zeros(reference) if self._norms else reference.new_zeros(0)
            self._batches = Batches(self._rows, sketches)
        return self._batches

    def means(
        self, replicas: Replicas | None, params: Sequence[Tensor], has_others: bool
    ) -> Means | None:
        """Return the means over this step's batches. If it has none, raise, or else warn.

        ``has_others`` says whether there are constraints that do not come from here.
        """
        if self._batches or self._rows.size:
            batches = self._batches or self._open_batches(_zero_for(params[0]))
            if means := batches.means(replicas):
                return means
        if self.is_used and all(p.grad is None for p in params):
            return None  # The batch was skipped, as when Lightning's training_step returns None.
        advice = "Call optimizer.lagrangian(loss, ...).backward() before each step."
        if not has_others:
            raise ConstraintError(f"This step has no constraint. Nothing was changed. {advice}")
        self._warn_once(
            "missing", f"This step leaves out the constraints that lagrangian was given. {advice}"
        )
        return None

    def finish_step(self, means: Means | None, lr: float) -> None:
        """Discard the batches, and compute the next λ from their ``means``."""
        norms, self._was_called = self._norms, False
        self.discard_batches()
        if means is None:
            return
        if norms and lr:
            norms.report(means.sketches, means.is_present, lr)
        if new := means.rows.size - self._rows.size:
            self._feedback = Feedback(np.pad(self._feedback.table, ((0, 0), (0, new))))
        self._rows, feedback = means.rows, self._feedback
        if not lr:  # The weights cannot respond, so the multipliers would only grow.
            return
        self._steps += 1
        absent = ~means.is_present  # The state of such a row waits.
        waiting = feedback.table[:, absent]
        is_stuck = feedback.update(means.value, self._rows.is_inequality) & means.is_present
        feedback.table[:, absent] = waiting
        if self._reports.are_due(is_stuck):
            warn(unattainable_warning(self._rows.named(is_stuck, feedback.mean)))

    def multipliers(self, param: Tensor) -> list[Tensor]:
        """Return the λ that the next call will use, on the device of ``param``."""
        if not self._rows.size:
            return []
        return self._rows.unflatten(_zero_for(param).new_tensor(self._feedback.multipliers))

    def violation(self) -> float:
        """Return the violation of the running mean of h."""
        return float(np.linalg.norm(self._violations()))

    def diagnostics(self) -> list[tuple[str, dict[str, float]]]:
        """Return each tensor of h by its name, with its `violation` and the norm of its λ."""
        figures = {"violation": self._violations(), "multiplier_norm": self._feedback.multipliers}
        masks = [(name, self._rows.mask({name})) for name in self._rows.names]
        return [
            (name, {key: float(np.linalg.norm(row[mask])) for key, row in figures.items()})
            for name, mask in masks
        ]

    def _violations(self) -> Array:
        mean = self._feedback.mean
        return np.where(self._rows.is_inequality, mean.clip(0), mean)


def _zero_for(param: Tensor) -> Tensor:
    return torch.zeros((), dtype=working_dtype(param.dtype.to_real()), device=param.device)


def _has_gradient(params: Sequence[Tensor]) -> bool | Tensor:
    """Return whether some ``.grad`` is not zero, in a tensor if reading that would take a wait.

    It is always so under FSDP2, which accumulates elsewhere.
    """
    if any(map(is_sharded, params)):
        return True
    grads = [p.grad for p in params if p.grad is not None]
    if all(grad.is_cpu for grad in grads):
        return any(grad.any() for grad in grads)
    return checksum(grads) != 0
