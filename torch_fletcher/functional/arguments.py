"""The arguments of `minimize`, as tensors and functions of them, for one problem or a batch.

SciPy's spellings are translated where their meaning is plain, and otherwise refused with advice.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints.ball import Ball
from ..constraints.bounds import Bounds
from ..constraints.constraint import Constraint
from ..constraints.function import Inequality, signature_of
from ..interop.assignment import items_of

_OUR_NAMES = {"maxiter": "max_steps", "max_iter": "max_steps", "gtol": "grad_tol"}
_ADVICE = {
    "jac": "Autograd gives all derivatives, so leave it out.",
    "hess": "Autograd gives all derivatives, so leave it out.",
    "options": "Pass each option by itself, such as max_steps=100.",
    "disp": "Pass progress=True.",
}


class Arguments:
    """One call's f, variables and constraints. The functions get x shaped as ``x0``, then ``args``.

    Args:
        dtype: the dtype for integers and Python numbers in ``x0``.
        stacks: whether to stack a list of tensors into one variable.
    """

    def __init__(
        self,
        f: Callable[..., Tensor],
        x0: Any,
        constraint: Any,
        args: Sequence[Any],
        dtype: torch.dtype,
        *,
        stacks: bool = False,
    ) -> None:
        self._f, self.args, self.items = f, tuple(args), items_of(constraint)
        #: The type that holds the tensors of x, or ``None`` if x is one tensor.
        self._container: Any = None
        starts = {"x": x0}
        if isinstance(x0, Mapping):
            self._container, starts = dict, dict(x0)
        elif is_structured(x0) and not stacks:
            self._container, starts = type(x0), {f"x[{k}]": t for k, t in enumerate(x0)}
        if not starts:
            raise ValueError("x0 is empty. Give it a tensor for each variable.")
        self._keys, self.tensors = list(starts), [_variable(t, dtype) for t in starts.values()]
        #: For a member of a batch: its index, and the batch's `Bounds` by the ids of its own.
        self.place: int | None = None
        self.whole_bounds: dict[int, Bounds] = {}

    def shaped(self, tensors: Sequence[Tensor]) -> Any:
        """Arrange one tensor per variable in the form of ``x0``."""
        if self._container is dict:
            return dict(zip(self._keys, tensors, strict=True))
        if hasattr(self._container, "_make"):  # It is a named tuple.
            return self._container._make(tensors)
        return self._container(tensors) if self._container else tensors[0]

    def loss(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._f(self.shaped(tensors), *self.args)

    @property
    def params(self) -> list[tuple[str, Tensor]]:
        return [(str(key), t) for key, t in zip(self._keys, self.tensors, strict=True)]

    def constraint(self) -> list[Any]:
        """Return the constraints as the optimizer takes them. They read `args` at each call."""

        def with_args(function: Callable[..., Any]) -> Callable[..., Any]:
            if isinstance(function, Inequality):
                return Inequality(with_args(function.function))
            if isinstance(function, Constraint) or not (self._container or self.args):
                return function
            takes_args = _takes_args(function, len(self.args))

            def call(*tensors: Tensor) -> Any:
                return function(self.shaped(tensors), *(self.args if takes_args else ()))

            call.__qualname__ = getattr(function, "__qualname__", type(function).__name__)
            return call

        return [with_args(item) for item in self.items]

    def count_members(self) -> int:
        """Return the number of problems in a batch, or raise if the arguments disagree on it."""
        refuse_unsplit([t for t in self.args if not isinstance(t, Tensor)], "args")
        named = [*self.params, *((f"args[{k}]", t) for k, t in enumerate(self.args))]
        lengths = {name: len(t) if t.ndim else None for name, t in named if isinstance(t, Tensor)}
        if len(found := set(lengths.values())) > 1 or not (count := found.pop()):
            raise ValueError(
                "With batched=True, x0 and each tensor in args need the same first dimension, with "
                f"an entry for each problem and at least one; got {lengths}. Expand what all "
                "problems share, or let the functions read it themselves."
            )
        for item in self.items:
            if isinstance(item, Bounds) or (isinstance(item, Ball) and self.is_split(item.center)):
                for name, t in self.params:
                    try:
                        item.check(t.shape)
                    except ValueError as error:
                        raise ValueError(f"{item} does not fit the batch {name}: {error}") from None
        return count

    def is_split(self, t: object) -> bool:
        """Return whether a constraint's tensor has the batch dimension."""
        return isinstance(t, Tensor) and t.ndim == max(each.ndim for each in self.tensors)

    def member(self, index: int, start: Sequence[Tensor] | None = None) -> Arguments:
        """Return one problem of a batch, with its own bounds and centers where they differ."""
        own = copy.copy(self)
        own.tensors = [_variable(t, t.dtype) for t in start or [t[index] for t in self.tensors]]
        own.place = index
        own.args = tuple(t[index] if isinstance(t, Tensor) else t for t in self.args)

        def side(t: Any) -> Any:
            return t[min(index, len(t) - 1)] if self.is_split(t) else t

        def indexed(item: Any) -> Any:
            if isinstance(item, Bounds):
                return Bounds(side(item.lower), side(item.upper))
            return replace(item, center=side(item.center)) if isinstance(item, Ball) else item

        own.items = [*map(indexed, self.items)]
        pairs = zip(own.items, self.items, strict=True)
        own.whole_bounds = {id(a): b for a, b in pairs if isinstance(b, Bounds)}
        return own


def _takes_args(function: Callable[..., Any], count: int) -> bool:
    """Return whether a constraint takes more than x. Raise if ``args`` would replace a default."""
    try:
        kinds = signature_of(function).parameters.values()
    except ValueError:  # Operators written in C have no signature.
        return False
    rest = [a for a in kinds if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)][1:]
    if replaced := [a.name for a in rest[:count] if a.default is not a.empty]:
        raise TypeError(
            f"args would replace the default of {replaced[0]!r} in a constraint. To keep it, put "
            f"it after a star: lambda x, *, {replaced[0]}=.... To receive args, remove the default."
        )
    return bool(rest) or any(a.kind is a.VAR_POSITIONAL for a in kinds)


def refuse_unsplit(data: Any, place: str) -> None:
    """Raise on nested arrays: all members would share them, which may not be what is meant."""
    if isinstance(data, Mapping | list | tuple):
        for entry in data.values() if isinstance(data, Mapping) else data:
            refuse_unsplit(entry, place)
    elif isinstance(data, Tensor | np.ndarray) and data.ndim:
        raise TypeError(
            "With batched=True, only tensors that stand directly in minimize's args are split "
            f"among the problems. The {type(data).__name__} of shape {tuple(data.shape)} inside "
            f"{place} is not. Pass it there as a tensor, or have the functions read it to share it."
        )


def is_structured(x0: Any) -> bool:
    """Return whether ``x0`` is a list or dict of variables. A list of scalars is one vector."""
    if isinstance(x0, list | tuple):
        return all(isinstance(t, Tensor) for t in x0) and any(t.ndim for t in x0)
    return isinstance(x0, Mapping)


def _variable(x0: Any, default: torch.dtype) -> Tensor:
    x = (x0 if isinstance(x0, Tensor) else torch.from_numpy(np.array(x0))).detach()
    keeps_dtype = x.is_complex() or (x.is_floating_point() and hasattr(x0, "dtype"))
    dtype = x.dtype if keeps_dtype else default
    return x.to(dtype, copy=True, memory_format=torch.contiguous_format).requires_grad_()


def translate_scipy(
    constraint: Any, options: Mapping[str, Any], *, batched: bool
) -> tuple[Any, dict[str, Any]]:
    """Return the constraint and the options, with SciPy's spellings replaced by this package's."""
    options = dict(options)
    if "constraints" in options:
        if constraint is not None:
            raise TypeError("Give constraint or constraints, not both. A list holds several.")
        constraint = options.pop("constraints") or None
    if (tolerance := options.pop("tol", None)) is not None:
        options = {"grad_tol": tolerance, "feasibility_tol": tolerance, **options}
    for key in options:
        if advice := _ADVICE.get(key) or (key in _OUR_NAMES and f"It is spelt {_OUR_NAMES[key]}."):
            raise TypeError(f"minimize has no option {key!r}. {advice}")
    for item in items_of(constraint):
        if batched and isinstance(item, dict):
            refuse_unsplit(item.get("args"), "a constraint's dict")
    items = [_from_scipy(item) if isinstance(item, dict) else item for item in items_of(constraint)]
    if (bounds := options.pop("bounds", None)) is not None:
        items.append(_bounds(bounds))
    return items or constraint, options


def _bounds(given: Any) -> Bounds:
    """Convert SciPy's ``Bounds``, or its list of (lower, upper) pairs, to `Bounds`."""
    if isinstance(given, Bounds):
        return given
    if hasattr(given, "lb"):
        return Bounds(given.lb, given.ub)
    try:
        lower, upper = zip(*given, strict=True)
    except (TypeError, ValueError):
        raise TypeError(
            f"bounds must be Bounds(lower, upper), or a pair for each entry; got {given!r}"
        ) from None
    return Bounds(lower, upper)


def _from_scipy(given: dict[str, Any]) -> Any:
    """Convert a SciPy constraint dict, ignoring ``jac``. As in SciPy, it gets its own ``args``."""
    if given.get("type") not in ("eq", "ineq") or not callable(function := given.get("fun")):
        raise TypeError(
            "A constraint given as a dict needs a 'type', 'eq' or 'ineq', and a 'fun'. Or pass "
            f"that function itself. Got {given!r}"
        )
    if given["type"] == "ineq":  # SciPy keeps it at or above zero.
        return Inequality(lambda x: _negated(function(x, *given.get("args", ()))))
    return lambda x: function(x, *given.get("args", ()))


def _negated(output: Any) -> Any:
    return [-entry for entry in output] if isinstance(output, list | tuple) else -output
