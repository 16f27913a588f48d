"""Learn the lengths of a robot arm's links from the poses that it chose, through a solve.

The arm reaches each target with the least bending, within its joint limits. We see the targets and
noisy joint angles. Each training step solves all the poses at once, and differentiates them.
"""

import torch
from common import picture
from torch import Tensor

from torch_fletcher import Bounds, minimize

TRUE_LENGTHS = torch.tensor([1.4, 1.0, 0.9, 0.5], dtype=torch.float64)
REST, JOINT_LIMIT, NOISE = 0.4, 0.9, 0.01


def joints(angles: Tensor, lengths: Tensor) -> Tensor:
    """Return where each link ends."""
    headings = angles.cumsum(-1)
    return (lengths[:, None] * torch.stack([headings.cos(), headings.sin()], -1)).cumsum(-2)


def poses(lengths: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return the angles with which this arm reaches each target, and whether it does."""
    result = minimize(
        lambda angles, _: (angles - REST).square().sum(),
        torch.full((len(targets), len(lengths)), REST, dtype=torch.float64),
        [lambda angles, target: joints(angles, lengths)[-1] - target, Bounds(None, JOINT_LIMIT)],
        args=(targets,),
        batched=True,
        differentiable=True,
    )
    return result.x, result.success


def main(count: int = 200, steps: int = 35) -> None:
    torch.manual_seed(0)
    bent = REST + (JOINT_LIMIT - REST) * torch.rand(count, 4, dtype=torch.float64)
    targets = joints(bent, TRUE_LENGTHS)[:, -1]
    observed = poses(TRUE_LENGTHS, targets)[0] + NOISE * torch.randn(count, 4)

    lengths = torch.full((4,), 0.95, dtype=torch.float64, requires_grad=True)
    optimizer, path = torch.optim.LBFGS([lengths], lr=0.5, max_iter=1), []

    def closure() -> Tensor:
        optimizer.zero_grad()
        angles, is_reached = poses(lengths, targets)
        loss = (angles - observed)[is_reached].square().mean()
        loss.backward()
        return loss

    for _ in range(steps):
        path.append(lengths.detach().clone())
        optimizer.step(closure)
    learnt = lengths.detach()
    print(f"learnt {learnt.numpy().round(3)}, true {TRUE_LENGTHS.numpy()}")

    with picture("robot_arm", panels=2) as (left, right):
        arms = joints(poses(learnt, targets[:6])[0], learnt)
        for arm in torch.nn.functional.pad(arms, (0, 0, 1, 0)):
            left.plot(*arm.T, "o-", color="C0", alpha=0.7)
        left.plot(*targets[:6].T, "kx", markersize=10)
        left.set(aspect="equal", title="the learnt arm, reaching six targets")
        right.plot(torch.stack(path))
        right.hlines(TRUE_LENGTHS, 0, steps, "gray", "dashed")
        right.set(title="link lengths, and the true ones", xlabel="step")
    assert (learnt - TRUE_LENGTHS).abs().max() < 0.05


if __name__ == "__main__":
    main()
