"""Seeded least-squares problems and quadratic programmes, with their minima from exact arithmetic.

The data are rounded to the dtype first, and the minimum is that of the rounded problem.
"""

import itertools
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_fletcher import Bounds, Inequality, Status, minimize

_MAX_STEPS = {"newton": 150, "lbfgs": 500}
_DIGITS = 120
# A success is false if its loss is above the minimum by this fraction of that, plus so many times
# the change that rounding alone can make in the loss.
_RELATIVE_GAP = {torch.float32: 1e-3, torch.float64: 1e-8}
_ROUNDING_MARGIN = 100


@dataclass(frozen=True)
class Draw:
    """Minimise ½‖Ax − b‖² or ½xᵀAx − bᵀx, subject to Cx ≤ d and x ≥ lower.

    Attributes:
        equations: how many of the first rows of C are equations.
        answer: a minimiser of the problem before its data were rounded.
    """

    label: str
    is_least_squares: bool
    equations: int
    data: tuple[Tensor, Tensor, Tensor, Tensor]
    lower: Tensor
    start: Tensor
    answer: np.ndarray

    def loss(self, x: Tensor, a: Tensor, b: Tensor, *_: Tensor) -> Tensor:
        return (a @ x - b).square().sum() / 2 if self.is_least_squares else x @ (a @ x) / 2 - b @ x

    def constraints(self, lower: Tensor) -> list[Any]:
        count, rows = self.equations, len(self.data[2])
        found: list[Any] = [lambda x, a, b, c, d: (c @ x - d)[:count]] * bool(count)
        if rows > count:
            found.append(Inequality(lambda x, a, b, c, d: (c @ x - d)[count:]))
        return [*found, Bounds(lower)] if lower.isfinite().any() or not found else found

    def error(self, x: Tensor) -> float:
        """Return how far the loss or a constraint is off at x. Up to 1 counts as solved."""
        with localcontext(prec=_DIGITS):
            return _error(self, x)


def draw(seed: int, dtype: torch.dtype, member: int = 0) -> Draw:
    """Return a problem. Those of one seed have the same shapes, and so make a batch."""
    form, rng = np.random.default_rng(seed), np.random.default_rng([seed, member])
    n, is_least_squares = int(form.integers(2, 8)), bool(form.random() < 0.6)
    decades = form.uniform(0, 12)
    has_units, is_deficient, is_weak, has_residual = form.random(4) < (0.5, 0.25, 0.3, 0.6)
    equations, inequalities = (int(form.integers(0, min(n, 3))) for _ in range(2))
    is_bounded = form.random(n) < 0.3

    units = 2.0 ** rng.integers(-10, 11, n) if has_units else np.ones(n)
    left, right = (np.linalg.qr(rng.normal(size=(k, k)))[0] for k in (n + 2, n))
    values = 10 ** (-decades / 2 * np.sort(np.r_[0, 1, rng.random(n - 2)]))
    factor = left[:, :n] * values @ right.T
    # Half of the answers lie far along the flat directions, as a polynomial's coefficients do.
    x = right @ (rng.normal(size=n) / (values if rng.random() < 0.5 else 1))
    matrix = factor if is_least_squares else factor.T @ factor
    c = rng.normal(size=(equations + inequalities, n))
    if is_deficient:  # A repeated variable stays exactly repeated in any dtype.
        matrix[:, -1], c[:, -1] = matrix[:, 0], c[:, 0]
        matrix[-1] = matrix[-1] if is_least_squares else matrix[0]
        is_bounded[[0, -1]] = False

    rows, count = np.r_[c, -np.eye(n)[is_bounded]], len(c) + is_bounded.sum()
    is_active = (np.arange(count) < equations) | (rng.random(count) < 0.5)
    is_active &= is_active.cumsum() < n - is_deficient
    is_active[:equations] = True
    multipliers = is_active * rng.uniform(0.1, 1, count) * (rng.random(count) < 1 - is_weak / 2)
    gradient = -rows.T @ multipliers * has_residual
    if is_least_squares:
        residual = np.linalg.lstsq(matrix.T, gradient, rcond=1e-14)[0]
        residual /= max(np.linalg.norm(residual), 1)
        b = matrix @ x - residual - has_residual * left[:, -1] * rng.random()
    else:
        b = matrix @ x - gradient
        b[-1] = b[0] if is_deficient else b[-1]
    d = rows @ x + ~is_active * rng.uniform(0.1, 1, count) * np.linalg.norm(x)
    lower = np.full(n, -np.inf)
    lower[is_bounded] = -d[len(c) :]

    scale = 2.0 ** rng.integers(-10, 11) if has_units else 1.0
    a = scale * (matrix / units if is_least_squares else matrix / units / units[:, None])
    b = scale * (b if is_least_squares else b / units)
    start = rng.normal(size=n) * units * rng.integers(2)
    arrays = a, b, c / units, d[: len(c)], lower * units, start
    *data, lower_bounds, start_point = (torch.tensor(array, dtype=dtype) for array in arrays)
    traits = {"units": has_units, "deficient": is_deficient, "weak": is_weak}
    label = f"{'least squares' if is_least_squares else 'quadratic'}, 1e{decades:.0f}"
    label += "".join(f", {name}" for name, holds in traits.items() if holds)
    return Draw(
        label, is_least_squares, equations, tuple(data), lower_bounds, start_point, x * units
    )


def outcomes(
    seed: int, dtype: torch.dtype, method: str = "newton", members: int | None = None
) -> list[tuple[Status, float]]:
    """Solve one problem, or a batch of so many, and return each status with its `Draw.error`."""
    problems = [draw(seed, dtype, member) for member in range(members or 1)]
    first, options = problems[0], {"method": method, "max_steps": _MAX_STEPS[method]}
    if members is None:
        constraints = first.constraints(first.lower)
        result = minimize(first.loss, first.start, constraints, args=first.data, **options)
        return [(result.status, first.error(result.x))]
    tensors = [(each.start, each.lower, *each.data) for each in problems]
    starts, lower, *data = map(torch.stack, zip(*tensors, strict=True))
    batch = minimize(
        first.loss, starts, first.constraints(lower), args=data, batched=True, **options
    )
    return [(s, each.error(x)) for each, s, x in zip(problems, batch.status, batch.x, strict=True)]


def _exact(t: Tensor) -> np.ndarray:
    return np.vectorize(Decimal, otypes=[object])(t.double().numpy())


def _error(problem: Draw, point: Tensor) -> float:
    (a, b, c, d), x, eps = map(_exact, problem.data), _exact(point), torch.finfo(point.dtype).eps
    is_bounded = problem.lower.isfinite()
    rows = np.r_[c, _exact(-torch.eye(len(x))[is_bounded])]
    limits = np.r_[d, -_exact(problem.lower[is_bounded])]
    hessian, linear, constant = (
        (a.T @ a, a.T @ b, b @ b / 2) if problem.is_least_squares else (a, b, 0)
    )

    def loss(x: np.ndarray) -> Decimal:
        return x @ hessian @ x / 2 - linear @ x + constant

    minima = _local_minima(hessian, linear, rows, limits, problem.equations)
    if not minima:  # Rounding has made it unbounded or infeasible, so judge by what was intended.
        minima = [(_exact(torch.from_numpy(problem.answer)), 0 * limits)]
    answer, multipliers = max(minima, key=lambda minimum: loss(minimum[0]))
    sizes, least = (
        np.maximum(abs(answer), abs(_exact(torch.from_numpy(problem.answer)))),
        loss(answer),
    )
    row_noise = Decimal(eps) * (abs(rows) @ sizes + abs(limits))
    if problem.is_least_squares:
        shifts = Decimal(max(eps**0.8, 1e-11) / 2) * (abs(a) @ sizes + abs(b))
        noise = shifts @ shifts
    else:
        noise = Decimal(eps) * (sizes @ abs(a) @ sizes + abs(b) @ sizes)
    allowed = _ROUNDING_MARGIN * float(noise + abs(multipliers) @ row_noise)
    allowed += _RELATIVE_GAP[point.dtype] * abs(float(least))
    excess = rows @ x - limits
    excess[: problem.equations] = abs(excess[: problem.equations])
    row_noise = row_noise + Decimal(eps) * abs(rows) @ abs(x)
    pairs = zip(excess, row_noise, strict=True)
    violations = [float(e / noise) * eps**0.25 / 10 for e, noise in pairs if e > 0]
    return max([float(loss(x) - least) / allowed, *violations])


def _local_minima(
    hessian: np.ndarray, linear: np.ndarray, rows: np.ndarray, limits: np.ndarray, equations: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the KKT points, with their multipliers, by trying every active set."""
    n, found, tiny = len(linear), [], Decimal(10) ** -(_DIGITS // 2)
    hessian = hessian + np.diag(abs(hessian.diagonal()) * tiny)  # This picks one of a flat set.
    for chosen in itertools.product([False, True], repeat=len(rows) - equations):
        active = np.array([True] * equations + [*chosen], dtype=bool)
        corner = np.diag([-tiny] * active.sum()).astype(object)
        kkt = np.block([[hessian, rows[active].T], [rows[active], corner]])
        solution = _solved(kkt, np.r_[linear, limits[active]])
        x, multipliers = solution[:n], 0 * limits
        multipliers[active] = solution[n:]
        is_feasible = (rows @ x - limits <= tiny.sqrt() * abs(rows) @ abs(x)).all()
        if is_feasible and (multipliers[equations:] >= 0).all():
            found.append((x, multipliers))
    return found


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with partial pivoting."""
    table = np.c_[matrix, right] + Decimal(0)
    for k in range(len(table)):
        pivot = k + int(np.argmax(abs(table[k:, k])))
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table = table - np.outer(table[:, k], row)
        table[k] = row
    return table[:, -1]
