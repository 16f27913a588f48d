"""The types that solves return: `Status`, `Certificate`, `Step`, `Result` and batched forms."""

from __future__ import annotations

import collections
import enum
import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


class Status(enum.Enum):
    """Why a solve ended. Each status has a ``message`` that says what to try."""

    CONVERGED = "The point meets the tolerances."
    MAX_STEPS = (
        "The step budget ran out. Raise max_steps, loosen grad_tol or try method='newton'. "
        "If x keeps growing, the problem may be unbounded."
    )
    MAX_TIME = "The time ran out. Raise max_time, or call solve again to go on."
    STOPPED = "The callback asked to stop. Call solve again to go on."
    INFEASIBLE = (
        "No step reduces ‖h‖ any further. Check that the constraints can be met together, "
        "or start from another point."
    )
    UNBOUNDED = (
        "The loss keeps falling along the feasible set, far beyond the start. "
        "Check its sign and look for a missing constraint."
    )
    NON_FINITE = (
        "A NaN or inf blocks the way. Start where the loss and the constraint are defined, "
        "or change variables so that they are defined everywhere."
    )
    NOISY = (
        "The closure gives different values at one point. Fix the batch and call model.eval(), "
        "or train with method='adam'."
    )
    WRONG_DERIVATIVE = (
        "Autograd's derivatives are not those of the values, so no point can be certified. Write "
        "the loss and the constraint with torch operations alone."
    )
    PRECISION = (
        "Rounding hides any further progress before the tolerances are met. "
        "Loosen them or use float64."
    )
    PENALTY_TOO_SMALL = (
        "The penalty is below the paper's thresholds, so minimising g misses the feasible set. "
        "Raise it, or pass penalty=None."
    )
    STALLED = (
        "No step makes progress, though the point is not critical. Check that the loss and the "
        "constraint are smooth, that the Jacobian keeps its rank, and that radius is well "
        "above the rounding in h."
    )
    UNCERTIFIED = (
        "The point is first-order critical, but the eigenvalue iteration did not converge. "
        "Loosen curvature_tol, or pass curvature_tol=math.inf to skip the check."
    )

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return self.value

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True)
class Certificate:
    """The first- and second-order optimality conditions at one point, with their tolerances.

    Attributes:
        constraint_norm: the violation of all constraints together, ‖h‖.
        grad_norm: the norm of r = ∇f − Jᵀλ, the gradient projected onto the tangent space.
        min_curvature: the least eigenvalue of the Lagrangian's Hessian on the tangent space, which
            is negative at a saddle. It is ``inf`` if that space is {0}, and ``nan`` if not
            computed.
        feasibility_tol: the tolerance that was applied to ``constraint_norm``.
        grad_tol: the tolerance that was applied to ``grad_norm``.
        curvature_tol: how far below zero ``min_curvature`` may be.
        curvature_converged: whether the eigenvalue computation ran and converged.
        hessian: its source: ``"autograd"``, ``"finite differences"`` or ``"not computed"``.
        derivatives_agree: False if autograd's gradient or Jacobian fails a finite-difference check.
        reason: in words, the first test that failed, if any did.
    """

    constraint_norm: float
    grad_norm: float
    min_curvature: float
    feasibility_tol: float
    grad_tol: float
    curvature_tol: float
    curvature_converged: bool
    hessian: str
    derivatives_agree: bool = True
    reason: str = ""

    @property
    def is_first_order(self) -> bool:
        """Whether ‖h‖ and ‖r‖ are within tolerance, and the derivatives passed their check."""
        is_feasible = self.constraint_norm <= self.feasibility_tol
        return is_feasible and self.grad_norm <= self.grad_tol and self.derivatives_agree

    @property
    def is_second_order(self) -> bool:
        """Whether the point is first-order critical, with no curvature below ``-curvature_tol``."""
        curvature_passes = self.curvature_converged and self.min_curvature >= -self.curvature_tol
        return self.is_first_order and curvature_passes

    @property
    def is_refuted(self) -> bool:
        """Whether some test failed. A curvature that was not computed does not count as failing."""
        return not self.is_first_order or self.min_curvature < -self.curvature_tol

    def __str__(self) -> str:
        order = "second" if self.is_second_order else "first" if self.is_first_order else "none"
        curvature = self.hessian
        if self.hessian != "not computed":
            doubt = "" if self.curvature_converged else ", not converged"
            curvature = f"{self.min_curvature:.3e}  (tolerance {-self.curvature_tol:.1e}, "
            curvature += f"{self.hessian}{doubt})"
        return _table(
            order=order,
            constraint_norm=f"{self.constraint_norm:.3e}  (tolerance {self.feasibility_tol:.1e})",
            grad_norm=f"{self.grad_norm:.3e}  (tolerance {self.grad_tol:.1e})",
            min_curvature=curvature,
            **({"reason": self.reason} if self.reason else {}),
        )


@dataclass(frozen=True)
class Step:
    """One entry of ``Result.history``: a step, and the point that it reached.

    Attributes:
        kind: ``"gradient"``, ``"eigenstep"``, ``"newton"``, ``"lbfgs"``, ``"split"`` (a training
            step), ``"restoration"``, ``"elastic"``, ``"barrier"``, or ``"start"`` in
            ``Result.start``. A polishing step or a change of working set is ``"restoration"`` too.
        f: the closure's loss.
        g: Fletcher's augmented Lagrangian at ``penalty``.
        constraint_norm: the violation, ‖h‖.
        grad_norm: the norm of the projected gradient, ‖r‖.
        step_length: the distance moved. For ``"gradient-eigenstep"`` it is the paper's step size t,
            which multiplies the direction.
        penalty: the penalty parameter β that the step used.
        penalty_grad_norm: ‖∇g‖ for ``"gradient-eigenstep"``, and otherwise ``nan``.
        min_curvature: the least eigenvalue of ∇²g for ``"gradient-eigenstep"``, and of the Hessian
            on the tangent space for other methods; ``nan`` if not computed. The next step computes
            it, with its own β, so the history has it and a callback does not.
        elapsed: the seconds since the solve began.
        loss_evaluations: the number of calls of the closure so far.
        constraint_evaluations: the number of evaluations of the constraints so far.
        hessian_products: the number of Hessian-vector products so far.
    """

    kind: str
    f: float
    g: float
    constraint_norm: float
    grad_norm: float
    step_length: float
    penalty: float
    penalty_grad_norm: float = field(default=math.nan, compare=False)
    min_curvature: float = field(default=math.nan, compare=False)
    elapsed: float = field(default=math.nan, compare=False)
    loss_evaluations: int = field(default=0, compare=False)
    constraint_evaluations: int = field(default=0, compare=False)
    hessian_products: int = field(default=0, compare=False)


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of ``solve`` or ``minimize``.

    Attributes:
        status: why it ended.
        message: any detail about this run, followed by the status's advice.
        fun: the closure's loss at the final point: a number, or a tensor with ``differentiable``.
        multipliers: the Lagrange multipliers there, as one tensor shaped like each h.
        certificate: the optimality conditions there. The curvature is computed only at a
            first-order critical point, and only if ``curvature_tol`` is finite.
        history: one entry per step.
        x: the final point, in the form of ``x0``. ``solve`` leaves it in the parameters instead.
        start: the starting point's `Step`, at the first step's β; ``None`` if it was NaN or inf.
    """

    status: Status
    message: str
    fun: Any
    multipliers: list[Tensor]
    certificate: Certificate
    history: list[Step] = field(default_factory=list)
    x: Any = None
    start: Step | None = None

    @property
    def success(self) -> bool:
        """Whether the point is second-order critical (first-order if ``curvature_tol`` is inf)."""
        return self.status is Status.CONVERGED

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.history)

    def __repr__(self) -> str:
        head = _table(
            success=self.success,
            status=f"{self.status.name}: {self.message}",
            fun=f"{self.fun.item() if isinstance(self.fun, Tensor) else self.fun:.10g}",
            steps=self.steps,
        )
        return f"{head}\n{self.certificate}"


@dataclass(frozen=True)
class BatchCertificate:
    """A `Certificate` with an entry per problem in each field. Index it to get one problem's."""

    constraint_norm: Tensor
    grad_norm: Tensor
    min_curvature: Tensor
    feasibility_tol: Tensor
    grad_tol: Tensor
    curvature_tol: Tensor
    curvature_converged: Tensor
    hessian: list[str]
    derivatives_agree: Tensor
    reason: list[str]

    @property
    def is_first_order(self) -> Tensor:
        """A boolean tensor of each problem's `Certificate.is_first_order`."""
        is_feasible = self.constraint_norm <= self.feasibility_tol
        return is_feasible & (self.grad_norm <= self.grad_tol) & self.derivatives_agree

    @property
    def is_second_order(self) -> Tensor:
        """A boolean tensor of each problem's `Certificate.is_second_order`."""
        curvature_passes = self.curvature_converged & (self.min_curvature >= -self.curvature_tol)
        return self.is_first_order & curvature_passes

    def __getitem__(self, index: int) -> Certificate:
        own: dict[str, Any] = {name: entries[index] for name, entries in vars(self).items()}
        own.update({name: entry.item() for name, entry in own.items() if isinstance(entry, Tensor)})
        return Certificate(**own)


@dataclass(frozen=True, repr=False)
class BatchResult:
    """The outcome of ``minimize(batched=True)``.

    It has the fields of a `Result`, but no history. Each has an entry for every member (problem) of
    the batch: ``status`` and ``message`` are lists, and the tensors gain a first dimension.
    """

    status: list[Status]
    message: list[str]
    fun: Tensor
    multipliers: list[Tensor]
    certificate: BatchCertificate
    steps: Tensor
    x: Any

    @property
    def success(self) -> Tensor:
        """A boolean tensor of whether each problem was solved."""
        return self.fun.new_tensor([each is Status.CONVERGED for each in self.status]).bool()

    def __repr__(self) -> str:
        counts = collections.Counter(each.name for each in self.status)
        return _table(members=len(self.status), **counts)


def _table(**rows: object) -> str:
    return "\n".join(f"{name:<16} {value}" for name, value in rows.items())
