"""What an optimizer keeps outside its parameter groups.

Other libraries copy the entries of ``param_groups`` between optimizers and into files, and replace
the list itself. So the groups hold only plain data, and live objects are kept here, by parameter.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..errors import warn
from ..methods.base import Method
from ..terms.parameters import Group
from ..terms.term import list_names
from ..training.averaged.lagrangian import Lagrangian
from ..training.update import State
from .assignment import GivenConstraints, Groups, covers, items_of, normalized, shape_of
from .declarations import Declarations, declared_on
from .descriptions import describe, recognise
from .dispatch import Kind, kind_named
from .driver import Driver
from .ranks import Ranks
from .solving import SolverDriver
from .training import TrainingDriver


class Registry:
    """An optimizer's constraint objects, method classes and driver. Lightning's wrapper shares it.

    Args:
        kinds: each method's class, by the name that groups hold.
        options: the method options that the optimizer was given.
    """

    def __init__(self, kinds: dict[str, Kind], options: Mapping[str, Any], ranks: Ranks) -> None:
        self.kinds, self.options, self.ranks = kinds, options, ranks
        self.lagrangian = Lagrangian()
        self.constraints: dict[Tensor, GivenConstraints] = {}
        #: What layers had declared when each parameter was registered, whether or not it applies.
        self._known_declarations: dict[Tensor, Any] = {}
        #: Each group by its id, with its parameters' constraints when it was last seen.
        self._last_seen: dict[int, tuple[Group, list[GivenConstraints]]] = {}
        self._edits = Declarations.edits
        self._driver: Driver | None = None
        self._fingerprint: list[Any] = []

    def register(self, group: Group, constraints: Mapping[Tensor, GivenConstraints]) -> None:
        """Keep a group's constraints, and leave their descriptions in it."""
        self.constraints.update(constraints)
        found = declared_on(constraints)
        self._known_declarations.update({p: found.get(p) for p in constraints})
        self._write_descriptions(group)

    def groups(self, param_groups: Sequence[Group], default: Any) -> Groups:
        """Return the groups with their constraint objects, after any edits by other libraries."""
        for group in param_groups:
            if (name := group["method"]) not in self.kinds:
                self.kinds[name] = kind_named(name)
            constraints = self._constraints_of(group, default)
            if constraints != {p: self.constraints.get(p) for p in constraints}:
                self.register(group, constraints)
            else:
                self._write_descriptions(group)
        present = {p for group in param_groups for p in group["params"]}
        for p in self.constraints.keys() - present:
            del self.constraints[p], self._known_declarations[p]
        self._last_seen = {id(group): self._last_seen[id(group)] for group in param_groups}
        return Groups(param_groups, self.constraints)

    def driver(self, groups: Sequence[Group], state: State, default: Any) -> Driver:
        """Return the driver for these groups and this state, built anew if either has changed."""
        driver = self._driver
        if not driver or driver.state is not state or self._fingerprint != _fingerprint(groups):
            groups = self.groups(groups, default)
            driver = self._new_driver(groups, state)
            self._driver, self._fingerprint = driver, _fingerprint(groups)
        if self._edits != Declarations.edits:
            self._edits = Declarations.edits
            self._warn_of_late_declarations()
        return driver

    def _new_driver(self, groups: Groups, state: State) -> Driver:
        if issubclass(kind := self.kinds[groups[0]["method"]], Method):
            return SolverDriver(kind, groups, state, self.ranks)
        return TrainingDriver(self.kinds, self.options, groups, state, self.ranks, self.lagrangian)

    def forget_driver(self) -> None:
        self._driver = None

    def live(self, group: Group) -> Group:
        """Return a copy of the group that holds its constraints themselves, as a pickle must."""
        if not (pairs := [self.constraints[p] for p in group["params"]]):
            return dict(group)
        return {**group, "constraint": pairs[0].shared, "declared": [w.declared for w in pairs]}

    def _write_descriptions(self, group: Group) -> None:
        constraints = [self.constraints[p] for p in group["params"]]
        shared = constraints[0].shared if constraints else group["constraint"]
        group["constraint"] = shared if isinstance(shared, str) else describe(shared)
        group["declared"] = [describe(pair.declared) for pair in constraints]
        group["shapes"] = [*map(shape_of, group["params"])]
        self._last_seen[id(group)] = group, constraints

    def _constraints_of(self, group: Group, default: Any) -> dict[Tensor, GivenConstraints]:
        """Return a group's constraints. It may come from a file, or have been edited."""
        if not (params := group["params"]):
            return {}
        shared, former = group["constraint"], self._last_seen.get(id(group), (group, []))[1]
        if isinstance(shared, str):
            registered = self.constraints
            known = former or [registered[p] for p in params if p in registered]
            if known and describe(known[0].shared) == shared:
                shared = known[0].shared
            else:
                shared = recognise(shared, [default, *(w.shared for w in registered.values())])
        shared, entries = normalized(shared), group.get("declared", ())
        found = declared_on(p for p in params if p not in self.constraints)
        constraints = {}
        for index, p in enumerate(params):
            declared = entries[index] if len(entries) == len(params) else "unknown"
            if p in self.constraints:
                declared = self.constraints[p].declared
            elif isinstance(declared, str):  # Accelerate swaps parameters for copies.
                inherited = former[index].declared if len(former) == len(params) else None
                declared = found.get(p, inherited)
            constraints[p] = GivenConstraints(shared, declared)
        return constraints

    def _warn_of_late_declarations(self) -> None:
        found = declared_on(self._known_declarations)
        late = [p for p, new in found.items() if not covers(self._known_declarations[p], new, p)]
        in_force = {p: [c for c in self.constraints[p] if items_of(c)] for p in late}
        late = [p for p in late if not covers(in_force[p], found[p], p)]
        self._known_declarations.update(found)
        if late:
            shapes = list_names([str(tuple(p.shape)) for p in late])
            warn(
                f"A constraint was declared on the parameters of shape {shapes} after this "
                "optimizer was built, and has no effect on it. Call constrain() first."
            )


def _fingerprint(groups: Sequence[Group]) -> list[Any]:
    """Return a value that changes if the driver must be rebuilt. The driver keeps the ids alive."""
    found: list[Any] = []
    for group in groups:
        found += id(group), group["constraint"], group["method"], group.get("capturable")
        found += map(id, group["params"])
    return found
