"""The split step on a constraint that is estimated anew in each step.

Correcting each batch's h in full would chase its noise. So the step uses running means J̄ and λ̄ of
earlier batches, whose noise is independent of this one's:

1. The optimizer steps along r = ∇f − Jᵀλ̄, which is unbiased.
2. The correction makes J̄·step = −ηh, so it cancels the step's own effect on h, and a small share η
   of this batch's h.
3. λ̄ moves towards the multipliers that would have made r tangent.

That holds h closely if J̄ is accurate. But on a large model each J is mostly noise, and the noise in
the steps raises a curved h in ways that J̄ does not see. So the multipliers of `Feedback` are added
to λ̄ in 1. Step 2 would cancel their effect, so it lets through the integral term's share of λ.
And while h keeps its sign, the proportional term takes over from η.

An inequality is such an equation from when its running mean turns positive, until that mean is
negative and its multiplier pulls the wrong way. Meanwhile its row of J̄ is left out. So is one whose
work its neighbours do, since dependent equations would leave the step no freedom.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..constraints.autograd import AutogradTerm
from ..constraints.parameters import tightest
from ..errors import ConstraintError, NonFiniteError
from ..linalg.kernels import like, on_host
from ..linalg.normal_equations import NormalEquations
from ..linalg.qp import strongly_active_rows
from ..utils.derivatives import jacobian
from ..utils.vectors import norm
from .base_optimizer import metric_of
from .feedback import Feedback
from .feedback_scale import Scales
from .linear_solvers import DAMPING
from .update import StepContext, Update

# The weights of a new batch in J̄ and in λ̄.
_JACOBIAN_WEIGHT, _MULTIPLIER_WEIGHT = 0.05, 0.02
# η at the highest learning rate so far. It falls with the root of the rate, so the noise dies down.
_GAIN = 0.02
# In the first steps η is 3/(step + 30) instead, which takes h to a hundredth of its start.
_EARLY_POWER, _EARLY_DELAY = 3, 30
_MAX_ENTRIES = 2**28
# ‖∇f‖/‖∇h‖ is the most that λ can be, and λ̄ supplies much of that, so the feedback starts lower.
_FEEDBACK_SHARE = 0.1


class StochasticUpdate:
    """A step calls `project`, then `begin`, then the stock optimizer, then `finish`.

    Only `project` runs the callable or can fail. Each parameter's state holds its columns of J̄, and
    the first one's holds the rest.
    """

    def __init__(self, term: AutogradTerm, updates: Sequence[Update], context: StepContext) -> None:
        self.term, self._context = term, context
        #: The exact constraints on its parameters. It acts within their tangent spaces.
        self._updates = [update for update in updates if set(update.term.params) & set(term.params)]
        if (
            not self._updates
            and tightest([m.group for m in term.named_params], "feasibility_tol") is not None
        ):
            context.warn_once(
                "tolerance",
                f"feasibility_tol has no effect on training {term.name}: with stochastic=True the "
                "constraint holds only on average. Lower the learning rate to bring it nearer.",
            )
        #: The rows that the last step found out of reach, by name.
        self.out_of_reach = ""
        self._batch: tuple[Tensor, Tensor, Tensor] | None = None
        self._start: tuple[Tensor, Tensor, NormalEquations | None, Tensor] | None = None

    def project(self, gradients: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """Evaluate h and J on this batch, and return r for each parameter. Move no weight."""
        variables, (value, rows) = self.term.variables, self._evaluate()
        self._migrate(value)
        gradient = direction = variables.flatten(gradients)
        if self._has_means(value):
            direction = torch.addmv(gradient, rows.T, self._multipliers(), alpha=-1)
        self._batch = value, rows, gradient
        return dict(zip(variables.params, variables.like_params(direction), strict=True))

    def begin(self) -> None:
        assert self._batch is not None
        value, rows, gradient = self._batch
        has_past = self._has_means(value) and self._memory["batches"]
        mean = self._mean_jacobian() if has_past else rows
        mean = torch.stack([self._tangent(row) for row in mean]) if self._updates else mean
        joined, change, normal_equations = self._joined(value, mean), torch.zeros_like(value), None
        if joined.any():
            normal_equations = NormalEquations(mean if joined.all() else mean[joined])
            residual = gradient - self._least_squares() @ rows if has_past else gradient
            change.masked_scatter_(joined, normal_equations.decompose(residual, DAMPING)[0])
        self._start = self.term.variables.read(), joined, normal_equations, change

    def create_state(self) -> None:
        """Create the means at zero. The callable runs, but only the size of its value matters."""
        value = self._own_rows(self.term.record(self.term.variables.read())[0].detach())
        self._migrate(value)
        if not self._has_means(value):
            self._reset(value)

    def finish(self) -> None:
        """Correct the step, and update the means and the feedback."""
        assert self._batch is not None and self._start is not None
        (value, rows, gradient), (start, joined, normal_equations, change) = (
            self._batch,
            self._start,
        )
        self._batch = self._start = None
        if not self._has_means(value):
            self._reset(value)
        memory, count = self._memory, self._memory["batches"]
        weight = max(_JACOBIAN_WEIGHT, 1 / (count + 1))
        memory["mean_value"] = memory["mean_value"].to(value).lerp(value, weight)
        self.out_of_reach = ""
        if rate := max(float(named.group["lr"]) for named in self.term.named_params):
            memory["peak_lr"] = max(memory["peak_lr"], rate)
            gain = max(_EARLY_POWER / (count + _EARLY_DELAY), _GAIN)
            gain *= math.sqrt(rate / memory["peak_lr"])
            self._update_feedback(value, joined, gain, norm(gradient), rows)
            if normal_equations:
                self._correct(start, value, joined, normal_equations, gain)
        for p, columns in zip(
            self.term.params, rows.split(self.term.variables.sizes, 1), strict=True
        ):
            entry = self._context.state[p]
            entry["mean_jacobian"] = entry["mean_jacobian"].to(columns).lerp_(columns, weight)
        weight = max(_MULTIPLIER_WEIGHT, 1 / (count + 1))
        least_squares = torch.add(self._least_squares(), change, alpha=weight)
        memory["mean_multipliers"] = self._clamped(least_squares) * joined
        memory["batches"] = count + 1

    def multipliers(self) -> list[tuple[int, Tensor]]:
        multipliers = self._all_rows(self._multipliers())
        return self.term.shaped_multipliers(multipliers, self.term.variables.view())

    def _joined(self, value: Tensor, mean: Tensor) -> Tensor:
        """Mark the rows that are equations in this step. ``mean`` is J̄."""
        one_sided, bound_multipliers = self._inequalities(value), torch.zeros_like(value)
        if self.term.has_inequalities and self._has_means(value) and self._memory["batches"]:
            value, bound_multipliers = (
                self._memory["mean_value"].to(value),
                self._multipliers().clamp_max(0),
            )
        rows = ~one_sided | (value > 0) | (bound_multipliers < 0)
        if rows.sum() < 2 or not one_sided[rows].any():
            return rows
        return rows.masked_scatter(
            rows,
            strongly_active_rows(mean[rows], value[rows], one_sided[rows], bound_multipliers[rows]),
        )

    def _least_squares(self) -> Tensor:
        variables = self.term.variables
        return self._memory["mean_multipliers"].to(variables.device, variables.dtype)

    def _multipliers(self) -> Tensor:
        """Return λ̄ plus the feedback."""
        mean, feedback = self._least_squares(), self._feedback
        proportional = feedback.persistence**2 * (feedback.multipliers - feedback.integral)
        return self._clamped(mean + like(feedback.integral + proportional, mean))

    def _clamped(self, multipliers: Tensor) -> Tensor:
        """Return them within the ceiling, and at most 0 for an inequality."""
        ceiling = like(self._feedback.ceiling, multipliers)
        return multipliers.clamp(-ceiling, ceiling.masked_fill(self._inequalities(multipliers), 0))

    def _update_feedback(
        self, value: Tensor, joined: Tensor, gain: float, gradient_norm: float, rows: Tensor
    ) -> None:
        """Give the feedback the part of h that the correction has failed to remove.

        The deadband is |h| when a row becomes an equation, and then shrinks at half the rate η.
        """
        memory = self._memory
        deadband = on_host(memory["feedback_deadband"]) * (1 - gain / 2)
        deadband = np.where(np.isinf(deadband), abs(h := on_host(value)), deadband)
        deadband[is_left_out := ~joined.cpu().numpy()] = np.inf
        memory["feedback_deadband"] = torch.from_numpy(deadband)
        lengths = on_host(torch.linalg.vector_norm(rows, dim=1))
        scales = Scales(gradient_norm, lengths, gradient_norm)
        # An inequality that is an equation now needs feedback of either sign, to offset λ̄.
        marks = self._feedback.update(h, is_left_out, scales, deadband)
        if marks.any():
            mean, weights = map(self._all_rows, (memory["mean_value"], value.new_tensor(marks)))
            self.out_of_reach = f"{self.term.worst_rows(mean, weights)}, on {self.term.name}"

    def _correct(
        self, start: Tensor, value: Tensor, joined: Tensor, plain: NormalEquations, gain: float
    ) -> None:
        """``gain`` is η, and ``plain`` factorises J̄ without the optimizer's metric."""
        term = self.term
        trial = term.variables.read()
        if not math.isfinite(norm(trial)):
            return
        weights = metric_of(term, self._context.state)
        normal_equations = plain if weights is None else NormalEquations(plain.matrix, weights)
        feedback = self._feedback
        noise_share = like(1 - feedback.persistence**2, value)
        pull = normal_equations.pinv_product((gain * noise_share * value)[joined], DAMPING)
        if (length := norm(pull)) > (max_length := gain * (1 + norm(start))):
            pull *= max_length / length
        integral = like(feedback.integral, value)
        kept = (integral / integral.hypot(self._least_squares())).square().nan_to_num(0)
        cancelled = (1 - kept[joined]) * (plain.matrix @ (trial - start))
        term.variables.write(trial - pull - normal_equations.pinv_product(cancelled, DAMPING))

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        """Return h and J, averaged over the ranks."""
        term = self.term
        with term.variables.roaming() as x:
            h, leaves = term.record(x)
        term.require_attached(h, leaves)
        with torch.enable_grad():
            h = self._own_rows(h)
        if len(h) * len(x) > _MAX_ENTRIES:
            raise ConstraintError(
                f"stochastic=True keeps a mean Jacobian, and {len(h):,} equations on {term.name} "
                "make it too large. Reduce the estimate to a few equations, such as means over the "
                "batch, and declare exact constraints with constrain(). optimizer.lagrangian keeps "
                "no Jacobian."
            )
        both = torch.cat([h.detach()[:, None], jacobian(h, leaves, term.variables)], 1)
        if replicas := self._context.replicas():
            both = replicas.mean(both)
        if not math.isfinite(both.sum().item()):
            raise NonFiniteError(
                f"The constraint on {term.name}, or its Jacobian, is NaN or inf on this batch, as "
                "the mean over an empty group is. Nothing was changed: skip this batch."
            )
        return both[:, 0], both[:, 1:]

    def _own_rows(self, w: Tensor) -> Tensor:
        """Leave out the constant row that ends a term with inequalities."""
        return w[:-1] if self.term.has_inequalities else w

    def _all_rows(self, w: Tensor) -> Tensor:
        return pad(w, (0, 1)) if self.term.has_inequalities else w

    def _inequalities(self, value: Tensor) -> Tensor:
        return self._own_rows(self.term.inequalities(self._all_rows(value)))

    def _tangent(self, row: Tensor) -> Tensor:
        variables = self.term.variables
        pieces = dict(zip(variables.params, variables.unflatten(row), strict=True))
        for update in self._updates:
            params = update.term.params
            given = [pieces[p] if p in pieces else torch.zeros_like(p) for p in params]
            pieces.update(zip(params, update.tangent(given), strict=True))
        return variables.flatten([pieces[p] for p in variables.params])

    @property
    def _memory(self) -> dict[str, Any]:
        return self._context.state[self.term.params[0]]

    @property
    def _feedback(self) -> Feedback:
        return Feedback(self._memory["feedback"].numpy(), _FEEDBACK_SHARE)

    def _entries(self) -> list[dict[str, Any]]:
        return [self._context.state.get(p, {}) for p in self.term.params]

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
            self._context.state[p]["mean_jacobian"] = value.new_zeros(len(value), size)
        zeros = {key: torch.zeros_like(value) for key in ("mean_multipliers", "mean_value")}
        self._memory.update(zeros | _new_feedback(value), batches=0, peak_lr=0.0)

    def _migrate(self, value: Tensor) -> None:
        """Bring a state of format 2 or 3 up to date. The feedback replaces its sum of h."""
        if "mean_push" not in (memory := self._entries()[0]):
            return
        del memory["mean_push"]
        memory.update(_new_feedback(value))
        if len(memory.setdefault("mean_value", torch.zeros_like(value))) == len(value) + 1:
            for entry in self._entries():  # Inequalities were followed by a constant row.
                for key in entry.keys() & {"mean_value", "mean_multipliers", "mean_jacobian"}:
                    entry[key] = entry[key][:-1].clone()


def _new_feedback(value: Tensor) -> dict[str, Tensor]:
    table = torch.zeros(Feedback.FIELDS, len(value), dtype=torch.float64, device="cpu")
    return {"feedback": table, "feedback_deadband": torch.full_like(table[0], math.inf)}
