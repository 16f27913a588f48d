"""``optimizer.diagnostics``: the figures of the last step, under names that suit a logger."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..terms.function import FunctionTerm
from ..terms.parameters import NamedParam, ParameterTerm
from ..terms.per_sample import PerSampleTerm
from ..training.averaged.stochastic import StochasticUpdate
from ..training.update import StepContext
from ..utils.context import differentiating
from ..utils.vectors import norm, to_real, working_dtype
from .assignment import Groups
from .binding import bind
from .feasibility import violations
from .registry import Registry

Figures = dict[str, float]


def diagnostics(registry: Registry, groups: Groups, context: StepContext) -> Figures:
    trainer, table = registry.trainer, dict[str, Figures]()
    trainer.report_captured_steps(context.warn_once)

    def new_row(name: str) -> Figures:
        names = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(2)))
        return table.setdefault(next(each for each in names if each not in table), {})

    # The rows come from all the constraints, so that no name depends on which had a gradient.
    rows, estimated = dict[int, Figures](), dict[int, Figures]()
    for term, values in violations(groups, context, stochastic=False).items():
        own = [new_row(_name(term, named)) for named in term.named_params[: len(values)]]
        rows.update(zip((named.place for named in term.named_params), itertools.cycle(own)))
        _fill(rows, term, {"violation": values})
    for term in bind(groups, lambda _: True, stochastic=True)[0]:
        row = new_row(_name(term, term.named_params[0]))
        estimated.update({named.place: row for named in term.named_params})
    if not trainer.last:
        _fill_multipliers(rows, registry.multipliers())
    for update in trainer.last:
        found = estimated if isinstance(update, StochasticUpdate) else rows
        with torch.inference_mode(False), differentiating(update.term.variables.device):
            _fill(found, update.term, update.diagnostics())
            _fill_multipliers(found, update.multipliers())
    for name, figures in trainer.lagrangian.diagnostics():
        new_row(_key_of(name)).update(figures)
    return {f"{name}/{key}": value for name, row in table.items() for key, value in row.items()}


def _fill(
    rows: Mapping[int, Figures], term: ParameterTerm, figures: Mapping[str, Sequence[float]]
) -> None:
    """Enter a term's figures. ``rows`` are by the index of a parameter."""
    for key, values in figures.items():
        for named, value in zip(term.named_params, values, strict=False):
            rows[named.place][key] = float(value)


def _fill_multipliers(rows: Mapping[int, Figures], pieces: Sequence[tuple[int, Tensor]]) -> None:
    norms = defaultdict(list)
    for place, piece in pieces:
        norms[place].append(norm(to_real(piece.to(working_dtype(piece.dtype)))))
    for place, own in norms.items():
        rows[place]["multiplier_norm"] = math.hypot(*own)


def _name(term: ParameterTerm, named: NamedParam) -> str:
    """Return the parameter's name, or the callable's if it couples several or there is none."""
    callables = [t for t in term.terms if type(t) is FunctionTerm or type(t) is PerSampleTerm]
    labels = [each.label.rpartition(".")[2] for each in callables]
    label = next((each for each in labels if each.isidentifier()), None)
    if any(each.is_joint for each in callables):
        return label or "constraint"
    return named.key or label or f"param_{named.place}"


def _key_of(row: str) -> str:
    """Turn ``equalities['gap'][0]`` into ``gap.0``, and ``equalities[0]`` into ``equalities.0``."""
    kind, *keys = re.split(r"\]\[|\[", row.removesuffix("]"))
    is_named = keys and not keys[0].isdigit()
    return ".".join(key.strip("'\"") for key in (keys if is_named else [kind, *keys]))
