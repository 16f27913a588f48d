"""Rotation synchronisation, as in SLAM: headings from noisy odometry and loop closures."""

import itertools

import torch
from common import picture
from torch import Tensor

from torch_fletcher import Stiefel, minimize


def random_rotations(count: int, spread: float) -> Tensor:
    a = spread * torch.randn(count, 3, 3, dtype=torch.float64)
    return torch.linalg.matrix_exp(a - a.mT)


def errors_in_degrees(estimate: Tensor, truth: Tensor) -> Tensor:
    """Compare after the common rotation that fits best, which no measurement can fix."""
    u, _, vh = torch.linalg.svd((estimate.mT @ truth).sum(0))
    cosines = ((estimate @ u @ vh * truth).sum((1, 2)) - 1) / 2
    return cosines.clamp(-1, 1).acos().rad2deg()


def main(poses: int = 1000) -> None:
    torch.manual_seed(0)
    truth = random_rotations(poses, 2.0)
    closures = torch.randint(poses, (2, poses // 2))
    i, j = torch.cat([torch.arange(poses).unfold(0, poses - 1, 1).flip(0), closures], 1)
    measured = truth[i] @ truth[j].mT @ random_rotations(len(i), 0.02)  # Rᵢ ≈ measured·Rⱼ

    chain = itertools.accumulate(measured[: poses - 1], lambda r, m: m @ r, initial=truth[0])
    odometry = torch.stack(list(chain))
    result = minimize(lambda r: (r[i] - measured @ r[j]).square().sum(), odometry, Stiefel("batch"))
    before, after = errors_in_degrees(odometry, truth), errors_in_degrees(result.x, truth)
    print(f"mean error: odometry {before.mean():.1f}°, synchronised {after.mean():.1f}°")

    with picture("rotations") as axis:
        axis.plot(before, label="odometry alone")
        axis.plot(after, label="synchronised")
        axis.set(xlabel="pose", ylabel="error in degrees")
        axis.legend()
    assert result.certificate.is_second_order and (torch.linalg.det(result.x) > 0).all()
    assert after.mean() < min(4, before.mean() / 3)


if __name__ == "__main__":
    main()
