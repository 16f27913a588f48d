"""Training under a callable with ``stochastic=True``, whose h is an estimate from one batch.

Correcting each batch's h in full would chase its noise. So the step uses running means J̄ and λ̄ of
the Jacobians and least-squares multipliers of earlier batches, whose noise is independent of it:

1. The base optimizer steps along r = ∇f − Jᵀλ̄, which is unbiased.
2. The correction makes J̄·step = −ηh. It cancels the step's own effect on h, and a small fraction η
   of this batch's h.
3. λ̄ moves towards the multipliers that would have made r tangent.

That keeps h near 0 if J̄ is accurate. But on a large model each J is mostly noise, and noisy steps
raise a curved h in ways that J̄ does not see. So the multipliers of `Feedback` are added to λ̄ in 1.
The correction would cancel their effect, so it spares the fraction of the step that matches the
integral's fraction of λ. While h keeps its sign, the proportional feedback takes over from η.

An inequality joins the working set when its running mean turns positive, and is dropped when that
mean is negative and its multiplier has the wrong sign. One that other rows make redundant is left
out too, since dependent equations would leave the step no freedom.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...errors import ConstraintError, NonFiniteError
from ...linalg.costs import MAX_ENTRIES
from ...linalg.formed import DenseJacobian
from ...linalg.kernels import like, on_host
from ...linalg.normal_equations import NormalEquations
from ...linalg.qp import strongly_active_rows
from ...terms.autograd import AutogradTerm
from ...terms.parameters import tightest
from ...utils.context import full_precision
from ...utils.derivatives import jacobian
from ...utils.vectors import norm
from ..base_optimizer import metric_of
from ..callables.projectors import DAMPING
from ..guard import Guard
from ..update import StepContext, Update
from .feedback import Feedback, Reports, unattainable_warning

# The weights of a new batch in J̄ and in λ̄. Smaller ones average more noise away, and lag more.
_JACOBIAN_WEIGHT, _MULTIPLIER_WEIGHT = 0.05, 0.02
# η at the highest learning rate so far. It falls with the root of the rate, so the noise dies down.
_GAIN = 0.02
# In the first steps η is 3/(step + 30) instead, which takes h to a hundredth of its start.
_EARLY_POWER, _EARLY_DELAY = 3, 30


class StochasticUpdate:
    """One stochastic term's work in a step. It is called in the same order as an `Update`.

    Only `direction` runs the callable or can fail. Each parameter's state has its columns of J̄, and
    the first parameter's has the rest.
    """

    def __init__(self, term: AutogradTerm, updates: Sequence[Update], context: StepContext) -> None:
        self.term, self._context = term, context
        #: The updates of exact constraints on its parameters. J̄ is made tangent to those.
        self._exact = [update for update in updates if set(update.term.params) & set(term.params)]
        groups = [named.group for named in term.named_params]
        if not self._exact and tightest(groups, "feasibility_tol") is not None:
            context.warn_once(
                "tolerance",
                f"feasibility_tol has no effect on training {term.name}: with stochastic=True the "
                "constraint holds only on average. Lower the learning rate to bring it nearer.",
            )
        self._reports = Reports()
        #: ‖r‖ of the step under way, and of the last.
        self._r_norm: Tensor
        self._last_r_norm: Tensor
        #: This batch's h, J and ∇f.
        self._batch: tuple[Tensor, Tensor, Tensor] | None = None
        self._start: tuple[Tensor, Tensor, NormalEquations | None, Tensor] | None = None

    @full_precision
    def direction(self, gradients: Sequence[Tensor]) -> dict[Tensor, Tensor]:
        """Evaluate h and J on this batch, and return r for each parameter. Move no weight."""
        variables, (value, matrix) = self.term.variables, self._evaluate()
        self._migrate(value)
        gradient = r = variables.flatten(gradients)
        if self._has_means(value):
            r = torch.addmv(gradient, matrix.T, self._multipliers(), alpha=-1)
        self._batch, self._r_norm = (value, matrix, gradient), torch.linalg.vector_norm(r)
        return dict(zip(variables.params, variables.like_params(r), strict=True))

    @full_precision
    def begin(self) -> None:
        """Choose the working set, factorise its rows of J̄, and find the change to λ̄."""
        assert self._batch is not None
        value, matrix, gradient = self._batch
        has_past = self._has_means(value) and self._state["batches"]
        mean = self._mean_jacobian() if has_past else matrix
        mean = torch.stack([self._tangent(row) for row in mean]) if self._exact else mean
        working, change, system = self._working_set(value, mean), torch.zeros_like(value), None
        if working.any():
            system = NormalEquations(DenseJacobian(mean if working.all() else mean[working]))
            residual = gradient - self._mean_multipliers() @ matrix if has_past else gradient
            change.masked_scatter_(working, system.decompose(residual, DAMPING)[0].to(change))
        self._start = self.term.variables.read(), working, system, change

    def create_state(self) -> None:
        """Create the means at zero. The callable runs, but only the size of its value matters."""
        value = self._own_rows(self.term.record(self.term.variables.read()).h.detach())
        self._migrate(value)
        if not self._has_means(value):
            self._reset(value)

    @full_precision
    def correct(self, guard: Guard) -> None:
        """Correct the base optimizer's step, and add this batch to the means and the feedback."""
        assert self._batch is not None and self._start is not None
        (value, matrix, gradient), (start, working, system, change) = self._batch, self._start
        self._batch = self._start = None
        self._last_r_norm = self._r_norm
        if not self._has_means(value):
            self._reset(value)
        state, count = self._state, self._state["batches"]
        weight = max(_JACOBIAN_WEIGHT, 1 / (count + 1))
        state["mean_value"] = state["mean_value"].to(value).lerp(value, weight)
        if rate := max(float(named.group["lr"]) for named in self.term.named_params):
            state["peak_lr"] = max(state["peak_lr"], rate)
            gain = max(_EARLY_POWER / (count + _EARLY_DELAY), _GAIN)
            gain *= math.sqrt(rate / state["peak_lr"])
            self._update_feedback(value, working, gain, norm(gradient), matrix, guard)
            if system:
                self._correct(start, value, working, system, gain)
        blocks = matrix.split(self.term.variables.sizes, 1)
        for p, columns in zip(self.term.params, blocks, strict=True):
            entry = self._context.state[p]
            entry["mean_jacobian"] = entry["mean_jacobian"].to(columns).lerp_(columns, weight)
        weight = max(_MULTIPLIER_WEIGHT, 1 / (count + 1))
        least_squares = torch.add(self._mean_multipliers(), change, alpha=weight)
        state["mean_multipliers"] = self._clamped(least_squares) * working
        state["batches"] = count + 1

    def multipliers(self) -> list[tuple[int, Tensor]]:
        multipliers = self._all_rows(self._multipliers())
        return self.term.shaped_multipliers(multipliers, self.term.variables.view())

    def diagnostics(self) -> dict[str, list[float]]:
        """The violation is that of the running mean, as a call of h would use up a batch."""
        mean = self.term.violations(self._all_rows(self._state["mean_value"]))
        return {"violation": [norm(mean)], "grad_norm": [self._last_r_norm.item()]}

    def _working_set(self, value: Tensor, mean: Tensor) -> Tensor:
        """Mark the rows that are treated as equations in this step. ``mean`` is J̄."""
        one_sided, multipliers = self._inequalities(value), torch.zeros_like(value)
        if self.term.has_inequalities and self._has_means(value) and self._state["batches"]:
            value = self._state["mean_value"].to(value)
            multipliers = self._multipliers().clamp_max(0)
        rows = ~one_sided | (value > 0) | (multipliers < 0)
        if rows.sum() < 2 or not one_sided[rows].any():
            return rows
        kept = strongly_active_rows(mean[rows], value[rows], one_sided[rows], multipliers[rows])
        return rows.masked_scatter(rows, kept)

    def _mean_multipliers(self) -> Tensor:
        variables = self.term.variables
        return self._state["mean_multipliers"].to(variables.device, variables.dtype)

    def _multipliers(self) -> Tensor:
        """Return λ: the running mean λ̄, plus the feedback."""
        mean, feedback = self._mean_multipliers(), self._feedback
        proportional = feedback.persistence**2 * (feedback.multipliers - feedback.integral)
        return self._clamped(mean + like(feedback.integral + proportional, mean))

    def _clamped(self, multipliers: Tensor) -> Tensor:
        """Clamp multipliers to the feedback's limit, and to at most 0 for an inequality."""
        limit = like(self._feedback.limit, multipliers)
        return multipliers.clamp(-limit, limit.masked_fill(self._inequalities(multipliers), 0))

    def _update_feedback(
        self,
        value: Tensor,
        working: Tensor,
        gain: float,
        loss_norm: float,
        matrix: Tensor,
        guard: Guard,
    ) -> None:
        """Give the feedback the part of h that the correction has failed to remove.

        The deadband is |h| when a row joins the working set, and then shrinks at half the rate η.
        """
        state = self._state
        deadband = on_host(state["feedback_deadband"]) * (1 - gain / 2)
        deadband = np.where(np.isinf(deadband), abs(h := on_host(value)), deadband)
        deadband[is_left_out := ~working.cpu().numpy()] = np.inf
        state["feedback_deadband"] = torch.from_numpy(deadband)
        feedback, excess = self._feedback, h - h.clip(-deadband, deadband)
        feedback.release(is_left_out)
        # An inequality in the working set needs feedback of either sign, to offset λ̄.
        marks = feedback.update(excess, is_left_out)
        # The norms come second, since a gain that depended on this batch would bias the integral.
        lengths = on_host(torch.linalg.vector_norm(matrix, dim=1)) * ~is_left_out
        feedback.measure(loss_norm, lengths, state["peak_lr"])
        if self._reports.are_due(marks):
            mean, weights = map(self._all_rows, (state["mean_value"], value.new_tensor(marks)))
            rows = f"{self.term.worst_rows(mean, weights)}, on {self.term.name}"
            guard.note(None, unattainable_warning(rows))

    def _correct(
        self, start: Tensor, value: Tensor, working: Tensor, euclidean: NormalEquations, gain: float
    ) -> None:
        """Make J̄·step = −ηh. ``gain`` is η, and ``euclidean`` factorises J̄ with no metric."""
        term = self.term
        trial = term.variables.read()
        if not math.isfinite(norm(trial)):
            return
        metric = metric_of(term, self._context.state)
        system = euclidean if metric is None else NormalEquations(euclidean.jacobian, metric)
        feedback = self._feedback
        noise_fraction = like(1 - feedback.persistence**2, value)
        normal_step = system.pinv_product((gain * noise_fraction * value)[working], DAMPING)
        if (length := norm(normal_step)) > (max_length := gain * (1 + norm(start))):
            normal_step *= max_length / length
        integral = like(feedback.integral, value)
        fractions = (integral / integral.hypot(self._mean_multipliers())).square().nan_to_num(0)
        change = euclidean.jacobian.jvp(trial - start)
        # An inequality that does not bind may move inside, or it would stay active for ever.
        is_slack = self._inequalities(value) & (self._multipliers() == 0)
        fractions = fractions[working].masked_fill(is_slack[working] & (change < 0), 1.0)
        # Rows that overlap and differ in their fractions could make it longer than the whole.
        whole = system.pinv_product_length(change, DAMPING)
        spared = system.short_pinv_product(fractions * change, DAMPING, whole)
        term.variables.write(trial - normal_step - system.pinv_product(change, DAMPING) + spared)

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        """Return h and J, averaged over the ranks."""
        term = self.term
        with term.variables.trial_points() as x:
            h, leaves, _ = term.record(x)
        term.require_attached(h, leaves)
        with torch.enable_grad():
            h = self._own_rows(h)
        if len(h) * len(x) > MAX_ENTRIES:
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
        for update in self._exact:
            params = update.term.params
            given = [pieces[p] if p in pieces else torch.zeros_like(p) for p in params]
            pieces.update(zip(params, update.tangent(given), strict=True))
        return variables.flatten([pieces[p] for p in variables.params])

    @property
    def _state(self) -> dict[str, Any]:
        return self._context.state[self.term.params[0]]

    @property
    def _feedback(self) -> Feedback:
        return Feedback(self._state["feedback"].numpy())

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
        """Create the state. That must follow the base optimizer, which fills only an empty one."""
        for p, size in zip(self.term.params, self.term.variables.sizes, strict=True):
            self._context.state[p]["mean_jacobian"] = value.new_zeros(len(value), size)
        zeros = {key: torch.zeros_like(value) for key in ("mean_multipliers", "mean_value")}
        self._state.update(zeros | _new_feedback(value), batches=0, peak_lr=0.0)

    def _migrate(self, value: Tensor) -> None:
        """Convert an older checkpoint's state. Formats 2 and 3 had a sum of h for the feedback."""
        state = self._entries()[0]
        if "feedback" in state and len(old := state["feedback"].numpy()) != Feedback.FIELDS:
            # Its first field was λ, of which only the integral, the fourth, applied in full.
            feedback = Feedback.from_format_4(np.vstack([-old[3], old[1:]]))
            state["feedback"] = torch.from_numpy(feedback.table)
        if "mean_push" not in state:
            return
        del state["mean_push"]
        state.update(_new_feedback(value))
        if len(state.setdefault("mean_value", torch.zeros_like(value))) == len(value) + 1:
            for entry in self._entries():  # Inequalities were followed by a constant row.
                for key in entry.keys() & {"mean_value", "mean_multipliers", "mean_jacobian"}:
                    entry[key] = entry[key][:-1].clone()


def _new_feedback(value: Tensor) -> dict[str, Tensor]:
    table = torch.zeros(Feedback.FIELDS, len(value), dtype=torch.float64, device="cpu")
    return {"feedback": table, "feedback_deadband": torch.full_like(table[0], math.inf)}
