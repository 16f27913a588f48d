"""Constraints that layers declare on their own parameters, and finding them from a parameter.

They live on the module, because copying or casting can replace a parameter or drop its attributes.
Each module's `Declarations` joins a weak registry whenever it is built, copied or unpickled.
"""

from __future__ import annotations

import gc
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from ..constraints.quadratic import Quadratic
from ..errors import warn
from ..utils.torch_private import module_tables
from .assignment import AnyConstraint, covers

_ATTRIBUTE = "_fletcher_constraints"


class Declarations:
    """One module's constraints by parameter name.

    It refers to the module's dicts of parameters and children, not the module, to avoid a cycle.
    """

    living: ClassVar[weakref.WeakSet[Declarations]] = weakref.WeakSet()
    #: Parameters that outlived their module, as they do when it is traced or scripted.
    orphans: ClassVar[WeakIdKeyDictionary] = WeakIdKeyDictionary()
    #: Counts changes, so that an optimizer can tell cheaply whether to look again.
    edits: ClassVar[int] = 0

    def __init__(self, module: nn.Module, constraints: dict[str, AnyConstraint]) -> None:
        params, children = module_tables(module)
        self.__setstate__({"constraints": constraints, "parameters": params, "children": children})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.constraints: dict[str, AnyConstraint] = state["constraints"]
        self.parameters: dict[str, Tensor | None] = state["parameters"]
        self.children: dict[str, Any] = state["children"]
        self.living.add(self)

    def __del__(self) -> None:
        # Only now, since torch cannot swap the contents of a tensor that has a weak reference.
        for name, constraint in vars(self).get("constraints", {}).items():
            if (param := self.parameters.get(name)) is not None:
                self.orphans[param] = constraint

    def replacements(self, name: str) -> Iterator[Tensor | None]:
        """Yield the parameters that pruning or a parametrization has put in place of ``name``."""
        yield from (p for key, p in self.parameters.items() if key.startswith(f"{name}_"))
        if name in (wrappers := self.children.get("parametrizations", ())):
            yield from wrappers[name].parameters()


def declare(module: nn.Module, name: str, constraint: AnyConstraint) -> None:
    if (own := _declarations_of(module)) is None:
        setattr(module, _ATTRIBUTE, own := Declarations(module, {}))
    own.constraints[name] = constraint
    Declarations.edits += 1


def declared_by(module: nn.Module, name: str) -> AnyConstraint | None:
    own = _declarations_of(module)
    return None if own is None else own.constraints.get(name)


def require_plain(model: nn.Module) -> None:
    """Raise if something has replaced a parameter that a layer of ``model`` constrains."""
    for path, module in model.named_modules():
        for name in own.constraints if (own := _declarations_of(module)) else ():
            if not isinstance(getattr(module, name), nn.Parameter):
                raise TypeError(_replaced(f"{path}.{name}".lstrip(".")))


def declared_on(params: Iterable[Tensor]) -> dict[Tensor, AnyConstraint]:
    """Return what any layer declares on these parameters."""
    if Quadratic.unpickled_from_format_1:
        _adopt_format_1_models()
    wanted, found = set(params), dict[Tensor, AnyConstraint]()
    for own in list(Declarations.living) if wanted else ():
        for name, constraint in own.constraints.items():
            if (param := own.parameters.get(name)) is None:
                if not wanted.isdisjoint(own.replacements(name)):
                    warn(f"{_replaced(repr(name))} Until then, {constraint} has no effect.")
            elif param in wanted:
                other = found.setdefault(param, constraint)
                if not (covers(other, constraint, param) and covers(constraint, other, param)):
                    raise ValueError(
                        f"{name!r} is tied to a weight with another constraint: {constraint} and "
                        f"{other}. Declare the same one on both, or only one."
                    )
    orphans = Declarations.orphans
    return {**{p: orphans[p] for p in wanted if orphans and p in orphans}, **found}


def _declarations_of(module: nn.Module) -> Declarations | None:
    own = vars(module).get(_ATTRIBUTE)
    if isinstance(own, dict):  # As format 1 pickled it.
        setattr(module, _ATTRIBUTE, own := Declarations(module, dict(own)))
    return own


def _adopt_format_1_models() -> None:
    """Register the layers of such a pickle, in which nothing but a constraint runs our code."""
    Quadratic.unpickled_from_format_1 = False
    for candidate in gc.get_objects():
        if issubclass(type(candidate), nn.Module):
            _declarations_of(candidate)


def _replaced(label: str) -> str:
    return (
        f"{label} is constrained but is no longer a plain parameter. Remove the parametrization, "
        "pruning or FSDP1 wrapper that replaced it."
    )
