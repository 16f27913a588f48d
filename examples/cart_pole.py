"""Swing a pole up from a cart, with a free final time and bounds on the force and the track.

The solver finds the sparsity itself.
"""

import math

import torch
from common import picture
from torch import Tensor

from torch_fletcher import Bounds, FletcherOptimizer

CART, POLE, LENGTH, GRAVITY = 1.0, 0.3, 0.5, 9.81
#: What a second costs, beside the square of the force.
PRICE = 20.0
MAX_FORCE, TRACK = 9.0, (-0.1, 1.1)


def rates(states: Tensor, force: Tensor) -> Tensor:
    """A state is the cart's place, the pole's angle from hanging down, and their rates."""
    _, angle, speed, spin = states.unbind(-1)
    sin, cos = angle.sin(), angle.cos()
    push = (force + POLE * sin * (LENGTH * spin**2 + GRAVITY * cos)) / (CART + POLE * sin**2)
    return torch.stack([speed, spin, push, -(push * cos + GRAVITY * sin) / LENGTH], -1)


def main(knots: int = 300) -> None:
    goal = torch.tensor([1, math.pi, 0, 0], dtype=torch.float64)
    states = (torch.linspace(0, 1, knots, dtype=torch.float64)[:, None] * goal).requires_grad_()
    force = torch.zeros(knots, dtype=torch.float64, requires_grad=True)
    log_time = torch.tensor(math.log(2), dtype=torch.float64, requires_grad=True)

    def motion() -> tuple[Tensor, ...]:
        """The trapezoid rule between knots, and the two ends."""
        slopes = rates(states, force) * log_time.exp() / (knots - 1)
        return states.diff(dim=0) - (slopes[1:] + slopes[:-1]) / 2, states[0], states[-1] - goal

    on_track = Bounds([TRACK[0], None, None, None], [TRACK[1], None, None, None])
    groups = [
        {"params": [states], "constraint": [motion, on_track]},
        {"params": [force], "constraint": [motion, Bounds(-MAX_FORCE, MAX_FORCE)]},
        {"params": [log_time], "constraint": motion},
    ]
    optimizer = FletcherOptimizer(groups, method="newton")
    result = optimizer.solve(
        lambda: log_time.exp() * (PRICE + torch.trapezoid(force**2) / (knots - 1))
    )
    path, pushes, seconds = states.detach(), force.detach(), log_time.exp().item()
    print(f"up in {seconds:.2f} s, at a cost of {result.fun:.2f}, after {result.steps} steps")

    with picture("cart_pole", panels=2) as (left, right):
        for k in range(0, knots, max(1, knots // 40)):
            (place, angle, *_), shade = path[k].tolist(), (k / knots, 0.3, 1 - k / knots)
            tip = place + LENGTH * math.sin(angle), -LENGTH * math.cos(angle)
            left.plot([place, tip[0]], [0, tip[1]], "-o", color=shade, markevery=[1], linewidth=1)
        left.set(aspect="equal", title="the pole, from blue to red", xlabel="track (m)")
        left.plot(TRACK, [0, 0], "k|-", markersize=14)
        right.hlines([-MAX_FORCE, MAX_FORCE], 0, seconds, "gray", "dashed")
        right.plot(torch.linspace(0, seconds, knots), pushes)
        right.set(title="force (N)", xlabel="time (s)")

    # Replay the force with the midpoint rule, which the solver never saw.
    state, step = path[0], seconds / (knots - 1)
    for push in (pushes[1:] + pushes[:-1]) / 2:
        state = state + step * rates(state + step / 2 * rates(state, push), push)
    assert result.success and (state - goal)[:2].abs().max() < 0.2
    assert pushes.abs().max() == MAX_FORCE and path[:, 0].max() <= TRACK[1]


if __name__ == "__main__":
    main()
