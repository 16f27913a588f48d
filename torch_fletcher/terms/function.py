"""The term of a callable: it runs the user's code, and checks what that returns."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..constraints.function import Function, Inequality
from ..errors import ConstraintError, is_refusal
from ..utils.counters import count
from ..utils.derivatives import graph_nodes, is_reentrant, leaves_of
from ..utils.side_effects import SideEffects
from ..utils.transfers import download
from ..utils.vectors import Layout, working_dtype
from .autograd import AutogradTerm
from .parameters import NamedParam
from .term import list_names, name_of

_EACH_PARAMETER = (
    "The constraint was called on {}. A callable of one argument is applied to each parameter of "
    "its group. To apply it to only some, use constrain(), or give them a group of their own."
)


class FunctionTerm(AutogradTerm):
    """A callable applied to some parameters. All its outputs form one block.

    Args:
        function: returns h as a tensor or a sequence of tensors.
        named_params: the parameters that are variables.
        arguments: the parameters to pass, frozen ones too. With none, it reads them itself.
        neighbours: all the optimizer's parameters, to detect that it reads one that is not its own.
        advances_rng: whether a call advances the RNG, so that each call gets new random numbers.
    """

    def __init__(
        self,
        function: Function,
        named_params: Sequence[NamedParam],
        arguments: Sequence[Tensor],
        neighbours: Sequence[NamedParam] = (),
        *,
        advances_rng: bool = False,
    ) -> None:
        super().__init__(named_params)
        if isinstance(function, Inequality):
            function, self.is_one_sided = function.function, True
        self._function, self._dtypes = function, [(p, working_dtype(p.dtype)) for p in arguments]
        self.reads_parameters, self._neighbours = not arguments, neighbours
        self.is_joint, self._attached = len(arguments) != 1, False
        self._advances_rng = advances_rng
        self._upcast = True
        self._buffers: list[Tensor] = []
        self._outputs: Layout | None = None

    @property
    def label(self) -> str:
        return name_of(self._function)

    def require_attached(self, h: Tensor, leaves: Sequence[Tensor]) -> None:
        if self._attached and h.requires_grad:
            return
        if any(map(is_reentrant, graph_nodes(h))):
            raise ConstraintError(
                f"The constraint on {self.name} runs a reentrant checkpoint, which hides "
                "parameters from its Jacobian. Pass use_reentrant=False."
            )
        reached, own = leaves_of(h), set(leaves)
        strays = [m for m in self._neighbours if m.param in reached and m.param not in own]
        if any(m.param in set(self.params) for m in strays):
            raise ConstraintError(
                f"The constraint on {self.name} is given that parameter as an argument, but reads "
                "the parameter itself. Use the argument, or write a callable that takes none."
            )
        if strays:
            raise ConstraintError(
                f"The constraint on {self.name} also reads {list_names([m.name for m in strays])}, "
                "which the optimizer would move without regard to it. Take every such parameter "
                "as an argument, or give all their groups one callable of no arguments."
            )
        if not (h.requires_grad and reached & own):
            raise ConstraintError(
                f"The constraint on {self.name} is constant, or detached from the parameters. "
                "Compute it from them with torch operations, without .detach(), .data or .item()."
            )
        self._attached = True

    @property
    def outputs(self) -> Layout:
        """The shapes of h, once it has been evaluated."""
        assert self._outputs is not None
        return self._outputs

    def shaped(self, w: Tensor) -> list[tuple[int, Tensor]]:
        return [(self.named_params[0].place, piece) for piece in self.outputs.unflatten(w)]

    def evaluate(self, values: Sequence[Tensor]) -> Tensor:
        if self.reads_parameters:
            return self._flatten(self._call_isolated(self._function))
        given, arguments = dict(zip(self.params, values, strict=True)), []
        for p, wide in self._dtypes:
            argument = given.get(p, p)
            dtype = wide if self._upcast else p.dtype
            fits = argument.dtype == dtype and argument.device == p.device
            arguments.append(argument if fits else argument.to(p.device, dtype))
        try:
            output = self._function(*arguments)
        except Exception as error:
            if self._outputs:
                raise
            was_upcast = self._upcast and any(p.dtype != wide for p, wide in self._dtypes)
            if was_upcast and isinstance(error, RuntimeError) and is_refusal(error):
                return self._evaluate_without_upcast(values)
            if not self.is_joint and len(self._neighbours) > 1:
                error.add_note(_EACH_PARAMETER.format(self.name))
            raise
        return self._flatten(output)

    def _evaluate_without_upcast(self, values: Sequence[Tensor]) -> Tensor:
        """Its own constants may be in half precision too. If this works, it stays that way."""
        self._upcast = False
        try:
            return self.evaluate(values)
        finally:
            self._upcast = self._outputs is None

    def value(self, x: Tensor) -> Tensor:
        if not self.reads_parameters:
            return super().value(x)
        count("constraint_evaluations")
        # The buffers are known by now, and finding them is a third of a small network's pass.
        with self.at(x), torch.enable_grad():
            value = self._flatten(self._call_isolated(self._function, watch=False))
        return download(value.detach())

    def _call_isolated(self, function: Function, *, watch: bool = True) -> Any:
        """Run a callable that may run a network, with no effect on its buffers or the RNG."""
        before = SideEffects(self.variables.devices, () if watch else self._buffers)
        try:
            with before.watching() if watch else nullcontext():
                output = function()
            if watch and not (self.draws or self._advances_rng):
                self.draws = before.has_drawn(function, output)
            return output
        finally:
            rewinds = not self._advances_rng and (self.draws or before.has_drawn())
            before.rewind(random_state=rewinds)
            self._buffers = before.buffers

    def _flatten(self, output: Any) -> Tensor:
        tensors = list(output) if isinstance(output, list | tuple) else [output]
        if (known := self._outputs) and len(tensors) == 1 and known.holds(output):
            return known.flatten(tensors)
        if not (tensors and all(isinstance(t, Tensor) for t in tensors)):
            raise ConstraintError(
                f"The constraint on {self.name} must return a tensor or a sequence of tensors, "
                f"built with torch operations; got {type(output).__name__}."
            )
        if not all(t.is_floating_point() or t.is_complex() for t in tensors):
            raise ConstraintError(
                f"The constraint on {self.name} returned integers or booleans. Return the "
                "residual that should be zero: a - b, not a == b. For a <= b, return a - b inside "
                "Inequality."
            )
        if self.is_one_sided and any(t.is_complex() for t in tensors):
            raise ConstraintError(f"The inequality on {self.name} must return real numbers.")
        layout = Layout(tensors, self.variables)
        if layout.size == 0:
            raise ConstraintError(f"The constraint on {self.name} returned no entries.")
        if self._outputs is not None and layout.forms != self._outputs.forms:
            before, after = ([tuple(s) for s, _ in t.forms] for t in (self._outputs, layout))
            raise ConstraintError(
                f"The constraint on {self.name} changed shape from {before} to {after}. It must "
                "return the same equations at every point."
            )
        self._outputs = layout
        return layout.flatten(tensors)
