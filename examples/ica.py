"""Independent component analysis: the rotation of whitened data that is least Gaussian."""

import torch
from common import picture

from torch_fletcher import Stiefel, minimize


def main(samples: int = 5000) -> None:
    torch.manual_seed(0)
    t = torch.arange(samples, dtype=torch.float64) / 10
    sources = torch.stack([t.sin(), (t / 1.7).sin().sign(), t / 7.3 % 1 - 0.5], 1)
    mixed = sources @ torch.randn(3, 3).double()
    white = torch.linalg.svd(mixed - mixed.mean(0), full_matrices=False).U * samples**0.5

    # All three sources have lighter tails than any mixture of them, so minimise the kurtosis.
    result = minimize(lambda w: (white @ w).pow(4).mean(), torch.eye(3).double(), Stiefel())
    recovered = white @ result.x
    matches = torch.corrcoef(torch.cat([sources, recovered], 1).T)[:3, 3:].abs().amax(1)
    print("correlation with each source:", [round(match, 4) for match in matches.tolist()])

    with picture("ica", panels=2) as axes:
        for axis, title, signals in zip(
            axes, ("mixed", "recovered"), (mixed, recovered), strict=True
        ):
            axis.plot(signals[:300] / signals.std(0) + 5 * torch.arange(3))
            axis.set(title=title, xlabel="sample", yticks=[])
    assert result.certificate.is_second_order and matches.min() > 0.99


if __name__ == "__main__":
    main()
