"""A network solves u″ = −π²·sin(πx) with u(0) = 0 and u(1) = 1 as hard constraints.

The boundary conditions hold after every step, with no penalty weight to tune.
"""

import math

import torch
from common import picture
from torch import Tensor, nn

from torch_fletcher import FletcherOptimizer


def main(steps: int = 1500) -> None:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1))
    ends = torch.tensor([[0.0], [1.0]])
    x = torch.linspace(0, 1, 64)[:, None].requires_grad_()

    def derivative(y: Tensor) -> Tensor:
        return torch.autograd.grad(y.sum(), x, create_graph=True)[0]

    optimizer = FletcherOptimizer(net, lambda: net(ends) - ends, lr=5e-3, feasibility_tol=1e-5)
    optimizer.restore()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        residual = derivative(derivative(net(x))) + math.pi**2 * torch.sin(math.pi * x)
        residual.square().mean().backward()
        optimizer.step()
        schedule.step()
        assert (net(ends) - ends).norm() <= 1e-5

    with torch.no_grad():
        x, u, exact = x.detach(), net(x), x + torch.sin(math.pi * x)
    print(f"largest error {(u - exact).abs().max():.1e}, at the ends {optimizer.violation():.1e}")
    with picture("boundary_conditions") as axis:
        axis.plot(x, exact, label="exact", linewidth=4, alpha=0.5)
        axis.plot(x, u, label="network")
        axis.scatter(ends, ends, color="black", zorder=3, label="constraints")
        axis.set(xlabel="x", ylabel="u")
        axis.legend()
    assert (u - exact).abs().max() < 1e-2


if __name__ == "__main__":
    main()
