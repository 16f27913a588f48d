"""Polishing: a last small move that lets a nearly optimal point pass the certificate."""

from __future__ import annotations

from contextlib import suppress

import torch

from ..errors import NonFiniteError
from ..methods.base import AcceptedStep
from ..problem.certificate import feasibility, is_first_order, is_nearly_critical
from ..problem.problem import Point
from ..problem.tolerances import Tolerances
from ..utils.vectors import norm


def polished(
    point: Point, tolerances: Tolerances, penalty: float, below: float
) -> AcceptedStep | None:
    """Return a step to a first-order point, by zeroing entries up to ``below`` or refining h.

    A solution at zero has no scale, so no point that merely nears it passes a relative test. But
    the solver knows the scale that it came from. And a ‖h‖ at rounding can hide a small equation.
    """
    if tolerances.gradient is not None and tolerances.feasibility is not None:
        return None
    candidates = []
    if (small := (point.x.abs() <= below) & (point.x != 0)).any():
        # An exact zero can rob an equation of its gradient, so it is the second choice.
        shrunk = torch.where(small, point.rounding.eps * point.x, point.x)
        candidates = [shrunk, point.x.masked_fill(small, 0.0)]
    if tolerances.converges_fast and feasibility(point, tolerances).excess > 1:
        candidates.append(point.x + point.constraint.gauss_newton)
    for x in candidates:
        with suppress(NonFiniteError):
            end = point.problem.at(x)
            rise = end.merit(0.0) - point.merit(0.0)
            is_level = rise <= point.merit_noise(0.0) + point.grad_norm * norm(x - point.x)
            may_pass = is_level and end.constraint.inside and is_nearly_critical(end, tolerances)
            if may_pass and is_first_order(end, tolerances):
                return AcceptedStep("restoration", end, norm(x - point.x), penalty)
    return None


def polished_if_tiny(point: Point, tolerances: Tolerances, penalty: float) -> AcceptedStep | None:
    """Polish a nearly critical point once some entries are at rounding level, for slow methods."""
    x, below = point.x.abs(), point.rounding.noise
    if not (((x <= below) & (x > 0)).any() and is_nearly_critical(point, tolerances)):
        return None
    if is_first_order(point, tolerances):
        return None
    return polished(point, tolerances, penalty, below)
