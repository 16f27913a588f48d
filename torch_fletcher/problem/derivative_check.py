"""A check of autograd's derivatives against finite differences of the values.

They disagree where ``math``, NumPy, ``.item()`` or ``.detach()`` has cut something off the graph.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..utils.vectors import dot, gaussian_like, magnitudes
from .problem import Evaluation

# A missing derivative leaves an error that is linear in the step, as rounding, curvature and kinks
# do not. Linearity is tested at these multiples of the step, to this relative tolerance. With
# fewer, the rounding in one of a thousand rows would look linear by chance.
_MULTIPLES, _AGREEMENT = (-1.0, 0.3, -0.6, 0.8, -0.4, 0.5), 0.1


def wrong_derivative(point: Evaluation, sizes: Tensor | None = None) -> str:
    """Return a message if the gradient of f or the Jacobian of h disagrees with differences."""
    sizes = magnitudes(point.x) if sizes is None else sizes
    step = point.rounding.third * gaussian_like(point.x) * sizes
    try:
        gaps, noise = _gaps(point, step)
        wrong = gaps.abs() > noise
        for multiple in _MULTIPLES:
            if not wrong.any():
                break
            others = _gaps(point, multiple * step)[0] / multiple
            wrong &= (others - gaps).abs() <= _AGREEMENT * gaps.abs()
    except NonFiniteError:
        return ""
    if not wrong.any():
        return ""
    return (
        f"The {'gradient of the loss' if wrong[0] else 'Jacobian of the constraint'} disagrees "
        "with differences of its values. Compute everything with torch operations: not with math "
        "or NumPy, and without .item() or .detach()."
    )


def _gaps(point: Evaluation, step: Tensor) -> tuple[Tensor, Tensor]:
    """Return the trapezoid rule's error in the change of f and of each hᵢ, and its noise level."""
    there, rounding = point.problem.evaluation(point.x + step), point.rounding
    step, x = there.x - point.x, point.x.abs()

    def stacked(of_f: float, of_h: Tensor) -> Tensor:
        return torch.cat([of_h.new_tensor([of_f]), of_h])

    before, after = (
        stacked(dot(each.loss.gradient, step), each.constraint.jvp(step)) for each in (point, there)
    )
    change = stacked(
        there.loss.value - point.loss.value, there.constraint.value - point.constraint.value
    )
    magnitude = stacked(
        abs(point.loss.value) + dot(point.loss.gradient.abs(), x),
        point.constraint.value.abs() + point.constraint.row_magnitudes(x),
    )
    noise = rounding.margin * magnitude + rounding.quarter * (before.abs() + after.abs())
    # A value that does not change at all may only be too coarse for this step.
    return torch.where(change == 0, 0.0, change - (before + after) / 2), noise
