"""Evaluating the user's closure: the value, gradient and Hessian-vector products of f."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..errors import NonFiniteError
from ..linalg.sparse.matrix import SparseMatrix
from ..linalg.sparse.structure import Sparsity
from ..problem.objective import LossEvaluation
from ..terms.slacks import Slacks
from ..terms.term import Box
from ..utils.context import OnExit, Override, differentiating
from ..utils.counters import count
from ..utils.derivatives import graph_nodes, is_reentrant, is_stale, lacks_derivative, pull_back
from ..utils.shards import Replicas
from ..utils.side_effects import SideEffects
from ..utils.torch_private import versions
from ..utils.vectors import Variables, gaussian_like, magnitudes, norm

Closure = Callable[[], Any]

# A relative move in x that changes any loss which is not constant, in any precision.
_CONSTANCY_PROBE = 1e-2


class Objective:
    """A closure as a function of x. Under DDP it is the mean of the ranks' closures.

    The closure may only return the loss, or call ``backward()`` as well. Within one `session`,
    every evaluation starts from the same module buffers and, if the closure or a constraint draws
    random numbers, from the same random state.
    """

    def __init__(
        self,
        closure: Closure,
        variables: Variables,
        maximize: bool,
        replicas: Callable[[], Replicas | None],
    ) -> None:
        self.variables, self._replicas = variables, replicas
        self.sign = -1.0 if maximize else 1.0
        #: Whether autograd's second derivatives are right; ``None`` until first needed.
        self.has_double_backward: bool | None = None
        #: Whether most points need second derivatives, so that ∇f is best computed with a graph.
        self.expects_hessian = False
        #: Where f may be evaluated, if not everywhere.
        self.bounds: Box | None = None
        #: The sets outside which f may raise an error.
        self.slacks = Slacks((), variables)
        #: Evaluates h at x, to find out whether that draws random numbers.
        self.constraint: Callable[[Tensor], object] = lambda _: None
        #: The sparsity pattern of ∇²f, which is detected on first use.
        self.structure = Sparsity(symmetric=True)
        self._closure, self.calls_backward = closure, True
        #: Whether the closure would add to gradients from before the call. ∇f leaves those out.
        self.accumulates = False
        self._graph_is_complete = True
        self._before = SideEffects(variables.devices)
        self._after: SideEffects | None = None
        self._draws = False
        #: Those of the session, while it lasts.
        self._overrides: Sequence[Override] = ()
        self._autocast = torch.is_autocast_enabled(variables.device.type)

    @cached_property
    def replicas(self) -> Replicas | None:
        """The DDP ranks. Read it after an evaluation, in which composable ``replicate`` starts."""
        return self._replicas()

    @contextmanager
    def session(self, *, keep_side_effects: bool) -> Iterator[None]:
        """The context for evaluations. On exit it restores ``.grad``, buffers and random state.

        With ``keep_side_effects``, buffers and random state are left as after the first evaluation.
        """
        params = self.variables.params
        grads = [p.grad for p in params]

        def leave() -> None:
            self._overrides = ()
            self._rewind(self._after if keep_side_effects and self._after else self._before)
            for p, grad in zip(params, grads, strict=True):
                p.grad = grad

        with OnExit(leave), differentiating(self.variables.device) as self._overrides:
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """The context for a callback: the user's settings, and random numbers that move on."""
        after, inside = self._after, self._before.now()
        assert after is not None

        def resume() -> None:
            after.save_random_state()
            if not self._draws:
                self._before.save_random_state()
            inside.rewind(random_state=self._draws)

        self._rewind(after)
        with ExitStack() as stack:
            for override in self._overrides:
                stack.enter_context(override.suspended())
            with OnExit(resume):
                yield

    def evaluate(self, x: Tensor) -> ClosureEvaluation:
        """Return f at x, or raise `NonFiniteError`."""
        if self.bounds:
            self.bounds.require(x)
        if self._after is None and not self._draws:  # So far only h has been evaluated.
            self._draws = self._before.has_drawn(partial(self.constraint, x))
            if not self._draws:
                self._before.save_random_state()
        # A backward pass through a solution evaluates after the session, and must leave no trace.
        outside = None if self._overrides else self._before.now()
        self._rewind(self._before)
        try:
            with self.slacks.guarding(x):
                return self._evaluation(x)
        finally:
            if outside:
                outside.rewind(random_state=self._draws)

    def _rewind(self, snapshot: SideEffects) -> None:
        self._draws = self._draws or self._before.has_drawn()
        snapshot.rewind(random_state=self._draws)

    def is_repeatable(self, evaluation: LossEvaluation) -> bool:
        """Return whether the closure gives the same again, with fresh random numbers."""
        assert self._after is not None
        self._rewind(self._after)
        self._before.rewind(random_state=False)
        again = self._evaluation(evaluation.x)
        tol = self.variables.rounding.reordering
        if not abs(again.value - evaluation.value) <= tol * abs(evaluation.value):
            return False
        return norm(again.gradient - evaluation.gradient) <= tol * evaluation.gradient_norm

    def mean(self, t: Tensor) -> Tensor:
        """Turn the closure's value or derivative into f's: average over ranks, and set the sign."""
        t = self.replicas.mean(t) if self.replicas else t
        return t if self.sign > 0 else -t

    def _evaluation(self, x: Tensor) -> ClosureEvaluation:
        first, params = self._after is None, self.variables.params
        returned, loss = self._call(x)
        if first and not self._draws:
            grads = [p.grad for p in params]
            self._draws = self._before.has_drawn(lambda: self._call(x)[1], loss)
            for p, grad in zip(params, grads, strict=True):
                p.grad = grad
        if first and not self.calls_backward and _hides_parameters(loss):
            self._closure, self.calls_backward = _with_backward(self._closure), True
            self._rewind(self._before)
            returned, loss = self._call(x)
        if loss.requires_grad and not self.calls_backward:
            return ClosureEvaluation(self, x, returned, loss, self._gradient(loss))
        gradient = self.variables.flatten([p.grad for p in params]).clone()
        if first and loss.requires_grad:
            is_visible = not _hides_parameters(loss)
            self._graph_is_complete = is_visible and self._graph_matches_grad(loss, gradient)
        elif first and not self.calls_backward:
            self._require_constant(x, loss)
        if not self._graph_is_complete:
            loss = (loss if returned is None else _as_loss(returned)).detach()
        return ClosureEvaluation(self, x, returned, loss, gradient)

    def _gradient(self, loss: Tensor) -> Tensor:
        if self.expects_hessian:
            try:
                return pull_back(loss, self.variables.params, self.variables, differentiable=True)
            except RuntimeError as error:  # A custom backward may work only without a graph.
                if not lacks_derivative(error, loss):
                    raise
        return pull_back(loss, self.variables.params, self.variables)

    def _graph_matches_grad(self, loss: Tensor, gradient: Tensor) -> bool:
        """Return whether the loss's graph gives ``.grad``, which a closure can also set itself."""
        try:
            own = pull_back(loss, self.variables.params, self.variables)
        except RuntimeError as error:  # Some custom functions allow no other way to their gradient.
            if not (lacks_derivative(error, loss) or is_stale(loss)):
                raise
            return False
        gap = norm(self.mean(own - gradient))
        return not gap > self.variables.rounding.half * norm(self.mean(gradient))

    def _call(self, x: Tensor) -> tuple[Any, Tensor]:
        """Return what the closure returns, and the loss with its graph if it has one."""
        first, params = self._after is None, self.variables.params
        count("loss_evaluations")
        self.variables.load(x)
        if not (self.calls_backward or self._autocast):
            with torch.set_grad_enabled(True):
                return (returned := self._closure()), _as_loss(returned)
        # One earlier gradient becomes zeros. If they last until backward, the closure accumulates.
        marked = next((p for p in params if first and p.grad is not None and p.grad.any()), None)
        for p in params:
            p.grad = torch.zeros_like(p) if p is marked else None
        with (
            self._before.watching() if first else nullcontext(),
            torch.autocast(self.variables.device.type) if self._autocast else nullcontext(),
            torch.enable_grad(),
        ):
            with _BackwardRecorder(marked) as recorder:
                returned = self._closure()
            loss = _as_loss(sum(recorder.losses) if recorder.losses else returned)
        if first:
            self._after = self._before.now()
            self.accumulates = recorder.found_mark
            unused = recorder.marked  # It is still watched only if no backward pass ran.
            if unused is not None and unused.grad is not None and not unused.grad.any():
                unused.grad = None
            self.calls_backward = any(p.grad is not None for p in params)
        return returned, loss

    def _require_constant(self, x: Tensor, loss: Tensor) -> None:
        """Raise unless a loss with no graph is constant, as it is in a feasibility problem."""
        y = x + _CONSTANCY_PROBE * gaussian_like(x) * magnitudes(x)
        nearby = self._call(self.bounds.clamp(y) if self.bounds else y)[1]
        if loss.isfinite() and not torch.equal(nearby, loss):
            raise ValueError(
                "The closure's loss is detached from the parameters. Compute it with torch "
                "operations, without NumPy, .item() or .detach(), or call backward() on it."
            )


class _BackwardRecorder(TorchFunctionMode):
    """Lets ``backward()`` run, but retains the graph and records the tensors it was called on."""

    def __init__(self, marked: Tensor | None) -> None:
        """``marked`` is a parameter whose ``.grad`` is watched until the first backward pass."""
        super().__init__()
        self.losses: list[Tensor] = []
        self.found_mark = False
        self.marked, self._mark = marked, None if marked is None else marked.grad

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            if self.marked is not None and self._mark is not None:
                self.found_mark = self.marked.grad is self._mark and versions([self._mark]) == [0]
                self.marked = None
            kwargs = {**kwargs, "retain_graph": True}
            roots = [args[0]] if isinstance(args[0], Tensor) else args[0]
            if kwargs.get("gradient") is None and kwargs.get("grad_tensors") is None:
                self.losses.extend(root.sum() for root in roots)
        return func(*args, **kwargs)


def _hides_parameters(loss: Tensor) -> bool:
    """Return whether the graph has a reentrant checkpoint, which needs ``backward()``."""
    return any(map(is_reentrant, graph_nodes(loss)))


def _with_backward(closure: Closure) -> Closure:
    def call() -> Any:
        _as_loss(returned := closure()).backward()
        return returned

    return call


def _as_loss(returned: Any) -> Tensor:
    if isinstance(returned, float | int):
        return torch.tensor(returned, dtype=torch.float64, device="cpu")
    if not isinstance(returned, Tensor):
        raise TypeError(
            "The closure must return the loss as a tensor, built with torch operations; got "
            f"{returned!r}."
        )
    if returned.numel() != 1 or returned.is_complex():
        raise ValueError(
            f"The loss must be one real number; got shape {tuple(returned.shape)} and dtype "
            f"{returned.dtype}. Reduce it with .sum(), .mean() or .real."
        )
    return returned.reshape(()) if returned.ndim else returned


class ClosureEvaluation(LossEvaluation):
    """f and ∇f at x. ``returned`` is the closure's output, and ``loss`` has its graph, if any."""

    def __init__(
        self, objective: Objective, x: Tensor, returned: Any, loss: Tensor, gradient: Tensor
    ) -> None:
        self._attached_gradient: Tensor | None = None
        if gradient.requires_grad:
            self._attached_gradient, gradient = gradient, gradient.detach()
        value, gradient = objective.mean(loss).item(), objective.mean(gradient)
        super().__init__(objective.evaluate, objective.variables.rounding, x, value, gradient)
        self.objective, self.returned, self.loss = objective, returned, loss
        self.bounds = objective.bounds
        if not math.isfinite(value + self.gradient_norm):
            raise NonFiniteError(
                f"The closure's loss ({objective.sign * value}) or its gradient is NaN or inf."
            )

    def exact_hessian(self, v: Tensor) -> Tensor | None:
        objective = self.objective
        if not (self.loss.requires_grad or objective.calls_backward):  # The loss is constant.
            return objective.mean(torch.zeros_like(v))
        if objective.has_double_backward is None:
            objective.has_double_backward = self._check_double_backward()
        product = self._double_backward(v) if objective.has_double_backward else None
        return product if product is not None and math.isfinite(product.sum().item()) else None

    @cached_property
    def sparse_hessian(self) -> SparseMatrix | None:
        structure, evaluate = self.objective.structure, self.objective.evaluate
        return structure.symmetric_matrix(self.hessian, self.x, lambda x: evaluate(x).hessian)

    def _double_backward(self, v: Tensor) -> Tensor | None:
        """Return ∇²f·v, or ``None`` if some operator has no second derivative."""
        variables = self.objective.variables
        variables.load(self.x)
        try:
            if self._attached_gradient is None:
                gradient = pull_back(self.loss, variables.params, variables, differentiable=True)
                self._attached_gradient = gradient
            product = pull_back(self._attached_gradient, variables.params, variables, v)
        except RuntimeError as error:
            if not lacks_derivative(error, self.loss, self._attached_gradient):
                raise
            self.objective.has_double_backward = False
            return None
        return self.objective.mean(product)

    def _check_double_backward(self) -> bool:
        if not self.loss.requires_grad:
            return False
        v = gaussian_like(self.x)
        # The backward of a custom Function can drop out of the graph with no error.
        if not any(isinstance(node, BackwardCFunction) for node in graph_nodes(self.loss)):
            return True
        if (product := self._double_backward(v)) is None:
            return False
        estimate = self.difference(self.gradient_at, v)
        return norm(product - estimate) <= self._rounding.quarter * norm(estimate)
