"""`FletcherOptimizer`: the ``torch.optim`` interface. The training step is training/step.py."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup
from torch.optim import Optimizer

from .closures.callbacks import Callback
from .closures.gradients import run_closure
from .closures.objective import Closure
from .closures.solving import ClosureCall
from .errors import FletcherError
from .interop import checkpoint
from .interop.assignment import AnyConstraint, Groups
from .interop.diagnostics import diagnostics
from .interop.dispatch import check_lagrangian, maximizes, takes_eigensteps
from .interop.feasibility import restore_all, violation
from .interop.param_groups import DEFAULT_RADIUS, add_group, as_groups, finish_groups, set_up
from .interop.ranks import Ranks, is_built_by_zero
from .interop.registry import Registry
from .methods.base import Method
from .results import Certificate, Result
from .terms.term import in_order
from .training.averaged.rows import Values
from .utils.context import restoring_settings, uncompiled


class FletcherOptimizer(Optimizer):
    """Minimises a loss f under constraints, and keeps the parameters nearly feasible.

    An equality constraint is a function h that should be zero. Its *violation* ‖h‖ is measured for
    each *block*: one matrix, one vector, or the parameters that a callable couples. "The paper" is
    that of Goyens, Eftekhari and Boumal on Fletcher's augmented Lagrangian g (`fletcher_penalty`).

    Args:
        params: what any torch optimizer takes, or an ``nn.Module``. Constraints declared on layers
            are found either way. A group may have its own ``"constraint"`` (``None`` for none), and
            its own training ``"method"``. Its ``"params"`` may be a module too.
        constraint: a built-in one such as `Stiefel`, `Bounds` or `Ball`, an `Inequality`, a
            subclass of `Constraint`, or a callable that returns what should be zero. A callable of
            one argument is applied to each parameter, one of several receives the group's
            parameters in order, and one of none reads them itself. A list imposes all its items.
        method: a *training method*: ``"adam"``, ``"adamw"``, ``"sgd"``, ``"muon"`` or an
            ``Optimizer`` class that steps from ``.grad``. Or, for a deterministic closure, a
            *solver*: ``"newton"``, ``"lbfgs"`` or the paper's ``"gradient-eigenstep"``.
        lr: the learning rate; the default is the training method's own. Under ``"muon"`` on
            `Stiefel` or `Sphere` it is the step's norm over the weight's. For a solver it scales
            the first trial step, and defaults to 1.
        radius: the largest violation that a step may leave in a block (the paper's R).
        penalty: the penalty parameter β in g. ``"gradient-eigenstep"`` keeps it fixed, or raises it
            on the paper's schedule if it is ``None``. ``"newton"`` and ``"lbfgs"`` raise it as
            needed. A training step does not use it, and warns.
        feasibility_tol: the tolerance on the violation (ε₀). In training, every block meets it
            after every step.
        grad_tol: the tolerance on the norm of the gradient projected onto the tangent space (ε₁).
        curvature_tol: the tolerance on negative curvature in the tangent space (ε₂). ``math.inf``
            turns off the steps that leave saddles, and is the default for training. Tolerances that
            you give are absolute; the defaults follow the dtype and the problem's scale.
        maximize: minimise the negative of the loss.
        stochastic: whether the callable constraints are noisy estimates, as from a mini-batch. They
            then hold on average, and training keeps one more copy of their parameters for each
            equation. Also set it if all the constraints come from `lagrangian`. Solvers refuse it.
        master_weights: train constrained half-precision weights through float32 copies, which are
            kept in the optimizer's state. Without them, small steps are lost in rounding.
        capturable: never wait for the device in a step, so that a CUDA graph can hold it. ``lr``
            may then be a tensor, and a step whose gradient is not finite is skipped with no error.
            It suits ``"adam"``, ``"adamw"`` and ``"sgd"``, under `Stiefel`, `Sphere`, `Bounds` and
            `Simplex`.
        process_group: the ranks that share the problem. By default, those of a DDP wrapper, if any.
        **options: passed to each method that has them, such as ``betas`` or ``history_size``.

    Example:
        >>> import torch
        >>> x = torch.tensor([0.6, 0.8], dtype=torch.float64, requires_grad=True)
        >>> optimizer = FletcherOptimizer([x], lambda x: x @ x - 1, method="newton")
        >>> result = optimizer.solve(lambda: x[0])
        >>> round(result.fun, 6), result.certificate.is_second_order
        (-1.0, True)
    """

    def __init__(
        self,
        params: Iterable[Any] | nn.Module,
        constraint: AnyConstraint | None = None,
        *,
        method: str | type[Optimizer] = "adam",
        lr: float | Tensor | None = None,
        radius: float = DEFAULT_RADIUS,
        penalty: float | None = None,
        feasibility_tol: float | None = None,
        grad_tol: float | None = None,
        curvature_tol: float | None = None,
        maximize: bool = False,
        stochastic: bool = False,
        master_weights: bool = True,
        capturable: bool = False,
        process_group: ProcessGroup | None = None,
        **options: Any,
    ) -> None:
        given, ranks = as_groups(params), Ranks(process_group, is_built_by_zero())
        settings = {
            **options,
            "lr": lr,
            "radius": radius,
            "penalty": penalty,
            "feasibility_tol": feasibility_tol,
            "grad_tol": grad_tol,
            "curvature_tol": curvature_tol,
            "maximize": maximize,
            "stochastic": stochastic,
            "master_weights": master_weights,
            "capturable": capturable,
        }
        defaults, self._registry = set_up(given, constraint, method, ranks, settings)
        self._is_built = False
        super().__init__(given, defaults)
        self._is_built = True
        self.param_groups = self._groups
        finish_groups(self.param_groups, self.defaults, self._registry)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what the closure returned before the step.

        Solvers need a closure, and do not move from a solution. Training methods need none; given
        one and a finite ``curvature_tol``, they leave a saddle as `eigenstep` does. A numerical
        failure raises a `FletcherError`, and leaves the weights and the state as they were.
        """
        if torch.compiler.is_compiling():  # The step branches on values, so a graph gains nothing.
            return torch.compiler.disable(restoring_settings)(self._step, closure)
        return restoring_settings(self._step, closure)

    def _step(self, closure: Closure | None) -> Any:
        registry, groups = self._registry, self.param_groups
        if issubclass(registry.kind_of(groups[0]), Method):
            return self._closure_call().step(closure)
        loss = None if closure is None else run_closure(closure, self._params)
        may_be_at_saddle = loss is not None and takes_eigensteps(groups)
        if closure is None or not (
            may_be_at_saddle and self._closure_call().leaves_saddle(closure)
        ):
            found_inf, grad_scale = vars(self).get("found_inf"), vars(self).get("grad_scale")
            registry.trainer.step(registry.plan(groups, self.state), found_inf, grad_scale)
        return loss

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Whether ``GradScaler`` may leave it to the step to unscale, and to skip on overflow."""
        return bool(self.param_groups[0].get("capturable"))

    @uncompiled
    def lagrangian(
        self, loss: Tensor, equalities: Values | None = None, inequalities: Values | None = None
    ) -> Tensor:
        """Return the Lagrangian f − λᵀh, to call ``backward`` on in place of the loss.

        Use it to constrain the mean over batches of something that the loss's own forward pass
        computes, such as a KL divergence. The next `step` updates λ by feedback on h, so the
        constraints hold only on average. Several calls before one step count as micro-batches, and
        a call under ``no_grad`` changes nothing.

        Args:
            loss: this batch's loss.
            equalities: a tensor, or a list or dict of tensors, whose mean over batches is to be 0.
                Each entry has a multiplier, so the shapes must be the same for every batch. But a
                dict may leave out a group that the batch lacks, or give it a constant 0.
            inequalities: the same, for means that are to be at most 0.

        Example:
            >>> w = torch.zeros(2, requires_grad=True)
            >>> optimizer = FletcherOptimizer([w], method="sgd", lr=0.1, stochastic=True)
            >>> for _ in range(300):
            ...     optimizer.zero_grad()
            ...     loss = (w - 2).square().sum()
            ...     optimizer.lagrangian(loss, inequalities=w.sum() - 1).backward()
            ...     optimizer.step()
            >>> round(w.sum().item(), 2), round(optimizer.multipliers()[0].item(), 2)
            (1.0, -3.0)
        """
        groups = self.param_groups
        check_lagrangian(self._registry.kind_of(groups[0]), groups)
        lagrangian, maximize = self._registry.trainer.lagrangian, maximizes(groups, "lagrangian")
        return lagrangian.evaluate(loss, equalities, inequalities, self._params, maximize)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as any torch optimizer does."""
        super().zero_grad(set_to_none)
        self._registry.memory.was_zeroed = True
        self._registry.trainer.lagrangian.discard_batches()

    @uncompiled
    def solve(
        self,
        closure: Closure,
        max_steps: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
        max_time: float | None = None,
    ) -> Result:
        """Step until the tolerances are met. On failure, warn and leave the best point found.

        Args:
            closure: returns the loss, and may call ``backward()``. It must be deterministic.
                Optimality is tested on this loss alone, so put any weight decay into it.
            max_steps: by default 2,000 for ``"newton"``, 10,000 for training, and otherwise 20,000.
            callback: gets each `Step`, and ends the solve by returning a true boolean, of Python,
                NumPy or torch. It sees the parameters and the state after the step, and can take
                gradients. Tensors that it keeps are detached when it returns.
            progress: show a progress bar.
            max_time: a time limit in seconds, checked at every evaluation and backward pass. The
                set-up and the final certificate may each take a second more, or else ``fun`` or the
                certificate is NaN. A factorisation is never cut short. DDP ranks stop together.
        """
        return self._closure_call().solve(closure, max_steps, callback, progress, max_time)

    @uncompiled
    def certify(self, closure: Closure) -> Certificate:
        """Check the optimality conditions at the current parameters, and change nothing.

        The curvature is always computed. If ``curvature_tol`` is infinite, the default applies.
        """
        return self._closure_call().certify(closure)

    @uncompiled
    def eigenstep(self, closure: Closure) -> bool:
        """Leave a saddle along its direction of most negative curvature. Return whether it moved.

        It needs a projected gradient within ``grad_tol`` and a curvature below ``-curvature_tol``.
        """
        return self._closure_call().eigenstep(closure)

    @uncompiled
    def penalty_thresholds(self, closure: Closure) -> tuple[float, float, float]:
        """Return the paper's three thresholds (β₁, β₂, β₃) on ``penalty``, at this point.

        With β above them, a point where ∇g is small is nearly feasible and nearly critical for f.
        """
        return self._closure_call().penalty_thresholds(closure)

    @uncompiled
    def restore(self) -> None:
        """Make the parameters feasible to rounding level: after a far start, or before export.

        If that fails, it raises `InfeasibleError` and changes nothing. Nearly dependent equations,
        such as a network's outputs at many points, are met only as far as a short move can, or to
        ``feasibility_tol``. It warns if that is above rounding level. It ignores the constraints of
        `lagrangian`. Frozen parameters move only if all the constrained ones are frozen, as in an
        averaged copy. Otherwise it warns of any that it leaves infeasible.
        """
        groups = self._groups
        if self._registry.trainer.lagrangian.is_used and not groups.has_constraint:
            raise ValueError(
                "restore cannot evaluate the constraints that lagrangian brings, and there are no "
                "others. Build an optimizer that has them as callables."
            )
        restore_all(groups, self._registry.context(groups, self.state))

    @uncompiled
    def violation(self) -> float:
        """Return the largest violation of any block, counting its inequalities and bounds.

        The constraints of `lagrangian` count as one block, by their mean over about ten steps.
        """
        trainer, groups = self._registry.trainer, self._groups
        context = self._registry.context(groups, self.state)
        trainer.report_captured_steps(context.warn_once)
        return max(violation(groups, context), trainer.lagrangian.violation())

    def multipliers(self) -> list[Tensor]:
        """Return the Lagrange multipliers λ of the last step, with the sign of ∇f = Σλᵢ∇hᵢ.

        There is a tensor shaped like each h, in the parameters' order. Constraints on parameters
        that had no gradient are left out. Last come the multipliers that `lagrangian` will use
        next: a tensor for each of its equalities, and then for each of its inequalities.
        """
        multipliers = in_order(self._registry.multipliers())
        multipliers += self._registry.trainer.lagrangian.multipliers(self._params[0])
        if not multipliers:
            raise FletcherError("There are no multipliers yet. Call step() or solve() first.")
        return multipliers

    @uncompiled
    def diagnostics(self) -> dict[str, float]:
        """Return what the last step did, as a flat dict for a logger. It changes nothing.

        Each key is ``"NAME/FIGURE"``. NAME is a parameter's name, or else its callable's, or else
        ``param_3`` by its index. A callable that couples parameters gives its own name, which is
        ``constraint`` for a lambda, and a row of `lagrangian` its key. A repeated name gets ``_2``.

        - ``violation``: ‖h‖ now, in the worst block. For a constraint that holds on average, it is
          that of the running mean. It includes the rounding of a half-precision weight.
        - ``trial_violation``: ‖h‖ after the base optimizer's step, before the correction.
        - ``step_fraction``: how much of that step was taken, in the block that was shortened most.
          Sets, solvers and constraints that hold on average have neither this nor the one before.
        - ``grad_norm``: the norm of the gradient along the constraint, except for `lagrangian` and
          solvers. It may be NaN after a step that ``capturable=True`` skipped.
        - ``multiplier_norm``: the norm of the `multipliers`.

        A weight that took no step has only a ``violation``, and a stochastic callable then has
        nothing, since this call uses up no batch. After `solve` or `eigenstep` the figures are a
        solver's. Under FSDP2, every rank must call it.

        Example:
            >>> from torch_fletcher.nn import OrthogonalLinear
            >>> layer = OrthogonalLinear(4, 3)
            >>> optimizer = FletcherOptimizer(layer)
            >>> _ = optimizer.step(lambda: layer(torch.ones(4)).sum())
            >>> optimizer.diagnostics()["weight/step_fraction"]
            1.0
        """
        registry, groups = self._registry, self._groups
        return diagnostics(registry, groups, registry.context(groups, self.state))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which is checked as at construction."""
        add_group(
            param_group, self.defaults, self._registry, self.param_groups, is_late=self._is_built
        )

    def state_dict(self) -> dict[str, Any]:
        """Return the state, in a form that a default ``torch.load`` accepts."""

        def export(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.export(packed, self._groups, self._registry.trainer.lagrangian.save())

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. One that does not match raises ``ValueError`` and changes nothing.

        It may also come from the plain torch optimizer that ``method`` names, to continue that run.
        """
        admitted: dict[str, Any] = {}

        def admit(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            admitted.update(checkpoint.admit(saved, self._groups, self._registry.kinds))
            return admitted

        def reattach(_: Optimizer) -> None:
            self._registry.trainer.lagrangian.load(admitted["lagrangian"])
            for group, saved in zip(self.param_groups, admitted["param_groups"], strict=True):
                for param, key in zip(group["params"], saved["params"], strict=True):
                    if key in admitted["state"]:
                        entry = admitted["state"][key]
                        checkpoint.undo_casts(self.state[param], entry, param, group)

        # As hooks, these see the checkpoint after the user's own hooks have adapted it.
        with (
            self.register_load_state_dict_pre_hook(admit),
            self.register_load_state_dict_post_hook(reattach, prepend=True),
            checkpoint.casting_state(),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        registry = self._registry
        own = {"_kinds": registry.kinds, "_options": registry.options, "_ranks": registry.ranks}
        lagrangian = registry.trainer.lagrangian.save()
        groups = [*map(registry.live, self._groups)]
        return {**super().__getstate__(), "param_groups": groups, **own, "_lagrangian": lagrangian}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_options" not in state:  # ``load_state_dict`` comes through here too.
            super().__setstate__(state)
            return self._registry.forget()
        state = dict(state)
        # Format 1 had one method, and no ranks.
        kinds = state.pop("_kinds", None) or {state["defaults"]["method"]: state.pop("_kind")}
        ranks, constraint = state.pop("_ranks", None) or Ranks(), state["defaults"]["constraint"]
        registry = Registry(kinds, state.pop("_options"), ranks, constraint)
        registry.trainer.lagrangian.load(state.pop("_lagrangian", None))
        super().__setstate__({**state, "_registry": registry, "_is_built": True})
        for group in self.defaults, *self._groups:
            group["format"] = checkpoint.FORMAT

    @property
    def _groups(self) -> Groups:
        return self._registry.groups(self.param_groups)

    @property
    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _closure_call(self) -> ClosureCall:
        return ClosureCall(self._registry, self.param_groups, self.state)
