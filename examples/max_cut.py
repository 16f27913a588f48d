"""Max-Cut by Burer and Monteiro's factorisation, with a dual bound from the multipliers.

The relaxation maximises ⟨L, XXᵀ⟩/4 over unit rows X. For any y with Diag(y) ⪰ L/4, Σy bounds it
and so bounds every cut. At a solution y = −λ is such a vector, up to a shift near zero.
"""

import math

import torch
from common import picture

from torch_fletcher import Sphere, minimize


def main(nodes: int = 800) -> None:
    torch.manual_seed(0)
    edges = (torch.rand(nodes, nodes) < 8 / nodes).triu(1).double()
    cost = ((edges + edges.T).sum(1).diag() - edges - edges.T) / 4
    sparse, start = cost.to_sparse(), torch.randn(nodes, math.ceil(math.sqrt(2 * nodes))).double()
    result = minimize(lambda x: -(x * (sparse @ x)).sum(), start, Sphere(), "lbfgs", grad_tol=1e-6)

    y = -result.multipliers[0]
    bound = (y.sum() - nodes * torch.linalg.eigvalsh(y.diag() - cost)[0]).item()
    sides = (result.x @ torch.randn(start.shape[1], 1000).double()).sign()
    cuts = (sides * (cost @ sides)).sum(0)
    print(
        f"relaxation {-result.fun:.4f}, dual bound {bound:.4f}, best rounded cut {cuts.max():.0f}"
    )

    with picture("max_cut") as axis:
        axis.hist(cuts.numpy(), bins=25, label="random hyperplane cuts")
        axis.axvline(bound, color="black", label="dual bound")
        axis.set(xlabel="edges cut", title=f"{nodes} nodes, {edges.sum():.0f} edges")
        axis.legend()
    assert result.success and bound + result.fun < 1e-5 * bound
    assert 0.878 * bound <= cuts.max() <= bound


if __name__ == "__main__":
    main()
