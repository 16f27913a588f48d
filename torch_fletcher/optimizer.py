"""`FletcherOptimizer`: torch's optimizer contract, with no mathematics."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from . import checkpoint
from .constraints.assignment import AnyConstraint
from .errors import FletcherError
from .groups import make_group, method_defaults, require_constraint, resolve_method
from .methods import loop
from .methods.base import Method
from .methods.solver import Solver
from .methods.training import parts
from .methods.training.split import Split
from .objective import Closure
from .results import Certificate, Result


class FletcherOptimizer(Optimizer):
    """Minimises a loss subject to h(x) = 0, and keeps every block inside C = {‖h‖ ≤ radius}.

    Args:
        params: what any torch optimizer takes, or an ``nn.Module``, whose declared constraints
            are then found. A group may have its own ``"constraint"``, where ``None`` means free,
            and its ``"params"`` may be a module too.
        constraint: ``Stiefel()``, ``Sphere()``, or a callable that returns h. A callable of one
            argument is applied to each parameter, one of several receives the group's parameters
            in order, and one of none reads the parameters itself. In a list, all items hold.
        method: for training, ``"adam"``, ``"adamw"``, ``"sgd"`` or an ``Optimizer`` class that
            steps from ``.grad``. For a deterministic closure, ``"newton"``, ``"lbfgs"`` or the
            paper's ``"gradient-eigenstep"``.
        lr: the learning rate; the default is the training method's own. For the other methods it
            scales the first trial step, and defaults to 1.
        radius: the paper's R.
        penalty: the paper's β. ``"gradient-eigenstep"`` holds it fixed, or runs the plateau
            scheme on ``None``. ``"newton"`` and ``"lbfgs"`` raise it as needed. Training has no
            use for it.
        feasibility_tol: ε₀. In training, every block meets it after every step.
        grad_tol: ε₁.
        curvature_tol: ε₂. ``math.inf`` turns eigensteps off, and is the default for training.
            Given tolerances are absolute; the defaults follow the dtype and the problem's scale.
        maximize: minimise the negative of the loss.
        stochastic: whether the callables are estimated anew in each step, as from a mini-batch.
            They then hold on average, and training keeps m more copies of their parameters for m
            equations.
        **options: passed to the method, such as ``betas`` or ``history_size``.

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
        radius: float = 0.5,
        penalty: float | None = None,
        feasibility_tol: float | None = None,
        grad_tol: float | None = None,
        curvature_tol: float | None = None,
        maximize: bool = False,
        stochastic: bool = False,
        **options: Any,
    ) -> None:
        name, self._kind = resolve_method(method)
        self._options = options if lr is None else {**options, "lr": lr}
        if curvature_tol is None and not issubclass(self._kind, Solver):
            curvature_tol = float("inf")
        defaults = {
            **method_defaults(name, self._kind, self._options),
            "constraint": constraint,
            "method": name,
            "radius": radius,
            "penalty": penalty,
            "feasibility_tol": feasibility_tol,
            "grad_tol": grad_tol,
            "curvature_tol": curvature_tol,
            "maximize": maximize,
            "format": checkpoint.FORMAT,
        }
        if stochastic is not False:  # `checkpoint` says why the key is left out otherwise.
            defaults["stochastic"] = stochastic
        super().__init__(
            [{"params": params}] if isinstance(params, nn.Module) else params, defaults
        )
        require_constraint(self.param_groups)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return what the closure returned at its start.

        Training methods need no closure. A numerical failure raises a `FletcherError` and leaves
        the weights and the state as they were.
        """
        if self._method.state is not self.state or self._method.groups is not self.param_groups:
            del self._method  # The user has replaced one of them.
        return self._method.step(closure)

    def solve(
        self,
        closure: Closure,
        max_steps: int | None = None,
        callback: loop.Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Step until the tolerances are met. Without success, warn and leave the best point.

        Args:
            closure: returns the loss, and may call ``backward()``. It must be deterministic.
            max_steps: the budget; the default depends on the method.
            callback: called with each `Step`. Returning ``True`` ends the solve.
            progress: show a progress bar.
        """
        return loop.solve(self._method, closure, max_steps, callback, progress)

    def certify(self, closure: Closure) -> Certificate:
        """Measure first- and second-order criticality at the point as it stands. Change nothing.

        The curvature is always computed. If ``curvature_tol`` is infinite, the default applies.
        """
        return self._method.certify(closure)

    def eigenstep(self, closure: Closure) -> bool:
        """Leave a saddle, if ‖r‖ ≤ ε₁ and a curvature is below −ε₂. Return whether it moved."""
        return self._method.eigenstep(closure)

    def penalty_thresholds(self, closure: Closure) -> tuple[float, float, float]:
        """Return the paper's (β₁, β₂, β₃) at this point."""
        return self._method.penalty_thresholds(closure)

    def restore(self) -> None:
        """Take normal steps until ‖h‖ is at rounding, for a far start or before export."""
        parts.restore(self._method)

    def violation(self) -> float:
        """Return the largest block's ‖h‖ now."""
        return parts.violation(self._method)

    def multipliers(self) -> list[Tensor]:
        """Return λ of the last step: a tensor shaped like each h, in the parameters' order."""
        multipliers = self._method.multipliers()
        if multipliers is None:
            raise FletcherError("There are no multipliers yet. Call step() or solve() first.")
        return multipliers

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which is checked as at construction."""
        self.param_groups.append(
            make_group(param_group, self.defaults, self._kind, self.param_groups)
        )
        self.__dict__.pop("_method", None)

    def state_dict(self) -> dict[str, Any]:
        """Return the state, in a form that a default ``torch.load`` accepts."""

        def export(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.export(packed, self.param_groups)

        with self.register_state_dict_post_hook(export, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. One that does not match raises ``ValueError`` and changes nothing."""
        live = [
            {key: group[key] for key in ("constraint", "declared")} for group in self.param_groups
        ]
        admitted: dict[str, Any] = {}

        def admit(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            admitted.update(checkpoint.admit(saved, self.param_groups))
            return admitted

        def reattach(_: Optimizer) -> None:
            for group, saved, own in zip(
                self.param_groups, admitted["param_groups"], live, strict=True
            ):
                group.update(own)
                for param, key in zip(group["params"], saved["params"], strict=True):
                    if key in admitted["state"]:
                        checkpoint.undo_casts(self.state[param], admitted["state"][key], param)

        # As hooks, these see the checkpoint after the user's own hooks have adapted it.
        with (
            self.register_load_state_dict_pre_hook(admit),
            self.register_load_state_dict_post_hook(reattach, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kind": self._kind, "_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.pop("_method", None)

    @cached_property
    def _method(self) -> Method:
        if issubclass(self._kind, Solver):
            return self._kind(self.param_groups, self.state)
        return Split(self.param_groups, self.state, self._kind, self._options)
