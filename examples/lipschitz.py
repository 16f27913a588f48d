"""A 1-Lipschitz classifier of handwritten digits, whose predictions come with a certified radius.

Every layer has a spectral norm of at most 1, and sorting pairs keeps distances. So no change to an
image shorter than (best logit − second best)/√2, in the Euclidean norm, can alter its class.
"""

import itertools
import math

import torch
from common import load_digits, picture
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, one_hot

from torch_fletcher import FletcherOptimizer, SingularValueBounds, constrain

# `load_digits` divides pixels by this, and radii are quoted for pixels from 0 to 1.
PIXEL_SCALE = 0.3081


class SortPairs(nn.Module):
    """An activation that, unlike ReLU, loses none of a gradient's length (Anil et al., 2019)."""

    def forward(self, x: Tensor) -> Tensor:
        first, second = x.chunk(2, -1)
        return torch.cat([first.maximum(second), first.minimum(second)], -1)


def trained(images: Tensor, labels: Tensor, epochs: int, width: int, *, capped: bool) -> nn.Module:
    model = nn.Sequential()
    for sizes in itertools.pairwise([784, width, width, 10]):
        model.extend([nn.Linear(*sizes), SortPairs()])
    del model[-1]
    for layer in model[::2] if capped else ():
        constrain(layer, constraint=SingularValueBounds(upper=1.0))
    optimizer = (FletcherOptimizer if capped else torch.optim.Adam)(model.parameters(), lr=5e-3)
    batches = [b for _ in range(epochs) for b in torch.randperm(len(labels)).split(100)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for batch in batches:
        optimizer.zero_grad()
        # The logits cannot grow, so the loss asks for a margin, and has a low temperature.
        logits = model(images[batch]) - math.sqrt(2) * one_hot(labels[batch], 10)
        cross_entropy(2 * logits, labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def certified_radii(model: nn.Module, images: Tensor, labels: Tensor) -> tuple[Tensor, float]:
    """Return each image's radius, which is negative if it is misread, and the Lipschitz bound."""
    weights = [p.double() for p in model.parameters() if p.ndim == 2]
    bound = math.prod(torch.linalg.matrix_norm(w, 2).item() for w in weights)
    logits = model(images)
    own = logits.gather(1, labels[:, None])[:, 0]
    margins = own - logits.scatter(1, labels[:, None], -math.inf).amax(1)
    return margins / (math.sqrt(2) * bound), bound


def main(epochs: int = 15, width: int = 256) -> None:
    torch.manual_seed(0)
    images, labels, test_images, test_labels = load_digits()
    images, test_images = PIXEL_SCALE * images, PIXEL_SCALE * test_images
    grid, bounds, accuracies = torch.linspace(0, 2, 101), {}, {}
    with picture("lipschitz") as axes:
        for name, capped in ("SingularValueBounds", True), ("no constraint", False):
            model = trained(images, labels, epochs, width, capped=capped)
            radii, bounds[capped] = certified_radii(model, test_images, test_labels)
            accuracies[capped] = curve = (radii[:, None] > grid).float().mean(0)
            axes.plot(grid, curve, label=name)
            print(
                f"{name}: Lipschitz bound {bounds[capped]:.6f}, accuracy {curve[0]:.1%}, "
                f"certified {curve[25]:.1%} at radius 0.5 and {curve[50]:.1%} at 1"
            )
        axes.set(xlabel="Euclidean radius", ylabel="certified test accuracy", ylim=(0, 1))
        axes.legend()
    assert bounds[True] < 1.0001 and accuracies[True][25] > max(0.5, accuracies[False][25])


if __name__ == "__main__":
    main()
