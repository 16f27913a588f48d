"""The paper's algorithm runs into a saddle. With eigensteps it goes on to the minimum.

On the unit sphere, x² + 2y² + 3z² has saddles at y = ±1. Gradient steps that start in the plane
x = 0 never leave it, and so end at one of them.
"""

import math

import torch
from common import picture

from torch_fletcher import Sphere, minimize


def main() -> None:
    weights, start = torch.tensor([1.0, 2.0, 3.0]), [0.0, 0.1, math.sqrt(0.99)]
    results = {
        label: minimize(
            lambda x: (weights * x**2).sum(),
            start,
            Sphere(),
            method="gradient-eigenstep",
            curvature_tol=tolerance,
        )
        for label, tolerance in [("with eigensteps", 1e-3), ("without", math.inf)]
    }
    with picture("saddle") as axis:
        for width, (label, result) in zip((1.5, 4), results.items(), strict=True):
            print(f"{label}:\n{result}\n")
            axis.plot([step.g for step in result.history], label=label, linewidth=width, alpha=0.7)
        axis.set(xlabel="step", ylabel="Fletcher's g", title="the saddle is at 2, the minimum at 1")
        axis.legend()
    escaped, stuck = results.values()
    assert escaped.certificate.is_second_order and abs(escaped.fun - 1) < 1e-6
    assert stuck.certificate.is_first_order and abs(stuck.fun - 2) < 1e-6


if __name__ == "__main__":
    main()
