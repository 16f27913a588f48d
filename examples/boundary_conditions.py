"""A network solves Poisson's equation on a square, with its boundary values as hard constraints.

The equation is Δu = −2π²·sin(πx)·sin(πy), with u = xy on the boundary. The same network is also
trained the usual way, with a tuned penalty on the boundary error.
"""

import warnings
from math import pi

import torch
from common import picture
from matplotlib.colors import LogNorm
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer, PerSample

RATE, PENALTY = 3e-2, 1000


def bump(points: Tensor) -> Tensor:
    return torch.sin(pi * points).prod(1)


def laplacian(u: nn.Module, points: Tensor) -> Tensor:
    def gradient(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

    slope = gradient(u(points))
    return gradient(slope[:, 0])[:, 0] + gradient(slope[:, 1])[:, 1]


def train(hard: bool, steps: int) -> nn.Module:
    torch.manual_seed(0)
    hidden = nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
    u = nn.Sequential(*hidden, nn.Linear(32, 1), nn.Flatten(0))
    inside = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(400)
    source = -2 * pi**2 * bump(inside)
    inside.requires_grad_()
    lattice = torch.cartesian_prod(torch.arange(14), torch.arange(14))
    edge = lattice[(lattice % 13 == 0).any(1)] / 13  # 52 points.
    boundary_error = PerSample(lambda points, values: u(points) - values, edge, edge.prod(1))

    optimizer: torch.optim.Optimizer = torch.optim.Adam(u.parameters(), lr=RATE)
    if hard:
        optimizer = FletcherOptimizer(u, boundary_error, lr=RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = (laplacian(u, inside) - source).square().mean()
        (loss if hard else loss + PENALTY * boundary_error().square().mean()).backward()
        optimizer.step()
        schedule.step()
    return u.requires_grad_(False)


def main(steps: int = 1000) -> None:
    # A new network is far from its boundary values, so the first step restores them and warns.
    warnings.filterwarnings("ignore", "Restored")
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 101)] * 2)
    exact, relative = bump(grid) + grid.prod(1), []
    with picture("boundary_conditions", 2) as axes:
        for axis, name in zip(axes, ["hard constraints", "a penalty"], strict=True):
            error = train(name != "a penalty", steps)(grid) - exact
            relative.append((error.norm() / exact.norm()).item())
            print(f"relative error with {name}: {relative[-1]:.1e}")
            shades = error.abs().clamp_min(1e-5).view(101, 101).T
            image = axis.imshow(
                shades, origin="lower", extent=(0, 1, 0, 1), norm=LogNorm(1e-5, 1e-2)
            )
            axis.set(title=f"{name}: error {relative[-1]:.1e}", xlabel="x", ylabel="y")
        axis.figure.colorbar(image, ax=axes, label="|u − exact|")
    assert relative[0] < relative[1] / 2


if __name__ == "__main__":
    main()
