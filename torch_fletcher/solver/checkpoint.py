"""A `SolverState` as the flat dict that the optimizer holds, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..linalg.quasi_newton import InverseHessian
from ..methods.base import Method, evolved
from ..methods.elastic import ElasticState
from ..methods.gradient_eigenstep import Plateau
from ..methods.lbfgs import LbfgsState
from ..methods.newton import NewtonState
from ..problem.problem import Evaluation, Point, Scaling
from ..problem.product import Product
from ..problem.scaling import initial_scaling
from .crossover import WorkingSetState
from .interior_point import BarrierState, resume_barrier
from .optimality import InequalityPoint
from .paper_phases import loss_scale
from .progress import Progress
from .rescaling import first_state
from .state import InequalityProgress, SolverState

T = TypeVar("T")
Entries = Mapping[str, Any]

#: Each saved field, and its key. Released checkpoints hold the keys, so those never change.
KEYS: dict[type, dict[str, str]] = {
    SolverState: {"next_check": "sensitivity", "next_feasibility_check": "next_feasibility_check"},
    Scaling: {"columns": "unit_columns", "rows": "unit_rows"},
    Progress: {
        "best_grad_norm": "best_grad_norm",
        "best_constraint_norm": "best_constraint_norm",
        "stalled_steps": "idle",
        "slow_steps": "crawling",
    },
    Plateau: {
        "penalty": "penalty",
        "step": "step",
        "plateau_length": "plateau_length",
        "plateau_steps": "plateau_steps",
    },
    NewtonState: {
        "penalty": "penalty",
        "step": "step",
        "trust_radius": "trust",
        "tried_elastic": "tried_elastic",
    },
    ElasticState: {
        "slack": "elastic_slack",
        "weight": "elastic_weight",
        "scale": "elastic_scale",
        "stage": "elastic_stage",
        "steps": "elastic_steps",
        "trust_radius": "elastic_trust",
        "penalty": "elastic_penalty",
    },
    LbfgsState: {
        "penalty": "penalty",
        "step": "step",
        "trust_radius": "trust",
        "stretch": "stretch",
    },
    InverseHessian: {"pairs": "pairs", "pair_products": "pair_products"},
    InequalityProgress: {
        "penalty": "limit_own_penalty",
        "step": "limit_own_step",
        "crossovers": "limit_own_attempts",
        "restarts": "limit_own_restarts",
        "next_crossover": "limit_own_next_attempt",
        "was_centred": "limit_own_was_centred",
        "least_infeasibility": "limit_own_least",
        "stalled_steps": "limit_own_idle",
        "best": "limit_own_best",
        "best_value": "limit_own_best_value",
    },
    BarrierState: {
        "x": "limit_path_x",
        "sizes": "limit_path_sizes",
        "rows": "limit_path_rows",
        "duals": "limit_path_duals",
        "ratios": "limit_path_ratios",
        "pairs": "limit_path_pairs",
        "mu": "limit_path_weight",
        "scale": "limit_path_scale",
        "previous_mu": "limit_path_stage_weight",
        "trust_radius": "limit_path_trust",
        "penalty": "limit_path_penalty",
    },
    WorkingSetState: {
        "sides": "limit_face_sides",
        "rows": "limit_face_rows",
        "open_sides": "limit_face_open_sides",
        "sizes": "limit_face_sizes",
        "changes": "limit_face_changes",
        "has_dropped": "limit_face_is_released",
    },
}
#: Earlier releases saved these for heuristics that are gone. They are ignored, and not used again.
RETIRED_KEYS = ("adrift", "least_violation", "limit_face_prior")
# On a working set, the keys of the equality-constrained subproblem have this prefix.
_SUBPROBLEM = "limit_inner_"
# The count of rescalings, and the paper's scale of the loss, which is 0 until a step is taken.
_RESCALINGS, _LOSS_SCALE = "unit_changes", "unit"


def save(method: Method[Any], state: SolverState) -> dict[str, Any]:
    if not (counters := state.inequalities):
        return _save_equalities(method, state)
    saved = _entries(counters, state.barrier, state.working_set)
    if state.working_set:
        saved |= {_SUBPROBLEM + key: v for key, v in _save_equalities(method, state).items()}
    return {**saved, "penalty": counters.penalty, "step": counters.step}


def blank(method: Method[Any], constraints: Product, like: Tensor) -> dict[str, Any]:
    """Return what `save` would before any evaluation. ``like`` has the dtype and device of x."""
    no_point = cast(Point, None)
    state = SolverState(no_point, no_point, method.blank(constraints, like))
    counters = InequalityProgress() if constraints.has_inequalities else None
    return save(method, evolved(state, inequalities=counters))


def load(method: Method[Any], start: Evaluation, saved: Entries | None) -> SolverState:
    """Return the state at this start. What was saved is dropped where it no longer fits."""
    if method.traits.kind == "training":  # Its state is the base optimizer's.
        return first_state(method, start, None)
    if start.problem.constraints.has_inequalities:
        return _load_inequalities(method, start, saved or {})
    return (_load_paper if method.traits.kind == "paper" else _load_sqp)(method, start, saved or {})


def _save_equalities(method: Method[Any], state: SolverState) -> dict[str, Any]:
    own = state.method
    nested = [field for field in vars(own).values() if type(field) in KEYS]
    saved = _entries(own, *nested, state.progress, state, state.scaling)
    if method.traits.kind == "paper":
        scale = (state.scaling or Scaling()).loss
        return {**saved, "penalty": own.penalty * scale, _LOSS_SCALE: scale * bool(own.step)}
    return {**saved, _RESCALINGS: state.rescalings} if state.scaling else saved


def _load_paper(method: Method[Any], start: Evaluation, saved: Entries) -> SolverState:
    scale = (known := saved.get(_LOSS_SCALE)) or loss_scale(method, start)
    state = first_state(method, start, None if scale == 1 else Scaling(loss=scale))
    if not saved:
        return state
    return _resumed(state, {**saved, "penalty": saved["penalty"] / (known or 1.0)})


def _load_sqp(method: Method[Any], start: Evaluation, saved: Entries) -> SolverState:
    factors = _fields(Scaling, saved)
    shapes = {"columns": start.x.shape, "rows": start.constraint.value.shape}
    # The shapes differ if parameters were added or frozen.
    if not saved.get("step") or any(t.shape != shapes[name] for name, t in factors.items()):
        return first_state(method, start, initial_scaling(start))
    scaling = Scaling(**{name: t.to(start.x) for name, t in factors.items()}) if factors else None
    state = _resumed(first_state(method, start, scaling), saved)
    return evolved(state, rescalings=saved.get(_RESCALINGS, 0))


def _resumed(first: SolverState, saved: Entries) -> SolverState:
    """Return a first state with the saved counters, and the saved state of its method."""
    own, point = replace(first.method, **_fields(type(first.method), saved)), first.point
    elastic = _record(ElasticState, saved) if isinstance(own, NewtonState) else None
    if elastic and elastic.slack.shape == point.constraint.value.shape:
        own = replace(own, elastic=elastic)
    if isinstance(own, LbfgsState):
        pairs, products = (saved[key] for key in KEYS[InverseHessian].values())
        if pairs.shape[1:] == point.x.shape and pairs.dtype == point.x.dtype:
            own = replace(own, inverse=InverseHessian(pairs, products.cpu()))
        else:  # Parameters were cast or frozen.
            own = replace(first.method, step=own.step)
    progress = Progress(**_fields(Progress, saved))
    return evolved(first, method=own, progress=progress, **_fields(SolverState, saved))


def _load_inequalities(method: Method[Any], start: Evaluation, saved: Entries) -> SolverState:
    counters = InequalityProgress(**_fields(InequalityProgress, saved))
    barrier, working = _record(BarrierState, saved), _record(WorkingSetState, saved)
    if barrier and barrier.x.dtype == start.x.dtype:
        kept = {"inequalities": counters, "barrier": barrier}
        if working and working.fits(start):
            subproblem = working.subproblem(start)
            own = {k.removeprefix(_SUBPROBLEM): v for k, v in saved.items() if _SUBPROBLEM in k}
            state = _load_sqp(method, subproblem.enter(start), own)
            point = InequalityPoint.from_subproblem(subproblem, state.point)
            return evolved(state, point=point, working_set=working, subproblem=subproblem, **kept)
        here = None if working else resume_barrier(start, barrier)
        if here and torch.equal((point := here.point()).x, start.x):
            return evolved(SolverState(point, point, barrier_point=here), **kept)
    if barrier or (counters.best is not None and not torch.equal(counters.best, start.x)):
        counters = InequalityProgress(step=counters.step)  # x or the bounds have changed.
    return SolverState(first := Point.of(start), first, inequalities=counters)


def _entries(*records: Any) -> dict[str, Any]:
    """Return the fields of these records by their keys, but for any that are ``None``."""
    return {
        key: value
        for record in records
        if record is not None
        for name, key in KEYS[type(record)].items()
        if (value := getattr(record, name)) is not None
    }


def _fields(kind: type, saved: Entries) -> dict[str, Any]:
    return {name: saved[key] for name, key in KEYS[kind].items() if key in saved}


def _record(kind: type[T], saved: Entries) -> T | None:
    return kind(**fields) if (fields := _fields(kind, saved)) else None
