"""Orthogonal tensor decomposition: recover the aᵢ from T = Σ aᵢ⊗aᵢ⊗aᵢ⊗aᵢ.

Over unit vectors uᵢ, every local minimum of Σ T(uᵢ, uᵢ, uⱼ, uⱼ) over i ≠ j is a signed permutation
of the aᵢ. All other critical points are strict saddles, so a second-order point is the answer.
"""

import torch
from torch import Tensor

from torch_fletcher import Sphere, minimize


def main(size: int = 12) -> None:
    torch.manual_seed(0)
    truth = torch.linalg.qr(torch.randn(size, size).double()).Q
    tensor = torch.einsum("ia,ib,ic,id->abcd", truth, truth, truth, truth).view(size**2, size**2)

    def overlap(u: Tensor) -> Tensor:
        squares = (u[:, :, None] * u[:, None, :]).flatten(1)
        pairs = squares @ tensor @ squares.T
        return pairs.sum() - pairs.trace()

    result = minimize(overlap, torch.randn(size, size).double(), Sphere())
    error = (1 - (result.x @ truth.T).abs().amax(0)).max()
    print(f"{result}\nworst component: 1 − |cosine| = {error:.1e}")
    assert result.certificate.is_second_order and error < 1e-9


if __name__ == "__main__":
    main()
