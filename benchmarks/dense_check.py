"""Criticality from dense derivatives. It shares no code with the package, so it can judge it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

Function = Callable[[Tensor], Tensor]


class Measures(NamedTuple):
    constraint_norm: float
    grad_norm: float
    min_curvature: float
    multipliers: Tensor
    is_solution: bool


def measure(f: Function, h: Function, x: Tensor) -> Measures:
    """Measure at the real vector x. A solution is feasible to 1e-6, critical, and no saddle."""
    x = x.detach().double()
    rows, gradient = jacobian(h, x).reshape(-1, len(x)).numpy(), jacobian(f, x).numpy()
    multipliers = torch.from_numpy(np.linalg.lstsq(rows.T, gradient, rcond=1e-12)[0])
    tangent = scipy.linalg.null_space(rows, rcond=1e-12)
    second = hessian(lambda y: f(y) - multipliers @ h(y).flatten(), x).numpy()
    spectrum = np.linalg.eigvalsh(tangent.T @ second @ tangent)
    violation, slope = h(x).norm().item(), float(np.linalg.norm(tangent.T @ gradient))
    least, scale = spectrum.min(initial=np.inf), np.abs(spectrum).max(initial=1.0)
    critical = slope <= 1e-5 * max(1.0, np.linalg.norm(gradient))
    solved = violation <= 1e-6 and critical and least >= -1e-5 * scale
    return Measures(violation, slope, float(least), multipliers, bool(solved))
