"""The methods, and the table of their names."""

from __future__ import annotations

from torch import optim
from torch.optim import Optimizer

from .gradient_eigenstep import GradientEigenstep
from .lbfgs import LBFGS
from .newton import Newton
from .solver import Solver

Kind = type[Optimizer] | type[Solver]

METHODS: dict[str, Kind] = {
    "adam": optim.Adam,
    "adamw": optim.AdamW,
    "sgd": optim.SGD,
    "gradient-eigenstep": GradientEigenstep,
    "newton": Newton,
    "lbfgs": LBFGS,
}


def kind_named(name: str) -> Kind:
    """Return the class of one of `METHODS`, or of one of torch's optimizers."""
    kind = METHODS.get(name) or getattr(optim, name, None)
    if not isinstance(kind, type):
        raise ValueError(f"A group has the unknown method {name!r}. Add it with add_param_group.")
    return kind
