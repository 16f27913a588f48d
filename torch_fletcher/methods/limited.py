"""Solving with bounds and inequalities: along the barrier path, and then on the active face.

The path shows which limits are active. The method's own steps then finish on the face where those
hold exactly. A few limits may join or leave it. If that does not settle, the path goes on.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from ..constraints.product import Product
from ..errors import InfeasibleError, NonFiniteError, StalledError
from ..problem.certificate import is_first_order, is_nearly_critical, is_nearly_feasible
from ..problem.face import Blocked, Held
from ..problem.limited import LimitedPoint
from ..problem.point import Evaluation, Point
from ..problem.tolerances import Tolerances
from ..results import Status
from ..vectors import norm
from .barrier import Interior, Path, begin_path, resume_path
from .crossover import OnFace, begun, entered
from .eigenstep import finish
from .solver import BaseState, Move, Outcome, Solver, evolved
from .stalls import plain_stall

# The face is tried once μ is below the first share of the loss's terms if it is clear which limits
# are active, and else below the second. After each failure μ must first fall by the third.
_CLEAR_SHARE, _FORCED_SHARE, _RETRY_SHARE = 1e-4, 1e-8, 1e-2
_MAX_ATTEMPTS, _MAX_CHANGES, _MAX_RESTARTS = 5, 12, 6
# The path is stuck if so many steps have not taken the infeasibility below this share.
_PATIENCE, _NEW_LOW = 15, 0.9
# The pairs that stand in for the Hessian on the path, for a method that does without it.
_HISTORY = 12
# In a checkpoint, each part of the state has its keys behind one of these.
_OWN, _PATH, _FACE, _INNER = "limit_own_", "limit_path_", "limit_face_", "limit_inner_"


@dataclass(frozen=True)
class LimitedState(BaseState):
    """With ``face``, ``path`` is where the path was left.

    Attributes:
        next_attempt: the μ below which the face may be tried.
        was_centred: whether the path was left at the end of a stage.
        idle: the steps since the infeasibility was at its ``least``.
        best: the lowest feasible point that was given up, and ``best_value`` is f there.
    """

    path: Path | None = None
    face: OnFace | None = None
    attempts: int = 0
    restarts: int = 0
    next_attempt: float = math.inf
    was_centred: bool = False
    least: float = math.inf
    idle: int = 0
    best: Tensor | None = None
    best_value: float = math.inf

    def noting(self, point: Point, tolerances: Tolerances) -> LimitedState:
        """Keep this point if it is the best so far."""
        if is_nearly_feasible(point, tolerances) and point.sample.value < self.best_value:
            return evolved(self, best=point.x, best_value=point.sample.value)
        return self

    def restarted(self) -> LimitedState:
        kept = {"best": self.best, "best_value": self.best_value}
        return evolved(LimitedState(), step=self.step, restarts=self.restarts + 1, **kept)


Stepped = tuple[Outcome, LimitedState]


class Limited(Solver[LimitedState]):
    """``solver`` is the method as it is for equations alone."""

    def __init__(self, solver: Solver[Any]) -> None:
        super().__init__(solver.settings)
        self._solver, self.traits = solver, solver.traits
        given = self.settings.options.get("history_size")
        self._history = 0 if self.traits.expects_hessian else given or _HISTORY

    def blank(self, constraints: Product, like: Tensor) -> LimitedState:
        return LimitedState()

    def step(self, point: Point, state: LimitedState) -> Stepped:
        assert isinstance(point, LimitedPoint)
        outcome, state = self._step(point, state)
        if isinstance(outcome, Move):
            outcome = outcome._replace(length=norm(outcome.point.x - point.x))
            state = evolved(state, step=state.step + 1, penalty=outcome.penalty)
        return outcome, state

    def _step(self, point: LimitedPoint, state: LimitedState) -> Stepped:
        if state.face:
            return self._on_face(point, state, state.face)
        if state.path:
            return self._on_path(point.findings[Interior], state)
        if is_nearly_critical(point, self.tolerances) and is_first_order(point, self.tolerances):
            return self._finish(point, state)
        if state.restarts > _MAX_RESTARTS:
            raise plain_stall(point)
        return self._on_path(begin_path(point), state)

    def _on_path(self, here: Interior, state: LimitedState) -> Stepped:
        rounding, is_stuck = here.at.rounding, False
        while True:
            while is_stuck or here.is_centred:
                if found := self._left_path(here, state, is_stuck):
                    return found
                if here.path.weight < rounding.eps**2 * here.path.scale:
                    return _given_up(here.point(), state)
                here, is_stuck = here.next_stage(), False
            is_feasible = here.infeasibility <= rounding.half
            may_step = is_feasible or state.idle < _PATIENCE
            if may_step and (end := here.step(self.settings.lr, self._history)):
                break
            if not is_feasible and (found := self._restored(here, state)):
                return found
            is_stuck, state = True, evolved(state, idle=0)
        state = evolved(state, idle=state.idle + 1)
        if end.infeasibility < max(_NEW_LOW * state.least, rounding.quarter):
            state = evolved(state, idle=0, least=end.infeasibility)
        return _onto_path(end, "barrier", state)

    def _restored(self, here: Interior, state: LimitedState) -> Stepped | None:
        """Begin again from a point that is more feasible, or raise `InfeasibleError`."""
        point = here.point()
        if state.restarts >= _MAX_RESTARTS:
            return None
        problem = point.problem
        end = cast(
            LimitedPoint, problem.point(point.constraint.restored(problem.constraints.terms))
        )
        if end.constraint_norm > point.constraint_norm / 2:
            return None
        start, state = (
            begin_path(end, here.path.weight),
            state.restarted().noting(end, self.tolerances),
        )
        if state.restarts > 1:  # The feasible set may have no interior for a path to run in.
            on = OnFace.near(end, end.support(self.tolerances).face.held, end.sizes)
            if found := self._entered(end, evolved(state, path=start.path), on):
                return found
        return _onto_path(start, "restoration", state)

    def _left_path(self, here: Interior, state: LimitedState, is_stuck: bool) -> Stepped | None:
        """Move to the face, if it is time."""
        path = here.path
        if not path.stage_weight or path.weight > state.next_attempt:
            return None
        held, is_clear = here.guess()
        share = _CLEAR_SHARE if is_clear else max(_FORCED_SHARE, here.at.rounding.margin)
        if path.weight > share * path.scale and not is_stuck:
            return None
        state = evolved(state, path=path, was_centred=not is_stuck, attempts=state.attempts + 1)
        state, point = evolved(state, next_attempt=_RETRY_SHARE * path.weight), here.point()
        return self._entered(point, state, OnFace.near(point, held, here.frame.widened(path.sizes)))

    def _entered(self, point: LimitedPoint, state: LimitedState, on: OnFace) -> Stepped | None:
        if not (found := entered(self._solver, point, on)):
            return None
        return Move("restoration", found[0], 0.0, 0.0), evolved(state, face=found[1])

    def _on_face(self, point: LimitedPoint, state: LimitedState, on: OnFace) -> Stepped:
        assert point.hint is not None
        face, inner_point = point.hint
        # A row that the certificate would let pass must not rejoin: it may just have been let go.
        level = max(point.rounding.margin, self.tolerances.floor(point.rounding))
        noise = level * point.constraint.row_terms(on.sizes.maximum(point.x.abs()))
        if (
            violated := point.constraint.inequalities & ~on.rows & (point.violations > noise)
        ).any():
            return self._changed(point, state, on.changed(Held(on.sides, on.rows | violated)))
        try:
            outcome, inner = self._solver.step(inner_point, on.inner)
        except Blocked as blocked:
            return self._changed(point, state, on.changed(face.held | blocked.limits))
        except (StalledError, InfeasibleError, NonFiniteError) as error:
            if error.status in (Status.NOISY, Status.WRONG_DERIVATIVE):
                raise
            if is_first_order(point, self.tolerances):
                return self._finish(point, state)
            return self._back_to_path(point, state)
        if isinstance(outcome, Move):
            moved = outcome._replace(point=on.point(face, outcome.point))
            return moved, evolved(state, face=replace(on, inner=inner))
        if outcome and not outcome.certificate.derivatives_agree:
            raise StalledError(Status.WRONG_DERIVATIVE)
        held = point.support(self.tolerances).face.held
        # A limit that was let go may pass as it is, but a step on the new face does better.
        is_final = on.is_released or not (face.held - held).total
        if is_final and is_first_order(point, self.tolerances):
            return self._finish(point, state)
        return self._changed(point, state, replace(on.changed(held), is_released=True))

    def _changed(self, point: LimitedPoint, state: LimitedState, on: OnFace) -> Stepped:
        found = on.changes <= _MAX_CHANGES and self._entered(point, state, on)
        return found or self._back_to_path(point, state)

    def _finish(self, point: LimitedPoint, state: LimitedState) -> Stepped:
        """After an eigenstep the path begins again, from a lower point than any before."""
        return finish(point, self.tolerances, 0.0), LimitedState(step=state.step)

    def _back_to_path(self, point: LimitedPoint, state: LimitedState) -> Stepped:
        assert state.path is not None
        here = resume_path(point, state.path)
        if not here or (state.was_centred and not here.is_centred):  # The problem has changed.
            return _onto_path(begin_path(point), "restoration", LimitedState(step=state.step))
        state = state.noting(point, self.tolerances)
        if state.attempts >= _MAX_ATTEMPTS:
            return _given_up(point, state)
        return _onto_path(here, "restoration", state)

    def save(self, state: LimitedState) -> dict[str, Any]:
        parts = {_OWN: {**vars(state), "path": None, "face": None}}
        if state.path:
            parts[_PATH] = vars(state.path)
        if on := state.face:
            parts.update({_FACE: {**vars(on), "inner": None}, _INNER: self._solver.save(on.inner)})
        saved = {
            prefix + key: value
            for prefix, part in parts.items()
            for key, value in part.items()
            if value is not None
        }
        return {**saved, "penalty": state.penalty, "step": state.step}

    def begin(
        self, start: Evaluation, saved: Mapping[str, Any] | None
    ) -> tuple[Point, LimitedState]:
        """A state that does not fit the point is dropped, as after a change to x or the bounds."""
        own, path, face, inner = (
            {
                key.removeprefix(prefix): v
                for key, v in (saved or {}).items()
                if key.startswith(prefix)
            }
            for prefix in (_OWN, _PATH, _FACE, _INNER)
        )
        state = LimitedState(**own)
        if not path and (state.best is None or torch.equal(state.best, start.x)):
            return Point.of(start), state
        if path and path["x"].dtype == start.x.dtype:
            state = evolved(state, path=Path(**path))
            if face and (on := OnFace(**face)).fits(start):
                point, on = begun(self._solver, start, on, inner)
                return point, evolved(state, face=on)
            here = None if face else resume_path(start, Path(**path))
            if here and torch.equal((move := _onto_path(here, "", state)[0]).point.x, start.x):
                return move.point, state
        return Point.of(start), LimitedState(step=state.step)


def _given_up(point: Point, state: LimitedState) -> Stepped:
    """Go back to the best point, where the next step reports the stall."""
    if state.best is None or torch.equal(state.best, point.x):
        raise plain_stall(point)
    last = LimitedState(step=state.step, restarts=_MAX_RESTARTS + 1, best=state.best)
    return Move("restoration", point.problem.at(state.best), 0.0, 0.0), last


def _onto_path(here: Interior, kind: str, state: LimitedState) -> tuple[Move, LimitedState]:
    point = here.point()
    point.findings[Interior] = here
    return Move(kind, point, 0.0, 0.0), evolved(state, path=here.path, face=None)
