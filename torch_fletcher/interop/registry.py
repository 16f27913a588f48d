"""What an optimizer keeps outside its parameter groups.

Other libraries copy the entries of ``param_groups`` between optimizers and into files, and replace
the list itself. So the groups hold only plain data, and live objects are kept here, by parameter.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from torch import Tensor

from ..errors import WarnOnce, warn
from ..linalg.sparse.structure import Sparsity
from ..terms.parameters import Group
from ..terms.term import list_names
from ..training.base_optimizer import BaseOptimizer
from ..training.muon import Muon
from ..training.plan import Plan, signature_of
from ..training.trainer import Trainer
from ..training.update import State, StepContext
from ..utils.context import outside_inference_mode
from .assignment import GivenConstraints, Groups, covers, items_of, normalized, shape_of
from .binding import moving_terms, muon_blocks
from .capture import check_capturable
from .declarations import Declarations, declared_on
from .descriptions import describe, recognise
from .dispatch import Kind, kind_named
from .ranks import Ranks
from .replacements import check_replacements
from .unused import warn_of_unused_overrides


@dataclass
class Memory:
    """What calls remember until the constraints change. No later step depends on it."""

    warn_once: WarnOnce = field(default_factory=WarnOnce)
    #: Whether ``zero_grad`` has been called. If so, any gradients are deliberate, not stale.
    was_zeroed: bool = False
    has_checked_noise: bool = False
    #: λ at the point that the last call with a closure accepted.
    multipliers: Sequence[tuple[int, Tensor]] = ()
    #: Sparsity patterns, of the loss's Hessian and of each term. They are checked at every point.
    loss_structure: Sparsity = field(default_factory=lambda: Sparsity(symmetric=True))
    structures: dict[int, tuple[Sparsity, Sparsity]] = field(default_factory=dict)


class Registry:
    """An optimizer's constraint objects, method classes and trainer. Lightning's wrapper shares it.

    Args:
        kinds: each method's class, by the name that groups hold.
        options: the method options that the optimizer was given.
        default: the constraint that the optimizer was given.
    """

    def __init__(
        self, kinds: dict[str, Kind], options: Mapping[str, Any], ranks: Ranks, default: Any
    ) -> None:
        self.kinds, self.options, self.ranks = kinds, options, ranks
        self._default, self.trainer = default, Trainer()
        self.constraints: dict[Tensor, GivenConstraints] = {}
        #: What layers had declared when each parameter was registered, whether or not it applies.
        self._known_declarations: dict[Tensor, Any] = {}
        #: Each group by its id, with its parameters' constraints when it was last seen.
        self._last_seen: dict[int, tuple[Group, list[GivenConstraints]]] = {}
        self._edits = Declarations.edits
        self.forget()

    def forget(self) -> None:
        """Drop all that was worked out for the constraints and the state as they were."""
        self._plan: Plan | None = None
        #: The earlier plans whose tensors a graph may address.
        self._captured: list[Plan] = []
        self.memory = Memory()
        self.trainer.forget_multipliers()

    def register(self, group: Group, constraints: Mapping[Tensor, GivenConstraints]) -> None:
        """Keep a group's constraints, and leave their descriptions in it."""
        self.forget()
        self.constraints.update(constraints)
        found = declared_on(constraints)
        self._known_declarations.update({p: found.get(p) for p in constraints})
        self._write_descriptions(group)

    def groups(self, param_groups: Sequence[Group]) -> Groups:
        """Return the groups with their constraint objects, after any edits by other libraries."""
        edited: set[Tensor] = set()
        for group in param_groups:
            kind = self.kind_of(group)
            constraints = self._constraints_of(group)
            if constraints != {p: self.constraints.get(p) for p in constraints}:
                check_replacements(group, self.constraints, constraints)
                self.register(group, constraints)
                edited.update(constraints)
            else:
                self._write_descriptions(group)
        present = {p for group in param_groups for p in group["params"]}
        for p in self.constraints.keys() - present:
            del self.constraints[p], self._known_declarations[p]
            self.forget()
        self._last_seen = {id(group): self._last_seen[id(group)] for group in param_groups}
        groups = Groups(param_groups, self.constraints)
        if edited:
            warn_of_unused_overrides(groups, kind, edited)
        return groups

    def kind_of(self, group: Group) -> Kind:
        if (name := group["method"]) not in self.kinds:
            self.kinds[name] = kind_named(name)
        return self.kinds[name]

    def plan(self, param_groups: Sequence[Group], state: State) -> Plan:
        """Return the plan of a training step. It is made anew if anything in it has changed."""
        plan, signature = self._plan, signature_of(param_groups)
        plan = plan if plan and plan.context.state is state else None
        if plan and plan.signature == signature:
            if self._edits != Declarations.edits:
                self._warn_of_late_declarations()
            return plan
        if plan and plan.was_captured and plan not in self._captured:
            self._captured.append(plan)
        for earlier in self._captured if plan else ():
            if earlier.signature == signature:
                self._plan = earlier
                return earlier
        check_capturable(groups := self.groups(param_groups), self.kinds)
        with outside_inference_mode():
            if plan and plan.signature[0] == signature[0]:
                bases = plan.base_optimizers
            else:
                bases = self._base_optimizers(groups, state)
            terms, context = partial(moving_terms, groups), self.context(groups, state)
            self._plan = Plan(groups, terms, groups.has_constraint, bases, context)
        return self._plan

    def _base_optimizers(self, groups: Groups, state: State) -> dict[str, BaseOptimizer]:
        """Return one for each method that has parameters, by its name."""
        bases = {}
        for name in dict.fromkeys(group["method"] for group in groups if group["params"]):
            own, kind = [g for g in groups if g["method"] == name], cast(Any, self.kinds[name])
            blocks = muon_blocks(groups) if kind is Muon else {}
            bases[name] = BaseOptimizer(kind, self.options, own, state, blocks)
        return bases

    def context(self, groups: Groups, state: State) -> StepContext:
        if self._edits != Declarations.edits:
            self._warn_of_late_declarations()
        ranks, params = self.ranks, [p for group in groups for p in group["params"]]
        replicas = partial(ranks.replicas, params), partial(ranks.data_parallel, params)
        return StepContext(state, self.memory.warn_once, *replicas)

    def multipliers(self) -> Sequence[tuple[int, Tensor]]:
        """Return λ of the last step, of training or with a closure, in `Term.shaped` pieces."""
        return self.trainer.multipliers() or self.memory.multipliers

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

    def _constraints_of(self, group: Group) -> dict[Tensor, GivenConstraints]:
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
                shared = recognise(
                    shared, [self._default, *(w.shared for w in registered.values())]
                )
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
        self._edits = Declarations.edits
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
