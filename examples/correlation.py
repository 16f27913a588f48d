"""The nearest correlation matrix of low rank is XXᵀ, for X with unit rows."""

import torch
from common import picture
from torch import Tensor

from torch_fletcher import Sphere, minimize


def main(size: int = 100, rank: int = 4) -> None:
    maturities = torch.linspace(0, 30, size, dtype=torch.float64)
    target = 0.5 + 0.5 * torch.exp(-0.1 * (maturities[:, None] - maturities).abs())

    def distance(x: Tensor) -> Tensor:
        return (x @ x.T - target).square().sum()

    values, vectors = torch.linalg.eigh(target)
    rescaled_pca = torch.nn.functional.normalize(vectors[:, -rank:] * values[-rank:].sqrt())
    result = minimize(distance, rescaled_pca, Sphere())
    print(f"squared distance {result.fun:.4f}; rescaled PCA has {distance(rescaled_pca):.4f}")

    with picture("correlation", panels=2) as (left, right):
        left.imshow(target, vmin=0.5, vmax=1)
        left.set_title("target")
        right.figure.colorbar(right.imshow(result.x @ result.x.T, vmin=0.5, vmax=1))
        right.set_title(f"nearest of rank {rank}")
    # By duality, it is the global minimum if it is the best rank-k part of target + Diag(λ)/2.
    values, vectors = torch.linalg.eigh(target + result.multipliers[0].diag() / 2)
    top = values.abs().argsort()[-rank:]
    best = vectors[:, top] * values[top] @ vectors[:, top].T
    assert result.success and torch.allclose(result.x @ result.x.T, best, atol=1e-6)


if __name__ == "__main__":
    main()
