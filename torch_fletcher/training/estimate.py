"""The split step on a constraint that is estimated anew in each step.

Correcting each batch's h in full would chase its noise. So the step uses running means J̄ and λ̄ of
earlier batches, whose noise is independent of this one's:

1. The optimizer steps along r = ∇f − Jᵀλ̄, which is unbiased.
2. The correction makes J̄·step = −ηh, so it cancels the step's own effect on h, and a small share η
   of this batch's h.
3. λ̄ moves towards the multipliers that would have made r tangent.

Curvature and the noise in J̄ push h steadily, in proportion to the learning rate. A running sum of h
cancels that push, so that h is zero on average.

An inequality is such an equation from when its running mean turns positive, until that mean is
negative and its multiplier pulls the wrong way. Meanwhile its row of J̄ is left out. So is one whose
work its neighbours do, since dependent equations would leave the step no freedom.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..constraints.bound import tightest
from ..constraints.recorded import RecordedTerm
from ..derivatives import jacobian
from ..errors import ConstraintError, NonFiniteError
from ..linalg.gram import Gram
from ..linalg.polyhedron import pressing_rows
from ..vectors import norm
from .dense_route import DAMPING
from .metric import metric_of
from .part import Part, Surroundings

# The weights of a new batch in J̄ and in λ̄.
_JACOBIAN_WEIGHT, _MULTIPLIER_WEIGHT = 0.05, 0.02
# η at the highest learning rate so far. It falls with the root of the rate, so the noise dies down.
_GAIN = 0.02
# In the first steps η is 3/(step + 30) instead, which takes h to a hundredth of its start.
_EARLY_POWER, _EARLY_DELAY = 3, 30
_MAX_ENTRIES = 2**28


class Estimate:
    """A step calls `steer`, then `begin`, then the stock optimizer, then `finish`.

    Only `steer` runs the callable or can fail. Each parameter's state holds its columns of J̄, and
    the first one's holds the rest.
    """

    def __init__(
        self, term: RecordedTerm, parts: Sequence[Part], surroundings: Surroundings
    ) -> None:
        self.term, self._surroundings = term, surroundings
        #: The exact constraints on its parameters. It acts within their tangent spaces.
        self._parts = [part for part in parts if set(part.term.params) & set(term.params)]
        if (
            not self._parts
            and tightest([m.group for m in term.members], "feasibility_tol") is not None
        ):
            surroundings.warn_once(
                "tolerance",
                f"feasibility_tol has no effect on training {term.name}: with stochastic=True the "
                "constraint holds only on average. Lower the learning rate to bring it nearer.",
            )
        self._batch: tuple[Tensor, Tensor, Tensor] | None = None
        self._start: tuple[Tensor, Tensor, Gram | None, Tensor] | None = None

    def steer(self, gradients: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """Evaluate h and J on this batch, and return r for each parameter. Write nothing."""
        variables, (value, rows) = self.term.variables, self._evaluate()
        tangent_gradient = variables.flatten(gradients)
        if self._has_means(value):
            tangent_gradient = tangent_gradient - self._multipliers() @ rows
        self._batch = value, rows, tangent_gradient
        return dict(zip(variables.params, variables.like_params(tangent_gradient), strict=True))

    def begin(self) -> None:
        assert self._batch is not None
        value, rows, tangent_gradient = self._batch
        mean = self._mean_jacobian() if self._has_means(value) and self._memory["batches"] else rows
        mean = torch.stack([self._tangent(row) for row in mean]) if self._parts else mean
        joined, change, gram = self._joined(value, mean), torch.zeros_like(value), None
        if joined.any():
            gram = Gram(mean[joined] if self.term.has_limits else mean)
            change.masked_scatter_(joined, gram.decompose(tangent_gradient, DAMPING)[0])
        self._start = self.term.variables.read(), joined, gram, change

    def create_state(self) -> None:
        """Create the means at zero. The callable runs, but only the size of its value matters."""
        value = self.term.record(self.term.variables.read())[0].detach()
        if not self._has_means(value):
            self._reset(value)

    def finish(self) -> None:
        """Correct the step, and update the means."""
        assert self._batch is not None and self._start is not None
        (value, rows, _), (start, joined, gram, change) = self._batch, self._start
        self._batch = self._start = None
        if not self._has_means(value):
            self._reset(value)
        memory, count = self._memory, self._memory["batches"]
        if gram:
            self._correct(start, value, joined, gram)
        weight = max(_MULTIPLIER_WEIGHT, 1 / (count + 1))
        memory["mean_multipliers"] = torch.add(self._multipliers(), change, alpha=weight)
        weight = max(_JACOBIAN_WEIGHT, 1 / (count + 1))
        if self.term.has_limits:
            memory["mean_value"] = memory["mean_value"].to(value).lerp(value, weight)
            for key in "mean_multipliers", "mean_push":
                memory[key] = memory[key].to(value) * joined
        for p, columns in zip(
            self.term.params, rows.split(self.term.variables.sizes, 1), strict=True
        ):
            entry = self._surroundings.state[p]
            entry["mean_jacobian"] = entry["mean_jacobian"].to(columns).lerp_(columns, weight)
        memory["batches"] = count + 1

    def multipliers(self) -> list[tuple[int, Tensor]]:
        return self.term.shaped_multipliers(self._multipliers(), self.term.variables.view())

    def _joined(self, value: Tensor, mean: Tensor) -> Tensor:
        """Mark the rows that are equations in this step. ``mean`` is J̄."""
        one_sided, forces = self.term.inequalities(value), torch.zeros_like(value)
        if self.term.has_limits and self._has_means(value) and self._memory["batches"]:
            value, forces = self._memory["mean_value"].to(value), self._multipliers().clamp_max(0)
        rows = ~one_sided | (value > 0) | (forces < 0)
        if rows.sum() < 2 or not one_sided[rows].any():
            return rows
        return rows.masked_scatter(
            rows, pressing_rows(mean[rows], value[rows], one_sided[rows], forces[rows])
        )

    def _multipliers(self) -> Tensor:
        return self._memory["mean_multipliers"].to(
            self.term.variables.device, self.term.variables.dtype
        )

    def _correct(self, start: Tensor, value: Tensor, joined: Tensor, plain: Gram) -> None:
        term, memory = self.term, self._memory
        trial = term.variables.read()
        rate = max(float(member.group["lr"]) for member in term.members)
        memory["peak_lr"] = max(memory["peak_lr"], rate)
        if not (rate and math.isfinite(norm(trial))):
            return
        rate /= memory["peak_lr"]
        gain = _EARLY_POWER / (memory["batches"] + _EARLY_DELAY)
        if gain <= _GAIN:
            # With this weight on the sum, h settles as fast as it can without oscillating.
            gain, memory["mean_push"] = _GAIN, memory["mean_push"].to(value) + _GAIN**2 / 4 * value
        gain *= math.sqrt(rate)
        weights = metric_of(term, self._surroundings.state)
        gram = plain if weights is None else Gram(plain.matrix, weights)
        pull = gram.lift((gain * value + rate * memory["mean_push"].to(value))[joined], DAMPING)
        if (length := norm(pull)) > (reach := gain * (1 + norm(start))):
            pull *= reach / length
            memory["mean_push"] = memory["mean_push"] * (reach / length)
        term.variables.write(trial - pull - gram.lift(plain.matrix @ (trial - start), DAMPING))

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        """Return h and J, averaged over the ranks."""
        term = self.term
        with term.variables.roaming() as x:
            h, leaves = term.record(x)
        term.require_attached(h, leaves)
        if len(h) * len(x) > _MAX_ENTRIES:
            raise ConstraintError(
                f"stochastic=True keeps a mean Jacobian, and {len(h):,} equations on {term.name} "
                "make it too large. Reduce the estimate to a few equations, such as means over the "
                "batch, and declare exact constraints with constrain()."
            )
        both = torch.cat([h.detach()[:, None], jacobian(h, leaves, term.variables)], 1)
        if replicas := self._surroundings.replicas():
            both = replicas.mean(both)
        if not math.isfinite(both.sum().item()):
            raise NonFiniteError(
                f"The constraint on {term.name}, or its Jacobian, is NaN or inf on this batch, as "
                "the mean over an empty group is. Nothing was changed: skip this batch."
            )
        return both[:, 0], both[:, 1:]

    def _tangent(self, row: Tensor) -> Tensor:
        variables = self.term.variables
        pieces = dict(zip(variables.params, variables.unflatten(row), strict=True))
        for part in self._parts:
            params = part.term.params
            given = [pieces[p] if p in pieces else torch.zeros_like(p) for p in params]
            pieces.update(zip(params, part.tangent(given), strict=True))
        return variables.flatten([pieces[p] for p in variables.params])

    @property
    def _memory(self) -> dict[str, Any]:
        return self._surroundings.state[self.term.params[0]]

    def _entries(self) -> list[dict[str, Any]]:
        return [self._surroundings.state.get(p, {}) for p in self.term.params]

    def _has_means(self, value: Tensor) -> bool:
        """Return whether the state has means for these equations and parameters."""
        entries = self._entries()
        if "batches" not in entries[0]:
            return False
        return all(len(entry.get("mean_jacobian", ())) == len(value) for entry in entries)

    def _mean_jacobian(self) -> Tensor:
        variables = self.term.variables
        columns = [entry["mean_jacobian"] for entry in self._entries()]
        return torch.cat([piece.to(variables.device, variables.dtype) for piece in columns], 1)

    def _reset(self, value: Tensor) -> None:
        """Create the state. That must follow the stock optimizer, which fills only an empty one."""
        for p, size in zip(self.term.params, self.term.variables.sizes, strict=True):
            self._surroundings.state[p]["mean_jacobian"] = value.new_zeros(len(value), size)
        zeros = {key: torch.zeros_like(value) for key in ("mean_multipliers", "mean_push")}
        if self.term.has_limits:
            zeros["mean_value"] = torch.zeros_like(value)
        self._memory.update(zeros, batches=0, peak_lr=0.0)
