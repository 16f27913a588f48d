"""Constraints that are given as callables: equations, and `Inequality`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Literal

from torch import nn

Function = Callable[..., Any]


class Inequality:
    """Keep every entry of a function at or below zero.

    Args:
        function: a callable like those that give equations, in any of their three calling forms.

    Example:
        >>> from torch_fletcher import minimize
        >>> minimize(lambda x: x.sum(), [0.0, 0.0], Inequality(lambda x: x @ x - 1)).x
        tensor([-0.7071, -0.7071], dtype=torch.float64)
    """

    def __init__(self, function: Function) -> None:
        if isinstance(function, type | Inequality) or not callable(function):
            raise TypeError(
                f"Inequality takes a function c, and keeps c ≤ 0; got {function!r}. For bounds on "
                "the entries themselves, use Bounds."
            )
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return f"Inequality({self.function!r})"


def calling_form(function: Function) -> Literal["none", "each", "all"]:
    """Return which parameters of its group a callable receives, from its required arguments."""
    try:
        arguments = signature_of(function).parameters.values()
    except ValueError:  # Operators written in C have no signature.
        return "each"
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    required = sum(a.default is a.empty for a in positional)
    if required > 1 or any(a.kind is a.VAR_POSITIONAL for a in arguments):
        return "all"
    return "each" if required else "none"


def signature_of(function: Function) -> inspect.Signature:
    function = function.function if isinstance(function, Inequality) else function
    return inspect.signature(function.forward if isinstance(function, nn.Module) else function)
