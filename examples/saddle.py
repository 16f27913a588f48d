"""The paper's algorithm runs into a saddle of g. An eigenstep takes it on to a minimum.

On the unit circle, y² − 0.3y is highest at the top and at the bottom. Gradient steps that start on
the y-axis never leave it, so they end at such a point.
"""

import math
from typing import Any

import torch
from common import picture
from torch import Tensor

from torch_fletcher import FletcherOptimizer, Result, fletcher_penalty

PENALTY, RADIUS, START = 2.0, 0.5, (0.0, 1.21)


def f(p: Tensor) -> Tensor:
    return p[1] ** 2 - 0.3 * p[1]


def h(p: Tensor) -> Tensor:
    return p @ p - 1


def walk(curvature_tol: float | None) -> tuple[Result, Tensor]:
    """Return the result and the iterates. The first trial steps are short, so that they show."""
    p = torch.tensor(START, dtype=torch.float64, requires_grad=True)
    settings: dict[str, Any] = {
        "penalty": PENALTY,
        "radius": RADIUS,
        "alpha01": 0.04,
        "alpha02": 0.25,
    }
    optimizer = FletcherOptimizer(
        [p], h, method="gradient-eigenstep", grad_tol=1e-4, curvature_tol=curvature_tol, **settings
    )
    path = [p.detach().clone()]
    result = optimizer.solve(lambda: f(p), callback=lambda _: path.append(p.detach().clone()))
    return result, torch.stack(path)


def g(x: float, y: float) -> float:
    p = torch.tensor([x, y], requires_grad=True)
    return fletcher_penalty(f(p), p, h, PENALTY).item()


def draw(axis: Any, result: Result, path: Tensor, cells: int) -> None:
    turn = torch.linspace(0, 2 * math.pi, 6 * cells)
    radii = torch.linspace(1 - RADIUS, 1 + RADIUS, cells // 2).sqrt()
    x, y = radii[:, None] * turn.cos(), radii[:, None] * turn.sin()
    levels = axis.contourf(x, y, x.clone().map_(y, g), 14, cmap="YlGnBu", alpha=0.55)
    axis.contour(levels, colors="gray", linewidths=0.4)
    axis.figure.colorbar(levels, label="g", shrink=0.85)
    axis.plot(turn.cos(), turn.sin(), "k", label="h = 0")
    for k in 0, -1:
        axis.plot(x[k], y[k], "k--", linewidth=0.8, label="edge of C" if k else None)
    axis.plot(*path.T, ".-", color="C3", linewidth=1, markersize=5, label="iterates")
    leap = [step.kind for step in result.history].index("eigenstep")
    axis.plot(*path[leap : leap + 2].T, color="C1", linewidth=3, label="eigenstep")
    notes = {"start": (0, -1.1, 1.25), "saddle": (leap, 0.6, 1.28), "minimum": (-1, 0.75, -1.2)}
    for text, (k, *place) in notes.items():
        axis.annotate(text, path[k].tolist(), place, arrowprops={"arrowstyle": "->", "lw": 0.7})
    axis.set(aspect="equal", xlim=(-1.35, 1.5), ylim=(-1.3, 1.48), xticks=[], yticks=[])
    axis.legend(loc="center", frameon=False, fontsize=8)


def main(cells: int = 24) -> None:
    (escaped, path), (stuck, _) = walk(None), walk(math.inf)
    print(f"with eigensteps:\n{escaped}\n\nwithout:\n{stuck}")
    with picture("saddle", panels=2) as (left, right):
        draw(left, escaped, path, cells)
        for label, result, style in ("with eigensteps", escaped, "C3"), ("without", stuck, "ko"):
            values = [step.g for step in (result.start, *result.history)]
            right.plot(values, style, label=label, markersize=3)
        right.set(xlabel="step", ylabel="g")
        right.legend(frameon=False)
    assert escaped.certificate.is_second_order and abs(escaped.fun + 0.0225) < 1e-4
    assert stuck.certificate.is_first_order and abs(stuck.fun - 0.7) < 1e-4


if __name__ == "__main__":
    main()
